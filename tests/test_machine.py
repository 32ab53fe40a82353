"""Limits that the machine's own size does not show: cgroups, ulimit, and other jobs."""

import resource
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import command, process

from fvi_cli import machine

MEGABYTE = 1 << 20


@pytest.fixture
def cgroups(monkeypatch):
    """Lays out the files of a cgroup tree in the scratch folder."""

    def forget():
        machine._memory_for_all_jobs.cache_clear()
        machine._cpu_quota.cache_clear()

    def lay_out(own, files):
        for name, text in ({"own": own} | files).items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text)
        forget()

    monkeypatch.setattr(machine, "OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(machine, "CGROUP_ROOT", Path("tree"))
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.delenv("FVI_THREADS", raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    yield lay_out
    forget()


VERSION_2 = {
    "tree/slurm/job/step/memory.max": "max\n",
    "tree/slurm/job/memory.max": f"{400 * MEGABYTE}\n",
    "tree/slurm/job/step/cpu.max": "max 100000\n",
    "tree/slurm/cpu.max": "350000 100000\n",
}
VERSION_1 = {
    "tree/memory/memory.limit_in_bytes": f"{400 * MEGABYTE}\n",
    "tree/cpu/cpu.cfs_quota_us": "-1\n",
    "tree/cpu/cpu.cfs_period_us": "100000\n",
    "tree/cpu/box/cpu.cfs_quota_us": "350000\n",
    "tree/cpu/box/cpu.cfs_period_us": "100000\n",
}


@pytest.mark.parametrize(
    ("own", "files"), [("0::/slurm/job/step\n", VERSION_2), ("5:memory:/unseen\n3:cpu,cpuacct:/box\n", VERSION_1)]
)
def test_the_tightest_cgroup_counts_and_jobs_share_it(cgroups, monkeypatch, own, files):
    cgroups(own, files)
    assert (machine.memory(), machine.thread_count()) == (300 * MEGABYTE, 4)
    with machine.shared_among(2):
        assert (machine.memory(), machine.thread_count()) == (150 * MEGABYTE, 2)
        monkeypatch.setenv("FVI_THREADS", "1")
        assert machine.thread_count() == 1


def test_runs_that_fit_one_at_a_time_are_refused_side_by_side(cgroups):
    cgroups("0::/slurm/job/step\n", VERSION_2)
    settings = ["growth", "--set=approximator.nodes=1000000", "--set=seed=0,1"]
    assert command("check", *settings).exit_code == 0
    refused = command("sweep", *settings, "--jobs=2")
    assert refused.exit_code == 2 and "the limit here is 0.2 GB" in refused.stderr


def test_ulimit_refuses_a_run_before_it_starts():
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))

    refused = process("solve", "growth", "--set=approximator.nodes=2e7", preexec_fn=limit)
    assert refused.returncode == 2 and "the limit here is 1.5 GB" in refused.stderr


def test_a_worker_keeps_the_users_thread_count(monkeypatch):
    code = """
from concurrent.futures import ProcessPoolExecutor
from fvi_cli import machine
from fvi_cli.experiments.workers import _start_worker
with ProcessPoolExecutor(1, initializer=_start_worker, initargs=(2,)) as pool:
    print(pool.submit(machine.thread_count).result())
"""
    monkeypatch.setenv("FVI_THREADS", "77")
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "77\n"


@pytest.mark.parametrize("name", ["FVI_THREADS", "NUMBA_NUM_THREADS"])
@pytest.mark.parametrize("setting", ["many", "0", "-2", "1.5", "2,4"])
def test_a_thread_count_that_is_none_is_refused(monkeypatch, name, setting):
    monkeypatch.delenv("FVI_THREADS", raising=False)
    monkeypatch.setenv(name, setting)
    for verb in ("solve", "check", "sweep"):
        refused = command(verb, "toymaker", "--no-save")
        assert refused.exit_code == 2 and refused.stderr.startswith(f"error: the environment variable {name} is")


def test_spaces_around_a_thread_count_do_no_harm(monkeypatch):
    monkeypatch.setenv("FVI_THREADS", " 3\r")
    assert machine.thread_count() == 3
