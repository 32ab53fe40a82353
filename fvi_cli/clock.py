"""A clock that stands still while libraries are imported and kernels compiled, so that it times the solving alone."""

import importlib
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_paused = [0.0]


def now() -> float:
    return time.perf_counter() - _paused[0]


@contextmanager
def paused() -> Iterator[None]:
    started = now()
    try:
        yield
    finally:
        _paused[0] += now() - started


def library(name: str) -> Any:
    """A heavy module, imported when it is first needed."""
    if name not in sys.modules:
        with paused():
            importlib.import_module(name)
    return importlib.import_module(name)
