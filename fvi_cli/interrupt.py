"""Ctrl-C on the command line: tidy up and leave, without raising.

An exception raised by a signal handler surfaces in whatever code is running. LLVM's callbacks and finalisers print it
and carry on, and an extension module that is loading turns it into another error. Whatever we save is safe against a
kill, so nothing needs the stack unwound.
"""

import os
import shutil
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import FrameType

_chores: list[Callable[[], object]] = []


def leave(number: int, frame: FrameType | None) -> None:
    """The signal handler. It may be called in the middle of a print, so it uses no stream and takes no lock."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for chore in reversed(_chores):
        with suppress(OSError):
            chore()
    with suppress(OSError):
        os.write(2, b"interrupted\n")
    os._exit(130)


@contextmanager
def if_interrupted(chore: Callable[[], object]) -> Iterator[None]:
    _chores.append(chore)
    try:
        yield
    finally:
        _chores.remove(chore)


@contextmanager
def scratch_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A new folder that is removed at the end, by Ctrl-C too, unless it has been renamed."""
    folder = parent / f"{prefix}{os.urandom(16).hex()}"
    remove = partial(shutil.rmtree, folder, ignore_errors=True)
    with if_interrupted(remove):
        try:
            folder.mkdir(parents=True)
            yield folder
        finally:
            remove()


@contextmanager
def deferred() -> Iterator[None]:
    """Hold Ctrl-C back. Processes started meanwhile never see it, though a terminal sends it to all of them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
