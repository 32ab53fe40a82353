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
        along_its_own_dimension = [1] * len(axes)
        along_its_own_dimension[column] = -1
        rows[..., column] = np.reshape(axis, along_its_own_dimension)
    return rows.reshape(int(np.prod(shape)), len(axes))


def runs(starts: Array, counts: Array) -> Array:
    """The indices of several runs, one after another."""
    stops = np.cumsum(counts)
    return np.repeat(starts - (stops - counts), counts) + np.arange(stops[-1] if len(stops) else 0)


def span(values: Array) -> float:
    """The span seminorm."""
    return float(values.max() - values.min())


def norm(values: Array) -> float:
    """The sup norm."""
    return float(max(values.max(), -values.min()))


def finite_norm(values: Array) -> float:
    """The sup norm of those that are finite."""
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def largest_nearby(values: Array, reach: int) -> Array:
    """For each entry, the largest of those within `reach` places of it."""
    padded = np.pad(values, reach, mode="edge")
    return np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1).max(axis=1)


def steepest(axis: Array, values: Array) -> float:
    """The largest size of a slope between neighbouring points, along the last dimension."""
    return norm(np.diff(values) / np.diff(axis))


def spread(count: int, most: int) -> Array:
    """At most `most` evenly spread indices below `count`, the first and the last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def cut_cells(axis: Array, parts: Array) -> Array:
    """The axis with each cell cut into its own number of equal parts."""
    stops = np.append(0, np.cumsum(parts))
    return np.unique(np.interp(np.arange(stops[-1] + 1), stops, axis))


def subdivide(axis: Array, parts: int) -> Array:
    """The axis with each cell cut into equal parts."""
    inner = axis[:-1, None] + np.diff(axis)[:, None] * (np.arange(parts) / parts)
    return np.append(inner.ravel(), axis[-1])


def nearest_cell_edges(axis: Array) -> Array:
    """The edges of the cells in which each point of a rising axis is the nearest. The outer two are infinite."""
    midpoints = (axis[:-1] + axis[1:]) / 2
    return np.concatenate(([-np.inf], midpoints, [np.inf]))


def respaced(axis: Array, count: int) -> Array:
    """An axis of `count` points that is spaced like this one."""
    return np.interp(np.linspace(0, len(axis) - 1, count), np.arange(len(axis)), axis)


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """The index of one row of each kind, and each row's kind. It is several times faster than `np.unique` by rows."""
    order = np.lexsort(matrix.T) if matrix.size else np.arange(len(matrix))
    is_new = np.ones(len(matrix), bool)
    is_new[1:] = (np.diff(matrix[order], axis=0) != 0).any(axis=1)
    kinds = np.empty(len(matrix), np.intp)
    kinds[order] = np.cumsum(is_new) - 1
    return order[is_new], kinds
