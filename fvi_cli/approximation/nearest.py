"""The mean of the k nearest nodes, with each axis scaled to its range. Its error falls like 1 / nodes."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fvi_cli import timings
from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import find_cell
from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.errors import InputError


def closest_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    index[0], weight[0] = 0, 1.0
    for axis in range(ints[0]):
        count, start = ints[2 + 2 * axis], ints[3 + 2 * axis]
        cell = find_cell(reals, start, count, x[axis])
        t = (x[axis] - reals[start + cell]) / (reals[start + cell + 1] - reals[start + cell])
        index[0] = index[0] * count + cell + (1 if t > 0.5 - 1e-9 else 0)
    return 1


def sweep_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    d, k, count = ints[0], ints[1], ints[2]
    for j in range(d):
        x[j] = (x[j] - reals[j]) / reals[d + j]
    for j in range(k):
        weight[j] = 1e300
    middle = find_cell(reals, 2 * d, count, x[0])
    for step in (-1, 1):  # Nodes are in order of their first coordinate: go each way until that alone is too far.
        node = middle + (1 if step > 0 else 0)
        while 0 <= node < count and (reals[2 * d + node] - x[0]) ** 2 < weight[k - 1]:
            distance, at = 0.0, k - 1
            for j in range(d):
                distance += (reals[2 * d + j * count + node] - x[j]) ** 2
            if distance < weight[at]:
                while at > 0 and weight[at - 1] > distance:
                    index[at], weight[at] = index[at - 1], weight[at - 1]
                    at -= 1
                index[at], weight[at] = ints[3 + node], distance
            node += step
    for j in range(k):
        weight[j] = 1.0 / k
    return k


class Nearest(Approximator):
    name = "nearest"
    options: ClassVar = {"neighbors": 1}
    order = 1
    scattered_dimensions = math.inf
    continuous = False

    @classmethod
    def complete_options(cls, nodes: Nodes, given: Mapping[str, Any]) -> dict[str, Any]:
        options = super().complete_options(nodes, given)
        if options["neighbors"] > nodes.count:
            cause = f"neighbors {options['neighbors']} needs more nodes"
            raise InputError(cause, "raise the nodes, or lower neighbors", "approximator.neighbors")
        return options

    def __init__(self, nodes: Nodes, neighbors: int = 1) -> None:
        super().__init__(nodes)
        self.width = min(neighbors, nodes.count)
        self._by_axis = self.width == 1 and nodes.scattered is None
        self.keeps_order = self.compiles_well = self._by_axis or nodes.dimension == 1
        self.lookup_seconds = 0.0 if self.keeps_order else timings.TREE_LOOKUP
        self.scalar = (find_cell, closest_stencil if self._by_axis else sweep_stencil)
        self._unit = (nodes.points - nodes.low) / nodes.extent if not self._by_axis else np.empty(0)
        # Points are measured from a slightly shifted origin, so that both engines break ties the same way.
        self._origin = nodes.low - nodes.extent * 1e-11 * np.sqrt(np.arange(2, nodes.dimension + 2))

    @cached_property
    def _tree(self) -> Any:
        KDTree = library("scipy.spatial").KDTree
        return KDTree(self._unit)

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        cell, t = self.axes[axis].locate(x)
        return (cell + (t > 0.5 - 1e-9))[:, None], np.ones((len(x), 1))

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        if self._by_axis:
            return super().stencil(columns)
        points, k = (np.column_stack(columns) - self._origin) / self.nodes.extent, self.width
        if self.nodes.dimension == 1:
            axis = self._unit[:, 0]
            index = np.searchsorted((axis[:-k] + axis[k:]) / 2, points[:, 0])[:, None] + np.arange(k)
        else:
            index = self._tree.query(points, k)[1].reshape(-1, k)
        return index, np.full(index.shape, 1 / k)

    def packed(self) -> tuple[Array, Array]:
        if self._by_axis:
            return super().packed()
        order = np.argsort(self._unit[:, 0], kind="stable")
        ints = np.concatenate(([self.nodes.dimension, self.width, len(order)], order)).astype(np.int64)
        return np.concatenate((self._origin, self.nodes.extent, self._unit[order].T.ravel())), ints
