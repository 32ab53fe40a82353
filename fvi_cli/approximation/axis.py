"""One axis of a grid, and finding a point's cell on it."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array

_SNAP_ROUNDINGS = 16  # A position is snapped to multiples of about this many of its own rounding errors.
LOCATING_ERROR = 32 * EPS  # `locate` places a point wrongly by at most this share of the axis's largest size

_EVEN_ROUNDINGS = 4  # Points within this many roundings of an even grid count as one.
_FEWEST_POINTS_FOR_BUCKETS = 256  # For fewer, one call of `searchsorted` beats the buckets' several array operations.

# Buckets should be narrower than the narrowest cell, yet few enough to stay in the processor's cache.
_BUCKETS_IN_NARROWEST_CELL = 1.5
_FEWEST_BUCKETS_PER_CELL = 4
_MOST_BUCKETS_PER_CELL = 16
_EARLY_START = 1e-6  # Starting each bucket early by this share of its width keeps rounding from skipping a cell.
_EARLY_GRADED_START = 0.1  # A logarithm rounds worse, and the buckets are narrow enough to afford this.
_SHIFTS = 4.0 ** np.arange(6)  # times the first cell's width
_FEWEST_POINTS_FOR_GRADED = 4096


class _GradedBuckets(NamedTuple):
    cells: Array
    shift: float
    scale: float


def spaced(low: float, high: float, count: int, spacing: str | float = "even") -> Array:
    """Nodes that are even, even in logarithms, or at low + (high - low) * t^spacing for even t."""
    if spacing == "log":
        return np.geomspace(low, high, count)
    exponent: float = 1
    if spacing != "even":
        exponent = float(spacing)
    points = low + (high - low) * np.linspace(0, 1, count) ** exponent
    points[-1] = high  # Rounding may have missed it.
    return points


class Axis:
    """Rising points. Cell i lies between points i and i + 1.

    With `is_precise`, a point is placed by its distance from its cell's edge, even where arithmetic alone is faster.
    """

    def __init__(self, points: Array, is_precise: bool = False) -> None:
        self.points = points
        self.low = float(points[0])
        self.cells = len(points) - 1
        self.extent = float(points[-1] - points[0])
        size = float(np.abs(points).max())
        unevenness = np.abs(points - np.linspace(points[0], points[-1], len(points))).max()
        self.even = not is_precise and bool(unevenness <= _EVEN_ROUNDINGS * EPS * size)
        # On an even axis a point's position is computed, and a node's own may come out as 2.9999999999999996. Adding
        # and subtracting this large number rounds that to 3, so that a neighbour of minus infinity gets no weight.
        roundings = _SNAP_ROUNDINGS * self.cells * size / self.extent
        self.snap = 2.0 ** math.ceil(math.log2(roundings))

    @cached_property
    def buckets(self) -> Array:
        """For equal buckets over the range, the cell in which each starts; then the last cell twice.

        A point's bucket is found by arithmetic, which spares an uneven axis the search for its cell.
        """
        wanted = _BUCKETS_IN_NARROWEST_CELL * self.extent / self._widths.min()
        count = int(min(max(_FEWEST_BUCKETS_PER_CELL * self.cells, wanted), _MOST_BUCKETS_PER_CELL * self.cells))
        starts = self.low + self.extent * (np.arange(count) - _EARLY_START) / count
        last_cell = self.cells - 1
        return np.append(self._search(starts), [last_cell, last_cell])

    @cached_property
    def crowded(self) -> bool:
        """Whether some bucket holds several nodes, so that one comparison does not settle the cell."""
        return bool(np.diff(self.buckets).max() > 1)

    @cached_property
    def _widths(self) -> Array:
        return np.diff(self.points)

    def _search(self, x: Array) -> Array:
        return np.searchsorted(self.points[1:-1], x, side="right")

    @cached_property
    def _graded_buckets(self) -> _GradedBuckets | None:
        """For a crowded axis: buckets that are equal in log(x - low + shift), if some shift leaves none crowded."""
        shifts = self._widths[0] * _SHIFTS
        distances = self.points - self.low
        narrowest = [np.diff(np.log(distances + shift)).min() / math.log1p(self.extent / shift) for shift in shifts]
        shift = shifts[np.argmax(narrowest)]
        count = math.ceil(_BUCKETS_IN_NARROWEST_CELL / max(*narrowest, EPS))
        if count > _MOST_BUCKETS_PER_CELL * self.cells:
            return None
        scale = count / math.log1p(self.extent / shift)
        starts = self.low + shift * np.expm1((np.arange(count + 2) - _EARLY_GRADED_START) / scale)
        return _GradedBuckets(self._search(starts), shift, scale)

    def _look_up_graded(self, x: Array, buckets: _GradedBuckets) -> Array:
        position = np.log((x - self.low) / buckets.shift + 1) * buckets.scale
        cell = buckets.cells.take(position.astype(np.intp), mode="clip")
        return np.minimum(cell + (x >= self.points[1:].take(cell)), self.cells - 1)

    def _look_up(self, x: Array) -> Array:
        """Like `_search`, for an axis that is not crowded: the bucket's first cell, or the one after it."""
        buckets_per_unit = (len(self.buckets) - 2) / self.extent
        cell = self.buckets[((x - self.low) * buckets_per_unit).astype(np.intp)]
        upper_edges = self.points[1:]
        return np.minimum(cell + (x >= upper_edges[cell]), self.cells - 1)

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The cell of each point in range, and its share of the way across."""
        if self.even:
            position = (x - self.low) * (self.cells / self.extent)
            position += self.snap
            position -= self.snap
            cell = np.minimum(position.astype(np.intp), self.cells - 1)
            return cell, np.minimum(position - cell, 1.0)
        if np.size(x) < _FEWEST_POINTS_FOR_BUCKETS:
            cell = self._search(x)
        elif not self.crowded:
            cell = self._look_up(x)
        elif np.size(x) >= _FEWEST_POINTS_FOR_GRADED and self._graded_buckets:
            cell = self._look_up_graded(x, self._graded_buckets)
        else:
            cell = self._search(x)
        return cell, (x - self.points[cell]) / self._widths[cell]
