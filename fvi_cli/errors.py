"""The two ways that a run can end without an answer."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, NamedTuple

# Comparing spellings is slow, so a huge input is compared only in part.
_COMPARED_LETTERS = 100
_COMPARED_NAMES = 5000
_LISTED_NAMES = 16  # about as many as fit on a line or two


class Fault(NamedTuple):
    """One thing wrong with the input. `key` is a dotted path, from which the config layer finds the line."""

    cause: str
    fix: str = ""
    key: str = ""
    file: str = ""
    line: int = 0
    excerpt: str = ""

    def __str__(self) -> str:
        place = self.file
        if self.file and self.line:
            place = f"{self.file}, line {self.line}"
        lines = [": ".join(part for part in (place, self.key, self.cause) if part)]
        lines += [f"    {line}" for line in self.excerpt.splitlines()]
        if self.fix:
            lines.append(f"  Fix: {self.fix}")
        return "\n".join(lines)


class InputError(Exception):
    """The model, the config or a data file cannot be used as it is. The command exits with status 2.

    Give it one fault by its parts, or several as `faults`. Repeated ones are dropped.
    """

    SHOWN = 20  # More faults than this would scroll the first off the screen.

    def __init__(self, cause: str = "", fix: str = "", key: str = "", *, faults: Iterable[Fault] = ()) -> None:
        super().__init__(cause)
        self.faults = list(dict.fromkeys(faults))
        if not self.faults:
            self.faults = [Fault(cause, fix, key)]

    def __str__(self) -> str:
        lines = [str(fault) for fault in self.faults[: self.SHOWN]]
        hidden = len(self.faults) - self.SHOWN
        if hidden > 0:
            lines.append(f"... and {hidden} more")
        return "\n".join(lines)


class SolveError(Exception):
    """There is no trustworthy answer: no convergence, a NaN or an overflow. The command exits with status 3.

    `run` is the run as far as it got, if it got to any values.
    """

    run: Any = None


def suggest(word: str, known: Iterable[str], likeness: float = 0.6) -> str:
    """The fix for an unknown name: its nearest spelling, or else the names there are."""
    spellings = {name.casefold(): name for name in known}
    if not spellings:
        return "remove it"
    candidates = list(spellings)[:_COMPARED_NAMES]
    close = get_close_matches(word[:_COMPARED_LETTERS].casefold(), candidates, n=1, cutoff=likeness)
    if close:
        return f"did you mean '{spellings[close[0]]}'?"
    listed = list(spellings.values())[:_LISTED_NAMES]
    if len(spellings) > _LISTED_NAMES:
        listed.append("...")
    return "use one of " + ", ".join(listed)


class DeadEnd(InputError):
    """A fault at one state of a finite model, which does no harm if no report state is affected by it.

    `endless` marks the states from which every policy may go on losing for ever, if that is the fault.
    """

    endless: Any = None
