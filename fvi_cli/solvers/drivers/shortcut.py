"""Ending backward induction early on a finite model, once one of Hinderer's estimates is tight enough."""

from collections.abc import Mapping
from typing import NamedTuple

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.solvers.drivers.auxiliary import auxiliary
from fvi_cli.solvers.drivers.extrapolation import Extrapolation, by_auxiliary, extrapolate
from fvi_cli.solvers.operators.base import Operator, Step
from fvi_cli.solvers.plan import Plan

_LONG = 100_000  # Longer horizons are extrapolated even when no accuracy was asked for.
_LONGEST_CYCLE = 64
_MOST_KEPT_VALUES = 20_000_000
_AUXILIARY_FROM = 50  # The auxiliary function is worth its cost from this stage,
_AUXILIARY_SAVING = 20  # if the horizon is this many times as long.
_STAGES_BEFORE_GIVING_UP = 4096  # on a width that does not fall


class Estimate(NamedTuple):
    """The last value's `enclosure`, and its policy: the last `cycle` decision rules repeated, or else `actions`."""

    enclosure: Extrapolation
    cycle: int = 1
    actions: Array | None = None


class _Auxiliary(NamedTuple):
    w: Array
    step: Step
    rounding: float


class Shortcut:
    """Tries now and then whether the rest of the horizon can be extrapolated to within the width `wanted`."""

    def __init__(self, operator: Operator, horizon: int, wanted: float) -> None:
        self.operator = operator
        self.horizon = horizon
        self.wanted = wanted
        self.longest_lag = max(2, min(_LONGEST_CYCLE, _MOST_KEPT_VALUES // operator.size))
        self.is_stuck = False  # The horizon is too long to finish, and the width has stopped falling.
        self._widths: dict[int, float] = {}
        self._next_attempt = 1
        self._auxiliary: _Auxiliary | None = None

    def attempt(self, values: Mapping[int, Array], noise: float, done: int) -> Estimate | None:
        """An estimate to stop with after `done` stages, or None to go on. `noise` bounds any one step's rounding."""
        if done < self._next_attempt and done != limits.STAGES:
            return None
        self._next_attempt = done + 1 + done // 8  # so that attempts cost little beside the steps
        best = self._by_lags(values, noise, done)
        if _AUXILIARY_FROM <= done < self.horizon // _AUXILIARY_SAVING and best.enclosure.width > self.wanted:
            other = self._by_auxiliary(values[done], noise, done)
            if other.enclosure.width < best.enclosure.width:
                best = other
        enclosure = best.enclosure
        gives_up = self._has_levelled_off(enclosure.width, done) or done == limits.STAGES
        self.is_stuck = self.horizon > limits.STAGES and gives_up
        self._widths[done] = enclosure.width
        only_rounding_is_left = self.horizon > _LONG and not enclosure.high - enclosure.low > enclosure.rounding
        if enclosure.width <= self.wanted or only_rounding_is_left or self.is_stuck:
            return best
        return None

    def _by_lags(self, values: Mapping[int, Array], noise: float, done: int) -> Estimate:
        beta = self.operator.recursion.discount
        best = Estimate(extrapolate(values, noise, beta, self.horizon, done, 1))
        for lag in range(2, min(done, self.longest_lag) + 1):
            other = extrapolate(values, noise, beta, self.horizon, done, lag)
            if (
                other.width < best.enclosure.width / 2
            ):  # A longer lag, which a periodic chain needs, must earn its place.
                best = Estimate(other, cycle=lag)
        return best

    def _by_auxiliary(self, v: Array, noise: float, done: int) -> Estimate:
        operator = self.operator
        if self._auxiliary is None:
            w = auxiliary(operator, v)
            step = operator.improve(w)
            self._auxiliary = _Auxiliary(w, step, operator.rounding(w, step))
        w, step, own_rounding = self._auxiliary
        beta = operator.recursion.discount
        enclosure = by_auxiliary(v, w, step.values, max(noise, own_rounding), beta, self.horizon, done)
        return Estimate(enclosure, actions=operator.actions(step.policy))

    def _has_levelled_off(self, width: float, done: int) -> bool:
        if done <= max(_STAGES_BEFORE_GIVING_UP, 2 * self.operator.size):
            return False
        halfway = max(stage for stage in self._widths if stage <= done // 2)
        return not width < 0.99 * self._widths[halfway]


def shortcut_for(operator: Operator, plan: Plan) -> Shortcut | None:
    """None where every period is to be solved."""
    assert plan.horizon
    if not operator.exact or operator.model.departures:
        return None
    if plan.accuracy:
        return Shortcut(operator, plan.horizon, plan.accuracy)
    if plan.horizon > _LONG:
        return Shortcut(operator, plan.horizon, 2 * plan.settings.tolerance_or_default)
    return None
