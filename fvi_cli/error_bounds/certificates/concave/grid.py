"""The concave piecewise linear functions that the proof is about, and the check points at which it looks."""

import math

import numpy as np

from fvi_cli.approximation import Approximator, Linear, Nodes
from fvi_cli.approximation.axis import LOCATING_ERROR
from fvi_cli.arrays import EPS, Array, norm, span, steepest, subdivide
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.hypotheses import wrong_slope
from fvi_cli.formulas.ranges import Interval
from fvi_cli.hull import upper_hull
from fvi_cli.model.model import Model

_USUAL_PARTS = 4  # check points for each cell. The slack between them falls like their number squared.
_FEWEST_PARTS = 2
_LARGE_GRID = 250_000  # nodes, above which the fewest must do
_FEWEST_CHECKS = 256
# If making w monotone raises it by more than this share of its span, the value slopes the wrong way.
_TOLERATED_FLATTENING = 0.02


class CheckGrid:
    """Functions here are matrices with one row for each exogenous state, over `axis` or over the finer `checks`."""

    def __init__(self, model: Model, axis: Array, is_own: bool = False) -> None:
        """`is_own` says that the proof chose the axis. More nodes then gain more than more check points."""
        self.model = model
        self.is_own = is_own
        self.axis = axis
        self.linear = Linear(Nodes((axis,)))
        is_large = model.finite_state_count * len(axis) > _LARGE_GRID
        usual = _FEWEST_PARTS if is_own or is_large else _USUAL_PARTS
        self.parts = max(usual, _FEWEST_CHECKS // len(axis))
        self.checks = subdivide(axis, self.parts)
        self.states = model.grid(self.checks[:, None])
        self.node_states = model.grid(axis[:, None])

    def rows(self, values: Array) -> Array:
        return values.reshape(self.model.finite_state_count, -1)

    def at_checks(self, w: Array) -> Array:
        return np.array([np.interp(self.checks, self.axis, row) for row in w])

    def at_nodes(self, values: Array) -> Array:
        """Of values at the check points, those at the nodes."""
        return values[:, :: self.parts]

    def actions_at_nodes(self, actions: Array) -> Array:
        """Of the rows of actions at the check points, those at the nodes."""
        return actions[self.at_nodes(self.rows(np.arange(len(actions)))).ravel()]

    def actions_at_checks(self, actions: Array) -> Array:
        """Interpolated from the rows of actions at the nodes."""
        return np.column_stack([self.at_checks(self.rows(column)).ravel() for column in actions.T])

    @property
    def node_before_each_check(self) -> Array:
        """As indices of `node_states`."""
        nodes = self.rows(np.arange(len(self.node_states)))
        return nodes[:, np.arange(len(self.checks)) // self.parts].ravel()

    def value_at(self, w: Array, states: Array) -> Array:
        offset = self.model.finite_index(states) * len(self.axis)
        return self.linear(w.ravel(), self.model.coordinates(states), offset)

    def error_in_reading(self, w: Array) -> float:
        """The rounding in `value_at`, and in an approximator's placing of a state."""
        slope = steepest(self.axis, w)
        return 8 * EPS * norm(w) + LOCATING_ERROR * norm(self.axis) * slope

    def concave_majorant(self, values: Array, slope: int, converged: bool) -> Array:
        """The least function above the values that is concave, and rises (slope 1) or falls (-1) if that is asked."""
        if not np.isfinite(values).all():
            raise NotCertified("the value is not finite at every node")
        hull = np.array([upper_hull(self.axis, row) for row in self.rows(values)])
        if not slope:
            return hull
        w = np.maximum.accumulate(hull[:, ::slope], axis=1)[:, ::slope]
        # The proof would hold for this w, but be of no use.
        if converged and (w - hull).max() > _TOLERATED_FLATTENING * span(hull) + 1e-9 * norm(hull):
            raise wrong_slope(self.model)
        return w


def distance(approximator: Approximator, values: Array, axis: Array, other: Array) -> Interval:
    """The range of L values - g, for the piecewise linear g that has the values `other` on `axis`."""
    low = math.inf
    high = -math.inf
    for own, theirs in zip(values, other):
        edges, bends = approximator.pieces(own)
        # Between two of these points, L's chord and g are both straight.
        x = np.union1d(edges, axis)
        apart = np.interp(x, edges, approximator(own, edges[:, None])) - np.interp(x, axis, theirs)
        bend = bends[np.searchsorted(edges, x[:-1], side="right") - 1]
        bend = bend + 4 * EPS * approximator.width * norm(own)
        low = min(low, float((np.minimum(apart[:-1], apart[1:]) - bend).min()))
        high = max(high, float((np.maximum(apart[:-1], apart[1:]) + bend).max()))
    return Interval(low, high)
