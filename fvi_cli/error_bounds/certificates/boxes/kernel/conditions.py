"""Operations that jump. Their slopes are 0, and where they are undecided their centre holds every outcome."""

import math
from typing import Any

import numpy as np

from fvi_cli.arrays import EPS
from fvi_cli.error_bounds.certificates.boxes.kernel.intervals import Pair, hull, size, widened
from fvi_cli.error_bounds.certificates.boxes.kernel.slots import (
    CENTRE,
    DEFINED,
    DEFINEDNESS,
    PARTLY_DEFINED,
    RANGE,
    UNDEFINED,
    charge_directions,
    copy_slot,
    finish,
    get,
    is_ruled_out,
    passes_undefined,
    put,
    put_range,
    put_slope,
    slope,
)
from fvi_cli.formulas.operations import TIE

# Operations: comparisons, by the difference of their sides,
POSITIVE = 10
NOT_NEGATIVE = 11
EQUAL = 12
# and steps.
FLOOR = 13
LOG_FACTORIAL = 14  # of a whole number less 1
RANK = 15  # how many entries of a rising list are below the argument
INDEX = 16
LOOKUP = 17

WHOLE_MARGIN = 1e-6  # An index is whole but for rounding, so its interval reaches less than this past whole numbers.


def compare(k: Any, operation: int, out: int, apart: int, a: int, b: int) -> None:
    """Enclose a comparison of a with b, as 0, 1 or both. The slot `apart` holds b - a.

    The engines take sides within TIE as equal, and exact arithmetic does not. The result holds for both.
    """
    low, high = get(k, apart + RANGE)
    margin = 2 * TIE * min(size(get(k, a + RANGE)), size(get(k, b + RANGE)))
    if operation == POSITIVE:
        is_true = low > margin
        is_false = high <= 0
    elif operation == NOT_NEGATIVE:
        is_true = low >= 0
        is_false = high < -margin
    else:
        is_true = low == 0 and high == 0
        is_false = low > margin or high < -margin
    definedness = k.slots[apart + DEFINEDNESS]  # A comparison with an undefined side is false.
    if is_false or definedness == UNDEFINED:
        put_range(k, out, (0.0, 0.0), DEFINED)
    elif is_true and definedness == DEFINED:
        put_range(k, out, (1.0, 1.0), DEFINED)
    else:
        charge_directions(k, apart)
        put_range(k, out, (0.0, 1.0), DEFINED)


def choose(k: Any, out: int, condition: int, a: int, b: int) -> None:
    """`where`. Each point is in one branch or the other, so the hull of the two holds for all."""
    low, high = get(k, condition + RANGE)
    if low == high:
        copy_slot(k, out, a if low else b)
        return
    if k.slots[a + DEFINEDNESS] == UNDEFINED or k.slots[b + DEFINEDNESS] == UNDEFINED:
        copy_slot(k, out, b if k.slots[a + DEFINEDNESS] == UNDEFINED else a)
        k.slots[out + DEFINEDNESS] = max(k.slots[out + DEFINEDNESS], PARTLY_DEFINED)
        return
    passes_undefined(k, out, a, b)
    put(k, out + CENTRE, hull(get(k, a + CENTRE), get(k, b + CENTRE)))
    put(k, out + RANGE, hull(get(k, a + RANGE), get(k, b + RANGE)))
    # Minus infinity has any slope, so it takes the other branch's.
    first = b if is_ruled_out(k, a) else a
    second = a if is_ruled_out(k, b) else b
    for direction in range(k.directions):
        put_slope(k, out, direction, hull(slope(k, first, direction), slope(k, second, direction)))
    finish(k, out)


def rank(numbers: Any, start: int, count: int, x: float) -> int:
    """How many of numbers[start : start + count], which rise, are below x."""
    low = 0
    high = count
    while low < high:
        middle = (low + high) >> 1
        if numbers[start + middle] < x:
            low = middle + 1
        else:
            high = middle
    return low


def whole_numbers(a: Pair, count: int) -> tuple[int, int]:
    """The first and the last of 0, ..., count - 1 that an index can be."""
    first = min(max(a[0] - WHOLE_MARGIN, 0.0), count - 1.0)
    last = min(max(a[1] + WHOLE_MARGIN, 0.0), count - 1.0)
    return min(math.ceil(first), math.floor(last)), math.floor(last)


def step(k: Any, operation: int, out: int, a: int, start: int, count: int) -> None:
    """Enclose a step function: a floor, a log factorial, or an operation on the list numbers[start : start + count]."""
    if passes_undefined(k, out, a, a):
        return
    definedness = k.slots[a + DEFINEDNESS]
    low, high = get(k, a + RANGE)
    if operation == FLOOR:
        values = (np.floor(low), np.floor(high))
    elif operation == LOG_FACTORIAL:
        least = np.ceil(max(low, 1.0) - WHOLE_MARGIN)
        values = widened((math.lgamma(least), math.lgamma(max(np.floor(high + WHOLE_MARGIN), least))), 16 * EPS)
    elif operation == RANK:
        values = (float(rank(k.numbers, start, count, low)), float(rank(k.numbers, start, count, high)))
    else:
        first, last = whole_numbers((low, high), count)
        values = (float(first), float(last))
        if operation == INDEX and (low < first - WHOLE_MARGIN or high > last + WHOLE_MARGIN):
            definedness = PARTLY_DEFINED
        if operation == LOOKUP:
            values = (math.inf, -math.inf)
            for place in range(start + first, start + last + 1):
                entry = (k.numbers[place], k.numbers[place])
                values = hull(values, entry if entry[0] == np.floor(entry[0]) else widened(entry, EPS))
    if low < high and values[0] < values[1]:
        charge_directions(k, a)
    put_range(k, out, values, definedness)
