"""Polynomial interpolation at Chebyshev's extreme points, in barycentric form.

Its weights can be negative, so it can expand errors and fitted iteration may diverge. It is here for comparison.
"""

import numpy as np

from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import extend
from fvi_cli.arrays import Array, subdivide

# This stands for a distance of 0. The node's weight then dwarfs all others, so a point on a node gets its value.
_TINY_DISTANCE = 1e-200

_DEFAULT_NODES = {1: 20, 2: 10}  # along each axis, by the dimension
_DEFAULT_NODES_IN_MANY_DIMENSIONS = 5

# `pieces` cuts each cell between nodes into parts. Its bound falls like the square of their width.
_PIECES_IN_ALL = 40_000
_FEWEST_PIECES_PER_CELL = 8
_FIT_MARGIN = 1.001  # for the rounding in the fitted coefficients


def polynomial_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """`Chebyshev.axis_stencil` along each axis, for one point. The layout is that of `Approximator.pack`."""
    tiny_distance = 1e-200  # as _TINY_DISTANCE
    dimension = ints[0]
    scratch = dimension  # One axis's weights are built in x[scratch:].
    count = 1
    index[0] = 0
    weight[0] = 1.0
    for axis in range(dimension):
        size = ints[2 + 2 * axis]
        start = ints[3 + 2 * axis]
        total = 0.0
        for j in range(size):
            coefficient = 1.0 - 2 * (j % 2)
            if j == 0 or j == size - 1:
                coefficient *= 0.5
            distance = x[axis] - reals[start + j]
            if distance == 0:
                distance = tiny_distance
            x[scratch + j] = coefficient / distance
            total += x[scratch + j]
        for j in range(size):
            x[scratch + j] /= total
        count = extend(count, size, first=0, width=size, x=x, at=scratch, index=index, weight=weight)
    return count


def _extreme_points(axis: Array) -> Array:
    """As many of Chebyshev's extreme points as the axis has points, over the same range."""
    angles = np.linspace(0, np.pi / 2, len(axis))
    points = axis[0] + (axis[-1] - axis[0]) * np.sin(angles) ** 2
    points[-1] = axis[-1]  # Rounding may have missed it.
    return points


class Chebyshev(Approximator):
    name = "chebyshev"
    order = 1  # at a kink; `growth` counts on more
    continuous = True
    takes_spacing = False
    refines_locally = False
    most_nodes = 20_000  # Every node is in every stencil.
    most_refined_nodes = 400
    scalar = (extend, polynomial_stencil)

    @classmethod
    def default_count(cls, dimension: int, economical: bool) -> int:
        return _DEFAULT_NODES.get(dimension, _DEFAULT_NODES_IN_MANY_DIMENSIONS)

    @classmethod
    def growth(cls, reduction: float, dimension: int) -> float:
        """On a smooth value the error falls faster than any power, so small steps are best."""
        return 1.5

    def __init__(self, nodes: Nodes) -> None:
        super().__init__(Nodes(tuple(_extreme_points(axis) for axis in nodes.axes)))
        self.width = nodes.count

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        """Node j weighs (-1)^j / (x - node j), halved at the two ends, and rescaled so that the weights sum to 1."""
        points = self.axes[axis].points
        coefficients = (-1.0) ** np.arange(len(points))
        coefficients[[0, -1]] /= 2
        distance = x[:, None] - points
        weight = coefficients / np.where(distance == 0, _TINY_DISTANCE, distance)
        index = np.broadcast_to(np.arange(len(points)), weight.shape)
        return index, weight / weight.sum(axis=1, keepdims=True)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        """Over a width h, a function is within max |f''| h^2 / 8 of its chord."""
        axis = self.nodes.axes[0]
        polynomial = np.polynomial.Chebyshev.fit(axis, values, len(axis) - 1)
        # No Chebyshev polynomial exceeds 1 in size, so the sizes of the coefficients sum to a bound.
        second_derivative = np.abs(polynomial.deriv(2).coef).sum()
        edges = subdivide(axis, max(_FEWEST_PIECES_PER_CELL, _PIECES_IN_ALL // len(axis)))
        return edges, _FIT_MARGIN * second_derivative * np.diff(edges) ** 2 / 8

    def distance_from_multilinear(self, values: Array, axes: tuple[Array, ...]) -> float:
        """The same bound as in `pieces`, added up over the axes."""
        chebyshev = np.polynomial.chebyshev
        coefficients = values.reshape(self.nodes.shape)
        for j, points in enumerate(self.nodes.axes):
            standard = 2 * (points - points[0]) / (points[-1] - points[0]) - 1
            to_coefficients = np.linalg.inv(chebyshev.chebvander(standard, len(points) - 1))
            coefficients = np.moveaxis(np.tensordot(to_coefficients, coefficients, (1, j)), 0, j)
        total = 0.0
        for j, axis in enumerate(axes):
            second_derivative = np.abs(chebyshev.chebder(coefficients, 2, 2 / (axis[-1] - axis[0]), axis=j)).sum()
            total += second_derivative * np.diff(axis).max() ** 2 / 8
        return float(total * _FIT_MARGIN)
