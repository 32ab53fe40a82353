"""The values of a finite range, which is given by three of min, max, step and count."""

import math
from fractions import Fraction

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import Variable, expect_keys
from fvi_cli.config.model.scope import Scope
from fvi_cli.errors import InputError

_LARGEST_DENOMINATOR = 10**9  # of a fraction that someone might type
_LARGEST_EXACT_WHOLE = 2**53  # in a double
_STEP_ROUNDING = 1e-9  # of a step: a max that is missed by this little is still reached


def range_values(scope: Scope, section: Variable, key: str) -> Array:
    numbers = _read_numbers(scope, section, key)
    low = numbers["min"]
    high = numbers.get("max")
    step = numbers.get("step")
    if (step is not None and step <= 0) or (high is not None and high < low):
        raise InputError("the range is empty", "use a positive step, and a max that is at least min")

    if section.count is not None:
        count = scope.count(section.count, "count", limits.NODES)
    else:
        count = _count_values(low, numbers["max"], numbers["step"])

    if step is not None:
        exact_step = _as_fraction(step)
        rough = low + step * np.arange(count)
    else:
        exact_step = (_as_fraction(numbers["max"]) - _as_fraction(low)) / max(count - 1, 1)
        rough = np.linspace(low, numbers["max"], count)
    return _nearest_doubles(_as_fraction(low), exact_step, rough)


def _read_numbers(scope: Scope, section: Variable, key: str) -> dict[str, float]:
    """The three numbers that give the range, by their keys."""
    given = section.given()
    if "max" not in given:
        needed = ("min", "step", "count")
    elif "step" not in given:
        needed = ("min", "max", "count")
    else:
        needed = ("min", "max", "step")
    expect_keys(section, "a finite range", key, needed)
    try:
        return {name: scope.number(given[name]) for name in needed}
    except InputError as error:
        fault = error.faults[0]
        fix = f"{fault.fix} (a finite range is fixed: put limits that vary under 'feasible')"
        raise InputError(faults=[fault._replace(fix=fix)]) from None


def _count_values(low: float, high: float, step: float) -> int:
    steps = (high - low) / step
    if steps >= limits.NODES:
        raise InputError(f"the range has {steps:.3g} values; the limit is {limits.NODES:,}", "raise the step")
    return math.floor(steps + _STEP_ROUNDING * (1 + steps**0.5)) + 1


def _as_fraction(x: float) -> Fraction:
    """The simple fraction that was probably typed, such as 1/10 or 1/3; if there is none, the double itself."""
    simple = Fraction(x).limit_denominator(_LARGEST_DENOMINATOR)
    if float(simple) == x:
        return simple
    return Fraction(x)


def _nearest_doubles(low: Fraction, step: Fraction, rough: Array) -> Array:
    """low, low + step, ..., each rounded once, so that 0.3 and 0 are as typed. `rough` serves where that cannot be."""
    denominator = math.lcm(low.denominator, step.denominator)
    first = int(low * denominator)
    stride = int(step * denominator)
    if max(denominator, abs(first) + stride * len(rough)) > _LARGEST_EXACT_WHOLE:
        return rough
    return (first + stride * np.arange(len(rough))) / denominator
