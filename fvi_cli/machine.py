"""How much of this machine a process may use: what the hardware has, cut down by ulimit, cgroups and other jobs.

Slurm and containers set their limits through cgroups. A process that plans past them is killed or throttled.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from fvi_cli.errors import InputError

OWN_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")
_ASSUMED_MEMORY = 11 << 30  # where the system does not say
_PLANNED_SHARE = 0.75  # The rest is for Python, the libraries and temporaries.

_jobs = 1


def share_among(jobs: int) -> None:
    """From now on, plan as one of this many processes that run side by side."""
    global _jobs
    _jobs = jobs


@contextmanager
def shared_among(jobs: int) -> Iterator[None]:
    before = _jobs
    share_among(jobs)
    try:
        yield
    finally:
        share_among(before)


def _cgroup_folders(controller: str) -> list[Path]:
    """This process's cgroup and all those above it, since the limit of each applies."""
    try:
        lines = OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return []
    folders = []
    for line in lines:
        _, controllers, path = line.split(":", 2)
        # Version 2 has one tree, whose line names no controller. Version 1 has a tree for each.
        if controllers and controller not in controllers.split(","):
            continue
        root = CGROUP_ROOT / controller if controllers else CGROUP_ROOT
        own = Path(path.lstrip("/"))
        folders += [root / group for group in (own, *own.parents)]
    return folders


def _positive_numbers(*paths: Path) -> list[int]:
    """The numbers in these files. There are none if a file is missing or says "max" or -1, which mean no limit."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@cache
def _memory_for_all_jobs() -> int:
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [_ASSUMED_MEMORY]
    for folder in _cgroup_folders("memory"):
        limits += _positive_numbers(folder / "memory.max")
        limits += _positive_numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def _ulimits() -> list[int]:
    """Unlike the others, these apply to each process by itself."""
    with suppress(ImportError):
        import resource

        limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
        return [limit for limit in limits if limit != resource.RLIM_INFINITY]
    return []


def memory() -> int:
    """Bytes that one run may plan to use."""
    return int(_PLANNED_SHARE * min([_memory_for_all_jobs() // _jobs, *_ulimits()]))


@cache
def _cpu_quota() -> float:
    """How many cores' worth of time the cgroups allow."""
    quota = math.inf
    for folder in _cgroup_folders("cpu"):
        version_2 = _positive_numbers(folder / "cpu.max")
        version_1 = _positive_numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for numbers in (version_2, version_1):
            if len(numbers) == 2:
                allowed, period = numbers
                quota = min(quota, allowed / period)
    return quota


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        usable = len(os.sched_getaffinity(0))
    else:
        usable = os.cpu_count() or 1
    return math.ceil(min(usable, _cpu_quota()))


def threads_asked_for() -> int | None:
    """The count that the environment sets, if it sets one. Refuses a setting that is no count."""
    for name in ("FVI_THREADS", "NUMBA_NUM_THREADS"):
        text = os.environ.get(name, "").strip()
        if not text:
            continue
        with suppress(ValueError):
            if int(text) >= 1:
                return int(text)
        cause = f"the environment variable {name} is '{text:.40}', which is not a number of threads"
        raise InputError(cause, "set it to a whole number, at least 1, or unset it")
    return None


def thread_count() -> int:
    """The threads of one run: as many as the user asked for, or else this process's share of the cores."""
    return threads_asked_for() or max(1, cores() // _jobs)
