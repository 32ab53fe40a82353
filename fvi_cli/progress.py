"""Where long computations say how far they are, and what the user should know. Nobody listens unless they ask to."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_warnings: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


class Slow(str):
    """A report of work that is known to be slow, and that says nothing more until it ends."""


class Answer(str):
    """The answer itself, which is worth showing if the rest takes long."""


def is_heard() -> bool:
    return _listener.get() is not None


def report(text: str) -> None:
    """Say what is being done now. The next report replaces it."""
    listen = _listener.get()
    if listen:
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
    if outer is None:
        yield
        return

    def listen(text: str) -> None:
        if not isinstance(text, Answer):  # It is the answer of one part only.
            outer(type(text)(f"{heading()}  {text}"))

    with listening(listen):
        yield


def warn(text: str) -> None:
    """Add a warning to the report of the run in progress, from code that has no result to put it in."""
    collected = _warnings.get()
    if collected is not None and text not in collected:
        collected.append(text)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    collected: list[str] = []
    token = _warnings.set(collected)
    try:
        yield collected
    finally:
        _warnings.reset(token)
