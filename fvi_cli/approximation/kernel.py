"""Kernel averages (Stachurski 2006, Example 3.2), with distances measured as shares of each range.

On a grid, only nodes whose weight can exceed e^-36 of the largest are visited.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import find_cell
from fvi_cli.arrays import Array
from fvi_cli.errors import InputError


def weigh(count: int, rooted: int, weight: Array) -> int:
    """Turn squared distances, in bandwidths, into weights."""
    least, total = 1e300, 0.0
    for j in range(count):
        weight[j] = math.sqrt(weight[j]) if rooted else weight[j]
        least = min(least, weight[j])
    for j in range(count):
        weight[j] = math.exp(least - weight[j])
        total += weight[j]
    for j in range(count):
        weight[j] /= total
    return count


def window_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    d, count = ints[0], 1
    index[0], weight[0] = 0, 0.0
    for axis in range(d):
        size, start, width = ints[2 + 2 * axis], ints[3 + 2 * axis], ints[2 + 2 * d + axis]
        first = min(max(find_cell(reals, start, size, x[axis]) + 1 - width // 2, 0), size - width)
        scale = 1 / (reals[0] * (reals[start + size - 1] - reals[start]))
        for old in range(count - 1, -1, -1):
            base, distance = index[old] * size + first, weight[old]
            for j in range(width):
                index[old * width + j] = base + j
                weight[old * width + j] = distance + ((x[axis] - reals[start + first + j]) * scale) ** 2
        count *= width
    return weigh(count, ints[1], weight)


def everywhere_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    d, count = ints[0], ints[2]
    for node in range(count):
        index[node], weight[node] = node, 0.0
        for j in range(d):
            weight[node] += ((x[j] - reals[1 + d + node * d + j]) * reals[1 + j]) ** 2
    return weigh(count, ints[1], weight)


class Kernel(Approximator):
    name = "kernel"
    options: ClassVar = {"bandwidth": None, "shape": "gaussian"}
    order = 1
    scattered_dimensions = math.inf
    is_dear = True
    refines_locally = False  # One bandwidth serves the whole range.

    @classmethod
    def complete_options(cls, nodes: Nodes, given: Mapping[str, Any]) -> dict[str, Any]:
        options = super().complete_options(nodes, given)
        if options["bandwidth"] is None:
            between_nodes = nodes.count ** (-1 / nodes.dimension)
            if nodes.axes:
                between_nodes = 1 / (min(nodes.shape) - 1)
            options["bandwidth"] = float(f"{between_nodes:.3g}")
        if not 1e-100 < options["bandwidth"] < 1e100:  # Its square must neither overflow nor vanish.
            fix = "use about the distance between nodes"
            raise InputError("the bandwidth is out of range", fix, "approximator.bandwidth")
        return options

    @classmethod
    def rescaled_options(cls, options: Mapping[str, Any], old: Nodes, new: Nodes) -> dict[str, Any]:
        return {**options, "bandwidth": options["bandwidth"] * (old.count / new.count) ** (1 / new.dimension)}

    def __init__(self, nodes: Nodes, bandwidth: float, shape: str = "gaussian") -> None:
        super().__init__(nodes)
        self.bandwidth, self.rooted = bandwidth, shape == "exponential"
        self.scales = 1 / (bandwidth * nodes.extent)
        self.keeps_order = nodes.dimension == 1 or (nodes.scattered is None and not self.rooted)
        self.scalar = (find_cell, weigh, window_stencil) if self.axes else (weigh, everywhere_stencil)
        scaled = [axis * scale for axis, scale in zip(nodes.axes, self.scales)]
        nearest = math.hypot(*(np.diff(axis).max() / 2 for axis in scaled))
        reach = nearest + 36 if self.rooted else math.hypot(nearest, 6)
        within = [int((np.searchsorted(axis, axis + reach) - np.arange(len(axis))).max()) for axis in scaled]
        self.windows = [min(2 * count, len(axis)) for count, axis in zip(within, scaled)]
        self.width = math.prod(self.windows) if self.axes else nodes.count

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        count = len(columns[0])
        if self.axes:
            index, distance = np.zeros((count, 1), np.intp), np.zeros((count, 1))
            for axis, x, width, scale in zip(self.axes, columns, self.windows, self.scales):
                first = np.clip(axis.locate(x)[0] + 1 - width // 2, 0, axis.cells + 1 - width)
                own = first[:, None] + np.arange(width)
                apart = ((x[:, None] - axis.points[own]) * scale) ** 2
                index = (index[:, :, None] * (axis.cells + 1) + own[:, None]).reshape(count, -1)
                distance = (distance[:, :, None] + apart[:, None]).reshape(count, -1)
        else:
            index, distance = np.broadcast_to(np.arange(self.width), (count, self.width)), np.zeros((count, self.width))
            for x, at, scale in zip(columns, self.nodes.points.T, self.scales):
                distance += ((x[:, None] - at) * scale) ** 2
        distance = np.sqrt(distance) if self.rooted else distance
        weight = np.exp(distance.min(axis=1, keepdims=True) - distance)
        return index, weight / weight.sum(axis=1, keepdims=True)

    def packed(self) -> tuple[Array, Array]:
        parts = self.nodes.axes or [np.append(self.scales, self.nodes.points)]
        reals, ints = self.pack(parts, self.bandwidth, self.rooted)
        return reals, np.append(ints, self.windows).astype(np.int64)
