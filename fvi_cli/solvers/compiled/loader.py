"""Compiling kernel source with numba, and keeping the result on disk.

A kernel is built in a private folder, checksummed, and renamed into the cache, so that no process sees half of one.
A damaged entry is rebuilt. Where the cache cannot be written, the kernel lasts for the process.
"""

import hashlib
import importlib.util
import inspect
import os
import platform
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from fvi_cli import clock, interrupt, progress

# What the compiled engine costs a process before any work: importing numba and loading, and then compiling.
LOAD_SECONDS, COMPILE_SECONDS = 0.45, 2.5

PREAMBLE = """\
from __future__ import annotations
import math
from collections import namedtuple
import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

# The two wrapper options are undocumented, though numba's own overloads use them. They only shorten compiling.
INNER = dict(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
exact = njit(fastmath=False, **INNER)
fast = njit(fastmath={"reassoc", "contract", "nsz"}, **INNER)

def entry(signature):
    return njit(signature, nogil=True, cache=True, error_model="numpy", fastmath=False, no_cfunc_wrapper=True)

@intrinsic
def pointer(context, array):
    # A bare pointer needs no reference count and no check for negative indices, so loops over it vectorise.
    def build(context, builder, signature, arguments):
        return context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return types.CPointer(array.dtype)(array), build

@intrinsic
def prefetch(context, data, index):
    # Asks the processor to start loading data[index]. It never faults, wherever that points.
    def build(context, builder, signature, arguments):
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        address = builder.bitcast(builder.gep(arguments[0], [arguments[1]]), byte)
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(function, [address, word(0), word(3), word(1)])
    return types.void(data, index), build
"""

_loaded: dict[str, ModuleType] = {}
_lock = threading.Lock()


@cache
def copied(function: Callable[..., Any], decorator: str = "exact") -> str:
    """A plain function's source, decorated for a kernel."""
    with clock.paused():
        return f"\n@{decorator}\n{inspect.getsource(function)}"


def entries(signatures: Mapping[Callable[..., Any], str]) -> str:
    """The functions that Python calls. Their signatures make numba compile them on loading."""
    return "".join(copied(function, f'entry("void({types})")') for function, types in signatures.items())


def cache_folder() -> Path:
    if chosen := os.environ.get("FVI_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "fvi"


@cache
def _toolchain() -> str:
    from importlib.metadata import version

    processor = platform.machine()
    with suppress(OSError), open("/proc/cpuinfo") as lines:  # A cluster's machines may share one home.
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{sys.version} {version('numba')} {version('numpy')} {processor}"


def _name(source: str) -> str:
    return "fvi_kernel_" + hashlib.sha256((_toolchain() + source).encode()).hexdigest()[:24]


def prefers_compiled(seconds_saved: float, source: Callable[[], str], engine: str) -> bool:
    """Whether compiled code would repay its start. The engine "steady" takes the kernel as cached."""
    if engine == "steady" or seconds_saved > LOAD_SECONDS + COMPILE_SECONDS:
        return seconds_saved > LOAD_SECONDS
    if not _loaded and seconds_saved <= LOAD_SECONDS:
        return False
    with clock.paused():
        text = source()
        cached = seconds_saved > (0.03 if _loaded else LOAD_SECONDS) and (cache_folder() / _name(text)).is_dir()
    return cached or text in _loaded


def load(source: str) -> ModuleType:
    with _lock:
        if source not in _loaded:
            with clock.paused():
                _loaded[source] = _from_cache(source)
        return _loaded[source]


def _checksum(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.suffix in (".py", ".nbi", ".nbc"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _import(folder: Path, name: str, source: str) -> ModuleType:
    """Run our own text under the file's name, which tells numba where its cache is."""
    spec = importlib.util.spec_from_file_location(name, folder / f"{name}.py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)  # type: ignore[arg-type]
    exec(compile(source, str(module.__file__), "exec"), module.__dict__)
    return module


@contextmanager
def _exclusive(path: Path) -> Iterator[None]:
    """Wait for any other process that is building this kernel. Without the lock, both would merely build it."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(stack.enter_context(path.open("a")), fcntl.LOCK_EX)
        yield


def _from_cache(source: str) -> ModuleType:
    name, root = _name(source), cache_folder()
    folder = root / name
    with suppress(OSError):
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _exclusive(root / f"{name}.lock"):
        with suppress(Exception):  # Whatever is wrong with the entry, building it again is the cure.
            if (folder / "checksum").read_text() == _checksum(folder):
                return _import(folder, name, source)
        progress.report("compiling (once for this model)")
        with suppress(OSError):
            return _build(source, name, root)
        return _build(source, name, None)


def _build(source: str, name: str, root: Path | None) -> ModuleType:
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
