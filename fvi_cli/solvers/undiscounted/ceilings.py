"""A proved upper bound on a total reward. Applied to a policy with its rewards negated, it is a lower bound.

A path ends by staying for ever in one of the `resting` end components, for a reward that is known. Any other way of
going on for ever loses without limit. Then u bounds the total if it is constant and at least that reward on each such
component, and if r + P u <= u for every other row. The search for u may be rough, since that inequality is checked.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.table import Table
from fvi_cli.solvers.undiscounted.closed import drift, misplacement, precision, reward_errors
from fvi_cli.solvers.undiscounted.graph import Components, end_components, state_graph, strong_components
from fvi_cli.solvers.undiscounted.merging import STOP, by_group, leaving_chances, merge
from fvi_cli.solvers.undiscounted.shortest_path import ShortestPath

# Every step is granted a margin, as a share of the largest residual. A wide one leaves room for a rough solve, and a
# narrow one costs less on a long path.
_MARGINS = (0.1, 1e-9)
_LEAST_RESIDUAL = 1e-6 * EPS  # of the values
_MOST_POLICIES = 60
_SCALING_MARGIN = 1.01

# A policy may be able to wander for ages among states of the same value, and would collect rounding errors all the
# while. So states whose values differ by these shares are merged, which can only raise the bound.
_PLATEAUS = (1e-14, 1e-12, 1e-10, 1e-8)


class _Attempt:
    """The search for u = base + lift, both constant on each label. Keeping the two apart keeps the lift's digits."""

    def __init__(self, problem: "Ceilings", labels: Array) -> None:
        self.problem = problem
        self.labels = labels
        self.base = by_group(labels, np.maximum(problem.values, problem.stop_rewards))[labels]
        table = problem.table
        moved = drift(table, self.base)
        # What each row's inequality lacks before any lift, with all the rounding that could hide in it.
        self.excess = table.rewards + moved.mean + reward_errors(table) + precision(table) * moved.size
        self.excess += misplacement(table, self.base, problem.left_out)
        self.excess[problem.resting.rows] = -np.inf

    def holds(self, lift: Array) -> bool:
        table = self.problem.table
        moved = drift(table, lift)
        rows_hold = (
            self.excess
            + (moved.mean + precision(table) * moved.size + misplacement(table, lift, self.problem.left_out))
            <= 0
        )
        return bool(rows_hold.all() and (lift >= self.problem.stop_rewards - self.base).all())

    def by_scaling(self) -> Array | None:
        """Where every step costs something, or every step earns something, the value itself counts the steps left."""
        size = np.abs(self.base)
        needs = self.excess
        lacking = needs > 0
        falls = -drift(self.problem.table, size).mean[lacking]
        if not (falls > 0).all():
            return None
        return _SCALING_MARGIN * np.max(needs[lacking] / falls, initial=0.0) * size

    def by_solving(self, margin_share: float) -> Array | None:
        """The best total of the rows' excesses, each with a margin."""
        problem = self.problem
        table = problem.table
        chances = leaving_chances(table, self.labels)
        needs = self.excess + misplacement(table, self.base, problem.left_out)  # The lift adds errors of its own.
        if (needs[chances == 0] > 0).any():
            return None
        residual = np.max(needs[chances > 0] / chances[chances > 0], initial=0.0)
        margin = margin_share * max(residual, _LEAST_RESIDUAL * norm(self.base))
        lifting = replace(table, rewards=np.where(chances > 0, needs + margin * chances, 0.0), errors=None)
        merged = merge(lifting, self.labels, problem.stop_rewards - self.base + margin)
        path = ShortestPath(merged.table, problem.engine)
        path.follow_values()
        if not path.sweep(margin / 4):
            path.iterate_policies(_MOST_POLICIES, slack=margin / 4)
        return path.values[self.labels]

    def lifts(self) -> Iterator[Array | None]:
        yield self.by_scaling()
        for share in _MARGINS:
            yield self.by_solving(share)


class Ceilings:
    """`values` are about the best totals. `stop_rewards` is minus infinity at a state that is not `resting`.

    Each row may have lost the probability `left_out`. `engine` is a request.
    """

    def __init__(
        self, table: Table, values: Array, resting: Components, stop_rewards: Array, left_out: float, engine: str
    ) -> None:
        self.table = table
        self.values = values
        self.resting = resting
        self.stop_rewards = stop_rewards
        self.left_out = left_out
        self.engine = engine

    def _labellings(self) -> Iterator[Array]:
        labels = self.resting.labels
        yield labels
        table = self.table
        is_free = table.rewards + reward_errors(table) <= 0
        is_free[self.resting.rows] = True
        free = table.only(np.flatnonzero(is_free))
        steps = np.abs(self.values[free.indices] - free.per_entry(self.values[free.owners]))
        is_resting = np.zeros(len(is_free), bool)
        is_resting[self.resting.rows] = True
        steps[free.per_entry(is_resting[is_free])] = 0.0  # A component is never split.
        for share in _PLATEAUS:
            graph = state_graph(replace(free, data=(steps <= share * norm(self.values)).astype(float)))
            graph.eliminate_zeros()
            coarser = strong_components(graph)
            if coarser.max() < labels.max():
                labels = self._with_free_loops_merged(coarser, is_free)
                yield labels

    def _with_free_loops_merged(self, labels: Array, is_free: Array) -> Array:
        """Merging can close new loops of rows that cost nothing. With a margin, those would gain for ever."""
        merged = merge(self.table, labels, self.stop_rewards)
        is_unpaid = is_free & (self.table.rewards >= -reward_errors(self.table))
        rows = np.flatnonzero((merged.origins != STOP) & is_unpaid[merged.origins])
        return np.unique(end_components(merged.table, rows).labels[labels], return_inverse=True)[1]

    def excess(self, enough: float) -> Array:
        """At each state, how far the best total can be above `values`; infinity if no bound is found.

        The search ends once that is below `enough`.
        """
        least = np.full(self.table.states, np.inf)
        for labels in self._labellings():
            attempt = _Attempt(self, labels)
            for lift in attempt.lifts():
                if lift is not None and attempt.holds(lift):
                    raised = attempt.base - self.values
                    least = np.minimum(least, raised + lift + 2 * EPS * (raised + np.abs(lift)))
                    if least.max() <= enough:
                        return least
        return least
