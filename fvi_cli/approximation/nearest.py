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

# Both engines must break ties between nodes the same way, whatever their rounding.
_HALFWAY = 0.5 - 1e-9  # On a grid, a point in the middle of a cell goes to the upper node.
_ORIGIN_SHIFT = 1e-11  # Otherwise points are moved by about this share of the range, far more than rounding.


def closest_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """The one nearest node of a grid, found axis by axis. The layout is that of `Approximator.pack`."""
    halfway = 0.5 - 1e-9  # as _HALFWAY
    dimension = ints[0]
    index[0] = 0
    weight[0] = 1.0
    for axis in range(dimension):
        size = ints[2 + 2 * axis]
        start = ints[3 + 2 * axis]
        cell = find_cell(reals, start, size, x[axis])
        left = reals[start + cell]
        right = reals[start + cell + 1]
        nearest = cell
        if (x[axis] - left) / (right - left) > halfway:
            nearest = cell + 1
        index[0] = index[0] * size + nearest
    return 1


def sweep_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """The nearest nodes, from a list that is sorted by the first coordinate and scaled to the unit cube.

    reals = [origin, extent, all first coordinates, all second coordinates, ...]
    ints = [dimension, neighbors, count, the index of each node in the list]
    """
    dimension = ints[0]
    neighbors = ints[1]
    count = ints[2]
    nodes_at = 2 * dimension
    for axis in range(dimension):
        x[axis] = (x[axis] - reals[axis]) / reals[dimension + axis]

    # During the search, `index` holds the nearest nodes so far, and `weight` their squared distances in rising order.
    furthest = neighbors - 1
    for j in range(neighbors):
        weight[j] = 1e300
    cell = find_cell(reals, nodes_at, count, x[0])
    for step in (-1, 1):
        node = cell
        if step > 0:
            node = cell + 1
        # Go each way until the first coordinate alone is too far.
        while 0 <= node < count and (reals[nodes_at + node] - x[0]) ** 2 < weight[furthest]:
            distance = 0.0
            for axis in range(dimension):
                distance += (reals[nodes_at + axis * count + node] - x[axis]) ** 2
            if distance < weight[furthest]:
                place = furthest
                while place > 0 and weight[place - 1] > distance:
                    index[place] = index[place - 1]
                    weight[place] = weight[place - 1]
                    place -= 1
                index[place] = ints[3 + node]
                weight[place] = distance
            node += step

    for j in range(neighbors):
        weight[j] = 1.0 / neighbors
    return neighbors


class Nearest(Approximator):
    name = "nearest"
    options: ClassVar = {"neighbors": 1}
    order = 1
    nonexpansive = True
    scattered_dimensions = math.inf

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
        self._by_axis = self.width == 1 and nodes.scattered is None  # A grid's nearest node is so along each axis.
        needs_tree = not self._by_axis and nodes.dimension != 1
        self.keeps_order = not needs_tree
        self.compiles_well = not needs_tree  # The compiled sweep is no match for a tree.
        if needs_tree:
            self.lookup_seconds = timings.TREE_LOOKUP
        if self._by_axis:
            self.scalar = (find_cell, closest_stencil)
        else:
            self.scalar = (find_cell, sweep_stencil)
        # Each axis has its own shift, so that the shifts do not cancel along a diagonal.
        self._origin = nodes.low - nodes.extent * _ORIGIN_SHIFT * np.sqrt(np.arange(2, nodes.dimension + 2))

    @cached_property
    def _unit_nodes(self) -> Array:
        """The nodes, scaled to the unit cube."""
        return (self.nodes.points - self.nodes.low) / self.nodes.extent

    @cached_property
    def _tree(self) -> Any:
        return library("scipy.spatial").KDTree(self._unit_nodes)

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        cell, share = self.axes[axis].locate(x)
        nearest = cell + (share > _HALFWAY)
        return nearest[:, None], np.ones((len(x), 1))

    def reach(self) -> list[int] | None:
        return [self.width - 1] * len(self.axes)

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        if self._by_axis:
            return super().stencil(columns)
        points = (np.column_stack(columns) - self._origin) / self.nodes.extent
        k = self.width
        if self.nodes.dimension == 1:
            # The k nearest nodes are consecutive. Node i gives way to node i + k at the midpoint of the two.
            axis = self._unit_nodes[:, 0]
            first = np.searchsorted((axis[:-k] + axis[k:]) / 2, points[:, 0])
            index = first[:, None] + np.arange(k)
        else:
            _, found = self._tree.query(points, k)
            index = found.reshape(-1, k)
        return index, np.full(index.shape, 1 / k)

    def packed(self) -> tuple[Array, Array]:
        if self._by_axis:
            return super().packed()
        order = np.argsort(self._unit_nodes[:, 0], kind="stable")
        reals = np.concatenate((self._origin, self.nodes.extent, self._unit_nodes[order].T.ravel()))
        ints = np.concatenate(([self.nodes.dimension, self.width, len(order)], order))
        return reals, ints.astype(np.int64)
