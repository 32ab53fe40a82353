"""Polynomial interpolation on Smolyak's sparse grid, for smooth values in many dimensions.

Along one axis, level l adds two nodes and the degrees 2 l - 1 and 2 l. The grid of level L has the combinations whose
levels add up to L at most. Up to level 2 this is the usual grid of Judd, Maliar, Maliar and Valero (2014). Theirs then
doubles the nodes at each level, which soon gives degrees that swing wildly just outside the range.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fvi_cli.approximation.base import Approximator, Jet, Nodes, Stencil
from fvi_cli.approximation.polynomials import Basis
from fvi_cli.arrays import Array, blocks

MOST_LEVELS = 12
_STARTING_LEVEL = 2
_DEFAULT_LEVELS = {1: 6, 2: 5, 3: 4, 4: 4}  # by the dimension
_DEFAULT_LEVEL_IN_MANY_DIMENSIONS = 3
_MOST_DEFAULT_NODES = 3000
_BLOCK_TERMS = 1 << 18


def node_count(dimension: int, level: int) -> int:
    """Each node leaves the centre along some axes, to either side, and shares the level among them."""
    return sum(2**moved * math.comb(dimension, moved) * math.comb(level, moved) for moved in range(level + 1))


def _level_of(nodes: Nodes) -> int:
    return next(level for level in range(1, MOST_LEVELS + 1) if node_count(nodes.dimension, level) == nodes.count)


def _nested_points(level: int) -> Array:
    """Chebyshev's extreme points, in an order that keeps every first few well spread: 0, then pairs from -1 and 1."""
    angles = [0.0]
    halving = math.pi / 4
    while len(angles) < level:
        angles += [angle + halving for angle in angles]
        halving /= 2
    sizes = np.cos(angles[:level])
    return np.append(0.0, np.column_stack((-sizes, sizes)))


def _degrees(dimension: int, level: int) -> Array:
    rows = np.zeros((1, 0), np.intp)
    for _ in range(dimension):
        unspent = level - ((rows + 1) // 2).sum(axis=1)
        owners, degrees = np.nonzero(np.arange(2 * level + 1) <= 2 * unspent[:, None])
        rows = np.column_stack((rows[owners], degrees))
    return rows


class _Standard(NamedTuple):
    """A grid from -1 to 1. The matrices take coefficients to the values at its nodes, and back."""

    basis: Basis
    at_nodes: Array
    inverse: Array


@lru_cache(maxsize=4)  # A solve and its checks use three levels at most.
def _standard(dimension: int, level: int) -> _Standard:
    basis = Basis(_degrees(dimension, level))
    at_nodes = basis(_nested_points(level)[basis.degrees].T).T
    return _Standard(basis, at_nodes, np.linalg.inv(at_nodes))


def sparse_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """`Sparse.stencil` for one point. `ints` has the dimension, the number of terms and their degrees."""
    dimension = ints[0]
    count = ints[1]
    for axis in range(dimension):
        x[axis] = (x[axis] - reals[axis]) * reals[dimension + axis]
    for term in range(count):
        index[term] = term
        weight[term] = 1.0
        for axis in range(dimension):
            before = x[axis]  # T_(-1) equals T_1, so the recurrence can start from it.
            present = 1.0
            for _ in range(ints[2 + term * dimension + axis]):
                before, present = present, 2 * x[axis] * present - before
            weight[term] *= present
    return count


class Sparse(Approximator):
    """`extended` says that clipped states are treated as if they had `outside: extend`: see experiments/methods.py."""

    name = "sparse"
    order = 1  # at a kink; `growth` counts on more
    options: ClassVar[dict[str, Any]] = {"level": None}
    takes_spacing = False
    refines_locally = False
    most_nodes = 6000  # A policy's value takes a dense solve.
    most_refined_nodes = 4000
    continuous = True
    can_extend = True
    is_smooth = True
    has_levels = True
    compiles_well = False  # Its work is in products of matrices.
    scalar = (sparse_stencil,)

    def __init__(self, nodes: Nodes, level: int, extended: bool = False) -> None:
        super().__init__(nodes)
        self.basis, self.at_nodes, self._inverse = _standard(nodes.dimension, level)
        self.width = nodes.count
        self.centre = nodes.low + nodes.extent / 2
        self.scale = 2 / nodes.extent

    @staticmethod
    def grid(low: Array, high: Array, level: int) -> Nodes:
        shares = (1 + _nested_points(level)[_degrees(len(low), level)]) / 2
        return Nodes(scattered=low * (1 - shares) + high * shares)

    @staticmethod
    def default_level(dimension: int) -> int:
        level = _DEFAULT_LEVELS.get(dimension, _DEFAULT_LEVEL_IN_MANY_DIMENSIONS)
        while level > 1 and node_count(dimension, level) > _MOST_DEFAULT_NODES:
            level -= 1
        return level

    @classmethod
    def with_level(cls, nodes: Nodes, level: int) -> Nodes:
        return cls.grid(nodes.low, nodes.points.max(axis=0), level)

    @classmethod
    def rescaled_options(cls, options: Mapping[str, Any], old: Nodes, new: Nodes) -> dict[str, Any]:
        return {**options, "level": _level_of(new)}

    @classmethod
    def for_a_start(cls, nodes: Nodes) -> tuple[Nodes, dict[str, Any]] | None:
        if _level_of(nodes) <= _STARTING_LEVEL:
            return None
        return cls.with_level(nodes, _STARTING_LEVEL), {}

    @classmethod
    def finer(cls, nodes: Nodes, count: float) -> Nodes:
        """The next level, if it has no more nodes than that."""
        level = _level_of(nodes) + 1
        if level > MOST_LEVELS or node_count(nodes.dimension, level) > count:
            return nodes
        return cls.with_level(nodes, level)

    def standardised(self, columns: Sequence[Array], axes: Sequence[int]) -> Array:
        """[axis, point], from -1 to 1 over the range."""
        chosen = list(axes)
        x = np.array([np.ravel(column) for column in columns]).reshape(len(chosen), -1)
        return (x - self.centre[chosen, None]) * self.scale[chosen, None]

    def coefficients(self, values: Array) -> Array:
        rows = values.reshape(-1, self.width)
        at_centre = rows[:, :1]  # Taking it out keeps a large level from adding its rounding to every term.
        found = (rows - at_centre) @ self._inverse.T
        found[:, :1] += at_centre
        return found.ravel()

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        weights = self.basis(self.standardised(columns, range(len(columns)))).T
        return np.broadcast_to(np.arange(self.width), weights.shape), weights

    def _evaluated(self, functions: Array, columns: Sequence[Array], offset: Any) -> Array:
        """From coefficients as [function, term, finite state] to values as [function, point]."""
        *full_columns, offsets = np.broadcast_arrays(*columns, offset)
        x = self.standardised(full_columns, range(len(columns)))
        finite_index = offsets.ravel() // self.width
        found = np.empty((len(functions), offsets.size))
        for index in np.unique(finite_index) if functions.shape[2] > 1 else [0]:
            own = np.flatnonzero(finite_index == index)
            for rows in blocks(len(own), self.width, _BLOCK_TERMS):
                found[:, own[rows]] = functions[:, :, index] @ self.basis(x[:, own[rows]])
        return found.reshape(-1, *offsets.shape)

    def interpolate(self, values: Array, columns: Sequence[Array], offset: Any = 0) -> Array:
        return self._evaluated(values.reshape(1, -1, self.width).transpose(0, 2, 1), columns, offset)[0]

    def with_derivatives(
        self, basis: Basis, coefficients: Array, variables: Sequence[int], axes: Sequence[int]
    ) -> Array:
        """The coefficients of a function, its gradient and its Hessian's lower triangle, as `Jet.of_rows` reads them.

        The `variables` of this basis are those `axes` of the grid.
        """
        pairs = list(zip(variables, self.scale[list(axes)]))
        gradient = [basis.differentiated(coefficients, variable) * scale for variable, scale in pairs]
        hessian = [
            basis.differentiated(slope, variable) * scale
            for row, slope in enumerate(gradient)
            for variable, scale in pairs[: row + 1]
        ]
        return np.array([coefficients, *gradient, *hessian])

    def jet(self, coefficients: Array, columns: Sequence[Array], offset: Any, axes: Sequence[int]) -> Jet:
        functions = self.with_derivatives(self.basis, coefficients.reshape(-1, self.width).T, axes, axes)
        return Jet.of_rows(self._evaluated(functions, columns, offset), len(axes))

    def packed(self) -> tuple[Array, Array]:
        sizes = [self.nodes.dimension, self.width]
        return np.append(self.centre, self.scale), np.append(sizes, self.basis.degrees).astype(np.int64)
