"""Interval arithmetic that rounds outwards. An interval is a pair of floats, and its ends may be infinite."""

import math

import numpy as np

from fvi_cli.arrays import EPS

Pair = tuple[float, float]

LARGEST_EXACT = 4503599627370496.0  # 2^52: whole numbers up to here multiply without rounding
SMALLEST = 1e-300  # Beyond these, doubles lose digits or run out.
LARGEST = 1e300


def lesser(a: float, b: float) -> float:
    """One instruction, where numba's `min` is several."""
    return a if a < b else b


def greater(a: float, b: float) -> float:
    return a if a > b else b


def down(x: float) -> float:
    """Below any number that rounds to x. A NaN, as from inf - inf, could stand for anything."""
    lower = x * (1 - math.copysign(EPS, x))
    return lower if lower == lower else -math.inf


def up(x: float) -> float:
    higher = x * (1 + math.copysign(EPS, x))
    return higher if higher == higher else math.inf


def sum_down(a: float, b: float) -> float:
    """An exact sum stays exact, so that a condition such as floor(x) + 1 == 3 can be decided."""
    total = a + b
    if total - a == b and total - b == a:
        return total
    return down(total)


def exact_plus(a: Pair, b: Pair) -> Pair:
    return sum_down(a[0], b[0]), -sum_down(-a[1], -b[1])


def plus(a: Pair, b: Pair) -> Pair:
    return down(a[0] + b[0]), up(a[1] + b[1])


def negated(a: Pair) -> Pair:
    return -a[1], -a[0]


def corner(x: float, y: float) -> float:
    """An infinite end stands for large numbers, and 0 times any of them is 0."""
    product = x * y
    return product if product == product else 0.0


def times(a: Pair, b: Pair) -> Pair:
    first = corner(a[0], b[0])
    second = corner(a[0], b[1])
    third = corner(a[1], b[0])
    fourth = corner(a[1], b[1])
    least = lesser(lesser(first, second), lesser(third, fourth))
    greatest = greater(greater(first, second), greater(third, fourth))
    return down(least), up(greatest)


def is_small_whole(a: Pair) -> bool:
    return a[0] == a[1] and a[0] * a[0] < LARGEST_EXACT and a[0] == np.floor(a[0])


def exact_times(a: Pair, b: Pair) -> Pair:
    """A product of whole numbers stays exact, and one that leaves the doubles is not taken as 0 or as infinite."""
    if is_small_whole(a) and is_small_whole(b):
        return a[0] * b[0], a[0] * b[0]
    product = times(a, b)
    if SMALLEST < abs(product[0]) < LARGEST and SMALLEST < abs(product[1]) < LARGEST:
        return product
    if is_ordinary(a) and is_ordinary(b):
        return within_doubles(product, times(signs_of(a), signs_of(b)))
    return product


def reciprocal(a: Pair) -> Pair:
    """A pole at the lower end leaves one side bounded, as 1 / 0 is plus infinity. Any other leaves neither."""
    if a[0] > 0 or a[1] < 0:
        return down(1 / a[1]), up(1 / a[0])
    if a[0] == 0:
        return down(1 / abs(a[1])), math.inf
    return -math.inf, math.inf


def hull(a: Pair, b: Pair) -> Pair:
    return lesser(a[0], b[0]), greater(a[1], b[1])


def widened(a: Pair, share: float) -> Pair:
    """By this share of each end, for a function that is less exact than one rounding."""
    low = a[0] * (1 - share) if a[0] > 0 else a[0] * (1 + share)
    high = a[1] * (1 + share) if a[1] > 0 else a[1] * (1 - share)
    return down(low), up(high)


def within_doubles(a: Pair, signs: Pair) -> Pair:
    """Widen an interval whose ends may have underflowed to 0 or overflowed to infinity, though the true result did not.

    `signs` is the range of the result's sign.
    """
    if size(a) < SMALLEST:
        return (-SMALLEST if signs[0] < 0 else 0.0), (SMALLEST if signs[1] > 0 else 0.0)
    low = 0.0 if 0 < a[0] < SMALLEST else lesser(a[0], LARGEST)
    high = 0.0 if -SMALLEST < a[1] < 0 else greater(a[1], -LARGEST)
    return low, high


def is_ordinary(a: Pair) -> bool:
    """Whether it holds a number that is finite and not 0."""
    return size(a) > 0 and a[0] < math.inf and a[1] > -math.inf


def signs_of(a: Pair) -> Pair:
    return np.sign(a[0]), np.sign(a[1])


def size(a: Pair) -> float:
    """The largest absolute value."""
    return greater(-a[0], a[1])


def width(a: Pair) -> float:
    if a[0] == a[1]:  # They may both be infinite.
        return 0.0
    return a[1] - a[0]
