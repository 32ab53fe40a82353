"""Solving a shortest path problem, as merging.py makes it (Bertsekas and Tsitsiklis 1991).

A policy is *proper* if it reaches the sink from every state. Policy iteration starts from one, and keeps to them.
"""

import math
from functools import cached_property

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.table import Table
from fvi_cli.solvers.chain import Rows
from fvi_cli.solvers.engines.choice import sweep_engine
from fvi_cli.solvers.engines.compiled.sweeps import Sweep
from fvi_cli.solvers.linear_systems import SparseSolver
from fvi_cli.solvers.undiscounted.closed import drift
from fvi_cli.solvers.undiscounted.graph import approaching, distances, reaches
from fvi_cli.solvers.undiscounted.linear import generator

_NOISE = 4 * EPS  # of the values: a smaller gain is no reason to change an action
_REFINEMENT_RATIO = 0.7  # A policy's value is refined while each correction is below this share of the last.
# A maximum passes on a rise in value at once and a fall only slowly, so sweeps start from a guess this many times too
# low.
_PESSIMISM = 10

# Sweeps converge on one window of consecutive states, and then move on by half a window. A window is this many times as
# wide as the longest move.
_WINDOW_REACHES = 32
_LEAST_WINDOW = 4096
_WINDOW_SWEEPS = 200
# A window is left once its change has shrunk by this factor, since the values beyond it are still wrong.
_WINDOW_RATIO = 1e-5
_PASS_RATIO = 0.3  # Sweeps give way to policy iteration once a pass leaves more than this share of the change.


def most_policies(table: Table) -> int:
    """The default cap. Along a line of states, each policy may mend only one."""
    return 1000 + table.states


class ShortestPath:
    """One problem, with `values` and a `policy` that the methods improve in place."""

    def __init__(self, table: Table, engine: str) -> None:
        self.table = table
        self.sink = table.states - 1
        self.distance = distances(table, np.array([self.sink]))
        self.values = np.zeros(table.states)
        self.iterations = 0
        self.ways: list[str] = []
        self.has_compiled = False
        self._engine = engine
        self._linear = SparseSolver()

    @cached_property
    def policy(self) -> Array:
        return approaching(self.table, self.distance)

    def _made_proper(self, policy: Array) -> Array:
        """The policy, but with the present policy's rows at the states from which it cannot reach the sink."""
        return np.where(reaches(self.table.only(policy), self.sink), policy, self.policy)

    def _advantages(self) -> Array:
        return self.table.rewards + drift(self.table, self.values).mean

    def _improved(self, advantages: Array, slack: float) -> Array:
        best = self.table.best_rows(advantages)
        improves = advantages[best] > advantages[self.policy] + slack + _NOISE * norm(self.values)
        if not improves.any():
            return self.policy
        return self._made_proper(np.where(improves, best, self.policy))

    def follow_values(self) -> None:
        """Make the policy greedy for the present values, as far as it stays proper."""
        self.policy = self._improved(self._advantages(), 0.0)

    def iterate_policies(self, most: int, slack: float = 0.0) -> bool:
        """Run policy iteration until no row improves by more than `slack`. Returns whether that was reached.

        Each solve is for a correction to the values, so solving again with the same policy is iterative refinement.
        """
        advantages = self._advantages()
        matrix = None
        last_correction = math.inf
        for _ in range(most):
            self.iterations += 1
            progress.report(f"{self.sink:,} states, policy {self.iterations}")
            if matrix is None:
                matrix = generator(self.table.only(self.policy))
                last_correction = math.inf
            correction = self._linear.solve(matrix, advantages[self.policy])
            if not np.isfinite(correction).all():
                return False
            self.values += correction
            self.values[self.sink] = 0.0
            self._note(self._linear.name)
            advantages = self._advantages()
            policy = self._improved(advantages, slack)
            if not np.array_equal(policy, self.policy):
                self.policy = policy
                matrix = None
                continue
            size = norm(correction)
            is_settled = size <= _NOISE * norm(self.values) or norm(advantages[policy]) < slack
            if is_settled or size > _REFINEMENT_RATIO * last_correction:
                return True
            last_correction = size
        return False

    def _note(self, way: str) -> None:
        if way and way not in self.ways:
            self.ways.append(way)

    def _is_small(self, change: float, target: float) -> bool:
        return change <= max(target, _NOISE * norm(self.values))

    def iterate_values(self, most: int, target: float) -> bool:
        """Run value iteration until a step is below the target. Returns whether that was reached."""
        table = self.table
        mean = Rows(table.indptr, table.indices, table.data).multiplier(table.states, long_job=True)
        change = math.inf
        for _ in range(most):
            self.iterations += 1
            progress.report(f"{self.sink:,} states, iteration {self.iterations}: step {change:.1e}")
            following = np.maximum.reduceat(table.rewards + mean(self.values), table.first[:-1])
            change = norm(following - self.values)
            self.values = following
            if self._is_small(change, target):
                break
        self.follow_values()
        return self._is_small(change, target)

    def sweep(self, target: float, from_below: bool = False) -> bool:
        """Run Gauss-Seidel value iteration while it converges quickly. Returns whether it reached the target.

        It needs the compiled engine, and does nothing without. One pass carries the values outward from the sink, if
        the states are numbered by their distance from it.
        """
        table = self.table
        run = sweep_engine(table, self._engine)
        if run is None:
            return False
        self.has_compiled = True
        self._note("Gauss-Seidel")
        if from_below:
            self.values = _PESSIMISM * min(float(table.rewards.min()), 0.0) * self.distance
        farthest = np.maximum.reduceat(np.where(table.indices == self.sink, 0, table.indices), table.indptr[:-1])
        window = max(_WINDOW_REACHES * int((farthest - table.owners).max()), _LEAST_WINDOW)
        change = math.inf
        while True:
            self.iterations += 1
            for start in range(0, max(self.sink - window // 2, 1), window // 2):
                progress.report(f"{self.sink:,} states, pass {self.iterations}: {start / self.sink:.0%}")
                self._settle(run, start, min(start + window, self.sink), target)
            before = change
            change = run(self.values, 0, self.sink)
            if self._is_small(change, target) or not change < _PASS_RATIO * before:
                break
        self.follow_values()
        return self._is_small(change, target)

    def _settle(self, run: Sweep, start: int, stop: int, target: float) -> None:
        change = run(self.values, start, stop)
        enough = max(target / 4, _WINDOW_RATIO * change, _NOISE / 2 * norm(self.values[start:stop]))
        for _ in range(_WINDOW_SWEEPS):
            if change <= enough:
                return
            change = run(self.values, start, stop)
