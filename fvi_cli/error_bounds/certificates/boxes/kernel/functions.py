"""Smooth functions of one argument: f(c + s d) = f(c) + f'(x) s d, for some x between c and the argument."""

import math
from typing import Any

from fvi_cli.arrays import EPS
from fvi_cli.error_bounds.certificates.boxes.kernel.intervals import (
    Pair,
    hull,
    is_ordinary,
    negated,
    plus,
    reciprocal,
    signs_of,
    size,
    times,
    widened,
    width,
    within_doubles,
)
from fvi_cli.error_bounds.certificates.boxes.kernel.slots import (
    CENTRE,
    DEFINEDNESS,
    HUGE,
    PARTLY_DEFINED,
    RANGE,
    UNDEFINED,
    charge_directions,
    finish,
    get,
    passes_undefined,
    put,
    put_range,
    put_slope,
    slope,
)

# Operations. The first two need an argument of at least 0.
LOG = 20
POWER = 21  # with a constant exponent that is not whole
WHOLE_POWER = 22  # with one that is, and at least 1
RECIPROCAL = 23
EXP = 24
SIN = 25
COS = 26
NORMAL_CDF = 27

LIBRARY_ERROR = 4 * EPS  # of the C library's functions
POWER_ERROR = 750 * EPS  # for each unit of an exponent that was rounded, as no logarithm of a double exceeds 750
LARGEST_ANGLE = 1e9  # Past this, multiples of pi / 2 are too inexact to locate the peaks of a wave.
LEAST_CHANCE = 1e-290  # Smaller ones lose their digits.
PEAK_MARGIN = 1e-6  # in quarter turns


def power_range(a: Pair, exponent: float) -> Pair:
    """For an interval that is not negative."""
    first = abs(a[0]) ** exponent
    last = abs(a[1]) ** exponent
    return widened((min(first, last), max(first, last)), LIBRARY_ERROR + POWER_ERROR * (1 + abs(exponent)))


def whole_power_range(a: Pair, exponent: float) -> Pair:
    if exponent == 0:
        return 1.0, 1.0
    if exponent == 1:
        return a
    first = a[0] * a[0] if exponent == 2 else a[0] ** exponent
    last = a[1] * a[1] if exponent == 2 else a[1] ** exponent
    least = min(first, last)
    if a[0] < 0 < a[1]:  # An even power turns there.
        least = min(least, 0.0)
    return widened((least, max(first, last)), LIBRARY_ERROR)


def wave_range(a: Pair, is_sine: bool) -> Pair:
    """The extremes are at the ends, or at multiples of pi / 2 between them."""
    if not (size(a) < LARGEST_ANGLE and a[1] - a[0] < 2 * math.pi):
        return -1.0, 1.0
    first = math.sin(a[0]) if is_sine else math.cos(a[0])
    last = math.sin(a[1]) if is_sine else math.cos(a[1])
    low, high = widened((min(first, last), max(first, last)), LIBRARY_ERROR)
    quarter = math.pi / 2
    for turns in range(math.ceil(a[0] / quarter - PEAK_MARGIN), math.floor(a[1] / quarter + PEAK_MARGIN) + 1):
        from_peak = (turns - 1) % 4 if is_sine else turns % 4
        if from_peak == 0:
            high = 1.0
        if from_peak == 2:
            low = -1.0
    return low, high


def normal_range(a: Pair) -> Pair:
    """erfc is the exponential of about -x^2 / 2, so the rounding of that square becomes its relative error."""
    first = math.erfc(-a[0] / math.sqrt(2.0)) / 2
    last = math.erfc(-a[1] / math.sqrt(2.0)) / 2
    low, high = widened((first, last), 8 * EPS * (1 + min(size(a), 40.0) ** 2))
    return max(low - LEAST_CHANCE, 0.0), min(high + LEAST_CHANCE, 1.0)


def normal_density_range(a: Pair) -> Pair:
    exponents = times((-0.5, -0.5), whole_power_range(a, 2.0))
    scale = math.sqrt(2 * math.pi)
    low, high = widened((math.exp(exponents[0]) / scale, math.exp(exponents[1]) / scale), 2 * LIBRARY_ERROR)
    return max(low - LEAST_CHANCE, 0.0), high + LEAST_CHANCE


def image(operation: int, exponent: float, a: Pair) -> Pair:
    """The function's range over an interval in its domain."""
    if operation == LOG:
        return widened((math.log(a[0]), math.log(a[1])), LIBRARY_ERROR)
    if operation == NORMAL_CDF:
        return normal_range(a)
    if operation >= SIN:
        return wave_range(a, operation == SIN)
    signs = (0.0, 1.0)
    if operation == EXP:
        values = widened((math.exp(a[0]), math.exp(a[1])), LIBRARY_ERROR)
    elif operation == POWER:
        values = power_range(a, exponent)
    elif operation == RECIPROCAL:
        values = reciprocal(a)
        signs = signs_of(a)
    else:
        values = whole_power_range(a, exponent)
        signs = whole_power_range(signs_of(a), exponent)
    return within_doubles(values, signs) if is_ordinary(a) else values


def derivative(operation: int, exponent: float, a: Pair, values: Pair) -> Pair:
    """The range of its derivative there. `values` is its own."""
    if operation == EXP:
        return values
    if operation == LOG:
        return reciprocal(a)
    if operation == RECIPROCAL:
        if a[0] <= 0 <= a[1]:
            return -math.inf, math.inf
        return negated(times(values, values))
    if operation == POWER:
        return times(widened((exponent, exponent), EPS), power_range(a, exponent - 1))
    if operation == WHOLE_POWER:
        return times((exponent, exponent), whole_power_range(a, exponent - 1))
    if operation == NORMAL_CDF:
        return normal_density_range(a)
    if operation == SIN:
        return wave_range(a, False)
    return negated(wave_range(a, True))


def chord_slopes(operation: int, exponent: float, between: Pair, centre: Pair, derivatives: Pair) -> Pair:
    """The slopes of the chords from the centre, which span less than the derivatives do.

    A chord's slope is the mean of f' along it, and the half of it next to the centre lies in the inner interval.
    """
    inner = plus(times((0.5, 0.5), between), times((0.5, 0.5), centre))
    in_inner = derivative(operation, exponent, inner, image(operation, exponent, inner))
    return times((0.5, 0.5), plus(derivatives, in_inner))


def function(k: Any, operation: int, exponent: float, out: int, a: int) -> None:
    if passes_undefined(k, out, a, a):
        return
    argument = get(k, a + RANGE)
    centre = get(k, a + CENTRE)
    between = hull(argument, centre)
    if operation <= POWER and between[0] < 0:
        definedness = k.slots[a + DEFINEDNESS]
        if argument[0] < 0:
            definedness = UNDEFINED if argument[1] < 0 else PARTLY_DEFINED
        charge_directions(k, a)
        put_range(k, out, image(operation, exponent, (max(argument[0], 0.0), max(argument[1], 0.0))), definedness)
        return
    values = image(operation, exponent, argument)
    around = values if between == argument else image(operation, exponent, between)
    factor = derivative(operation, exponent, between, around)
    if 0 < width(factor) < HUGE:
        factor = chord_slopes(operation, exponent, between, centre, factor)
    if not size(factor) < HUGE:
        charge_directions(k, a)
        put_range(k, out, values, k.slots[a + DEFINEDNESS])
        return
    put(k, out + CENTRE, image(operation, exponent, centre))
    put(k, out + RANGE, values)
    for direction in range(k.directions):
        inner = slope(k, a, direction)
        put_slope(k, out, direction, times(factor, inner) if size(inner) > 0 else inner)
    finish(k, out)
