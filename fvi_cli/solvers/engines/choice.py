"""The one place that chooses between the array engine and the compiled one.

A config asks for "array", "compiled" or "auto". Two more requests arise inside:

- "repeatable" is like "auto" but takes every kernel as cached, so that a sweep's results do not depend on the cache;
- "inherited" wants the compiled engine because a related operator has it, but does not insist.
"""

from collections.abc import Callable

from fvi_cli import clock, progress
from fvi_cli.errors import InputError
from fvi_cli.solvers.engines.compiled import loader

# What the compiled engine costs a process before any work.
_IMPORT_SECONDS = 0.45  # numba itself
_LOAD_SECONDS = 0.03  # one more cached kernel
_COMPILE_SECONDS = 2.5


def choose_engine(request: str, seconds_saved: Callable[[], float], source: Callable[[], str]) -> str:
    """ "compiled", with the kernel loaded, or "array".

    `seconds_saved` estimates what compiled code would save over the work ahead, and `source` writes the kernel.
    """
    if request == "array":
        return "array"
    if request in ("auto", "repeatable") and not _repays_its_start(seconds_saved(), source, request):
        return "array"
    try:
        loader.load(source())
    except loader.CompileError as error:
        cause = f"numba cannot compile here ({error})"
        if request == "compiled":
            raise InputError(cause, "mend the installation, or use auto or array", "solver.engine") from None
        progress.warn(f"{cause}, so the slower array engine was used")
        return "array"
    return "compiled"


def like(engine: str) -> str:
    """The request for an operator that should use the same engine as one that exists."""
    return "inherited" if engine == "compiled" else "array"


def _repays_its_start(seconds_saved: float, source: Callable[[], str], request: str) -> bool:
    if request == "repeatable":
        return seconds_saved > _IMPORT_SECONDS
    if seconds_saved > _IMPORT_SECONDS + _COMPILE_SECONDS:
        return True
    if not loader.has_started() and seconds_saved <= _IMPORT_SECONDS:
        return False
    with clock.paused():
        text = source()
        if loader.is_loaded(text):
            return True
        return seconds_saved > _LOAD_SECONDS and loader.is_cached(text)
