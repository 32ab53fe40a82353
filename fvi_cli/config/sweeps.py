"""A sweep's axes, and the validated problem of each combination."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

from pydantic_core import PydanticCustomError

from fvi_cli import limits
from fvi_cli.config.load import Override, Problem, build_problem, resolve
from fvi_cli.config.reading.document import Document, as_text
from fvi_cli.config.reading.fields import to_count
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError

_LISTS = ("report.at",)  # keys whose one value is a list


def typed(value: Any) -> Any:
    """A setting as results show it, with numerals as numbers."""
    if isinstance(value, dict):
        return {key: typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    number = plain_number(value) if isinstance(value, str) else None
    return value if number is None else int(number) if number.is_integer() and abs(number) < 2**53 else number


def _is_range(value: Any) -> bool:
    """Whether this is {count: N} or {count: N, start: M}. A state's {min, step, count} is not."""
    return isinstance(value, dict) and "count" in value and value.keys() <= {"count", "start"}


def is_axis(key: str, value: Any) -> bool:
    """Whether a `--set` gives several values to sweep over."""
    return _is_range(value) or (isinstance(value, list) and key not in _LISTS)


def _values(key: str, given: Any) -> Sequence[Any]:
    where = f"sweep.{key}"
    if _is_range(given):
        try:
            start, count = to_count(given.get("start", "0")), to_count(given["count"])
        except PydanticCustomError as error:
            raise InputError(error.message(), "write whole numbers", where) from None
        given = range(start, start + min(count, 10**15))
    if not isinstance(given, list | range) or not given:
        raise InputError("a sweep needs a list of values here", "write [a, b, ...], or {count: 20} for 0 to 19", where)
    return given


def _flattened(section: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Dotted keys may also be written nested."""
    for key, given in section.items():
        is_range = _is_range(given) and isinstance(given["count"], str)  # A list there is an axis of counts.
        if isinstance(given, dict) and given and not is_range:
            yield from _flattened(given, f"{prefix}{key}.")
        else:
            yield prefix + key, given


class Axis(NamedTuple):
    """The values that one dotted key takes, and the file and line where they were given."""

    values: Sequence[Any]
    place: tuple[str, int]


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
            self.axes[key] = Axis(_values(key, given), self.document.places.get(f"sweep.{key}", ("", 0)))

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
        faults: dict[Fault, Fault] = {}
        for chosen in product(*(axis.values for axis in self.axes.values())):
            own = [(key, as_text(value), axis.place) for (key, axis), value in zip(self.axes.items(), chosen)]
            settings = {key: typed(value) for key, value, _ in own}
            # A whole section goes in before any key inside it.
            overrides = sorted(self.fixed + own, key=lambda override: override[0].count("."))
            try:
                yield settings, build_problem(resolve(self.document, overrides))
            except InputError as error:
                for fault in error.faults:
                    faults.setdefault(fault, _naming_the_run(fault, settings))
                if len(faults) > InputError.SHOWN:
                    break
        if faults:
            raise InputError(faults=faults.values())


def _naming_the_run(fault: Fault, settings: dict[str, Any]) -> Fault:
    if not settings:
        return fault
    run = ", ".join(f"{key} = {value}" for key, value in settings.items())
    return fault._replace(cause=f"{fault.cause} (in the run with {run[:120]})")
