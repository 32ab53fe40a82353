"""What Hinderer's (1976) estimates are computed from: the first k stages, and an auxiliary function w."""

from functools import cached_property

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

_LONGEST_TRUTH = 100_000


class Staging:
    """`values[n]` is V^n for n <= k, and `rules[n]` the maximiser that attains it. `r` is r', the best reward."""

    def __init__(self, solution: Solution, options: Options) -> None:
        self.solution, self.operator, self.beta = solution, solution.operator, solution.model.recursion.modulus
        self.horizon, self.k, self.c = solution.plan.horizon or 0, options.stages, options.lag
        self.extra = options.auxiliary_stages or self.c
        self.back = min(max(self.k - self.c, 0), self.k // 2) if options.lookback is None else options.lookback
        self.noise = terminal_rounding(self.operator) * max(self.beta, 1.0)
        self.values, self.rules = self.run(solution.model.terminal_at(self.operator.states), self.k)
        self.myopic = self.step(np.zeros(self.operator.size))
        self.r = self.myopic.values
        self.w = auxiliary(self.operator, self.values[-1])
        self.w_step = self.step(self.w)
        self.drift = self.w_step.values - self.w
        self.w_values = self.run(self.w, self.extra)[0]

    def step(self, v: Array, policy: Array | None = None) -> Step:
        step = self.operator.improve(v, policy)
        self.noise = max(self.noise, self.operator.rounding(v, step))
        return step

    def run(self, v: Array, count: int) -> tuple[list[Array], dict[int, Array]]:
        values = [v]
        rules: dict[int, Array] = {}
        for n in range(1, count + 1):
            step = self.step(values[-1], rules.get(n - 1))
            values.append(step.values)
            rules[n] = step.policy
        return values, rules

    def allowance(self, size: float, endless: bool = False) -> float:
        """For the rounding in an estimate of this size: each stage's own, as the discounting carries it on."""
        carried = 1 / (1 - self.beta) if endless else geometric(self.beta, self.horizon + self.c + self.extra)
        return (
            4 * scaled(carried, self.noise) + 4 * series_rounding(self.beta, 10**18 if endless else self.horizon) * size
        )

    @cached_property
    def truth(self) -> Array | None:
        """V^N, where the horizon is short enough to solve."""
        if not (self.solution.stages and self.solution.stages.cycle):
            return self.solution.values
        short = self.horizon <= _LONGEST_TRUTH and self.horizon * self.operator.size <= 2e7
        return backward(self.operator, Plan(horizon=self.horizon)).values if short else None

    def largest_mean(self, u: Array) -> Array | None:
        """His (3.9), the greatest mean of u over the actions; None if the pairs are not listed."""
        if self.operator.table is None:
            return None
        table = self.operator.table
        return np.maximum.reduceat(np.add.reduceat(table.data * u[table.indices], table.indptr[:-1]), table.first[:-1])

    @cached_property
    def huebner(self) -> float:
        """The coefficient (6.11), or 1, which bounds it, where the pairs are too many to compare."""
        if self.operator.table is None:
            return 1.0
        table, count = self.operator.table, self.operator.size
        pairs = len(table.rewards)
        if pairs * pairs * count > 3e8:
            return 1.0
        cells = np.repeat(np.arange(pairs) * count, np.diff(table.indptr)) + table.indices
        rows = np.bincount(cells, table.data, pairs * count).reshape(pairs, count)
        shared = min(
            float(np.minimum(rows[part, None], rows).sum(axis=2).min())
            for part in blocks(pairs, pairs * count, 1 << 20)
        )
        return min(1.0, 1 - shared + 4 * EPS * count)
