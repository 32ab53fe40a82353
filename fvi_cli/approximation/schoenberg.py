"""Schoenberg's variation diminishing splines (Stachurski 2006, Example 3.4), as a tensor product.

The values at the knot averages are the B-spline coefficients, so the operator keeps monotonicity and concavity.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fvi_cli.approximation.axis import Axis
from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import extend, find_cell
from fvi_cli.arrays import Array, respaced, subdivide
from fvi_cli.errors import InputError

_PIECES_PER_CELL = 8  # `pieces` cuts the cells between knots. Its bound falls like the square of this.


def spline_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """`Schoenberg.axis_stencil` along each axis, for one point. The layout is `Approximator.pack` of the knots."""
    dimension = ints[0]
    basis = dimension  # One axis's B-splines are built in x[basis:].
    count = 1
    index[0] = 0
    weight[0] = 1.0
    for axis in range(dimension):
        size = ints[2 + 2 * axis]
        degree = min(ints[1], size - 1)
        breaks_at = ints[3 + 2 * axis] + degree  # past the repeats of the first knot
        cell = find_cell(reals, breaks_at, size - degree + 1, x[axis])
        knot = breaks_at + cell  # the last at or below the point
        x[basis] = 1.0
        for order in range(1, degree + 1):
            carried = 0.0
            for j in range(order):
                left = reals[knot + j + 1 - order]
                right = reals[knot + j + 1]
                share = x[basis + j] / (right - left)
                x[basis + j] = carried + (right - x[axis]) * share
                carried = (x[axis] - left) * share
            x[basis + order] = carried
        count = extend(count, size, first=cell, width=degree + 1, x=x, at=basis, index=index, weight=weight)
    return count


def _knot_averages(knots: Array, degree: int, axis: Array) -> Array:
    """Greville's abscissae: for each B-spline, the mean of its inner knots. The two ends are exactly the axis's."""
    inner = np.empty(0)
    if len(axis) > 2:
        inner = np.convolve(knots[2:-2], np.ones(degree) / degree, mode="valid")
    return np.concatenate((axis[:1], inner, axis[-1:]))


class Schoenberg(Approximator):
    """The given axes set the count and the spacing; the nodes are the averages of knots spaced like them."""

    name = "schoenberg"
    options: ClassVar = {"degree": 3}
    keeps_concavity = True
    keeps_order = True
    order = 2
    nonexpansive = True
    continuous = True
    is_dear = True
    scalar = (find_cell, extend, spline_stencil)

    @classmethod
    def complete_options(cls, nodes: Nodes, given: Mapping[str, Any]) -> dict[str, Any]:
        options = super().complete_options(nodes, given)
        if options["degree"] >= max(nodes.shape):
            cause = f"degree {options['degree']} needs more nodes"
            raise InputError(cause, "raise the nodes, or lower degree", "approximator.degree")
        return options

    def __init__(self, nodes: Nodes, degree: int = 3) -> None:
        self.degree = degree
        self.degrees = [min(degree, count - 1) for count in nodes.shape]  # A short axis gets a lower one.
        self.width = math.prod(own + 1 for own in self.degrees)
        self.breaks: list[Axis] = []  # the distinct knots
        self.knots: list[Array] = []  # with the first and the last repeated, so that the spline meets its end values
        averages = []
        for axis, axis_degree in zip(nodes.axes, self.degrees):
            breaks = respaced(axis, len(axis) - axis_degree + 1)
            knots = np.pad(breaks, axis_degree, mode="edge")
            self.breaks.append(Axis(breaks))
            self.knots.append(knots)
            averages.append(_knot_averages(knots, axis_degree, axis))
        super().__init__(Nodes(tuple(averages)))

    def reach(self) -> list[int] | None:
        return [degree + 1 for degree in self.degrees]

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        """The degree + 1 B-splines that are not 0 in each point's cell.

        This is de Boor's recurrence, written out: scipy's design matrix costs several times as much per point.
        """
        degree = self.degrees[axis]
        cell, _ = self.breaks[axis].locate(x)
        # The knots around each point. knots[degree] is the lower edge of its cell.
        knots = [self.knots[axis][j:].take(cell) for j in range(2 * degree + 1)]
        basis = [np.ones_like(x)]
        for order in range(1, degree + 1):
            # Each B-spline is split between two of the next degree, by where x lies in its support left..right.
            carried = np.zeros_like(x)
            for j in range(order):
                left = knots[degree + j + 1 - order]
                right = knots[degree + j + 1]
                share = basis[j] / (right - left)
                basis[j] = carried + (right - x) * share
                carried = (x - left) * share
            basis.append(carried)
        index = cell[:, None] + np.arange(degree + 1)
        # Rounding can put a point just outside its cell, which would make a weight negative.
        return index, np.maximum(np.column_stack(basis), 0.0)

    def packed(self) -> tuple[Array, Array]:
        return self.pack(self.knots, whole=self.degree)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        """Over a width h, a function is within max |f''| h^2 / 8 of its chord."""
        knots = self.knots[0]
        degree = self.degrees[0]
        breaks = self.breaks[0].points
        if degree == 1:
            return breaks, np.zeros(len(breaks) - 1)
        # A spline's derivative is a spline of one degree less, whose coefficients are divided differences.
        first = degree * np.diff(values) / (knots[degree + 1 : -1] - knots[1 : -degree - 1])
        second = (degree - 1) * np.diff(first) / (knots[degree + 1 : -2] - knots[2 : -degree - 1])
        # In each cell, the second derivative is a weighted mean of degree - 1 neighbouring coefficients.
        largest = np.lib.stride_tricks.sliding_window_view(np.abs(second), degree - 1).max(axis=1)
        edges = subdivide(breaks, _PIECES_PER_CELL)
        return edges, np.repeat(largest, _PIECES_PER_CELL) * np.diff(edges) ** 2 / 8
