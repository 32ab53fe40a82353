"""The interface of an approximator L: at any point, a few nodes and their weights."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from fvi_cli.approximation.axis import Axis
from fvi_cli.arrays import Array, blocks, product, subdivide

Stencil = tuple[Array, Array]

_DEFAULT_NODES = {1: 500, 2: 3600}  # in all, by the dimension
_DEFAULT_NODES_IN_MANY_DIMENSIONS = 10_000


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
    """A subclass gives `name`, `order`, `width`, and `axis_stencil` if it is a tensor product or else `stencil`.

    All else has a safe default. The rest of fvi knows an approximator only through what it declares here.

    For the compiled engine it gives `scalar`: plain functions for numba, of which the last is
    `(x, reals, ints, index, weight) -> count`. That one fills in the stencil of the point x[:dimension], may use
    the rest of x as scratch, and finds the result of `packed` in `reals` and `ints`. Without it, the array engine runs.
    """

    name: ClassVar[str]
    order: ClassVar[int]  # Its error falls like (distance between nodes)^order. `accuracy` refines by this.
    width: int  # the most nodes in a stencil

    # What a config may ask of it
    options: ClassVar[dict[str, Any]] = {}  # keyword arguments, with their defaults
    takes_spacing: ClassVar[bool] = True  # False if it places its own nodes
    scattered_dimensions: ClassVar[float] = 0  # the most in which it accepts scattered nodes
    most_nodes: ClassVar[float] = math.inf
    is_dear: ClassVar[bool] = False  # In several dimensions its stencil is wide, so it gets fewer nodes by default.

    # How `accuracy` may refine it
    refines_locally: ClassVar[bool] = True  # More nodes in one place lower the error in that place.
    most_refined_nodes: ClassVar[float] = math.inf

    # What solvers and bounds may rely on
    nonexpansive: ClassVar[bool] = True  # Weights are nonnegative and sum to 1.
    continuous = True
    keeps_concavity = False  # along each axis
    keeps_order = False  # along each axis: rising values give a rising function
    multilinear = False

    # For choosing an engine
    scalar: tuple[Callable[..., Any], ...] = ()
    compiles_well = True
    lookup_seconds = 0.0  # for one point in the array engine, beyond the cost of its stencil's width

    @classmethod
    def default_count(cls, dimension: int, economical: bool) -> int:
        """Nodes along each axis. `economical` asks for fewer, as where each is dear or they will be refined."""
        total: float = _DEFAULT_NODES.get(dimension, _DEFAULT_NODES_IN_MANY_DIMENSIONS)
        if economical:
            total /= 4
        if cls.is_dear and dimension > 1:
            total /= 4
        return max(3, round(total ** (1 / dimension)))

    @classmethod
    def complete_options(cls, nodes: Nodes, given: Mapping[str, Any]) -> dict[str, Any]:
        """The options with their defaults filled in. Raises `InputError` for one that does not suit these nodes."""
        return {name: given.get(name, default) for name, default in cls.options.items()}

    @classmethod
    def rescaled_options(cls, options: Mapping[str, Any], old: Nodes, new: Nodes) -> dict[str, Any]:
        """The options for other nodes, as multigrid and `accuracy` need them."""
        return dict(options)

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
        return type(self).pieces is not Approximator.pieces or (self.nonexpansive and self.keeps_order)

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
