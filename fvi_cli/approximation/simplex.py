"""Piecewise affine interpolation: Kuhn's triangulation of a grid, or Delaunay's of scattered points."""

from collections.abc import Sequence

import numpy as np

from fvi_cli import timings
from fvi_cli.approximation.base import Approximator, Nodes, Stencil
from fvi_cli.approximation.scalar import find_cell
from fvi_cli.arrays import Array
from fvi_cli.clock import library


def kuhn_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    d, corner, stride = ints[0], 0, 1
    for done in range(d):  # Insertion puts the axes' shares, and their strides, in falling order of share.
        count, start = ints[2 * (d - done)], ints[2 * (d - done) + 1]
        cell = find_cell(reals, start, count, x[d - 1 - done])
        t = (x[d - 1 - done] - reals[start + cell]) / (reals[start + cell + 1] - reals[start + cell])
        at = done + 1
        while at > 1 and weight[at - 1] < t:
            index[at], weight[at] = index[at - 1], weight[at - 1]
            at -= 1
        index[at], weight[at] = stride, t
        corner, stride = corner + cell * stride, stride * count
    index[0], weight[0] = corner, 1.0
    for j in range(d):
        index[j + 1] += index[j]
        weight[j] -= weight[j + 1]
    return d + 1


def delaunay_stencil(x: Array, reals: Array, ints: Array, index: Array, weight: Array) -> int:
    d, count = ints[0], ints[1]
    simplex, best, least = 0, 0, -1e300
    for step in range(2 * count + 1):  # Walk towards the point; if the walk circles, try every simplex.
        simplex = simplex if step < count else step - count if step < 2 * count else best
        at, worst = 2 * d + simplex * (d + 1) * d, d
        weight[d] = 1.0
        for i in range(d):
            weight[i] = 0.0
            for j in range(d):
                weight[i] += reals[at + i * d + j] * ((x[j] - reals[j]) / reals[d + j] - reals[at + d * d + j])
            weight[d] -= weight[i]
        for i in range(d):
            worst = i if weight[i] < weight[worst] else worst
        if weight[worst] > -1e-12 or step == 2 * count:
            break
        if weight[worst] > least:
            best, least = simplex, weight[worst]
        simplex = max(ints[2 + (count + simplex) * (d + 1) + worst], 0)
    total = 0.0
    for i in range(d + 1):
        index[i], weight[i] = ints[2 + simplex * (d + 1) + i], max(weight[i], 0.0)
        total += weight[i]
    for i in range(d + 1):
        weight[i] /= total
    return d + 1


class Simplex(Approximator):
    """In one dimension scattered points are a grid, so they must come as one."""

    name = "simplex"
    order = 2
    scattered_dimensions = 6  # Above that, a triangulation has too many simplices.

    def __init__(self, nodes: Nodes) -> None:
        super().__init__(nodes)
        self.width = nodes.dimension + 1
        self.keeps_order, self.keeps_concavity = nodes.scattered is None, nodes.dimension == 1
        self.multilinear = nodes.dimension == 1
        self.scalar = (find_cell, kuhn_stencil) if nodes.scattered is None else (delaunay_stencil,)
        if nodes.scattered is not None:
            Delaunay = library("scipy.spatial").Delaunay
            self.lookup_seconds = timings.SIMPLEX_LOOKUP
            self.mesh = Delaunay((nodes.points - nodes.low) / nodes.extent)

    def stencil(self, columns: Sequence[Array]) -> Stencil:
        if self.nodes.scattered is not None:
            return self._barycentric((np.column_stack(columns) - self.nodes.low) / self.nodes.extent)
        cells, shares = (np.column_stack(part) for part in zip(*(a.locate(x) for a, x in zip(self.axes, columns))))
        strides = np.cumprod([1, *self.nodes.shape[:0:-1]])[::-1]
        order = np.argsort(-shares, axis=1)
        index = np.cumsum(np.column_stack((cells @ strides, strides[order])), axis=1)
        return index, -np.diff(np.take_along_axis(shares, order, 1), axis=1, prepend=1.0, append=0.0)

    def _barycentric(self, points: Array) -> Stencil:
        simplex = self.mesh.find_simplex(np.clip(points, 1e-12, 1 - 1e-12), tol=1e-10)
        maps = self.mesh.transform[simplex]
        weight = np.einsum("nij,nj->ni", maps[:, :-1], points - maps[:, -1])
        weight = np.maximum(np.column_stack((weight, 1 - weight.sum(axis=1))), 0.0)
        return self.mesh.simplices[simplex], weight / weight.sum(axis=1, keepdims=True)

    def packed(self) -> tuple[Array, Array]:
        if self.nodes.scattered is None:
            return super().packed()
        head = [self.nodes.dimension, len(self.mesh.simplices)]
        ints = np.concatenate((head, self.mesh.simplices.ravel(), self.mesh.neighbors.ravel()))
        return np.concatenate((self.nodes.low, self.nodes.extent, self.mesh.transform.ravel())), ints.astype(np.int64)

    def pieces(self, values: Array) -> tuple[Array, Array]:
        return self.nodes.axes[0], np.zeros(len(values) - 1)
