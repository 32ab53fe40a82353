"""The interface of an approximator L: at any point, a few coefficients and their weights.

There is one coefficient for each node. For all but the smooth approximators it is the node's value itself.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fvi_cli.approximation.axis import Axis
from fvi_cli.arrays import Array, blocks, product, respaced, subdivide
from fvi_cli.clock import library
from fvi_cli.model.poles import Pole

Stencil = tuple[Array, Array]  # node indices and their weights, with a row for each point

_DEFAULT_NODES = {1: 500, 2: 3600}  # in all, by the dimension
_DEFAULT_NODES_IN_MANY_DIMENSIONS = 10_000
_ECONOMY = 4  # the factor by which each reason to economise cuts those numbers
_FEWEST_DEFAULT_NODES = 3  # along an axis: with two, nothing could bend

_FEWEST_COARSE_NODES = 12  # along an axis
_LEAST_STRIDE = 4  # An axis with fewer than so many times those is left as it is.

_BLOCK_WEIGHTS = 1 << 17  # stencil entries held at once, which bounds the memory of a call

# The default `pieces` cuts each cell between nodes into parts. More give a tighter bound and a slower proof.
_PIECES_IN_ALL = 400_000
_FEWEST_PIECES_PER_CELL = 2
_MOST_PIECES_PER_CELL = 64


class Jet(NamedTuple):
    """A function's value with its first and second derivatives, as gradient[i] and hessian[i][j]."""

    value: Any
    gradient: Any
    hessian: Any

    @classmethod
    def of_rows(cls, rows: Sequence[Any] | Array, count: int) -> "Jet":
        """From the value, the `count` first derivatives, and the Hessian's lower triangle row by row."""

        def second(i: int, j: int) -> Any:
            row = max(i, j)
            return rows[1 + count + row * (row + 1) // 2 + min(i, j)]

        return cls(rows[0], rows[1 : 1 + count], [[second(i, j) for j in range(count)] for i in range(count)])

    def rows(self) -> list[Any]:
        """The inverse of `of_rows`."""
        triangle = [entry for i, row in enumerate(self.hessian) for entry in row[: i + 1]]
        return [self.value, *self.gradient, *triangle]


@dataclass(frozen=True, eq=False)
class Nodes:
    """Where values are kept: on the grid that `axes` span, or at `scattered` points, which reach every edge."""

    axes: tuple[Array, ...] = ()
    scattered: Array | None = None

    @cached_property
    def points(self) -> Array:
        """One row for each node. On a grid, the last axis changes fastest."""
        if self.scattered is not None:
            return self.scattered
        return product(self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        if self.scattered is not None:
            return (len(self.scattered),)
        return tuple(map(len, self.axes))

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def dimension(self) -> int:
        if self.scattered is not None:
            return self.scattered.shape[1]
        return len(self.axes)

    @cached_property
    def low(self) -> Array:
        """The lowest corner of the range."""
        if self.scattered is not None:
            return self.scattered.min(axis=0)
        return np.array([axis[0] for axis in self.axes])

    @cached_property
    def extent(self) -> Array:
        """The length of the range along each axis."""
        if self.scattered is not None:
            return self.scattered.max(axis=0) - self.low
        return np.array([axis[-1] for axis in self.axes]) - self.low

    @property
    def is_grid(self) -> bool:
        return bool(self.axes)

    def lines(self, values: Array, axis: int) -> Array:
        """On a grid: the values along one axis, with a row for each combination of the other states."""
        return np.moveaxis(values.reshape(-1, *self.shape), axis + 1, -1).reshape(-1, self.shape[axis])

    def respaced(self, counts: Sequence[int]) -> "Nodes":
        """A grid with so many nodes along each axis, spaced like this one."""
        return Nodes(
            tuple(axis if count == len(axis) else respaced(axis, count) for axis, count in zip(self.axes, counts))
        )

    def subdivided(self, parts: int) -> "Nodes":
        """A grid with each cell's sides cut into equal parts."""
        return Nodes(tuple(subdivide(axis, parts) for axis in self.axes))

    def near(self, points: Array, cells: Array) -> Array:
        """The points, each moved by so many cells along each axis, and kept in range."""
        if not self.is_grid:
            width = self.extent * self.count ** (-1 / self.dimension)
            return np.clip(points + cells * width, self.low, self.low + self.extent)
        moved = np.empty(points.shape)
        for j, axis in enumerate(self.axes):
            indices = np.arange(len(axis))
            moved[:, j] = np.interp(np.interp(points[:, j], axis, indices) + cells[:, j], indices, axis)
        return moved


def combined_indices(index: Array, axis_index: Array, axis_size: int) -> Array:
    """For each point, the grid's indices of every pair of a node in `index` and a node on one more axis."""
    return (index[:, :, None] * axis_size + axis_index[:, None]).reshape(len(index), -1)


class Approximator:
    """A subclass gives `name`, `order`, `width`, and `axis_stencil` if it is a tensor product or else `stencil`.

    All else has a safe default. The rest of fvi knows an approximator only through what it declares here.

    For the compiled engine it gives `scalar`: plain functions for numba, of which the last is
    `(x, reals, ints, index, weight) -> count`. That one fills in the stencil of the point x[:dimension], may use
    the rest of x as scratch, and finds the result of `packed` in `reals` and `ints`. Without it, the array engine runs.
    `scalar.py` says what such functions may use.
    """

    name: ClassVar[str]
    order: ClassVar[int]  # Its error falls like (distance between nodes)^order. `accuracy` refines by this.
    width: int  # the most nodes in a stencil

    # What a config may ask of it
    options: ClassVar[dict[str, Any]] = {}  # keyword arguments, with their defaults
    steadier: ClassVar[dict[str, Any]] = {}  # further arguments to solve with, if the iteration diverges
    takes_spacing: ClassVar[bool] = True  # False if it places its own nodes
    scattered_dimensions: ClassVar[float] = 0  # the most in which it accepts scattered nodes
    has_levels: ClassVar[bool] = False  # Its nodes follow from a level, and form no grid.
    fewest_nodes: ClassVar[int] = 2  # along an axis
    most_nodes: ClassVar[float] = math.inf
    is_dear: ClassVar[bool] = False  # In several dimensions its stencil is wide, so it gets fewer nodes by default.

    # How `accuracy` may refine it
    refines_locally: ClassVar[bool] = True  # More nodes in one place lower the error in that place.
    most_refined_nodes: ClassVar[float] = math.inf

    # What solvers and bounds may rely on
    nonexpansive = False  # Weights are nonnegative and sum to 1.
    continuous = False
    is_smooth = False  # It has a `jet`, so actions can be found by Newton's method.
    can_extend = False  # It is defined beyond the range.
    keeps_concavity = False  # along each axis
    keeps_order = False  # along each axis: rising values give a rising function
    multilinear = False
    poles: Sequence[Pole] = ()  # whose power laws it follows

    # For choosing an engine
    scalar: tuple[Callable[..., Any], ...] = ()
    compiles_well = True
    lookup_seconds = 0.0  # for one point in the array engine, beyond the cost of its stencil's width

    def __init__(self, nodes: Nodes) -> None:
        self.nodes = nodes
        self.axes = [Axis(axis) for axis in nodes.axes]

    @classmethod
    def default_count(cls, dimension: int, economical: bool) -> int:
        """Nodes along each axis. `economical` asks for fewer, as where each is dear or they will be refined."""
        total: float = _DEFAULT_NODES.get(dimension, _DEFAULT_NODES_IN_MANY_DIMENSIONS)
        if economical:
            total /= _ECONOMY
        if cls.is_dear and dimension > 1:
            total /= _ECONOMY
        return max(_FEWEST_DEFAULT_NODES, round(total ** (1 / dimension)))

    @classmethod
    def complete_options(cls, nodes: Nodes, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options with their defaults filled in. Raises `InputError` for one that does not suit these nodes."""
        return {name: given.get(name, default) for name, default in cls.options.items()}

    @classmethod
    def rescaled_options(cls, options: Mapping[str, Any], old: Nodes, new: Nodes) -> dict[str, Any]:
        """The options for other nodes, as multigrid and `accuracy` need them."""
        return dict(options)

    @classmethod
    def coarser(cls, nodes: Nodes, stride: int) -> Nodes | None:
        """About one in `stride` of the nodes along a single long axis, for a first solve; None if there are too few."""
        is_long = [count >= _LEAST_STRIDE * _FEWEST_COARSE_NODES for count in nodes.shape]
        if not nodes.is_grid or not any(is_long):
            return None
        if sum(is_long) > 1:
            stride //= 2
        counts = [
            max(_FEWEST_COARSE_NODES, count // stride) if long else count for count, long in zip(nodes.shape, is_long)
        ]
        return nodes.respaced(counts)

    @classmethod
    def for_a_start(cls, nodes: Nodes) -> tuple[Nodes, dict[str, Any]] | None:
        """For a smooth one, which may diverge from a poor guess: other nodes and options that are safer to solve on."""
        return None

    @classmethod
    def finer(cls, nodes: Nodes, count: float) -> Nodes:
        """About so many in all, spread as these are."""
        along_each_axis = (count / nodes.count) ** (1 / nodes.dimension)
        return nodes.respaced([int(old * along_each_axis) for old in nodes.shape])

    @classmethod
    def growth(cls, reduction: float, dimension: int) -> float:
        """By what factor the number of nodes must grow to divide the error by `reduction`."""
        return reduction ** (dimension / cls.order)

    @property
    def can_compile(self) -> bool:
        return self.multilinear or bool(self.scalar)

    @property
    def has_pieces(self) -> bool:
        """Whether `pieces` holds, which a proof needs. The default one holds for an averager that keeps order."""
        has_its_own = type(self).pieces is not Approximator.pieces
        return has_its_own or (self.nonexpansive and self.keeps_order)

    def axis_stencil(self, axis: int, x: Array) -> Stencil:
        """Indices along one axis and their weights, each of shape (len(x), k)."""
        raise NotImplementedError

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        """Node indices and weights, each of shape (points, width), for points in range given by their columns."""
        index, weight = self.axis_stencil(0, columns[0])
        for axis, x in enumerate(columns[1:], 1):
            axis_index, axis_weight = self.axis_stencil(axis, x)
            index = combined_indices(index, axis_index, self.nodes.shape[axis])
            weight = (weight[:, :, None] * axis_weight[:, None]).reshape(len(x), -1)
        return index, weight

    def interpolate(self, values: Array, columns: Sequence[Array], offset: Any = 0) -> Array:
        """L at points whose columns broadcast together; each point reads its coefficients from values[offset:]."""
        *full_columns, offsets = np.broadcast_arrays(*columns, offset)
        index, weight = self.stencil([column.ravel() for column in full_columns])
        node_values = values[index + offsets.ravel()[:, None]]
        return np.einsum("ij,ij->i", node_values, weight).reshape(offsets.shape)

    def __call__(self, values: Array, points: Array, offset: Any = 0) -> Array:
        """L of these node values at the rows of `points`, in blocks."""
        values = self.coefficients(values)
        result = np.empty(len(points))
        offsets = np.broadcast_to(offset, len(points))
        for rows in blocks(len(points), self.width, _BLOCK_WEIGHTS):
            result[rows] = self.interpolate(values, list(points[rows].T), offsets[rows])
        return result

    def coefficients(self, values: Array) -> Array:
        """A linear function of the node values, for one finite state after another."""
        return values

    def jet(self, coefficients: Array, columns: Sequence[Array], offset: Any, axes: Sequence[int]) -> Jet:
        """`interpolate`, with its derivatives along these axes."""
        raise NotImplementedError

    def continued(self, values: Array) -> Array:
        """The values as they are interpolated. They differ only where a value is minus infinity."""
        return values

    def sizes(self, values: Array) -> Array | float:
        """What a change in each value is measured against, as a multiple of the unit that the tolerance is in."""
        return 1.0

    def packed(self) -> tuple[Array, Array]:
        """`reals` and `ints`: all that the scalar stencil needs to know, as two flat arrays."""
        return self.pack([axis.points for axis in self.axes])

    def pack(self, parts: Sequence[Array], real: float = 0.0, whole: int = 0) -> tuple[Array, Array]:
        """The usual layout for a grid, with one part for each axis, and room for one option of each type.

        reals = [real, *parts[0], *parts[1], ...]
        ints = [dimension, whole, then for each axis: its number of nodes, and where its part starts in reals]
        """
        ints = [self.nodes.dimension, whole]
        start = 1
        for count, part in zip(self.nodes.shape, parts):
            ints += [count, start]
            start += len(part)
        return np.concatenate([[real], *parts]), np.array(ints, np.int64)

    def reach(self) -> list[int] | None:
        """On a grid, along each axis: a point reads no node that is more than this many beyond its cell's own two."""
        return None

    def distance_from_multilinear(self, values: Array, axes: tuple[Array, ...]) -> float:
        """On a grid: how far L is, at most, from the multilinear function on `axes`; infinity if that is unknown.

        That function takes the node values themselves if `axes` are the nodes', and otherwise L's. This default is
        for an averager: both lie between the least and the greatest value within its `reach`.
        """
        reach = self.reach()
        if reach is None or not self.nonexpansive or tuple(map(len, axes)) != self.nodes.shape:
            return math.inf
        ndimage = library("scipy.ndimage")
        grid = values.reshape(self.nodes.shape)
        window = [2 * nodes + 2 for nodes in reach]
        spans = ndimage.maximum_filter(grid, window, mode="nearest") - ndimage.minimum_filter(
            grid, window, mode="nearest"
        )
        return float(spans.max())

    def pieces(self, values: Array) -> tuple[Array, Array]:
        """In one dimension: cell edges, and for each cell a bound on the distance from L to its chord there.

        This default suits any averager that keeps order. It splits the values into a rising and a falling part,
        whose images are monotone, so that L varies over a cell by no more than they do.
        """
        x = self.nodes.points[:, 0]
        order = np.argsort(x)
        parts = max(_FEWEST_PIECES_PER_CELL, min(_MOST_PIECES_PER_CELL, _PIECES_IN_ALL // len(x)))
        edges = subdivide(x[order], parts)
        # The running total of the values' absolute changes is the rising part minus the falling part.
        variation = np.empty(len(x))
        variation[order] = np.append(0.0, np.cumsum(np.abs(np.diff(values[order]))))
        return edges, np.abs(np.diff(self(variation, edges[:, None])))
