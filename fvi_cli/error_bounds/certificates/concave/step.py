"""Enclosing one Bellman step T w at the check points: the integral by two rules, and the maximum by chords."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from fvi_cli.arrays import EPS, Array, finite_norm, norm, span, spread
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.allowance import Allowance
from fvi_cli.error_bounds.certificates.concave.grid import CheckGrid
from fvi_cli.error_bounds.certificates.concave.hypotheses import Hypotheses
from fvi_cli.error_bounds.certificates.concave.limits import next_limits
from fvi_cli.error_bounds.certificates.concave.maxima import Functions, Limits, Maxima, ceiling
from fvi_cli.error_bounds.certificates.concave.resolution import distinct_periods, most_work
from fvi_cli.error_bounds.checking import linear_engine
from fvi_cli.integration.brackets import brackets
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.rules import Integration, continuous_shocks, has_kinked_formula
from fvi_cli.model.model import Model
from fvi_cli.solvers.engines.choice import like
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.solution import Solution

# The proof's own slack is kept to these shares of the residual that it is about to find.
_INTEGRAL_SHARE = 0.15
_MAXIMUM_SHARE = 0.03
_SEARCH_SHARE = 0.002

_MOST_DRAWS = 50_000
_PILOT_CELLS = 96  # A trial run looks at this many evenly spread cells of the state's axis,
_PILOT_BENDS = 16  # and so many more where the value bends most
_CHEAP_RULE = 12  # shock cells that suffice to find where the maximum is
# A safety factor, since the rounding is first bounded at actions that are only near the final ones.
_NOISE_HEADROOM = 2
_NOISE_ATTEMPTS = 4
_FURTHER_TRIALS = 2
_LEAST_TARGET = 16  # times the rounding error, for each action
_GUESSED_NOISE = 1e-14  # of w's size, in a search that proves nothing


class Bracket(NamedTuple):
    """Two operators on w, whose means lie below and above the true one."""

    lower: FittedOperator
    upper: FittedOperator


@dataclass(frozen=True, eq=False)
class EnclosedStep:
    """T w at the check points lies between `lower` and `upper`, and `actions` attain at least `lower`.

    The step under the upper rule is itself concave, and lies between `attained` and `upper`, so chords are drawn
    through those two. All three bounds include the allowance `noise`, for rounding and for the cut `tails`. The maximum
    over the action was enclosed to within `target`.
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


class Budget(NamedTuple):
    cells: int  # for each continuous shock
    residual: float  # an estimate of the Bellman residual, which sets how precise the proof needs to be


class _Enclosed(NamedTuple):
    maxima: Maxima
    noise: float
    target: float


def least_target(model: Model, noise: float) -> float:
    """The narrowest enclosure of a maximum that rounding leaves within reach."""
    return _LEAST_TARGET ** len(model.controls) * noise


def search(operator: FittedOperator, w: Array, states: Array, near: Array, slack: float = 0.0) -> Array:
    """Nearly optimal actions, found from those in `near`. Poor ones would loosen the bound, but not falsify it."""
    if len(operator.model.controls) > 1:  # The solver's search would cost more than it saves the enclosure.
        return operator.model.confine(states, near)
    values, actions = operator.polish(w.ravel(), states, near, slack)
    if values.min() == -np.inf:
        raise NotCertified(f"no action has a finite reward at {operator.model.describe(states[values.argmin()])}")
    return actions


def enclose_maxima(
    operator: FittedOperator, w: Array, states: Array, guess: Maxima, target: float, noise: float
) -> Maxima:
    """The operator's maximum over the actions at each state."""

    def values(rows: Array, actions: Array) -> Array:
        return operator.follow(w.ravel(), states[rows], actions)

    def limits(rows: Array, earlier: Array) -> Limits:
        return next_limits(operator.model, states[rows], earlier)

    return ceiling(Functions(values, limits, noise), guess, target)


class Stepper:
    """Encloses Bellman steps on one grid, with the engine and the budget that suit the solution."""

    def __init__(self, grid: CheckGrid, hypotheses: Hypotheses, solution: Solution) -> None:
        self.grid = grid
        self.model = grid.model
        self._convex_shocks = hypotheses.convex_shocks
        assert hypotheses.cut is not None
        self._chance_of_tails = hypotheses.cut.chance
        engine = linear_engine(solution)
        # The costs behind "auto" are those of the solver's search, which is not used with several actions.
        self._engine = engine if len(self.model.controls) == 1 or engine == "inherited" else "array"
        self._scan = solution.operator.scan
        self._periods = distinct_periods(solution)
        self._most_work = most_work(solution, is_finer=len(grid.axis) > solution.operator.nodes.count)
        self._allowance = Allowance(self.model, grid.axis, grid.states)
        self._brackets: dict[int, Bracket] = {}
        self._last: Maxima | None = None

    def move_to(self, period: int) -> None:
        """Enclose that period's steps from now on."""
        self.model = self.grid.model.in_period(period)
        self._allowance = Allowance(self.model, self.grid.axis, self.grid.states)

    def operator(self, rule: Rule, engine: str | None = None) -> FittedOperator:
        """The step on a piecewise linear w under this rule."""
        work = len(self.grid.states) * self._periods
        return FittedOperator(self.model, self.grid.linear, rule, engine or self._engine, work, self._scan)

    def bracket(self, cells: int) -> Bracket:
        if cells not in self._brackets:
            lower_rule, upper_rule = brackets(self.model.shocks, cells, self._convex_shocks)
            upper = self.operator(upper_rule)
            self._brackets[cells] = Bracket(self.operator(lower_rule, like(upper.engine)), upper)
        return Bracket(*(cast(FittedOperator, each.in_period(self.model.period)) for each in self._brackets[cells]))

    def _pilot_rows(self, following: Array) -> Array:
        """A node and then the middle of its cell, for a few cells, as indices of the check states."""
        grid = self.grid
        widths = np.diff(grid.axis)
        bends = np.abs(np.diff(np.diff(following) / widths)).max(axis=0, initial=0.0) * widths[1:]
        cells = np.union1d(spread(len(widths), _PILOT_CELLS), np.argsort(-bends)[:_PILOT_BENDS])
        columns = (cells[:, None] * grid.parts + np.array([0, grid.parts // 2])).ravel()
        return (np.arange(len(following))[:, None] * len(grid.checks) + columns).ravel()

    def _trial(self, w: Array, following: Array, near: Array, cells: int) -> Budget:
        """Estimate the residual from a few states, and choose enough shock cells to make the rules' gap small beside
        it.
        """
        shock_count = len(continuous_shocks(self.model))
        bracket = self.bracket(cells)
        rows = self._pilot_rows(following)
        states = self.grid.states[rows]
        actions = search(bracket.upper, w, states, near[rows])
        above = bracket.upper.follow(w.ravel(), states, actions)
        above[~np.isfinite(above)] = np.nan  # An action that was not searched for may be infeasible.
        slack = finite_norm(above - bracket.lower.follow(w.ravel(), states, actions))
        residuals = above - self.grid.at_checks(following).ravel()[rows]
        # The rules' own error is nearly the same at a node and mid-cell, so the difference shows the cell's.
        within_cells = finite_norm(residuals[1::2] - residuals[::2])
        residual = max(within_cells, 1e4 * EPS * finite_norm(above))
        if not self.grid.is_own:  # Otherwise w is yet to be fitted, which removes the rest.
            residual = max(residual, finite_norm(residuals - np.fmin.reduce(residuals)) - slack)

        wanted = float(cells)
        if residual:  # The slack falls like the square of the number of cells.
            wanted *= math.sqrt(slack / (_INTEGRAL_SHARE * residual))
        finite_draws = Integration(nodes=1).size(self.model)
        draws = min(self._most_work / len(self.grid.states) / self._periods / finite_draws, _MOST_DRAWS)
        affordable = draws ** (1 / max(shock_count, 1))
        cells = int(max(4, min(wanted, affordable)))
        if self._periods > 1:  # Powers of two let the periods share their rules.
            cells = 1 << math.ceil(math.log2(cells))
        return Budget(cells, residual)

    def budget(self, w: Array, following: Array, near: Array) -> Budget:
        budget = self._trial(w, following, near, 16 if len(continuous_shocks(self.model)) < 3 else 6)
        if has_kinked_formula(self.model) and self._periods == 1:
            # With few cells, a kink moves the best action onto a cell's edge, where the two rules agree.
            for _ in range(_FURTHER_TRIALS):
                again = self._trial(w, following, near, budget.cells)
                if again.cells <= budget.cells:
                    break
                budget = again._replace(cells=2 * again.cells)
        return budget

    def _cheap(self, budget: Budget) -> FittedOperator:
        return self.bracket(max(min(budget.cells, _CHEAP_RULE), budget.cells // _CHEAP_RULE)).upper

    def _target(self, budget: Budget, noise: float) -> float:
        return max(_MAXIMUM_SHARE * budget.residual, least_target(self.model, noise))

    def _guess(self, w: Array, states: Array, budget: Budget, near: Array) -> Maxima:
        """The last enclosure at these states has about the right strides."""
        actions = search(self._cheap(budget), w, states, near, _SEARCH_SHARE * budget.residual)
        if self._last is None or len(self._last.best) != len(states):
            return Maxima.guessed(actions)
        return self._last._replace(best=actions)

    def _close_in(self, w: Array, states: Array, budget: Budget, guess: Maxima, noise: float) -> Maxima:
        """The strides are found under the cheap rule, so that the full rule usually needs only one round."""
        upper = self.bracket(budget.cells).upper
        cheap = self._cheap(budget)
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
        upper = self.bracket(budget.cells).upper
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
        rule = self.bracket(budget.cells).upper.rule
        in_rules = self._allowance.for_rules(w, rule, budget.cells, actions)
        return in_rules + self._allowance.for_constraints(w, rule, actions)

    def enclose(self, w: Array, following: Array, near: Array, keeps_near: bool = False) -> EnclosedStep:
        """Enclose T w closely enough to compare it with `following`, the computed values one step on.

        The search starts from the actions `near`. With `keeps_near`, the lower bound is for those actions and not for
        the best ones found, so that it certifies the solver's own policy.
        """
        states = self.grid.states
        budget = self.budget(w, following, near)
        lower, upper = bracket = self.bracket(budget.cells)
        maxima, noise, target = self._maxima(w, budget, near)
        noise += self._noise_at(w, budget, maxima.best)
        least_best = lower.follow(w.ravel(), states, maxima.best) if lower.rule.points else maxima.value
        actions = self._allowance.clear_of_conditions(near if keeps_near else maxima.best)
        least = least_best
        if actions is not maxima.best:
            least = lower.follow(w.ravel(), states, actions)
            noise = max(
                noise, self._allowance.for_objective(w, upper.rule, actions) + self._noise_at(w, budget, actions)
            )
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
