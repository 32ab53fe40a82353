"""One axis of a grid, and finding a point's cell on it."""

import math
from functools import cached_property

import numpy as np

from fvi_cli.arrays import EPS, Array

_SNAP_ROUNDINGS = 16
LOCATING_ERROR = 32 * EPS  # `locate` places a point wrongly by at most this share of the axis's largest size


def spaced(low: float, high: float, count: int, spacing: str | float = "even") -> Array:
    """Nodes that are even, even in logarithms, or at low + (high - low) * t^spacing for even t."""
    if spacing == "log":
        return np.geomspace(low, high, count)
    points = low + (high - low) * np.linspace(0, 1, count) ** (1 if spacing == "even" else float(spacing))
    points[-1] = high
    return points


class Axis:
    def __init__(self, points: Array) -> None:
        self.points, self.low, self.cells = points, float(points[0]), len(points) - 1
        self.extent = float(points[-1] - points[0])
        off = np.abs(points - np.linspace(points[0], points[-1], len(points))).max()
        self.even = bool(off <= 4 * EPS * np.abs(points).max())
        # On an even axis a point's position is computed, and a node's own may come out as 2.9999999999999996. Adding
        # and subtracting this large number rounds that to 3, so that a neighbour of minus infinity gets no weight.
        roundings = _SNAP_ROUNDINGS * self.cells * float(np.abs(points).max()) / self.extent
        self.snap = 2.0 ** math.ceil(math.log2(roundings))

    @cached_property
    def buckets(self) -> Array:
        """For equal buckets over the range, the cell in which each starts; then the last cell twice."""
        count = int(min(max(4 * self.cells, 1.5 * self.extent / np.diff(self.points).min()), 16 * self.cells))
        # Starting each bucket a little early keeps rounding from skipping a cell.
        starts = self.low + self.extent * (np.arange(count) - 1e-6) / count
        return np.append(self._search(starts), [self.cells - 1] * 2)

    @cached_property
    def crowded(self) -> bool:
        return bool(np.diff(self.buckets).max() > 1)

    @cached_property
    def _widths(self) -> Array:
        return np.diff(self.points)

    def _search(self, x: Array) -> Array:
        return np.searchsorted(self.points[1:-1], x, side="right")

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The cell of each point in range, and its share of the way across."""
        if self.even:
            position = (x - self.low) * (self.cells / self.extent)
            position += self.snap
            position -= self.snap
            cell = np.minimum(position.astype(np.intp), self.cells - 1)
            return cell, np.minimum(position - cell, 1.0)
        if np.size(x) < 256 or self.crowded:
            cell = self._search(x)
        else:
            cell = self.buckets[((x - self.low) * ((len(self.buckets) - 2) / self.extent)).astype(np.intp)]
            cell = np.minimum(cell + (x >= self.points[1:][cell]), self.cells - 1)
        return cell, (x - self.points[cell]) / self._widths[cell]
