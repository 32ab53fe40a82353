"""Upper bounds on a concave function from finitely many of its values: it lies under every chord's extension."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array

Objective = Callable[[Array, Array], Array]  # of the functions' indices, and one point for each

_UNKNOWN = 1e290  # the height of a chord that does not exist; unlike infinity, it can be subtracted from itself
_MOST_ROUNDS = 40
_NARROW_ROUNDS = 2  # rounds with three points, before trying five
_RESOLUTION = 4e-15  # the closest that two points may be, as a share of their size
_WIDEN = 3.0  # The stride, which is the points' spacing, grows by this factor where the peak may lie beyond them.


class _Line(NamedTuple):
    """A straight line over each segment, by its heights at the segment's two ends."""

    start: Array
    end: Array


def between_points(x: Array, lower: Array, upper: Array, base: Array | None = None) -> Array:
    """For each segment along the last axis, a bound on f - base there. `base` is linear on each segment.

    f is concave and lies between `lower` and `upper` at the rising points x. Each neighbouring chord is extended
    through the upper bound at its near point and the lower bound at its far one.
    """
    if base is None:
        base = np.zeros_like(upper)
    widths = np.diff(x)
    near = upper[..., 1:-1]
    missing = np.full((*upper.shape[:-1], 1), _UNKNOWN)
    with np.errstate(all="ignore"):
        rightward = near + (near - lower[..., :-2]) * (widths[..., 1:] / widths[..., :-1])
        leftward = near + (near - lower[..., 2:]) * (widths[..., :-1] / widths[..., 1:])
        # The first segment has no chord to its left, and the last has none to its right.
        rightward = np.concatenate((missing, np.fmin(rightward, _UNKNOWN)), axis=-1)
        leftward = np.concatenate((np.fmin(leftward, _UNKNOWN), missing), axis=-1)
        from_left = _Line(
            start=np.where(rightward < _UNKNOWN, upper[..., :-1], _UNKNOWN) - base[..., :-1],
            end=rightward - base[..., 1:],
        )
        from_right = _Line(
            start=leftward - base[..., :-1],
            end=np.where(leftward < _UNKNOWN, upper[..., 1:], _UNKNOWN) - base[..., 1:],
        )
        highest = _top_of_the_lower(from_left, from_right)
    return np.where(highest > _UNKNOWN / 2, np.inf, highest)


def _top_of_the_lower(a: _Line, b: _Line) -> Array:
    """The greatest height of min(a, b). It is reached at an end of the segment, or where the lines cross."""
    at_ends = np.maximum(np.minimum(a.start, b.start), np.minimum(a.end, b.end))
    share = (b.start - a.start) / ((a.end - a.start) - (b.end - b.start))
    at_crossing = np.where((share > 0) & (share < 1), a.start + share * (a.end - a.start), -np.inf)
    return np.fmax(at_ends, at_crossing)


def _beyond(outermost: Array, neighbour: Array, distance: Array, width: Array, noise: float) -> Array:
    """A bound on f over `distance` past the outermost point, from its value there and at `width` further in."""
    with np.errstate(all="ignore"):
        rise = np.maximum(outermost - neighbour + 2 * noise, 0.0) * (distance / width)
    # The feasible set is an interval around the best point, so past an infeasible point all is infeasible.
    nothing_beyond = (outermost == -np.inf) | (distance <= 0)
    return outermost + noise + np.where(nothing_beyond, 0.0, rise)


class Maxima(NamedTuple):
    """For each function: its `best` point, the `value` there, a `bound` on its maximum, and the last `stride`."""

    best: Array
    value: Array
    bound: Array
    stride: Array


def _points_around(best: Array, stride: Array, low: Array, high: Array, reach: int) -> tuple[Array, Array]:
    """A row of 2 reach + 1 even points in range, as near each best one as can be, and their spacing."""
    closest = _RESOLUTION * np.maximum(np.abs(low), np.abs(high))
    spacing = np.minimum(np.maximum(stride, closest), (high - low) / (2 * reach))
    centre = np.minimum(np.maximum(best, low + reach * spacing), high - reach * spacing)
    x = centre[:, None] + spacing[:, None] * np.arange(-reach, reach + 1)
    # A point that misses an end of the range by rounding alone is put on it.
    x = np.where(x > (high - spacing / 1024)[:, None], high[:, None], x)
    x = np.where(x < (low + spacing / 1024)[:, None], low[:, None], x)
    return x, spacing


def ceiling(f: Objective, low: Array, high: Array, start: Array, stride: Array, target: float, noise: float) -> Maxima:
    """Enclose the maxima of concave functions f(rows, x), each on low..high, from near their peaks.

    The bounds hold whatever the start. Points move and strides shrink until the bounds are within `target` of the
    values. `noise` bounds f's rounding.
    """
    count = len(start)
    found = Maxima(start.copy(), np.full(count, -np.inf), np.full(count, np.inf), stride.copy())
    is_single_point = high - low <= 4 * _RESOLUTION * np.maximum(np.abs(low), np.abs(high))
    rows = np.arange(count)
    for attempt in range(_MOST_ROUNDS):
        reach = 1 if attempt < _NARROW_ROUNDS else 2
        x, spacing = _points_around(found.best[rows], found.stride[rows], low[rows], high[rows], reach)
        y = f(np.repeat(rows, x.shape[1]), x.ravel()).reshape(x.shape)
        y = np.where(np.isnan(y), -np.inf, y)
        top = y.max(axis=1)
        gains = top > found.value[rows]
        found.best[rows[gains]] = x[gains, y.argmax(axis=1)[gains]]
        found.value[rows[gains]] = top[gains]

        infeasible_segments = np.maximum(y[:, :-1], y[:, 1:]) == -np.inf
        inner = np.where(infeasible_segments, -np.inf, between_points(x, y - noise, y + noise)).max(axis=1)
        left = _beyond(y[:, 0], y[:, 1], x[:, 0] - low[rows], x[:, 1] - x[:, 0], noise)
        right = _beyond(y[:, -1], y[:, -2], high[rows] - x[:, -1], x[:, -1] - x[:, -2], noise)
        outer = np.maximum(left, right)
        bound = np.where(is_single_point[rows], top + noise, np.maximum(inner, outer))
        bound[top == -np.inf] = np.inf  # With no feasible point, these points say nothing.
        found.bound[rows] = np.fmin(found.bound[rows], bound)

        with np.errstate(all="ignore"):
            # The slack between points falls like the square of their spacing.
            shrink = np.nan_to_num(np.clip(0.7 * np.sqrt(target / (inner - top)), 0.02, 0.5), nan=0.5)
        factor = np.where(outer > top + max(target, 2 * noise), _WIDEN, shrink)
        unfinished = ~(found.bound[rows] - found.value[rows] <= target)
        found.stride[rows] = np.where(unfinished, spacing * factor, spacing)
        rows = rows[unfinished]
        if not len(rows):
            break
    return found
