"""A sweep's axes, and the validated problem of each combination."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

from pydantic_core import PydanticCustomError

from fvi_cli import limits
from fvi_cli.config.document import Document
from fvi_cli.config.fields import to_count
from fvi_cli.config.load import Override, Problem, build_problem, resolve
from fvi_cli.config.text import plain_number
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


def _values(key: str, given: Any) -> Sequence[Any]:
    where = f"sweep.{key}"
    if isinstance(given, dict) and "count" in given and given.keys() <= {"count", "start"}:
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
        if isinstance(given, dict) and given and "count" not in given:
            yield from _flattened(given, f"{prefix}{key}.")
        else:
            yield prefix + key, given


def combinations(document: Document, overrides: Sequence[Override]) -> Iterator[tuple[dict[str, Any], Problem]]:
    """Each run's settings and problem, the last axis changing fastest. The faults of all runs are raised at the end."""
    section = document.data.get("sweep") or {}
    try:
        if not isinstance(section, dict):
            raise InputError(
                "this must map dotted keys to lists", "write, say, {parameters.beta: [0.9, 0.95]}", "sweep"
            )
        axes = {
            key: (_values(key, given), document.places.get(f"sweep.{key}", ("", 0)))
            for key, given in _flattened(section)
        }
        fixed = []
        for key, value, place in overrides:
            key = key.removeprefix("sweep.")
            axes.pop(key, None)
            if (isinstance(value, list) and key not in _LISTS) or (isinstance(value, dict) and "count" in value):
                axes[key] = _values(key, value), place
            else:
                fixed.append((key, value, place))
        if (count := math.prod(len(values) for values, _ in axes.values())) > limits.SWEEP_RUNS:
            raise InputError(
                f"the sweep has {count:,} runs; the limit is {limits.SWEEP_RUNS:,}", "shorten its lists", "sweep"
            )
    except InputError as error:
        raise document.locate(error.faults) from None
    faults: dict[Fault, Fault] = {}
    for chosen in product(*(values for values, _ in axes.values())):
        own = [(key, str(x) if isinstance(x, int) else x, place) for (key, (_, place)), x in zip(axes.items(), chosen)]
        settings = {key: typed(value) for key, value, _ in own}
        try:
            # A whole section goes in before any key inside it.
            yield settings, build_problem(resolve(document, sorted(fixed + own, key=lambda item: item[0].count("."))))
        except InputError as error:
            run = ", ".join(f"{key} = {value}" for key, value in settings.items())[:120]
            for fault in error.faults:
                faults.setdefault(
                    fault, fault._replace(cause=f"{fault.cause} (in the run with {run})") if run else fault
                )
            if len(faults) > InputError.SHOWN:
                break
    if faults:
        raise InputError(faults=faults.values())
