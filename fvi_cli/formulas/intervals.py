"""Interval arithmetic: the range of one operation, from the ranges of its arguments.

A range covers the points where the operation is defined, so that of sqrt over -1..4 is 0..2. Ends are rounded to the
nearest double and not outward. Callers silence NumPy's warnings about overflow and division by 0.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fvi_cli.formulas.lists import listing_of
from fvi_cli.formulas.operations import OPERATIONS

Sign = int | None  # 1 if never negative, -1 if never positive, 0 if both, None if neither is known

_LEAST_OF_GAMMA = 1.4616321449683623  # where the gamma function turns
_LARGEST_ANGLE = 1e9  # Past this, multiples of pi / 2 are too inexact to locate the peaks of sin and cos.


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def sign(self) -> Sign:
        """1 if never negative, -1 if never positive, 0 if both, None if neither."""
        if self.low >= 0:
            if self.high > 0:
                return 1
            return 0
        if self.high <= 0:
            return -1
        return None

    @property
    def size(self) -> float:
        """The largest absolute value."""
        return max(-self.low, self.high)

    @property
    def width(self) -> float:
        return self.high - self.low


ANYTHING = Interval(-math.inf, math.inf)


def hull(values: Iterable[float]) -> Interval:
    """The smallest interval around the values. A NaN, as from inf - inf, could stand for anything."""
    numbers = [float(value) for value in values]
    if any(map(math.isnan, numbers)):
        return ANYTHING
    return Interval(min(numbers), max(numbers))


def times(a: Interval, b: Interval) -> Interval:
    """The range of a product, whose extremes are at the corners."""
    corners = []
    for x in a:
        for y in b:
            if x == 0 or y == 0:
                corners.append(0.0)  # An infinite end stands for large numbers, and 0 times any of them is 0.
            else:
                corners.append(x * y)
    return hull(corners)


def _reciprocal(a: Interval) -> Interval:
    """The range of 1 / a. A pole at an end leaves one side bounded; a pole inside leaves neither."""
    sign = a.sign
    if sign is None or sign == 0:
        return ANYTHING
    ends = []
    for x in a:
        if x == 0:
            ends.append(sign * math.inf)
        else:
            ends.append(1 / x)
    return hull(ends)


def power(base: Interval, exponent: Interval) -> Interval:
    """The range of base^exponent."""
    is_fixed = exponent.low == exponent.high
    if is_fixed and exponent.low.is_integer():
        return _whole_power(base, exponent.low)
    if base.low < 0 and not is_fixed:
        return ANYTHING  # The exponent may pass whole numbers, where a negative base has a power of either sign.
    # Only a base of at least 0 is left. There the power is monotone in each argument. Adding 0 turns -0.0 into 0.0.
    return hull(np.power(max(x, 0.0) + 0.0, p) for x in base for p in exponent)


def _whole_power(base: Interval, exponent: float) -> Interval:
    extremes = [np.power(x, abs(exponent)) for x in base]
    if base.sign is None and exponent != 0:
        extremes.append(0.0)  # An even power turns there.
    if exponent < 0:
        return _reciprocal(hull(extremes))
    return hull(extremes)


def _sine_or_cosine(op: str, angle: Interval) -> Interval:
    """The extremes are at the ends, or at the multiples of pi / 2 between them."""
    is_under_a_period = angle.width < 2 * math.pi
    if not is_under_a_period or angle.size > _LARGEST_ANGLE:
        return Interval(-1.0, 1.0)
    first = math.ceil(angle.low / (math.pi / 2))
    last = math.floor(angle.high / (math.pi / 2))
    turning_points = [multiple * math.pi / 2 for multiple in range(first, last + 1)]
    return hull(OPERATIONS[op](x) for x in [*angle, *turning_points])


def _crra(consumption: Interval, gamma: float) -> Interval:
    """The range of c^(1 - gamma) / (1 - gamma), or of log c where gamma is 1."""
    if gamma == 1:
        return operation_range("log", [consumption])
    exponent = Interval(1 - gamma, 1 - gamma)
    return times(power(consumption, exponent), _reciprocal(exponent))


def _positions(handle: Interval, index: Interval) -> range:
    """Those in a list that an index can reach; at least one."""
    last = listing_of(handle.low).length - 1
    low, high = (round(min(max(end, 0), last)) for end in index)
    return range(low, high + 1)


def operation_range(op: str, args: list[Interval]) -> Interval:
    """The range of an operation whose arguments vary independently. With no rule for it, that is ANYTHING."""
    a = args[0]
    b = args[-1]
    match op:
        case "add" | "min" | "max" | "exp" | "floor" | "ceil" | "nonnegative" | "tanh" | "ndtr":
            # These never fall as an argument rises.
            lowest = OPERATIONS[op](*(arg.low for arg in args))
            highest = OPERATIONS[op](*(arg.high for arg in args))
            return hull((lowest, highest))
        case "log" | "sqrt":
            # These rise too, on a domain that starts at 0.
            return hull(OPERATIONS[op](max(x, 0.0)) for x in a)
        case "lgamma" if a.low >= 0:
            turning_point = min(max(_LEAST_OF_GAMMA, a.low), a.high)
            return hull(OPERATIONS[op](x) for x in (*a, turning_point))
        case "sub":
            return hull((a.low - b.high, a.high - b.low))
        case "neg":
            return Interval(-a.high, -a.low)
        case "mul":
            return times(a, b)
        case "div":
            return times(a, _reciprocal(b))
        case "pow":
            return power(a, b)
        case "abs":
            return Interval(max(a.low, -a.high, 0.0), a.size)
        case "snap" if a.low <= b.high and a.high >= -b.high:
            return hull((*a, 0.0))
        case "snap":
            return a
        case "sin" | "cos":
            return _sine_or_cosine(op, a)
        case "index":
            positions = _positions(a, b)
            return Interval(float(positions[0]), float(positions[-1]))
        case "lookup":
            positions = _positions(a, b)
            entries = listing_of(a.low).entries[positions.start : positions.stop]
            return hull((entries.min(), entries.max()))
        case "where":
            _, if_true, if_false = args
            return hull((*if_true, *if_false))
        case "crra" if b.low == b.high:
            return _crra(a, gamma=b.low)
        case "lt" | "le" | "eq" | "and" | "or" | "not" | "betainc" | "betaincinv" | "gammainc" | "gammaincc":
            # Truth values, probabilities, and the quantiles of a law on 0..1
            return Interval(0.0, 1.0)
    return ANYTHING
