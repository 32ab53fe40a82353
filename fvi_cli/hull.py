"""The least concave function above some points."""

from typing import Any

import numpy as np

from fvi_cli.arrays import Array

_QUICK_PASSES = 30
_REACHES = (4, 16, 64, 8, 32, 2)


def find_corners(x: Any, y: Any, corners: Any) -> int:
    """Andrew's monotone chain: write the indices of the hull's corners to `corners`, and return how many there are.

    The x must rise. It takes lists or arrays, and the compiled engine copies it.
    """
    count = 0
    for new in range(len(x)):
        while count > 1:
            before = corners[count - 2]
            last = corners[count - 1]
            # The last corner stays if the slope falls there. The slopes are compared without dividing.
            if (y[last] - y[before]) * (x[new] - x[last]) > (y[new] - y[last]) * (x[last] - x[before]):
                break
            count -= 1
        corners[count] = new
        count += 1
    return count


def _below_chords(x: Array, y: Array, reach: int) -> Array:
    """Whether each point is under a chord from one neighbour to the point so many places off on its other side."""
    below = np.zeros(len(x), bool)
    near = np.diff(y) / np.diff(x)
    if reach == 1:
        below[1:-1] = near[1:] > near[:-1]
    elif len(x) > reach + 1:
        far = (y[reach:] - y[:-reach]) / (x[reach:] - x[:-reach])
        below[1:-reach] = far[1:] > near[:-reach]
        below[reach:-1] |= near[reach:] > far[:-1]
    return below


def upper_hull(x: Array, y: Array) -> Array:
    """The hull's heights at `x`."""
    kept = np.arange(len(x))
    # Most dents are noise, and dropping all at once settles those in a few passes, with no loop in Python.
    for number in range(_QUICK_PASSES):
        own_x = x[kept]
        own_y = y[kept]
        dents = _below_chords(own_x, own_y, 1)
        if not dents.any():
            break
        # Neighbours alone would wear a long dent away by one point in each pass.
        dents |= _below_chords(own_x, own_y, _REACHES[number % len(_REACHES)])
        kept = kept[~dents]
    else:
        corners = [0] * len(kept)
        count = find_corners(x[kept].tolist(), y[kept].tolist(), corners)
        kept = kept[corners[:count]]
    if len(kept) == len(x):
        return y
    return np.interp(x, x[kept], y[kept])
