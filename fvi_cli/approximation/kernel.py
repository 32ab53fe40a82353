"""Kernel averages (Stachurski 2006, Example 3.2), with distances measured as shares of each range.

At a distance of d bandwidths a node weighs exp(-d^2), or exp(-d) with the exponential shape, before the weights are
rescaled to sum to 1. On a grid, only a window of nodes is visited: those whose weight is not lost in rounding.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from fvi_cli.approximation.base import Approximator, Nodes, Stencil, combined_indices
from fvi_cli.approximation.scalar import find_cell
from fvi_cli.arrays import Array
from fvi_cli.errors import InputError

_NEGLIGIBLE_EXPONENT = 36  # A weight of e^-36 times the largest is about one rounding error.

# The bandwidth's square must neither vanish nor overflow.
_LEAST_BANDWIDTH = 1e-100
_GREATEST_BANDWIDTH = 1e100


def weigh(count: int, is_exponential: int, weight: Array) -> int:
    """Turn squared distances, in bandwidths, into weights, in place."""
    least = 1e300
    for j in range(count):
        if is_exponential:
            weight[j] = math.sqrt(weight[j])
        least = min(least, weight[j])
    total = 0.0
    for j in range(count):
        weight[j] = math.exp(least - weight[j])  # The nearest node weighs 1, so the total cannot underflow.
        total += weight[j]
    for j in range(count):
        weight[j] /= total
    return count


def window_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """The stencil on a grid. The layout is that of `Approximator.pack`, and then each axis's window width in `ints`."""
    bandwidth = reals[0]
    dimension = ints[0]
    is_exponential = ints[1]
    # Until the last line, `weight` holds squared distances.
    count = 1
    index[0] = 0
    weight[0] = 0.0
    for axis in range(dimension):
        size = ints[2 + 2 * axis]
        start = ints[3 + 2 * axis]
        width = ints[2 + 2 * dimension + axis]
        cell = find_cell(reals, start, size, x[axis])
        first = min(max(cell + 1 - width // 2, 0), size - width)  # The window is centred on the cell, if it fits.
        extent = reals[start + size - 1] - reals[start]
        scale = 1 / (bandwidth * extent)
        # As in `extend`, but squared distances add up where weights multiply.
        for old in range(count - 1, -1, -1):
            first_index = index[old] * size + first
            so_far = weight[old]
            for j in range(width):
                index[old * width + j] = first_index + j
                weight[old * width + j] = so_far + ((x[axis] - reals[start + first + j]) * scale) ** 2
        count *= width
    return weigh(count, is_exponential, weight)


def everywhere_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """The stencil on scattered nodes, which has them all.

    reals = [bandwidth, each axis's scale, each node's coordinates]; ints = [dimension, is_exponential, count, ...]
    """
    dimension = ints[0]
    is_exponential = ints[1]
    count = ints[2]
    scales_at = 1
    nodes_at = scales_at + dimension
    for node in range(count):
        index[node] = node
        weight[node] = 0.0
        for axis in range(dimension):
            coordinate = reals[nodes_at + node * dimension + axis]
            weight[node] += ((x[axis] - coordinate) * reals[scales_at + axis]) ** 2
    return weigh(count, is_exponential, weight)


class Kernel(Approximator):
    name = "kernel"
    options: ClassVar = {"bandwidth": None, "shape": "gaussian"}
    order = 1
    nonexpansive = True
    continuous = True
    scattered_dimensions = math.inf
    is_dear = True
    refines_locally = False  # One bandwidth serves the whole range.

    @classmethod
    def complete_options(cls, nodes: Nodes, given: Mapping[str, Any]) -> dict[str, Any]:
        options = super().complete_options(nodes, given)
        if options["bandwidth"] is None:
            if nodes.axes:
                between_nodes = 1 / (min(nodes.shape) - 1)
            else:
                between_nodes = nodes.count ** (-1 / nodes.dimension)
            options["bandwidth"] = float(f"{between_nodes:.3g}")  # Three digits read well in a report.
        if not _LEAST_BANDWIDTH < options["bandwidth"] < _GREATEST_BANDWIDTH:
            fix = "use about the distance between nodes"
            raise InputError("the bandwidth is out of range", fix, "approximator.bandwidth")
        return options

    @classmethod
    def rescaled_options(cls, options: Mapping[str, Any], old: Nodes, new: Nodes) -> dict[str, Any]:
        """The bandwidth keeps its proportion to the distance between nodes."""
        spacing_ratio = (old.count / new.count) ** (1 / new.dimension)
        return {**options, "bandwidth": options["bandwidth"] * spacing_ratio}

    def __init__(self, nodes: Nodes, bandwidth: float, shape: str = "gaussian") -> None:
        super().__init__(nodes)
        self.bandwidth = bandwidth
        self.is_exponential = shape == "exponential"
        self.scales = 1 / (bandwidth * nodes.extent)  # They turn a distance along each axis into bandwidths.
        # A Gaussian kernel on a grid is a product of one-dimensional ones, each of which keeps order.
        is_product = nodes.scattered is None and not self.is_exponential
        self.keeps_order = nodes.dimension == 1 or is_product
        self.windows: list[int] = []
        if self.axes:
            self.windows = self._window_widths()
            self.width = math.prod(self.windows)
            self.scalar = (find_cell, weigh, window_stencil)
        else:
            self.width = nodes.count
            self.scalar = (weigh, everywhere_stencil)

    def reach(self) -> list[int] | None:
        return self.windows

    def _window_widths(self) -> list[int]:
        """How many nodes to visit along each axis, so that every weight that is left out is negligible."""
        scaled_axes = [axis * scale for axis, scale in zip(self.nodes.axes, self.scales)]
        # No point is further from its nearest node than the centre of the largest cell is.
        to_nearest = math.hypot(*(np.diff(axis).max() / 2 for axis in scaled_axes))
        if self.is_exponential:
            reach = to_nearest + _NEGLIGIBLE_EXPONENT
        else:
            reach = math.hypot(to_nearest, math.sqrt(_NEGLIGIBLE_EXPONENT))
        widths = []
        for axis in scaled_axes:
            within_reach = np.searchsorted(axis, axis + reach) - np.arange(len(axis))  # from each node upward
            widths.append(min(2 * int(within_reach.max()), len(axis)))
        return widths

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        if self.axes:
            index, exponent = self._squared_distances_in_windows(columns)
        else:
            index, exponent = self._squared_distances_to_all(columns)
        if self.is_exponential:
            exponent = np.sqrt(exponent)
        # The nearest node weighs 1, so the total cannot underflow.
        weight = np.exp(exponent.min(axis=1, keepdims=True) - exponent)
        return index, weight / weight.sum(axis=1, keepdims=True)

    def _squared_distances_in_windows(self, columns: Sequence[Array]) -> tuple[Array, Array]:
        """The indices of the nodes around each point, and their squared distances in bandwidths."""
        count = len(columns[0])
        index = np.zeros((count, 1), np.intp)
        squares = np.zeros((count, 1))
        for axis, x, width, scale in zip(self.axes, columns, self.windows, self.scales):
            size = len(axis.points)
            cell, _ = axis.locate(x)
            first = np.clip(cell + 1 - width // 2, 0, size - width)  # The window is centred on the cell, if it fits.
            axis_index = first[:, None] + np.arange(width)
            axis_squares = ((x[:, None] - axis.points[axis_index]) * scale) ** 2
            index = combined_indices(index, axis_index, size)
            squares = (squares[:, :, None] + axis_squares[:, None]).reshape(count, -1)
        return index, squares

    def _squared_distances_to_all(self, columns: Sequence[Array]) -> tuple[Array, Array]:
        """The indices of all nodes for each point, and their squared distances in bandwidths."""
        shape = (len(columns[0]), self.width)
        squares = np.zeros(shape)
        for x, coordinates, scale in zip(columns, self.nodes.points.T, self.scales):
            squares += ((x[:, None] - coordinates) * scale) ** 2
        return np.broadcast_to(np.arange(self.width), shape), squares

    def packed(self) -> tuple[Array, Array]:
        if self.axes:
            parts = list(self.nodes.axes)
        else:
            parts = [np.append(self.scales, self.nodes.points)]
        reals, ints = self.pack(parts, real=self.bandwidth, whole=self.is_exponential)
        return reals, np.append(ints, self.windows).astype(np.int64)
