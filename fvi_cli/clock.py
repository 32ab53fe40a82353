"""A clock that stands still while libraries are imported and kernels compiled, so that it times the solving alone."""

import importlib
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_paused_seconds = 0.0


def now() -> float:
    """Seconds since an arbitrary start, without the pauses that have ended."""
    return time.perf_counter() - _paused_seconds


@contextmanager
def paused() -> Iterator[None]:
    """Leave the block's time off the clock. Pauses may nest, since `now` already leaves out the inner ones."""
    global _paused_seconds
    started = now()
    try:
        yield
    finally:
        _paused_seconds += now() - started


def library(name: str) -> Any:
    """A heavy module, imported when it is first needed."""
    if name not in sys.modules:
        with paused():
            importlib.import_module(name)
    return importlib.import_module(name)
