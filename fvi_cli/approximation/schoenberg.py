"""Schoenberg's variation diminishing splines (Stachurski 2006, Example 3.4), as a tensor product.

The values at the knot averages are the B-spline coefficients, so the operator keeps monotonicity and concavity.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from fvi_cli.approximation.axis import Axis
from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import extend, find_cell
from fvi_cli.arrays import Array, respaced, subdivide
from fvi_cli.errors import InputError


def spline_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    d, count = ints[0], 1
    index[0], weight[0] = 0, 1.0
    for axis in range(d):
        size, start = ints[2 + 2 * axis], ints[3 + 2 * axis]
        degree = min(ints[1], size - 1)
        cell = find_cell(reals, start + degree, size - degree + 1, x[axis])
        at, x[d] = start + degree + cell, 1.0
        for order in range(1, degree + 1):
            carried = 0.0
            for j in range(order):
                left, right = reals[at + j + 1 - order], reals[at + j + 1]
                share = x[d + j] / (right - left)
                x[d + j], carried = carried + (right - x[axis]) * share, (x[axis] - left) * share
            x[d + order] = carried
        count = extend(count, size, cell, degree + 1, x, d, index, weight)
    return count


class Schoenberg(Approximator):
    """The given axes set the count and the spacing; the nodes are the averages of knots spaced like them."""

    name = "schoenberg"
    options: ClassVar = {"degree": 3}
    keeps_concavity = keeps_order = True
    order = 2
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
        self.degree, self.degrees = degree, [min(degree, count - 1) for count in nodes.shape]
        self.width = int(np.prod([p + 1 for p in self.degrees]))
        self.breaks, self.knots, averages = [], [], []
        for axis, p in zip(nodes.axes, self.degrees):
            breaks = respaced(axis, len(axis) - p + 1)
            knots = np.pad(breaks, p, mode="edge")
            inner = np.convolve(knots[2:-2], np.ones(p) / p, mode="valid") if len(axis) > 2 else np.empty(0)
            self.breaks.append(Axis(breaks))
            self.knots.append(knots)
            averages.append(np.concatenate((axis[:1], inner, axis[-1:])))
        super().__init__(Nodes(tuple(averages)))

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        # De Boor's recurrence, written out: scipy's design matrix costs several times as much per point.
        knots, degree, cell = self.knots[axis], self.degrees[axis], self.breaks[axis].locate(x)[0]
        near = [knots[j:].take(cell) for j in range(2 * degree + 1)]
        basis = [np.ones_like(x)]
        for order in range(1, degree + 1):
            carried = np.zeros_like(x)
            for j in range(order):
                left, right = near[degree + j + 1 - order], near[degree + j + 1]
                share = basis[j] / (right - left)
                basis[j], carried = carried + (right - x) * share, (x - left) * share
            basis.append(carried)
        return cell[:, None] + np.arange(degree + 1), np.maximum(np.column_stack(basis), 0.0)

    def packed(self) -> tuple[Array, Array]:
        return self.pack(self.knots, whole=self.degree)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        knots, p, breaks, parts = self.knots[0], self.degrees[0], self.breaks[0].points, 8
        if p == 1:
            return breaks, np.zeros(len(breaks) - 1)
        slopes = p * np.diff(values) / (knots[p + 1 : -1] - knots[1 : -p - 1])
        bends = np.abs((p - 1) * np.diff(slopes) / (knots[p + 1 : -2] - knots[2 : -p - 1]))
        largest = np.lib.stride_tricks.sliding_window_view(bends, p - 1).max(axis=1)
        edges = subdivide(breaks, parts)
        return edges, np.repeat(largest, parts) * np.diff(edges) ** 2 / 8
