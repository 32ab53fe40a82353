"""Upper bounds on a concave function from finitely many of its values: it lies under every chord's extension."""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array

_UNKNOWN = 1e290  # the height of a chord that does not exist; unlike infinity, it can be subtracted from itself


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


def beyond(outermost: Array, neighbour: Array, distance: Array, width: Array) -> Array:
    """A bound on f over `distance` past the outermost point, from an upper bound there and a lower one `width` in."""
    with np.errstate(all="ignore"):
        rise = np.maximum(outermost - neighbour, 0.0) * (distance / width)
    # The feasible set is an interval around the best point, so past an infeasible point all is infeasible.
    nothing_beyond = (outermost == -np.inf) | (distance <= 0)
    return outermost + np.where(nothing_beyond, 0.0, rise)
