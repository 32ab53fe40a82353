"""The mean-value form of one subformula f over a box, and the rules for sums, products and maxima.

A *slot* holds an interval `centre`, an interval of `slopes` for each direction, and a `range`. At every point z of the
box where f is defined, f(z) lies in the range, and

    f(z) = c + s[0] (z[0] - middle[0]) + s[1] (z[1] - middle[1]) + ...

for some c in the centre and some s in the slopes, which may differ from point to point. Usually the centre is just f at
the middle. It is wider where a condition is undecided, and it is the whole range where slopes are of no use.

A *direction* is a side of the box or a continuous shock. When an operation loses precision because its argument varies
over the box, it adds to the `split_scores` of the directions that make it vary. Those scores only guide which
direction is halved next, and no bound depends on them.
"""

import math
from typing import Any

from fvi_cli.arrays import EPS
from fvi_cli.error_bounds.certificates.boxes.kernel.intervals import (
    Pair,
    exact_plus,
    exact_times,
    hull,
    negated,
    plus,
    size,
    times,
    width,
)

# Where each part is within a slot
CENTRE = 0
RANGE = 2
DEFINEDNESS = 4
SLOPES = 5

# The values of DEFINEDNESS: f is defined on all of the box, perhaps on only part of it, or nowhere in it. They are
# ordered so that a result takes the largest among its arguments'.
DEFINED = 0.0
PARTLY_DEFINED = 1.0
UNDEFINED = 2.0

HUGE = 1e150  # stands for an infinite slack, so that slacks can still be compared and added
USELESS_SPREAD = 2.0  # Slopes that span this many times the whole range are dropped.


def get(k: Any, place: int) -> Pair:
    return k.slots[place], k.slots[place + 1]


def put(k: Any, place: int, interval: Pair) -> None:
    k.slots[place] = interval[0]
    k.slots[place + 1] = interval[1]


def slope(k: Any, slot: int, direction: int) -> Pair:
    return get(k, slot + SLOPES + 2 * direction)


def put_slope(k: Any, slot: int, direction: int, interval: Pair) -> None:
    put(k, slot + SLOPES + 2 * direction, interval)


def put_range(k: Any, slot: int, interval: Pair, definedness: float) -> None:
    """A term of which only the range is known."""
    put(k, slot + CENTRE, interval)
    put(k, slot + RANGE, interval)
    k.slots[slot + DEFINEDNESS] = definedness
    for direction in range(k.directions):
        put_slope(k, slot, direction, (0.0, 0.0))


def put_variable(k: Any, slot: int, direction: int, interval: Pair, middle: float) -> None:
    put_range(k, slot, interval, DEFINED)
    put(k, slot + CENTRE, (middle, middle))
    put_slope(k, slot, direction, (1.0, 1.0))
    k.radius[direction] = max(middle - interval[0], interval[1] - middle) * (1 + 2 * EPS)


def copy_slot(k: Any, out: int, source: int) -> None:
    for offset in range(SLOPES + 2 * k.directions):
        k.slots[out + offset] = k.slots[source + offset]


def movement(k: Any, slot: int, direction: int) -> float:
    """How far the term can move along one direction."""
    if k.radius[direction] == 0:
        return 0.0
    return size(slope(k, slot, direction)) * k.radius[direction]


def spread(k: Any, slot: int) -> float:
    """A bound on how far the term can move from its centre, along all directions together."""
    total = 0.0
    for direction in range(k.directions):
        total += movement(k, slot, direction)
    return total * (1 + (k.directions + 2) * EPS)


def charge_directions(k: Any, slot: int) -> None:
    """Record that this term's variation cost precision. Each direction's split score rises by its share of that."""
    total = min(spread(k, slot), HUGE)
    if total > 0:
        for direction in range(k.directions):
            k.split_scores[direction] += min(movement(k, slot, direction), HUGE) / total


def finish(k: Any, slot: int) -> None:
    """Intersect the range with that of the mean-value form, or drop the slopes if they say much less than the range."""
    centre = get(k, slot + CENTRE)
    plain = get(k, slot + RANGE)
    reach = spread(k, slot)
    if not reach < HUGE or reach > USELESS_SPREAD * width(plain):
        charge_directions(k, slot)
        put_range(k, slot, plain, k.slots[slot + DEFINEDNESS])
        return
    by_slopes = plus(centre, (-reach, reach))
    put(k, slot + RANGE, (max(plain[0], by_slopes[0]), min(plain[1], by_slopes[1])))


def is_ruled_out(k: Any, slot: int) -> bool:
    """Whether the term is minus infinity wherever it is defined, which as a reward makes an action infeasible."""
    return k.slots[slot + RANGE + 1] == -math.inf and k.slots[slot + DEFINEDNESS] != UNDEFINED


def is_zero(k: Any, slot: int) -> bool:
    return k.slots[slot + RANGE] == 0 and k.slots[slot + RANGE + 1] == 0 and k.slots[slot + DEFINEDNESS] == DEFINED


def passes_undefined(k: Any, out: int, a: int, b: int) -> bool:
    """Give the result the worse definedness of its arguments. Returns True if it is then defined nowhere in the box."""
    definedness = max(k.slots[a + DEFINEDNESS], k.slots[b + DEFINEDNESS])
    k.slots[out + DEFINEDNESS] = definedness
    if definedness == UNDEFINED:
        put_range(k, out, (0.0, 0.0), UNDEFINED)
    return definedness == UNDEFINED


def negate(k: Any, out: int, a: int) -> None:
    put(k, out + CENTRE, negated(get(k, a + CENTRE)))
    put(k, out + RANGE, negated(get(k, a + RANGE)))
    k.slots[out + DEFINEDNESS] = k.slots[a + DEFINEDNESS]
    for direction in range(k.directions):
        put_slope(k, out, direction, negated(slope(k, a, direction)))


def add(k: Any, out: int, a: int, b: int) -> None:
    if passes_undefined(k, out, a, b):
        return
    put(k, out + CENTRE, plus(get(k, a + CENTRE), get(k, b + CENTRE)))
    put(k, out + RANGE, exact_plus(get(k, a + RANGE), get(k, b + RANGE)))
    for direction in range(k.directions):
        put_slope(k, out, direction, plus(slope(k, a, direction), slope(k, b, direction)))
    finish(k, out)


def multiply(k: Any, out: int, a: int, b: int) -> None:
    """With a = c + s d and b = c' + s' d, the product is c c' + (c s' + s b) d."""
    if passes_undefined(k, out, a, b):
        return
    centre_of_a = get(k, a + CENTRE)
    range_of_b = get(k, b + RANGE)
    put(k, out + CENTRE, exact_times(centre_of_a, get(k, b + CENTRE)))
    put(k, out + RANGE, exact_times(get(k, a + RANGE), range_of_b))
    for direction in range(k.directions):
        total = (0.0, 0.0)
        if size(slope(k, b, direction)) > 0:
            total = times(centre_of_a, slope(k, b, direction))
        if size(slope(k, a, direction)) > 0:
            total = plus(total, times(slope(k, a, direction), range_of_b))
        put_slope(k, out, direction, total)
    finish(k, out)


def weigh(k: Any, out: int, weight: int, term: int) -> None:
    """A probability or a discount times a term, which may be undefined where that is 0."""
    may_be_zero = k.slots[weight + RANGE] <= 0 and k.slots[weight + DEFINEDNESS] != UNDEFINED
    if is_zero(k, weight):
        put_range(k, out, (0.0, 0.0), DEFINED)
    elif may_be_zero and k.slots[term + DEFINEDNESS] == UNDEFINED:
        put_range(k, out, (0.0, 0.0), PARTLY_DEFINED)
    else:
        multiply(k, out, weight, term)


def difference(k: Any, a: int, b: int) -> Pair:
    """The range of a - b by their slopes, which is narrow where the two move together."""
    reach = 0.0
    for direction in range(k.directions):
        if k.radius[direction] > 0:
            reach += size(plus(slope(k, a, direction), negated(slope(k, b, direction)))) * k.radius[direction]
    reach *= 1 + (k.directions + 2) * EPS
    return plus(plus(get(k, a + CENTRE), negated(get(k, b + CENTRE))), (-reach, reach))


def maximum(k: Any, out: int, a: int, b: int) -> None:
    """At a kink, the slope is between those of the two sides."""
    if passes_undefined(k, out, a, b):
        return
    definedness = k.slots[out + DEFINEDNESS]
    range_of_a = get(k, a + RANGE)
    range_of_b = get(k, b + RANGE)
    lead = difference(k, a, b)
    a_wins = range_of_a[0] >= range_of_b[1] or lead[0] >= 0
    if a_wins or range_of_b[0] >= range_of_a[1] or lead[1] <= 0:
        copy_slot(k, out, a if a_wins else b)
        k.slots[out + DEFINEDNESS] = definedness
        return
    for part in (CENTRE, RANGE):
        of_a = get(k, a + part)
        of_b = get(k, b + part)
        put(k, out + part, (max(of_a[0], of_b[0]), max(of_a[1], of_b[1])))
    for direction in range(k.directions):
        put_slope(k, out, direction, hull(slope(k, a, direction), slope(k, b, direction)))
    finish(k, out)
