"""A sweep's axes, and the validated problem of each combination."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from pydantic_core import PydanticCustomError

from fvi_cli import limits
from fvi_cli.config.load import LIST_KEYS, Override, Problem, build_problem, resolve
from fvi_cli.config.reading.document import Document, Place, as_text
from fvi_cli.config.reading.fields import to_count
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError

_LARGEST_EXACT_WHOLE = 2**53  # in a double
_LONGEST_RANGE = 10**15  # far past the limit on runs, and short enough for len() to work
_LONGEST_RUN_SHOWN = 120  # characters of a run's settings, in a message


def typed(value: Any) -> Any:
    """A setting as results show it, with numerals as numbers."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    if not isinstance(value, str):
        return value
    number = plain_number(value)
    if number is None:
        return value
    if number.is_integer() and abs(number) < _LARGEST_EXACT_WHOLE:
        return int(number)
    return number


def _is_range(value: Any) -> bool:
    """Whether this is {count: N} or {count: N, start: M}. A state's {min, step, count} is not."""
    return isinstance(value, dict) and "count" in value and value.keys() <= {"count", "start"}


def is_axis(key: str, value: Any) -> bool:
    """Whether a `--set` gives several values to sweep over."""
    return _is_range(value) or (isinstance(value, list) and key not in LIST_KEYS)


def _values(key: str, given: Any) -> Sequence[Any]:
    """The values of one axis, from a list or a range."""
    where = f"sweep.{key}"
    if _is_range(given):
        try:
            start = to_count(given.get("start", "0"))
            count = to_count(given["count"])
        except PydanticCustomError as error:
            raise InputError(error.message(), "write whole numbers", where) from None
        given = range(start, start + min(count, _LONGEST_RANGE))
    if not isinstance(given, list | range) or not given:
        raise InputError("a sweep needs a list of values here", "write [a, b, ...], or {count: 20} for 0 to 19", where)
    return given


def _flattened(section: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key of a sweep with its values. The keys may also be written nested."""
    for key, given in section.items():
        is_range = _is_range(given) and isinstance(given["count"], str)  # A list there is an axis of counts.
        if isinstance(given, dict) and given and not is_range:
            yield from _flattened(given, f"{prefix}{key}.")
        else:
            yield prefix + key, given


class Axis(NamedTuple):
    """The values that one dotted key takes, and the file and line where they were given."""

    values: Sequence[Any]
    place: Place


class Sweep:
    """A config's `sweep` together with the overrides, each of which adds an axis or fixes a key."""

    def __init__(self, document: Document, overrides: Sequence[Override]) -> None:
        self.document = document
        self.axes: dict[str, Axis] = {}
        self.fixed: list[Override] = []
        try:
            self._read_section(document.data.get("sweep") or {})
            self._read_overrides(overrides)
            if self.count > limits.SWEEP_RUNS:
                cause = f"the sweep has {self.count:,} runs; the limit is {limits.SWEEP_RUNS:,}"
                raise InputError(cause, "shorten its lists", "sweep")
        except InputError as error:
            raise document.locate(error.faults) from None

    def _read_section(self, section: Any) -> None:
        if not isinstance(section, dict):
            fix = "write, say, {parameters.beta: [0.9, 0.95]}"
            raise InputError("this must map dotted keys to lists", fix, "sweep")
        for key, given in _flattened(section):
            place = self.document.places.get(f"sweep.{key}", ("", 0))
            self.axes[key] = Axis(_values(key, given), place)

    def _read_overrides(self, overrides: Sequence[Override]) -> None:
        for key, value, place in overrides:
            key = key.removeprefix("sweep.")
            self.axes.pop(key, None)
            if is_axis(key, value):
                self.axes[key] = Axis(_values(key, value), place)
            else:
                self.fixed.append((key, value, place))

    @property
    def count(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes.values())

    def runs(self) -> Iterator[tuple[dict[str, Any], Problem]]:
        """Each run's settings and problem, the last axis changing fastest. All runs' faults are raised at the end."""
        faults: dict[Fault, Fault] = {}  # Each fault is reported once, with the first run that has it.
        for chosen in product(*(axis.values for axis in self.axes.values())):
            own = [(key, as_text(value), self.axes[key].place) for key, value in zip(self.axes, chosen)]
            settings = {key: typed(value) for key, value, _ in own}
            # A whole section goes in before any key inside it.
            overrides = sorted(self.fixed + own, key=_depth)
            try:
                yield settings, build_problem(resolve(self.document, overrides))
            except InputError as error:
                for fault in error.faults:
                    faults.setdefault(fault, _naming_the_run(fault, settings))
                if len(faults) > InputError.SHOWN:
                    break
        if faults:
            raise InputError(faults=faults.values())


def _depth(override: Override) -> int:
    key, _, _ = override
    return key.count(".")


def _naming_the_run(fault: Fault, settings: dict[str, Any]) -> Fault:
    if not settings:
        return fault
    run = ", ".join(f"{key} = {value}" for key, value in settings.items())
    return fault._replace(cause=f"{fault.cause} (in the run with {run[:_LONGEST_RUN_SHOWN]})")
