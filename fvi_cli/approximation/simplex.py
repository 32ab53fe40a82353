"""Piecewise affine interpolation: Kuhn's triangulation of a grid, or Delaunay's of scattered points.

In Kuhn's, a point's simplex is a path from the lowest corner of its cell to the highest. The path steps along the axes
in falling order of the point's shares of the way across. With the shares s1 >= s2 >= ... >= sd, its corners weigh
1 - s1, s1 - s2, ..., sd.
"""

import math
from collections.abc import Sequence

import numpy as np

from fvi_cli import timings
from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import find_cell
from fvi_cli.arrays import Array
from fvi_cli.clock import library

# Rounding must not put a point on the edge of the range outside every simplex.
_INSET = 1e-12
_SEARCH_TOLERANCE = 1e-10


def kuhn_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """The stencil on a grid. The layout is that of `Approximator.pack`."""
    dimension = ints[0]
    corner = 0
    stride = 1
    # First, weight[1:] gets the axes' shares in falling order, by insertion, and index[1:] gets their strides.
    for done in range(dimension):
        axis = dimension - 1 - done
        size = ints[2 + 2 * axis]
        start = ints[3 + 2 * axis]
        cell = find_cell(reals, start, size, x[axis])
        left = reals[start + cell]
        right = reals[start + cell + 1]
        share = (x[axis] - left) / (right - left)
        place = done + 1
        while place > 1 and weight[place - 1] < share:
            index[place] = index[place - 1]
            weight[place] = weight[place - 1]
            place -= 1
        index[place] = stride
        weight[place] = share
        corner += cell * stride
        stride *= size
    # Then the strides add up to the path's corners, and the differences of the shares are their weights.
    index[0] = corner
    weight[0] = 1.0
    for j in range(dimension):
        index[j + 1] += index[j]
        weight[j] -= weight[j + 1]
    return dimension + 1


def delaunay_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    """The stencil on scattered nodes. A simplex holds the point if none of its barycentric coordinates is negative.

    reals = [low, extent, then for each simplex scipy's `transform`: a matrix, and the last corner's coordinates]
    ints = [dimension, count, each simplex's corners, each simplex's neighbours opposite those corners or -1]
    """
    tolerance = 1e-12  # for the rounding in a coordinate
    dimension = ints[0]
    count = ints[1]
    corners = dimension + 1
    corners_at = 2
    neighbours_at = corners_at + count * corners

    # Walk towards the point for `count` steps. If the walk circles, try every simplex. Failing that, take the best.
    simplex = 0
    best = 0
    best_coordinate = -1e300
    for step in range(2 * count + 1):
        is_last_step = step == 2 * count
        if is_last_step:
            simplex = best
        elif step >= count:
            simplex = step - count

        # The barycentric coordinates are computed in line, since a call at each step would slow the walk.
        matrix_at = 2 * dimension + simplex * corners * dimension
        last_corner_at = matrix_at + dimension * dimension
        weight[dimension] = 1.0
        for corner in range(dimension):
            weight[corner] = 0.0
            for axis in range(dimension):
                from_last_corner = (x[axis] - reals[axis]) / reals[dimension + axis] - reals[last_corner_at + axis]
                weight[corner] += reals[matrix_at + corner * dimension + axis] * from_last_corner
            weight[dimension] -= weight[corner]
        least = dimension
        for corner in range(dimension):
            if weight[corner] < weight[least]:
                least = corner

        if weight[least] > -tolerance or is_last_step:
            break
        if weight[least] > best_coordinate:
            best = simplex
            best_coordinate = weight[least]
        # The point lies beyond the face opposite that corner. Where no simplex does, start again from the first.
        simplex = max(ints[neighbours_at + simplex * corners + least], 0)

    total = 0.0
    for corner in range(corners):
        index[corner] = ints[corners_at + simplex * corners + corner]
        weight[corner] = max(weight[corner], 0.0)
        total += weight[corner]
    for corner in range(corners):
        weight[corner] /= total
    return corners


class Simplex(Approximator):
    """In one dimension scattered points are a grid, so they must come as one."""

    name = "simplex"
    order = 2
    nonexpansive = True
    continuous = True
    scattered_dimensions = 6  # Above that, a triangulation has too many simplices.

    def __init__(self, nodes: Nodes) -> None:
        super().__init__(nodes)
        self.width = nodes.dimension + 1
        self.keeps_order = nodes.scattered is None
        self.keeps_concavity = nodes.dimension == 1
        self.multilinear = nodes.dimension == 1
        if nodes.scattered is None:
            self.scalar = (find_cell, kuhn_stencil)
        else:
            self.scalar = (delaunay_stencil,)
            self.lookup_seconds = timings.SIMPLEX_LOOKUP
            self.mesh = library("scipy.spatial").Delaunay(self._in_unit_cube(nodes.points))

    def _in_unit_cube(self, points: Array) -> Array:
        return (points - self.nodes.low) / self.nodes.extent

    def reach(self) -> list[int] | None:
        return [0] * len(self.axes)

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        if self.nodes.scattered is None:
            return self._kuhn(columns)
        return self._delaunay(self._in_unit_cube(np.column_stack(columns)))

    def _kuhn(self, columns: Sequence[Array]) -> Stencil:
        located = [axis.locate(x) for axis, x in zip(self.axes, columns)]
        cells = np.column_stack([cell for cell, _ in located])
        shares = np.column_stack([share for _, share in located])
        shape = self.nodes.shape
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])

        order = np.argsort(-shares, axis=1)
        lowest_corner = cells @ strides
        index = np.cumsum(np.column_stack((lowest_corner, strides[order])), axis=1)
        falling_shares = np.take_along_axis(shares, order, axis=1)
        return index, -np.diff(falling_shares, axis=1, prepend=1.0, append=0.0)

    def _delaunay(self, points: Array) -> Stencil:
        simplex = self.mesh.find_simplex(np.clip(points, _INSET, 1 - _INSET), tol=_SEARCH_TOLERANCE)
        transforms = self.mesh.transform[simplex]
        matrices = transforms[:, :-1]
        last_corners = transforms[:, -1]
        all_but_last = np.einsum("nij,nj->ni", matrices, points - last_corners)
        weight = np.column_stack((all_but_last, 1 - all_but_last.sum(axis=1)))
        weight = np.maximum(weight, 0.0)  # A point may be just outside its simplex.
        return self.mesh.simplices[simplex], weight / weight.sum(axis=1, keepdims=True)

    def packed(self) -> tuple[Array, Array]:
        if self.nodes.scattered is None:
            return super().packed()
        reals = np.concatenate((self.nodes.low, self.nodes.extent, self.mesh.transform.ravel()))
        sizes = [self.nodes.dimension, len(self.mesh.simplices)]
        ints = np.concatenate((sizes, self.mesh.simplices.ravel(), self.mesh.neighbors.ravel()))
        return reals, ints.astype(np.int64)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        """Between nodes, L is its own chord."""
        return self.nodes.axes[0], np.zeros(len(values) - 1)
