"""Polynomial interpolation at Chebyshev's extreme points, in barycentric form.

Its weights can be negative, so it can expand errors and fitted iteration may diverge. It is here for comparison.
"""

import numpy as np

from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import extend
from fvi_cli.arrays import Array, subdivide


def polynomial_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    d, count = ints[0], 1
    index[0], weight[0] = 0, 1.0
    for axis in range(d):
        size, start, total = ints[2 + 2 * axis], ints[3 + 2 * axis], 0.0
        for j in range(size):
            apart = x[axis] - reals[start + j]
            x[d + j] = (0.5 if j == 0 or j == size - 1 else 1.0) * (1 - 2 * (j % 2)) / (apart if apart else 1e-200)
            total += x[d + j]
        for j in range(size):
            x[d + j] /= total
        count = extend(count, size, 0, size, x, d, index, weight)
    return count


class Chebyshev(Approximator):
    name = "chebyshev"
    nonexpansive = False
    order = 1  # at a kink; `growth` counts on more
    takes_spacing = False
    refines_locally = False
    most_nodes = 20_000  # Every node is in every stencil.
    most_refined_nodes = 400
    scalar = (extend, polynomial_stencil)

    @classmethod
    def default_count(cls, dimension: int, economical: bool) -> int:
        return {1: 20, 2: 10}.get(dimension, 5)

    @classmethod
    def growth(cls, reduction: float, dimension: int) -> float:
        """On a smooth value the error falls faster than any power, so small steps are best."""
        return 1.5

    def __init__(self, nodes: Nodes) -> None:
        axes = [
            axis[0] + (axis[-1] - axis[0]) * np.sin(np.linspace(0, np.pi / 2, len(axis))) ** 2 for axis in nodes.axes
        ]
        super().__init__(Nodes(tuple(np.append(own[:-1], axis[-1]) for own, axis in zip(axes, nodes.axes))))
        self.width = nodes.count

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        points = self.axes[axis].points
        signs = (-1.0) ** np.arange(len(points))
        signs[[0, -1]] /= 2
        apart = x[:, None] - points
        weight = signs / np.where(apart == 0, 1e-200, apart)
        return np.broadcast_to(np.arange(len(points)), weight.shape), weight / weight.sum(axis=1, keepdims=True)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        axis = self.nodes.axes[0]
        bend = np.abs(np.polynomial.Chebyshev.fit(axis, values, len(axis) - 1).deriv(2).coef).sum()
        edges = subdivide(axis, max(8, 40_000 // len(axis)))
        return edges, 1.001 * bend * np.diff(edges) ** 2 / 8
