"""Multilinear interpolation on a grid. Its error falls like 1 / nodes^2."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.arrays import Array


class Linear(Approximator):
    """With no axes it is the identity on a single node, which serves models whose states are all finite.

    It has no scalar stencil: the compiled engine fuses multilinear interpolation into its loop over the draws.
    """

    name = "linear"
    order = 2
    keeps_concavity = keeps_order = multilinear = True

    def __init__(self, nodes: Nodes) -> None:
        super().__init__(nodes)
        self.width = 2**nodes.dimension

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        cell, t = self.axes[axis].locate(x)
        return np.column_stack((cell, cell + 1)), np.column_stack((1 - t, t))

    def interpolate(self, values: Array, columns: Sequence[Array], offset: Any = 0) -> Array:
        corner, stride = offset, 1
        steps: list[tuple[int, Array, Array]] = []
        for axis, x in zip(reversed(self.axes), reversed(columns)):
            cell, t = axis.locate(x)
            corner = corner + (cell * stride if steps else cell)
            steps.append((stride, t, 1 - t))
            stride *= axis.cells + 1

        def blend(depth: int, shift: int) -> Array:
            if depth == len(steps):
                return values[shift:].take(corner)
            stride, t, rest = steps[depth]
            return blend(depth + 1, shift) * rest + blend(depth + 1, shift + stride) * t

        return blend(0, 0)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        return self.nodes.axes[0], np.zeros(len(values) - 1)
