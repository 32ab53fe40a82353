"""The multilinear functions that the proof is about: as the kernel reads them, and beside the solver's approximator."""

import math
from dataclasses import dataclass

import numpy as np

from fvi_cli.approximation import Approximator, Linear, Nodes
from fvi_cli.approximation.axis import LOCATING_ERROR
from fvi_cli.arrays import EPS, Array, norm, subdivide
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.grid import distance
from fvi_cli.formulas.ranges import Interval
from fvi_cli.model.model import Model

_SMOOTH_NODES = {1: 2000, 2: 100}  # along each axis, to which a smooth approximator's few nodes are filled in
_MOST_PARTS = 10  # of a cell's side


def trees(rows: Array, axes: tuple[Array, ...]) -> Array:
    """Segment trees from which the kernel reads the range of the values and slopes over any run of nodes.

    Each of the `rows` holds one function's values. The result is indexed by [line, tree node, field, end], as
    kernel/interpolant.py describes.
    """
    values = rows.reshape(len(rows), *map(len, axes))
    fields = [values]
    for j, axis in enumerate(axes, 1):
        widths = np.diff(axis).reshape(-1, *[1] * (len(axes) - j))
        slopes = np.diff(values, axis=j) / widths
        fields.append(np.concatenate((slopes, slopes.take([-1], axis=j)), axis=j))  # The last is never read.
    length = len(axes[-1]) if axes else 1
    leaves = np.stack(fields, axis=-1).reshape(-1, length, len(fields))
    errors = 4 * EPS * np.abs(leaves)
    errors[..., 0] = 0.0
    tree = np.zeros((len(leaves), 2 * length, len(fields), 2))
    tree[:, length:, :, 0] = leaves - errors
    tree[:, length:, :, 1] = leaves + errors
    stop = length
    while stop > 1:  # Each pass fills the nodes whose children, 2n and 2n + 1, are all known.
        start = (stop + 1) // 2
        left = tree[:, 2 * start : 2 * stop : 2]
        right = tree[:, 2 * start + 1 : 2 * stop : 2]
        tree[:, start:stop, :, 0] = np.minimum(left[..., 0], right[..., 0])
        tree[:, start:stop, :, 1] = np.maximum(left[..., 1], right[..., 1])
        stop = start
    return tree


def edge_rounding(rows: Array, axes: tuple[Array, ...]) -> float:
    """How much the function can change between the end of a range as it was typed, and its double."""
    values = rows.reshape(len(rows), *map(len, axes))
    total = 0.0
    for j, axis in enumerate(axes, 1):
        for end, beside in ((0, 1), (-1, -2)):
            rise = norm(values.take(end, axis=j) - values.take(beside, axis=j))
            total += EPS * abs(axis[end]) * rise / abs(axis[end] - axis[beside])
    return total


@dataclass(frozen=True, eq=False)
class Interpolant:
    """A multilinear function of the states."""

    model: Model
    linear: Linear
    rows: Array  # [finite index, node]

    def __call__(self, states: Array) -> Array:
        offset = self.model.finite_index(states) * self.linear.nodes.count
        return self.linear(self.rows.ravel(), self.model.coordinates(states), offset)

    def locating_error(self) -> float:
        """What the rounding in finding a point's place in its cell can add to a call."""
        axes = self.linear.nodes.axes
        values = self.rows.reshape(len(self.rows), *map(len, axes))
        total = 0.0
        for j, axis in enumerate(axes, 1):
            rises = np.abs(np.moveaxis(np.diff(values, axis=j), j, -1))
            total += (LOCATING_ERROR + 8 * EPS) * norm(axis) * norm(rises / np.diff(axis))
        return total


def proof_grid(approximator: Approximator | None, affordable: float = 0.0) -> Linear:
    """The solver's own nodes; or finer ones, where a few nodes of a smooth approximator stand for a curve.

    Splines get no more than are `affordable`.
    """
    if approximator is None:
        return Linear(Nodes())
    axes = approximator.nodes.axes
    if approximator.is_smooth:
        parts = int((affordable / approximator.nodes.count) ** (1 / len(axes)))
        axes = tuple(subdivide(axis, min(max(parts, 1), _MOST_PARTS)) for axis in axes)
    elif not approximator.nonexpansive:
        wanted = _SMOOTH_NODES.get(len(axes), 0)
        axes = tuple(subdivide(axis, max(1, wanted // len(axis))) for axis in axes)
    return Linear(Nodes(axes))


def interpolant_of(model: Model, approximator: Approximator | None, linear: Linear, values: Array) -> Interpolant:
    if not np.isfinite(values).all():
        raise NotCertified("the value is not finite at every node")
    rows = values.reshape(model.finite_state_count, -1)
    if approximator is not None and (approximator.is_smooth or linear.nodes.count != approximator.nodes.count):
        rows = np.array([approximator(row, linear.nodes.points) for row in rows])
    return Interpolant(model, linear, rows)


def offset(approximator: Approximator | None, values: Array, w: Interpolant) -> Interval:
    """The range of the computed value minus w, over all states."""
    rows = values.reshape(len(w.rows), -1)
    axes = w.linear.nodes.axes
    if approximator is None or not axes:
        differences = rows - w.rows
        return Interval(float(differences.min()), float(differences.max()))
    noise = 8 * EPS * approximator.width * norm(values) + 2 * w.locating_error()
    is_nested = all(np.isin(own, axis).all() for own, axis in zip(approximator.nodes.axes, axes, strict=False))
    if approximator.multilinear and is_nested:
        # On w's cells, which lie within the approximator's, the difference is multilinear too.
        differences = np.array([approximator(row, w.linear.nodes.points) for row in rows]) - w.rows
        return Interval(float(differences.min()) - noise, float(differences.max()) + noise)
    if len(axes) == 1 and approximator.has_pieces:
        return distance(approximator, rows, axes[0], w.rows)
    apart = max(approximator.distance_from_multilinear(row, axes) for row in rows) + noise
    if not math.isfinite(apart):
        raise NotCertified(f"the approximator {approximator.name} is not bounded between its nodes")
    if approximator.is_smooth or w.linear.nodes.count != approximator.nodes.count:
        rows = np.array([approximator(row, w.linear.nodes.points) for row in rows])
    differences = rows - w.rows
    return Interval(float(differences.min()) - apart, float(differences.max()) + apart)
