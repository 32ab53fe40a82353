"""One step of the method, from tomorrow's slopes of the value to today's policy and slopes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.approximation.poles import BesidePoles
from fvi_cli.arrays import Array
from fvi_cli.integration.rule import Rule
from fvi_cli.model.continuation import DEAD
from fvi_cli.model.model import Model
from fvi_cli.model.poles import Pole, dead_by_rounding
from fvi_cli.solvers.endogenous.choice import Chooser, Chosen
from fvi_cli.solvers.endogenous.conditions import Conditions, DoesNotApply
from fvi_cli.solvers.endogenous.means import (
    FreshMeans,
    FutureSlopes,
    Later,
    can_interpolate,
    grid_of_y,
    lands_on_nodes,
)
from fvi_cli.solvers.operators.base import Operator

# An infinite slope at an end of the range becomes this many times its neighbour's. Where next states fall between the
# two, it must be modest: 3 gives the cell the mean slope of a square root.
_AT_NODES = 1e30
_BETWEEN_NODES = 3.0

_APART_CELLS = 3  # Two solutions for y that are closer than this many cells of its grid count as one.


class EndogenousStep:
    """The step in the model's own period. Calling it with tomorrow's slopes gives today's y and slopes.

    Near each of the `poles` the value follows a power law, so the slopes are interpolated by that law's derivative. If
    the step is to be `reused`, the weights that give W' are computed once and stored.
    """

    def __init__(
        self, formulas: Conditions, model: Model, rule: Rule, axis: Array, poles: tuple[Pole, ...], reused: bool
    ) -> None:
        self.axis = axis
        self._poles = poles
        self._dead_nodes = dead_by_rounding(model, poles, model.grid(axis[:, None])) if poles else np.empty(0, np.intp)
        self.slope_fit = Linear(Nodes((axis,)))
        if poles:
            self.slope_fit = BesidePoles(Nodes((axis,)), [pole._replace(power=pole.power - 1) for pole in poles])
        self.chooser = Chooser(formulas, model, axis)
        self._model = model
        self._steepening = _AT_NODES if lands_on_nodes(formulas) else _BETWEEN_NODES
        self._fresh = None
        if not reused and not poles and can_interpolate(formulas) and model.continuation.is_linear:
            self._fresh = FreshMeans(formulas, model, rule, axis)
            rule = self._fresh.rule
        grid = grid_of_y(formulas, model, rule, axis, float(np.min(self.chooser.low)), float(np.max(self.chooser.high)))
        self.chooser.use(grid)
        self._future: Callable[[Array], Array]
        if self._fresh:
            self._future = partial(self._fresh.slopes, grid)
        else:
            self._slopes_given = partial(FutureSlopes, formulas, model, rule, self.slope_fit, grid)
            self._future = self._slopes_given()

    def tilt_by(self, operator: Operator, later: Array) -> None:
        """Tell it tomorrow's values. Under recursive preferences they reweight the draws of the steps that follow."""
        if not self._model.continuation.is_linear:
            fit = operator.approximator
            assert fit is not None
            self._future = self._slopes_given(Later(np.maximum(fit.continued(later), DEAD), fit))

    def tidied(self, slopes: Array) -> Array:
        """Replace, in place, the slopes at the ends that are not finite. At a pole they are extrapolated by its law."""
        slopes.ravel()[self._dead_nodes] = np.nan
        for pole in self._poles:
            # `continued` is for values that fall to minus infinity, and a slope at a lower pole rises to infinity.
            falling = -pole.inward * slopes
            falling[~np.isfinite(falling[:, pole.end]), pole.end] = -np.inf
            continued = self.slope_fit.continued(falling.ravel()).reshape(slopes.shape)
            slopes[:, pole.end] = -pole.inward * continued[:, pole.end]
        if not np.isfinite(slopes.sum()):
            # Where the limits meet, as at a cake of size 0, infinite terms cancel. The next node shows the sign.
            for end, inner in ((0, 1), (-1, -2)):
                slopes[:, end] = np.where(
                    np.isfinite(slopes[:, end]), slopes[:, end], self._steepening * slopes[:, inner]
                )
            if not np.isfinite(slopes).all():
                raise DoesNotApply("the value's slope is not finite inside the range")
        return slopes

    def straightened(self, slopes: Array) -> Array:
        """The slopes in units in which a step is nearly linear, as Anderson's acceleration needs.

        For example, a CRRA saver's marginal value c^-gamma becomes the consumption c.
        """
        if len(self._poles) != 1 or self._poles[0].power >= 0:
            return slopes.ravel()
        return np.abs(slopes.ravel()) ** (1 / (self._poles[0].power - 1))

    def unstraightened(self, straight: Array, like: Array) -> Array:
        """The inverse, with the shape and the signs of `like`."""
        straight = straight.reshape(like.shape)
        if len(self._poles) != 1 or self._poles[0].power >= 0:
            return straight
        return np.where(straight > 0, np.copysign(straight ** (self._poles[0].power - 1), like), like)

    def first(self) -> Array:
        """The slopes of a last period, in which W' is 0. The iteration starts from them."""
        return self.tidied(self.chooser.choose(np.zeros((self.chooser.shape[0], len(self.chooser.grid)))).slopes)

    def __call__(self, slopes: Array) -> Chosen:
        chosen = self.chooser.choose(self._future(slopes))
        self.tidied(chosen.slopes)
        return chosen

    def actions(self, operator: Operator, y: Array) -> Array:
        return self._model.confine(operator.states, self.chooser.actions(y))

    def values(self, operator: Operator, later: Array, y: Array, actions: Array) -> Array:
        """The operator's step under these actions, which lead to y."""
        if self._fresh and np.isfinite(later).all() and not self._model.payoff.uses(self._model.shocks):
            rewards = self._model.at(self._model.payoff, operator.states, actions)
            return rewards + self._fresh.values(y, later.reshape(y.shape)).ravel()
        return operator.in_period(self._model.period).follow(later, operator.states, actions)

    def check(self, operator: Operator, later: Array, values: Array, chosen: Chosen) -> None:
        """Raise if the first-order condition has found a peak that is not the highest."""
        if chosen.rival is None:
            return
        grid = self.chooser.grid
        own_cells = np.searchsorted(grid, chosen.y)
        bends = np.abs(np.diff(values.reshape(chosen.y.shape), n=2))
        noise = np.pad(bends, ((0, 0), (1, 1)), mode="edge") if bends.size else np.zeros(chosen.y.shape)
        for y in (chosen.rival, self.chooser.low, self.chooser.high):
            # A nearby y is on the same peak, and may seem better merely through the error of interpolating the values.
            # So it must win by more than their second difference.
            is_apart = np.abs(np.searchsorted(grid, y) - own_cells) > _APART_CELLS
            rows = np.flatnonzero(y != chosen.y)
            states = operator.states[rows]
            stepped = operator.in_period(self._model.period).follow(later, states, self.actions(operator, y)[rows])
            is_better = stepped > values[rows] + np.where(is_apart, 0.0, noise).ravel()[rows]
            if is_better.any():
                raise DoesNotApply(
                    f"the objective has two peaks at {operator.model.describe(states[is_better.argmax()])}"
                )
