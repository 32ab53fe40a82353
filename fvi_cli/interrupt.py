"""Ctrl-C and SIGTERM on the command line: tidy up, then let the signal end the process, without raising.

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

_ENDINGS = {signal.SIGINT: b"interrupted\n", signal.SIGTERM: b"terminated\n"}
_SHELL_STATUS_OF_SIGNAL_ZERO = 128

_chores: list[Callable[[], object]] = []


def handle_signals() -> None:
    """A signal that is already ignored stays so. A shell does that to keep Ctrl-C from a script's background jobs."""
    for number in _ENDINGS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _leave)


def handle_signals_as_worker() -> None:
    """The parent answers Ctrl-C and does the talking. A forked worker must not do the chores that it inherited."""
    _chores.clear()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, partial(_leave, quietly=True))


def tidy() -> None:
    for chore in reversed(_chores):
        with suppress(OSError):
            chore()


def _leave(number: int, frame: FrameType | None, quietly: bool = False) -> None:
    """The signal handler. It may be called in the middle of a print, so it uses no stream and takes no lock."""
    for other in _ENDINGS:
        signal.signal(other, signal.SIG_IGN)
    tidy()
    if not quietly:
        with suppress(OSError):
            os.write(2, _ENDINGS[signal.Signals(number)])
    if os.name == "posix":
        # A shell stops its loop only if the child died of the signal. An exit status of 130 would not stop it.
        signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {number})
        signal.raise_signal(number)
    os._exit(_SHELL_STATUS_OF_SIGNAL_ZERO + number)  # on Windows, and as a container's first process


@contextmanager
def if_interrupted(chore: Callable[[], object]) -> Iterator[None]:
    _chores.append(chore)
    try:
        yield
    finally:
        _chores.remove(chore)


@contextmanager
def scratch_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """A new folder that is removed at the end, by a signal too, unless it has been renamed."""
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
