"""Compiling kernel source with numba, and keeping the result on disk.

A kernel is built in a private folder, checksummed, and renamed into the cache, so that no process sees half of one.
A damaged entry is rebuilt. Where the cache cannot be written, the kernel lasts for the process.
"""

import hashlib
import importlib.util
import os
import platform
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from fvi_cli import clock, interrupt, progress
from fvi_cli.version import installed_version

_loaded: dict[str, ModuleType] = {}
_failed: dict[str, str] = {}  # sources that did not compile, and why
_lock = threading.Lock()


class CompileError(Exception):
    """numba is missing, is switched off, or fails on a kernel. The message is one line."""


def cache_folder() -> Path:
    chosen = os.environ.get("FVI_CACHE_DIR")
    if chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fvi"


@cache
def _toolchain() -> str:
    """All that compiled code depends on beside its source."""
    processor = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:  # A cluster's machines may share one home.
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{sys.version} {installed_version('numba')} {installed_version('numpy')} {processor}"


def _name(source: str) -> str:
    return "fvi_kernel_" + hashlib.sha256((_toolchain() + source).encode()).hexdigest()[:24]


def has_started() -> bool:
    """Whether this process has paid for importing numba."""
    return bool(_loaded)


def is_loaded(source: str) -> bool:
    return source in _loaded


def is_cached(source: str) -> bool:
    return os.path.isdir(cache_folder() / _name(source))


def load(source: str) -> ModuleType:
    """The kernel as a module. Raises `CompileError`, at once if this source has failed before."""
    with _lock, clock.paused():
        if source not in _loaded and source not in _failed:
            try:
                _loaded[source] = _from_cache(source)
            except Exception as error:  # numba and LLVM raise many kinds, on import as well as on compiling.
                _failed[source] = f"{type(error).__name__}: {_cause(error)[:120]}"
        if source in _failed:
            raise CompileError(_failed[source])
        return _loaded[source]


def _cause(error: Exception) -> str:
    """The first line that says something. numba starts with one for each function that it was compiling."""
    lines = [line.strip() for line in str(error).splitlines()]
    return next((line for line in lines if line and "mode pipeline" not in line), "")


def _checksum(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.suffix in (".py", ".nbi", ".nbc"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _import(folder: Path, name: str, source: str) -> ModuleType:
    """Run our own text under the file's name, which tells numba where its cache is."""
    spec = importlib.util.spec_from_file_location(name, folder / f"{name}.py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)  # type: ignore[arg-type]
    with _numba_caching_beside_the_source():
        exec(compile(source, str(module.__file__), "exec"), module.__dict__)
    return module


@contextmanager
def _numba_caching_beside_the_source() -> Iterator[None]:
    """NUMBA_CACHE_DIR would file the code under the path of the private folder, where no later process looks."""
    from numba import config

    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    config.reload_config()  # Otherwise a change in the environment would undo ours, in the middle of compiling.
    before = config.CACHE_DIR
    config.CACHE_DIR = ""
    try:
        yield
    finally:
        config.CACHE_DIR = before


@contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    """Wait for any other process that is building this kernel. Without the lock, both would merely build it."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


def _intact_entry(folder: Path, source: str) -> ModuleType | None:
    with suppress(Exception):  # Whatever is wrong with the entry, building it again is the cure.
        if (folder / "checksum").read_text() == _checksum(folder):
            return _import(folder, folder.name, source)
    return None


def _from_cache(source: str) -> ModuleType:
    name = _name(source)
    root = cache_folder()
    # Reading needs no lock, since an entry appears whole.
    module = _intact_entry(root / name, source)
    if module:
        return module
    with suppress(OSError):
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _exclusive(root / f"{name}.lock"):
        module = _intact_entry(root / name, source)  # Another process may have built it while this one waited.
        if module:
            return module
        progress.report(progress.Slow("compiling (once for this model)"))
        with suppress(OSError):
            return _build(source, name, root)
        return _build(source, name, None)


def _build(source: str, name: str, root: Path | None) -> ModuleType:
    """Compile the kernel, and put it into the cache at `root` if there is one."""
    with interrupt.scratch_folder(root or Path(tempfile.gettempdir()), ".building-") as scratch:
        folder = scratch / name
        folder.mkdir(mode=0o700)
        (folder / f"{name}.py").write_text(source, encoding="utf-8")
        module = _import(folder, name, source)
        if root is not None:
            with suppress(OSError):
                (folder / "checksum").write_text(_checksum(folder))
                shutil.rmtree(root / name, ignore_errors=True)
                folder.rename(root / name)
        return module
