"""Upper bounds on a concave function from finitely many of its values: it lies under every chord's extension."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fvi_cli.arrays import Array

_ROUNDS = 40
_FAR = 1e290


def roofs(x: Array, lower: Array, upper: Array, base: Any = None) -> Array:
    """For each segment along the last axis, a bound on f - base there. `base` is linear on each segment.

    f is concave and lies between `lower` and `upper` at the rising points x. Each neighbouring chord is extended
    through the upper bound at its near point and the lower bound at its far one.
    """
    base = np.zeros_like(upper) if base is None else base
    widths, unknown = np.diff(x), np.full((*upper.shape[:-1], 1), _FAR)
    with np.errstate(all="ignore"):
        rightward = upper[..., 1:-1] + (upper[..., 1:-1] - lower[..., :-2]) * (widths[..., 1:] / widths[..., :-1])
        leftward = upper[..., 1:-1] + (upper[..., 1:-1] - lower[..., 2:]) * (widths[..., :-1] / widths[..., 1:])
        rightward = np.concatenate((unknown, np.fmin(rightward, _FAR)), axis=-1)
        leftward = np.concatenate((np.fmin(leftward, _FAR), unknown), axis=-1)
        # The chord from the left runs from a0 to a1 over the segment, and the one from the right from b0 to b1.
        a0, a1 = np.where(rightward < _FAR, upper[..., :-1], _FAR) - base[..., :-1], rightward - base[..., 1:]
        b0, b1 = leftward - base[..., :-1], np.where(leftward < _FAR, upper[..., 1:], _FAR) - base[..., 1:]
        share = (b0 - a0) / ((a1 - a0) - (b1 - b0))
        crossing = np.where((share > 0) & (share < 1), a0 + share * (a1 - a0), -np.inf)
        found = np.fmax(np.maximum(np.minimum(a0, b0), np.minimum(a1, b1)), crossing)
    return np.where(found > _FAR / 2, np.inf, found)


def _beyond(near: Array, far: Array, distance: Array, width: Array, noise: float) -> Array:
    """A bound on f past the outermost point, over `distance`."""
    with np.errstate(all="ignore"):
        rise = np.maximum(near - far + 2 * noise, 0.0) * (distance / width)
    return np.where((near == -np.inf) | (distance <= 0), near + noise, near + noise + rise)


def ceiling(
    f: Callable[[Array, Array], Array],
    low: Array,
    high: Array,
    start: Array,
    stride: Array,
    target: float,
    noise: float,
) -> tuple[Array, Array, Array, Array]:
    """Enclose the maxima of concave functions f(rows, x), each on low..high, from near their peaks.

    Returns the best points, their values, upper bounds, and the strides that were used. The bounds hold whatever the
    start; points move and strides shrink until they are within `target` of the values. `noise` bounds f's rounding.
    """
    best, stride, rows = start.copy(), stride.copy(), np.arange(len(start))
    value, bound = np.full(len(start), -np.inf), np.full(len(start), np.inf)
    for attempt in range(_ROUNDS):
        reach, lo, hi = 1 if attempt < 2 else 2, low[rows, None], high[rows, None]
        tiny = 4e-15 * np.maximum(np.abs(lo), np.abs(hi))
        h = np.minimum(np.maximum(stride[rows, None], tiny), (hi - lo) / (2 * reach))
        centre = np.minimum(np.maximum(best[rows, None], lo + reach * h), hi - reach * h)
        x = centre + h * np.arange(-reach, reach + 1)
        x = np.where(x < lo + h / 1024, lo, np.where(x > hi - h / 1024, hi, x))
        y = np.nan_to_num(
            f(np.repeat(rows, x.shape[1]), x.ravel()), nan=-np.inf, posinf=np.inf, neginf=-np.inf
        ).reshape(x.shape)
        top, at = y.max(axis=1), y.argmax(axis=1)
        gain = top > value[rows]
        best[rows[gain]], value[rows[gain]] = x[gain, at[gain]], top[gain]
        # The feasible set is an interval around the best point, so past an infeasible point all is infeasible.
        inner = roofs(x, y - noise, y + noise)
        inner = np.where(np.maximum(y[:, :-1], y[:, 1:]) == -np.inf, -np.inf, inner).max(axis=1)
        left = _beyond(y[:, 0], y[:, 1], x[:, 0] - lo[:, 0], x[:, 1] - x[:, 0], noise)
        outer = np.maximum(left, _beyond(y[:, -1], y[:, -2], hi[:, 0] - x[:, -1], x[:, -1] - x[:, -2], noise))
        found = np.where((hi - lo <= 4 * tiny)[:, 0], top + noise, np.maximum(inner, outer))
        bound[rows] = np.fmin(bound[rows], np.where(top > -np.inf, found, np.inf))
        with np.errstate(all="ignore"):
            shrink = np.clip(0.7 * np.sqrt(target / (inner - top)), 0.02, 0.5)
        open_ended = outer > top + max(target, 2 * noise)
        keep = ~(bound[rows] - value[rows] <= target)
        stride[rows] = h[:, 0] * np.where(keep, np.where(open_ended, 3.0, np.nan_to_num(shrink, nan=0.5)), 1.0)
        if not len(rows := rows[keep]):
            break
    return best, value, bound, stride
