"""The interface of an approximator L: at any point, a few nodes and their weights."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fvi_cli.approximation.axis import Axis
from fvi_cli.arrays import Array, blocks, product, subdivide

Stencil = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class Nodes:
    """Where values are kept: on the grid that `axes` span, or at `scattered` points, which include the corners."""

    axes: tuple[Array, ...] = ()
    scattered: Array | None = None

    @cached_property
    def points(self) -> Array:
        return product(self.axes) if self.scattered is None else self.scattered

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes)) if self.scattered is None else (len(self.scattered),)

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        return len(self.axes) if self.scattered is None else self.scattered.shape[1]

    @cached_property
    def low(self) -> Array:
        return np.array([axis[0] for axis in self.axes]) if self.scattered is None else self.scattered.min(axis=0)

    @cached_property
    def extent(self) -> Array:
        high = np.array([axis[-1] for axis in self.axes]) if self.scattered is None else self.scattered.max(axis=0)
        return high - self.low


class Approximator:
    """A subclass gives `width`, and `axis_stencil` if it is a tensor product or else `stencil`.

    For the compiled engine it gives `scalar`: plain functions for numba, of which the last is
    `(x, reals, ints, index, weight) -> count`. That one fills in the stencil of the point x[:dimension], may use
    the rest of x as scratch, and finds the result of `packed` in `reals` and `ints`.
    """

    name: ClassVar[str]
    options: ClassVar[dict[str, Any]] = {}  # keyword arguments, with their defaults
    nonexpansive: ClassVar[bool] = True  # weights are nonnegative and sum to 1
    scatters: ClassVar[bool] = False  # accepts scattered nodes
    continuous = True
    keeps_concavity = False  # along each axis
    keeps_order = False  # along each axis
    multilinear = False
    compiles_well = True
    lookup_seconds = 0.0  # for one point in the array engine, beyond the cost of its stencil's width
    width: int  # the most nodes in a stencil
    scalar: tuple[Callable[..., Any], ...]

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.axes = [Axis(axis) for axis in nodes.axes]

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        """Indices along one axis and their weights, each of shape (len(x), k)."""
        raise NotImplementedError

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        """Node indices and weights, each of shape (points, width), for points in range given by their columns."""
        index, weight = self.axis_stencil(0, columns[0])
        for axis, x in enumerate(columns[1:], 1):
            own, share = self.axis_stencil(axis, x)
            index = (index[:, :, None] * self.nodes.shape[axis] + own[:, None]).reshape(len(x), -1)
            weight = (weight[:, :, None] * share[:, None]).reshape(len(x), -1)
        return index, weight

    def interpolate(self, values: Array, columns: Sequence[Array], offset: Any = 0) -> Array:
        """L at points whose columns broadcast together; each point reads its nodes from values[offset:]."""
        *flat, start = (a.ravel() for a in np.broadcast_arrays(*columns, offset))
        index, weight = self.stencil(flat)
        result = np.einsum("ij,ij->i", values[index + start[:, None]], weight)
        return result.reshape(np.broadcast_shapes(*map(np.shape, columns), np.shape(offset)))

    def __call__(self, values: Array, points: Array, offset: Any = 0) -> Array:
        """L at the rows of `points`, in blocks."""
        result, offset = np.empty(len(points)), np.broadcast_to(offset, len(points))
        for rows in blocks(len(points), self.width, 1 << 17):
            result[rows] = self.interpolate(values, list(points[rows].T), offset[rows])
        return result

    def packed(self) -> tuple[Array, Array]:
        return self.pack([axis.points for axis in self.axes])

    def pack(self, parts: Sequence[Array], real: float = 0.0, whole: int = 0) -> tuple[Array, Array]:
        """reals = [real, *parts]; ints = [dimension, whole, then each part's node count and start in reals]."""
        starts = 1 + np.cumsum([0, *map(len, parts)])
        places = [number for count, start in zip(self.nodes.shape, starts) for number in (count, start)]
        return np.concatenate([[real], *parts]), np.array([self.nodes.dimension, whole, *places], np.int64)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        """In one dimension: cell edges, and for each cell a bound on the distance from L to its chord there.

        This default suits any averager that keeps order. It splits the values into a rising and a falling part,
        whose images are monotone, so that L varies over a cell by no more than they do.
        """
        axis = np.sort(self.nodes.points[:, 0])
        edges = subdivide(axis, max(2, min(64, 400_000 // len(axis))))
        order = np.argsort(self.nodes.points[:, 0])
        variation = np.empty(len(axis))
        variation[order] = np.append(0.0, np.cumsum(np.abs(np.diff(values[order]))))
        return edges, np.abs(np.diff(self(variation, edges[:, None])))
