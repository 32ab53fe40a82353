"""Enclosing one Bellman step T w at the check points: the integral by two rules, and the maximum by chords."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, norm, span
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.allowance import Allowance
from fvi_cli.error_bounds.certificates.concave.grid import CheckGrid
from fvi_cli.error_bounds.certificates.concave.hypotheses import Hypotheses
from fvi_cli.error_bounds.certificates.concave.maxima import Maxima
from fvi_cli.error_bounds.certificates.concave.rules import Bracket, Budget, Rules
from fvi_cli.error_bounds.certificates.concave.search import enclose_maxima, least_target, search
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.solvers.solution import Solution

# The proof's own slack is kept to these shares of the residual that it is about to find.
_MAXIMUM_SHARE = 0.03
_SEARCH_SHARE = 0.002

# A safety factor, since the rounding is first bounded at actions that are only near the final ones.
_NOISE_HEADROOM = 2
_NOISE_ATTEMPTS = 4
_GUESSED_NOISE = 1e-14  # of w's size, in a search that proves nothing


@dataclass(frozen=True, eq=False)
class EnclosedStep:
    """T w at the check points lies between `lower` and `upper`, and `actions` attain at least `lower`.

    The step under the upper rule is itself concave, and lies between `attained` and `upper`, so chords are drawn
    through those two. All three bounds include the allowance `noise`, for rounding and for the cut `tails`. The maximum
    over the actions was enclosed to within `target`.
    """

    actions: Array
    lower: Array
    # `lower` at the best actions found. Its distance from `attained` shows how far apart the rules are.
    least_best: Array
    attained: Array
    upper: Array
    noise: float
    tails: float
    bracket: Bracket
    target: float


class _Enclosed(NamedTuple):
    maxima: Maxima
    noise: float
    target: float


class Stepper:
    """Encloses Bellman steps on one grid."""

    def __init__(self, grid: CheckGrid, hypotheses: Hypotheses, solution: Solution) -> None:
        self.grid = grid
        assert hypotheses.cut is not None
        self._chance_of_tails = hypotheses.cut.chance
        self.rules = Rules(grid, hypotheses, solution)
        self._allowance = Allowance(self.model, grid.axis, grid.states)
        self._last: Maxima | None = None

    @property
    def model(self) -> Model:
        """That of the period."""
        return self.rules.model

    def move_to(self, period: int) -> None:
        """Enclose that period's steps from now on."""
        self.rules.model = self.grid.model.in_period(period)
        self._allowance = Allowance(self.model, self.grid.axis, self.grid.states)

    def _target(self, budget: Budget, noise: float) -> float:
        return max(_MAXIMUM_SHARE * budget.residual, least_target(self.model, noise))

    def _guess(self, w: Array, states: Array, budget: Budget, near: Array) -> Maxima:
        """The last enclosure at these states has about the right strides."""
        actions = search(self.rules.cheap(budget), w, states, near, _SEARCH_SHARE * budget.residual)
        if self._last is None or len(self._last.best) != len(states):
            return Maxima.guessed(actions)
        return self._last._replace(best=actions)

    def _close_in(self, w: Array, states: Array, budget: Budget, guess: Maxima, noise: float) -> Maxima:
        """The strides are found under the cheap rule, so that the full rule usually needs only one round."""
        upper = self.rules.bracket(budget.cells).upper
        cheap = self.rules.cheap(budget)
        target = self._target(budget, noise)
        if cheap is not upper:
            guess = enclose_maxima(cheap, w, states, guess, target / 2, noise)
        self._last = enclose_maxima(upper, w, states, guess, target, noise)
        return self._last

    def greedy_at_nodes(self, w: Array, budget: Budget, near: Array) -> Array:
        """Nearly the best actions under the upper rule. Nothing is proved of them."""
        states = self.grid.node_states
        found = self._close_in(w, states, budget, self._guess(w, states, budget, near), _GUESSED_NOISE * norm(w))
        self._require_finite(found.value, states)
        return found.best

    def _require_finite(self, values: Array, states: Array) -> None:
        finite = np.isfinite(values)
        if not finite.all():
            raise NotCertified(f"the objective is not finite near {self.model.describe(states[finite.argmin()])}")

    def _noise_in_maxima(self, w: Array, rule: Rule, actions: Array) -> float:
        """The error in a value through which a chord is drawn. That may be a maximum within a later action's limits."""
        noise = self._allowance.for_objective(w, rule, actions)
        if len(self.model.controls) > 1:
            noise += self._allowance.for_constraints(w, rule, actions)
        return noise

    def _maxima(self, w: Array, budget: Budget, near: Array) -> _Enclosed:
        """The upper rule's maxima, under an allowance for rounding that holds at the actions which the chords used."""
        states = self.grid.states
        upper = self.rules.bracket(budget.cells).upper
        if self._last and len(self._last.best) < len(states):
            self._last = self._last.take(self.grid.node_before_each_check)
        maxima = self._guess(w, states, budget, near)
        noise = _NOISE_HEADROOM * self._noise_in_maxima(w, upper.rule, maxima.best)
        for _ in range(_NOISE_ATTEMPTS):
            maxima = self._close_in(w, states, budget, maxima, noise)
            used = [maxima.best, *maxima.stencil.swapaxes(0, 1)]
            needed = max(self._noise_in_maxima(w, upper.rule, each) for each in used)
            if needed <= noise:
                return _Enclosed(maxima, noise, self._target(budget, noise))
            noise = _NOISE_HEADROOM * needed
        raise NotCertified("rounding in the formulas could not be bounded")

    def _noise_at(self, w: Array, budget: Budget, actions: Array) -> float:
        """What the rules and the constraints add to the objective's own rounding error."""
        rule = self.rules.bracket(budget.cells).upper.rule
        in_rules = self._allowance.for_rules(w, rule, budget.cells, actions)
        return in_rules + self._allowance.for_constraints(w, rule, actions)

    def enclose(self, w: Array, following: Array, near: Array, keeps_near: bool = False) -> EnclosedStep:
        """Enclose T w closely enough to compare it with `following`, the computed values one step on.

        The search starts from the actions `near`. With `keeps_near`, the lower bound is for those actions and not for
        the best ones found, so that it certifies the solver's own policy.
        """
        states = self.grid.states
        budget = self.rules.budget(w, following, near)
        lower, upper = bracket = self.rules.bracket(budget.cells)
        maxima, noise, target = self._maxima(w, budget, near)
        noise += self._noise_at(w, budget, maxima.best)
        least_best = lower.follow(w.ravel(), states, maxima.best) if lower.rule.points else maxima.value
        actions = self._allowance.clear_of_conditions(near if keeps_near else maxima.best)
        least = least_best
        if actions is not maxima.best:
            least = lower.follow(w.ravel(), states, actions)
            in_objective = self._allowance.for_objective(w, upper.rule, actions)
            noise = max(noise, in_objective + self._noise_at(w, budget, actions))
        tails = self._chance_of_tails * self.model.recursion.modulus * span(w)
        noise += tails
        if not math.isfinite(noise):
            raise NotCertified("rounding in the formulas, the action's limits or 'feasible' could not be bounded")
        self._require_finite(least + maxima.bound, states)
        return EnclosedStep(
            actions=actions,
            lower=self.grid.rows(least - noise),
            least_best=self.grid.rows(least_best - noise),
            attained=self.grid.rows(maxima.value - noise),
            upper=self.grid.rows(maxima.bound + noise),
            noise=noise,
            tails=tails,
            bracket=bracket,
            target=target,
        )
