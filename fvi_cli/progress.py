"""Where long computations say how far they are. Nobody listens unless the command line does."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


def report(text: str) -> None:
    if listen := _listener.get():
        listen(text)


@contextmanager
def listening(listen: Callable[[str], None] | None) -> Iterator[None]:
    token = _listener.set(listen)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def within(heading: Callable[[], str]) -> Iterator[None]:
    """Put the heading in front of everything that is reported inside."""
    outer = _listener.get()
    with listening(outer and (lambda text: outer(f"{heading()}  {text}"))):
        yield
