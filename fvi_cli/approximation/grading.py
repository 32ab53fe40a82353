"""Smooth ways to space an axis's nodes. A spline loses accuracy wherever the width of its cells changes abruptly."""

import math
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array

_SHIFTS = np.geomspace(1e-5, 1, 24)  # as shares of the range
_STEEP = 0.2  # A smaller shift is then divided by:
_FURTHER_IN = 6
_ALIKE = 2.0  # the factor within which two shifts count as the same
_FAVOURED_SHARE = 0.4  # of the nodes
_LEAST_SPREAD = 0.05  # as a share of the graded axis
_FINE_POINTS = 2000


class Grading(NamedTuple):
    """Nodes that are even in log(distance from one end + `shift`), and denser around a `centre` if there is one.

    The shift is a share of the range, and negative if the distance is from the upper end. An infinite one is even.
    """

    low: float
    high: float
    shift: float = math.inf
    centre: float | None = None  # This and the spread are in the graded coordinate, from 0 to 1.
    spread: float = 1.0

    def _graded(self, x: Array) -> Array:
        shares = (x - self.low) / (self.high - self.low)
        if math.isinf(self.shift):
            return shares
        size = abs(self.shift)
        if self.shift < 0:
            return 1 - np.log1p((1 - shares) / size) / math.log1p(1 / size)
        return np.log1p(shares / size) / math.log1p(1 / size)

    def _ungraded(self, u: Array) -> Array:
        """The inverse, as shares of the range."""
        if math.isinf(self.shift):
            return u
        size = abs(self.shift)
        if self.shift < 0:
            return 1 - size * np.expm1((1 - u) * math.log1p(1 / size))
        return size * np.expm1(u * math.log1p(1 / size))

    @classmethod
    def fitted(cls, points: Array, needs: Array) -> "Grading":
        """The one whose shares of the nodes are nearest to the cells' shares of the needs, by relative entropy."""
        candidates = [cls(points[0], points[-1], shift) for shift in (math.inf, *_SHIFTS, *-_SHIFTS)]
        best = max(candidates, key=lambda grading: float(needs @ np.log(np.diff(grading._graded(points)))))
        # A pilot cannot see into its last cell, and going further in costs only the logarithm of how far.
        return best._replace(shift=best.shift / _FURTHER_IN) if abs(best.shift) < _STEEP else best

    def resembles(self, other: "Grading") -> bool:
        one, another = (grading.shift if abs(grading.shift) < 1 else 1.0 for grading in (self, other))
        return bool(1 / _ALIKE <= one / another <= _ALIKE)

    def favouring(self, x: Array, weights: Array) -> "Grading":
        """With more nodes where these points lie."""
        u = self._graded(np.clip(x, self.low, self.high))
        centre = float(np.average(u, weights=weights))
        spread = math.sqrt(np.average((u - centre) ** 2, weights=weights))
        return self._replace(centre=centre, spread=math.hypot(2 * spread, _LEAST_SPREAD))

    def nodes(self, count: int) -> Array:
        u = np.linspace(0, 1, count)
        if self.centre is not None:
            fine = np.linspace(0, 1, _FINE_POINTS)
            bump = np.arctan((fine - self.centre) / self.spread)
            favoured = (bump - bump[0]) / (bump[-1] - bump[0])
            u = np.interp(u, fine + _FAVOURED_SHARE * (favoured - fine), fine)
        points = self.low + (self.high - self.low) * self._ungraded(u)
        points[[0, -1]] = self.low, self.high  # Rounding may have missed them.
        return points
