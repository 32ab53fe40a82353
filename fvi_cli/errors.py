"""The two ways that a run can end without an answer."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, NamedTuple


class Fault(NamedTuple):
    """One thing wrong with the input. `key` is a dotted path, from which the config layer finds the line."""

    cause: str
    fix: str = ""
    key: str = ""
    file: str = ""
    line: int = 0
    excerpt: str = ""

    def __str__(self) -> str:
        place = f"{self.file}, line {self.line}" if self.file and self.line else self.file
        lines = [": ".join(part for part in (place, self.key, self.cause) if part)]
        lines += [f"    {line}" for line in self.excerpt.splitlines()]
        return "\n".join(lines + ([f"  Fix: {self.fix}"] if self.fix else []))


class InputError(Exception):
    """The model, the config or a data file cannot be used as it is. The command exits with status 2."""

    SHOWN = 20

    def __init__(self, cause: str = "", fix: str = "", key: str = "", *, faults: Iterable[Fault] = ()) -> None:
        super().__init__(cause)
        self.faults = list(dict.fromkeys(faults)) or [Fault(cause, fix, key)]

    def __str__(self) -> str:
        hidden = len(self.faults) - self.SHOWN
        return "\n".join([*map(str, self.faults[: self.SHOWN]), *([f"... and {hidden} more"] if hidden > 0 else [])])


class SolveError(Exception):
    """There is no trustworthy answer: no convergence, a NaN or an overflow. The command exits with status 3.

    `run` is the run as far as it got, if it got to any values.
    """

    run: Any = None


def suggest(word: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """The fix for an unknown name: its nearest spelling, or else the names there are."""
    names = {name.casefold(): name for name in known}
    close = get_close_matches(word[:100].casefold(), list(names)[:5000], 1, likeness)
    if close:
        return f"did you mean '{names[close[0]]}'?"
    if not names:
        return "remove it"
    return "use one of " + ", ".join(list(names.values())[:16]) + (", ..." if len(names) > 16 else "")
