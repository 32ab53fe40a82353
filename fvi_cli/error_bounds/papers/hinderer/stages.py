"""What Hinderer's (1976) estimates are computed from: the first k stages, and an auxiliary function w.

The letters in this folder are his. V^n is the value with n periods to go, N the horizon, V the infinite-horizon value,
U the Bellman operator and c a lag. Every sign is a reward's.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks
from fvi_cli.error_bounds.records import Options
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.auxiliary import auxiliary
from fvi_cli.solvers.drivers.backward import backward, terminal_rounding
from fvi_cli.solvers.drivers.extrapolation import scaled, series_rounding
from fvi_cli.solvers.operators.base import Step
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution

NEEDS_A_STAGE = "it needs bounds.stages of at least 1"
NEEDS_DISCOUNTING = "it needs a discount below 1"

# V^N only shows how tight the estimates are, so it is not worth a long wait.
_LONGEST_TRUTH = 100_000  # periods
_MOST_TRUTH_WORK = 2e7  # periods times states

_MOST_COMPARISONS = 3e8  # pairs squared times states, for Hübner's coefficient
_COMPARISON_BLOCK = 1 << 20
_ENDLESS = 10**18  # terms that stand for an infinite series


class _Iterates(NamedTuple):
    values: list[Array]  # from the start on
    maximisers: dict[int, Array]  # from step 1 on


class Staging:
    """The solved stages, and all else that more than one estimate needs.

    `values[n]` is V^n for n <= k, and `maximisers[n]` the policy that attains it. `best_reward` is his r'. `drift` is
    U w - w, and `w_values[n]` is U^n w for n <= `auxiliary_stages`, his k'. `lookback` is his b. `noise` bounds the
    rounding error of any one step taken so far.
    """

    def __init__(self, solution: Solution, options: Options) -> None:
        self.solution = solution
        self.operator = solution.operator
        self.beta = solution.model.recursion.modulus
        self.horizon = solution.plan.horizon or 0
        self.k = options.stages
        self.lag = options.lag
        self.auxiliary_stages = options.auxiliary_stages or self.lag
        if options.lookback is None:  # Half way back, as far as the lag leaves room.
            self.lookback = min(max(self.k - self.lag, 0), self.k // 2)
        else:
            self.lookback = options.lookback

        # The terminal value's error counts as the first step's, which multiplies it by beta.
        self.noise = terminal_rounding(self.operator) * max(self.beta, 1.0)
        terminal = solution.model.terminal_at(self.operator.states)
        self.values, self.maximisers = self.iterate(terminal, self.k)
        self.myopic = self._step(np.zeros(self.operator.size))
        self.best_reward = self.myopic.values
        self.w = auxiliary(self.operator, self.values[-1])
        self.w_step = self._step(self.w)
        self.drift = self.w_step.values - self.w
        self.w_values = self.iterate(self.w, self.auxiliary_stages).values

    def _step(self, v: Array, policy: Array | None = None) -> Step:
        step = self.operator.improve(v, policy)
        self.noise = max(self.noise, self.operator.rounding(v, step))
        return step

    def iterate(self, start: Array, count: int) -> _Iterates:
        """Apply U `count` times. This can raise `noise`, so it must come before any `allowance`."""
        values = [start]
        maximisers: dict[int, Array] = {}
        for n in range(1, count + 1):
            step = self._step(values[-1], maximisers.get(n - 1))
            values.append(step.values)
            maximisers[n] = step.policy
        return _Iterates(values, maximisers)

    def allowance(self, size: float, uses_limit: bool = False) -> float:
        """For the rounding in an estimate of this size: each stage's own, as the discounting carries it on.

        An estimate that `uses_limit` is built on V, and so carries it on for ever.
        """
        if uses_limit:
            carried = 1 / (1 - self.beta)
            terms = _ENDLESS
        else:
            carried = geometric(self.beta, self.horizon + self.lag + self.auxiliary_stages)
            terms = self.horizon
        return 4 * scaled(carried, self.noise) + 4 * series_rounding(self.beta, terms) * size

    @cached_property
    def truth(self) -> Array | None:
        """V^N, where the horizon is short enough to solve."""
        stages = self.solution.stages
        was_extrapolated = stages and stages.cycle
        if not was_extrapolated:
            return self.solution.values
        if self.horizon > _LONGEST_TRUTH or self.horizon * self.operator.size > _MOST_TRUTH_WORK:
            return None
        return backward(self.operator, Plan(horizon=self.horizon)).values

    def largest_mean(self, u: Array) -> Array | None:
        """His T u of (3.9): each state's greatest mean of u over the actions. None if the model has no table."""
        table = self.operator.table
        if table is None:
            return None
        mean_of_each_pair = np.add.reduceat(table.data * u[table.indices], table.indptr[:-1])
        return np.maximum.reduceat(mean_of_each_pair, table.first[:-1])

    @cached_property
    def huebner(self) -> float:
        """Hübner's coefficient (6.11): one step shrinks the span of a difference by beta times this.

        It is 1 less the least probability that two pairs share. Where they are too many to compare, 1 bounds it.
        """
        table = self.operator.table
        if table is None:
            return 1.0
        states = self.operator.size
        pairs = len(table.rewards)
        if pairs * pairs * states > _MOST_COMPARISONS:
            return 1.0
        # The dense matrix, with a row for each pair. Entries with the same next state add up.
        cells = np.repeat(np.arange(pairs) * states, np.diff(table.indptr)) + table.indices
        chances = np.bincount(cells, table.data, pairs * states).reshape(pairs, states)
        least_shared = min(
            float(np.minimum(chances[part, None], chances).sum(axis=2).min())
            for part in blocks(pairs, pairs * states, _COMPARISON_BLOCK)
        )
        rounding = 4 * EPS * states
        return min(1.0, 1 - least_shared + rounding)
