"""The array engine for models given by formulas: the means of means.py, and the searches over them."""

import numpy as np

from fvi_cli.arrays import CACHED, Array, blocks
from fvi_cli.solvers.engines.array import choice_search
from fvi_cli.solvers.engines.array.means import Means
from fvi_cli.solvers.engines.array.search import maximise
from fvi_cli.solvers.engines.base import Effort
from fvi_cli.solvers.engines.climb import INNER_PRECISION
from fvi_cli.solvers.engines.staging import Prepared, Staged

_SCAN_BLOCK_RATIO = 16  # A scan's trials may outgrow the cache by this factor, or the climbs after it would be too few.


class ArrayEngine(Means):
    """A `FormulaEngine`."""

    name = "array"

    def restaged(self, staged: Staged) -> "ArrayEngine":
        return type(self)(staged, self.approximator)

    def choose(self, later: Array, prepared: Prepared, start: Array, concave: bool) -> tuple[Array, Array]:
        def reward(rows: Array, choices: Array) -> Array:
            return self.reward(prepared.take(rows), self.model.choice_rows.take(choices, axis=0))

        return choice_search.choose(reward, later, prepared.exogenous, start, concave)

    def best(self, v: Array, prepared: Prepared, policy: Array, effort: Effort) -> tuple[Array, Array]:
        values = np.full(len(policy), -np.inf)
        policy = policy.copy()
        trials = self.model.choice_count if effort.other_choices else 1
        if effort.rounds:
            trials *= effort.scan ** len(self.model.controls) // _SCAN_BLOCK_RATIO + 1
        for rows in blocks(len(policy), trials, CACHED // 2):
            _NestedSearch(self, v, prepared.take(rows), values[rows], policy[rows], effort).run()
        return values, policy


class _NestedSearch:
    """One search inside another for each continuous action, for every finite one. It keeps the best that it sees.

    `values` and `policy` are written in place. A *trial* is a row of actions, and `rows` says whose state each is.
    """

    def __init__(
        self, means: Means, v: Array, prepared: Prepared, values: Array, policy: Array, effort: Effort
    ) -> None:
        self.means = means
        self.model = means.model
        self.v = v
        self.prepared = prepared
        self.effort = effort
        self.finite = len(self.model.choices)
        self.values = values
        self.actions = policy[:, : len(self.model.actions)]
        self.strides = policy[:, len(self.model.actions) :]
        self.guesses = self.actions.copy()

    def run(self) -> None:
        start = self.actions.copy()
        if not self.finite:
            self.search(0, np.arange(len(start)), start)
            return
        # The present choice goes first, so that it wins ties.
        known = np.flatnonzero(~np.isnan(start[:, 0]))
        self.search(0, known, start[known])
        if not self.effort.other_choices:
            return
        choices = self.model.choice_rows
        rows = np.repeat(np.arange(len(start)), len(choices))
        trials = start[rows]
        trials[:, : self.finite] = np.tile(choices, (len(start), 1))
        untried = (trials[:, : self.finite] != start[rows, : self.finite]).any(axis=1)
        self.search(0, rows[untried], trials[untried])

    def search(self, level: int, rows: Array, trials: Array) -> Array:
        """The best value of each trial, over the continuous actions from number `level` on."""
        if level == len(self.model.controls) or not len(rows):
            return self.score(rows, trials)
        best = np.full(len(rows), -np.inf)
        low, high = self.means.limits(level, self.prepared.terms[rows], trials)
        defined = np.isfinite(low + high)
        self.fail(rows[~defined], trials[~defined], level)
        usable = np.flatnonzero(defined & (low <= high))
        rows = rows[usable]
        trials = trials[usable]
        column = self.finite + level

        def objective(which: Array, x: Array) -> Array:
            moved = trials[which]
            moved[:, column] = x
            return self.search(level + 1, rows[which], moved)

        effort = self.effort._replace(slack=self.effort.slack / INNER_PRECISION**level)
        peaks = maximise(
            objective, low[usable], high[usable], self.guesses[rows, column], self.strides[rows, level], effort
        )
        best[usable] = peaks.value
        feasible = peaks.value > -np.inf
        self.guesses[rows[feasible], column] = peaks.best[feasible]
        self.strides[rows[feasible], level] = peaks.stride[feasible]
        return best

    def score(self, rows: Array, trials: Array) -> Array:
        """The trials' values, with minus infinity for an undefined one."""
        prepared = self.prepared.take(rows)
        rewards = self.means.reward(prepared, trials)
        totals = self.model.continuation.pair_values(rewards, self.means.mean(self.v, prepared, trials))
        undefined = np.flatnonzero(~(totals < np.inf))
        self.fail(rows[undefined], trials[undefined], len(self.model.controls))
        totals[undefined] = -np.inf
        self.keep(rows, trials, totals)
        return totals

    def keep(self, rows: Array, trials: Array, totals: Array) -> None:
        gains = np.flatnonzero(totals > self.values[rows])
        if len(gains) > 1 and not (rows[gains[1:]] > rows[gains[:-1]]).all():
            # Of several trials at one state, keep the best, and of equals the first.
            order = gains[np.lexsort((-totals[gains], rows[gains]))]
            gains = order[np.append(True, np.diff(rows[order]) > 0)]
        self.values[rows[gains]] = totals[gains]
        self.actions[rows[gains]] = trials[gains]

    def fail(self, rows: Array, trials: Array, depth: int) -> None:
        """Record undefined trials, but for those at the very end of a range, where 0 log 0 and its like are natural."""
        if not len(rows):
            return
        for level in range(depth):
            low, high = self.means.limits(level, self.prepared.terms[rows], trials)
            x = trials[:, self.finite + level]
            inside = (low < x) & (x < high)
            rows = rows[inside]
            trials = trials[inside]
        self.values[rows] = np.nan
        self.actions[rows] = trials
