"""The lower and the upper rule for a step, on as many shock cells as a trial at a few states shows that it needs."""

import math
from typing import NamedTuple, cast

import numpy as np

from fvi_cli.arrays import EPS, Array, finite_norm, spread
from fvi_cli.error_bounds.certificates.concave.grid import CheckGrid
from fvi_cli.error_bounds.certificates.concave.hypotheses import Hypotheses
from fvi_cli.error_bounds.certificates.concave.resolution import distinct_periods, most_work
from fvi_cli.error_bounds.certificates.concave.search import search
from fvi_cli.error_bounds.checking import linear_engine
from fvi_cli.integration.brackets import brackets
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.rules import Integration, continuous_shocks, has_kinked_formula
from fvi_cli.solvers.engines.choice import like
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.solution import Solution

_INTEGRAL_SHARE = 0.15  # of the residual that the proof is about to find, for the gap between the rules
_MOST_DRAWS = 50_000
_PILOT_CELLS = 96  # A trial run looks at this many evenly spread cells of the state's axis,
_PILOT_BENDS = 16  # and so many more where the value bends most
_CHEAP_RULE = 12  # shock cells
_FURTHER_TRIALS = 2


class Bracket(NamedTuple):
    """Two operators on w, whose means lie below and above the true one."""

    lower: FittedOperator
    upper: FittedOperator


class Budget(NamedTuple):
    cells: int  # for each continuous shock
    residual: float  # an estimate of the Bellman residual, which sets how precise the proof needs to be


class Rules:
    """Operators on one grid, with the engine and the budget that suit the solution. `model` is that of the period."""

    def __init__(self, grid: CheckGrid, hypotheses: Hypotheses, solution: Solution) -> None:
        self.grid = grid
        self.model = grid.model
        self._convex_shocks = hypotheses.convex_shocks
        engine = linear_engine(solution)
        # The costs behind "auto" are those of the solver's search, which is not used with several actions.
        self._engine = engine if len(self.model.controls) == 1 or engine == "inherited" else "array"
        self._scan = solution.operator.scan
        self._periods = distinct_periods(solution)
        self._most_work = most_work(solution, is_finer=len(grid.axis) > solution.operator.nodes.count)
        self._brackets: dict[int, Bracket] = {}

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

    def cheap(self, budget: Budget) -> FittedOperator:
        """The upper operator on few cells, which suffice to find where the maximum is."""
        return self.bracket(max(min(budget.cells, _CHEAP_RULE), budget.cells // _CHEAP_RULE)).upper
