"""Array helpers that every numerical folder uses."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
EPS = float(np.finfo(float).eps)
CACHED = 32_768  # elements in a block whose temporaries stay in the processor's cache

# Once glibc has freed one block this large, it reuses freed memory instead of mapping and zeroing fresh pages for
# every temporary. That makes NumPy arithmetic on mid-sized arrays several times faster, and is harmless elsewhere.
np.empty(31 << 20, np.uint8)


def blocks(count: int, width: int = 1, size: int = CACHED) -> Iterator[slice]:
    """Slices over `count` rows of `width` elements, each of about `size` elements."""
    step = max(1, size // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def product(axes: Sequence[Array]) -> Array:
    """Every combination of the axes' values, one a row, the last axis changing fastest."""
    shape = [len(axis) for axis in axes]
    rows = np.empty((*shape, len(axes)))
    for column, axis in enumerate(axes):
        rows[..., column] = np.reshape(axis, [-1 if j == column else 1 for j in range(len(axes))])
    return rows.reshape(int(np.prod(shape)), len(axes))


def span(values: Array) -> float:
    return float(values.max() - values.min())


def norm(values: Array) -> float:
    """The sup norm."""
    return float(max(values.max(), -values.min()))


def spread(count: int, most: int) -> Array:
    """At most `most` evenly spread indices below `count`, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def subdivide(axis: Array, parts: int) -> Array:
    """The axis with each cell cut into equal parts."""
    inner = axis[:-1, None] + np.diff(axis)[:, None] * (np.arange(parts) / parts)
    return np.append(inner.ravel(), axis[-1])


def upper_hull(x: Array, y: Array) -> Array:
    """The least concave function above the points, at `x`."""
    keep = np.arange(len(x))
    for _ in range(30):  # Dropping all dents at once settles small noise in a few passes.
        slopes = np.diff(y[keep]) / np.diff(x[keep])
        dents = slopes[1:] > slopes[:-1]
        if not dents.any():
            return y if len(keep) == len(x) else np.interp(x, x[keep], y[keep])
        keep = keep[np.concatenate(([True], ~dents, [True]))]
    hull: list[tuple[float, float]] = []
    for px, py in zip(x[keep].tolist(), y[keep].tolist()):
        while len(hull) > 1:
            (ax, ay), (bx, by) = hull[-2:]
            if (by - ay) * (px - bx) > (py - by) * (bx - ax):
                break
            hull.pop()
        hull.append((px, py))
    corners = np.array(hull)
    return np.interp(x, corners[:, 0], corners[:, 1])


def respaced(axis: Array, count: int) -> Array:
    """An axis of `count` points that is spaced like this one."""
    return np.interp(np.linspace(0, len(axis) - 1, count), np.arange(len(axis)), axis)
