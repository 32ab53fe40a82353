"""The least concave function above some points."""

from typing import Any

import numpy as np

from fvi_cli.arrays import Array

_QUICK_PASSES = 30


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


def upper_hull(x: Array, y: Array) -> Array:
    """The hull's heights at `x`."""
    kept = np.arange(len(x))
    # Most dents are noise, and dropping all at once settles those in a few passes, with no loop in Python.
    for _ in range(_QUICK_PASSES):
        slopes = np.diff(y[kept]) / np.diff(x[kept])
        dents = slopes[1:] > slopes[:-1]
        if not dents.any():
            break
        kept = kept[np.concatenate(([True], ~dents, [True]))]
    else:
        corners = [0] * len(kept)
        count = find_corners(x[kept].tolist(), y[kept].tolist(), corners)
        kept = kept[corners[:count]]
    if len(kept) == len(x):
        return y
    return np.interp(x, x[kept], y[kept])
