"""When to stop iterating on an infinite horizon, and what to return then.

With m and M the least and greatest of T v - v, the fixed point lies within T v + beta [m, M] / (1 - beta)
(MacQueen 1966, Porteus 1971).
"""

import math
from typing import NamedTuple

from fvi_cli.approximation.poles import BesidePoles
from fvi_cli.formulas.ranges import Interval
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.plan import Settings

# An iteration is at the floor once its residual is one rounding of the values,
_STALLED_ROUNDINGS = 512  # or this many,
_STALLED_STEPS = 3  # and has not fallen for more than this many steps.


class Change(NamedTuple):
    """What one step did. `range` is that of T v - v, over the nodes whose value is above minus infinity."""

    range: Interval
    same_live_nodes: bool  # Until no further node turns out to be minus infinity, the range bounds nothing.
    rounding: float  # one rounding of the largest value


class OnGap:
    """Stop once the iterate itself is within the tolerance of the fixed point."""

    is_counted = False

    def __init__(self, operator: Operator, tolerance: float) -> None:
        self.tolerance = tolerance
        self.recursion = operator.recursion
        # An operator that need not contract is taken to do so at the model's rate. Its gap is then an estimate.
        self.modulus = operator.modulus if operator.modulus < 1 else self.recursion.modulus

    def residual(self, change: Change) -> float:
        """The part of the change that further steps must remove."""
        return change.range.size

    def gap(self, change: Change, search_error: float) -> float:
        """A bound on the distance from the answer to the fixed point."""
        if not change.same_live_nodes:
            return math.inf
        return (self.modulus * self.residual(change) + search_error) / (1 - self.modulus)

    def is_met(self, change: Change, gap: float) -> bool:
        return gap <= self.tolerance

    def shift(self, change: Change) -> float:
        """What to add to T v for the answer."""
        return 0.0

    def hopeless_margin(self, change: Change) -> float | None:
        """An action that falls short of T v by more than this is not optimal (MacQueen's test), if that is known."""
        return None


class OnSpan(OnGap):
    """Stop once half of Porteus's interval is below the tolerance, and return its middle. The operator must average."""

    def residual(self, change: Change) -> float:
        least, most = self.recursion.mean_discount
        if least == most:
            return change.range.width / 2
        # Where the mean discount differs between pairs, a change that is the same at all nodes does not stay so.
        return self._interval(change.range).width / 2 * (1 - most) / most

    def _interval(self, residual: Interval) -> Interval:
        return self.recursion.carried(self.recursion.for_ever(residual))

    def shift(self, change: Change) -> float:
        if not change.same_live_nodes:
            return 0.0
        interval = self._interval(change.range)
        return (interval.low + interval.high) / 2

    def hopeless_margin(self, change: Change) -> float | None:
        if not change.same_live_nodes:
            return None
        generous_rounding = 1e4 * change.rounding
        return self._interval(Interval(change.range.low, change.range.high + generous_rounding)).width


class OnChange(OnGap):
    """Stop once a step is below the tolerance, as the papers do."""

    def is_met(self, change: Change, gap: float) -> bool:
        return change.same_live_nodes and change.range.size <= self.tolerance


class OnCount(OnGap):
    """Never stop: the driver's cap ends the iteration, and that is no failure."""

    is_counted = True

    def is_met(self, change: Change, gap: float) -> bool:
        return False


def stopping_rule(operator: Operator, settings: Settings) -> OnGap:
    tolerance = settings.tolerance_or_default
    if settings.iterations is not None:
        return OnCount(operator, tolerance)
    if settings.stop == "change":
        return OnChange(operator, tolerance)
    passes_constants = operator.averages and operator.model.continuation.is_additive
    if passes_constants and not isinstance(operator.approximator, BesidePoles):  # Relative changes have no span.
        return OnSpan(operator, tolerance)
    return OnGap(operator, tolerance)


class RoundingFloor:
    """Watches the residuals for the point at which rounding keeps them from falling."""

    def __init__(self) -> None:
        self._least = math.inf
        self._stalled = 0

    def is_reached(self, residual: float, change: Change) -> bool:
        """Call it once for each step."""
        self._stalled += 1
        if residual < self._least:
            self._least = residual
            self._stalled = 0
        roundings = _STALLED_ROUNDINGS if self._stalled > _STALLED_STEPS else 1
        return change.same_live_nodes and residual <= roundings * change.rounding
