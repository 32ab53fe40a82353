"""A proved upper bound on a total reward. Applied to a policy with its rewards negated, it is a lower bound.

A path ends by staying for ever in one of the `resting` end components, which pays a known stop reward once. Any other
way of going on for ever loses without limit. A *supersolution* is a function u that is constant and at least the stop
reward on each such component, and has r + P u <= u in every other row. Any supersolution bounds the total. The search
for u may be rough, since a guess is used only after that inequality has been checked.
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

# The correction is solved for with every residual raised by one of these shares of the largest, so that the check
# passes in spite of the solve's own error. A wide margin allows a rough solve, and a narrow one adds less to the bound
# on a long path.
_MARGINS = (0.1, 1e-9)
_LEAST_RESIDUAL = 1e-6 * EPS  # of the values
_MOST_POLICIES = 60
_SAFETY_FACTOR = 1.01

# A policy may be able to wander for ages among states of the same value, and would collect rounding errors all the
# while. So states whose values differ by these shares are merged, which can only raise the bound.
_PLATEAUS = (1e-14, 1e-12, 1e-10, 1e-8)


class _Attempt:
    """The search for a supersolution u = base + correction, for one grouping of the states by `labels`.

    `base` is the largest computed value in each group. The two terms are never added, since a tiny correction would be
    lost in the rounding of the base.
    """

    def __init__(self, problem: "Supersolutions", labels: Array) -> None:
        self.problem = problem
        self.labels = labels
        self.base = by_group(labels, np.maximum(problem.values, problem.stop_rewards))[labels]
        table = problem.table
        moved = drift(table, self.base)
        # An upper bound on r + P base - base in each row, rounding included. The correction must cancel it.
        self.residuals = table.rewards + moved.mean + reward_errors(table) + precision(table) * moved.size
        self.residuals += misplacement(table, self.base, problem.left_out)
        self.residuals[problem.resting.rows] = -np.inf

    def holds(self, correction: Array) -> bool:
        """Whether base + correction is a supersolution, whatever the rounding errors are."""
        table = self.problem.table
        moved = drift(table, correction)
        rows_hold = (
            self.residuals
            + (moved.mean + precision(table) * moved.size + misplacement(table, correction, self.problem.left_out))
            <= 0
        )
        return bool(rows_hold.all() and (correction >= self.problem.stop_rewards - self.base).all())

    def by_scaling(self) -> Array | None:
        """Guess a multiple of |base| as the correction, which needs no solve.

        If all rewards have one sign, |base| falls on average at every step, and a large enough multiple of that fall
        outweighs the residuals. The result is None if it does not fall in some row with a positive residual.
        """
        size = np.abs(self.base)
        needs = self.residuals
        lacking = needs > 0
        falls = -drift(self.problem.table, size).mean[lacking]
        if not (falls > 0).all():
            return None
        return _SAFETY_FACTOR * np.max(needs[lacking] / falls, initial=0.0) * size

    def by_solving(self, margin_share: float) -> Array | None:
        """Guess the most that any policy could collect, if each row paid its residual and a margin."""
        problem = self.problem
        table = problem.table
        chances = leaving_chances(table, self.labels)
        # The errors of the probabilities count twice, to leave room for their effect on the correction.
        needs = self.residuals + misplacement(table, self.base, problem.left_out)
        if (needs[chances == 0] > 0).any():
            return None
        residual = np.max(needs[chances > 0] / chances[chances > 0], initial=0.0)
        margin = margin_share * max(residual, _LEAST_RESIDUAL * norm(self.base))
        of_residuals = replace(table, rewards=np.where(chances > 0, needs + margin * chances, 0.0), errors=None)
        merged = merge(of_residuals, self.labels, problem.stop_rewards - self.base + margin)
        path = ShortestPath(merged.table, problem.engine)
        path.follow_values()
        if not path.sweep(margin / 4):
            path.iterate_policies(_MOST_POLICIES, slack=margin / 4)
        return path.values[self.labels]

    def corrections(self) -> Iterator[Array | None]:
        yield self.by_scaling()
        for share in _MARGINS:
            yield self.by_solving(share)


class Supersolutions:
    """The search for a supersolution near `values`, which approximate the optimal totals.

    `stop_rewards` is minus infinity at a state that is in none of the `resting` components.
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
        """Ever coarser groupings of the states: by resting component, and then by plateau of nearly equal value."""
        labels = self.resting.labels
        yield labels
        table = self.table
        earns_at_most_zero = table.rewards + reward_errors(table) <= 0
        earns_at_most_zero[self.resting.rows] = True
        free = table.only(np.flatnonzero(earns_at_most_zero))
        steps = np.abs(self.values[free.indices] - free.per_entry(self.values[free.owners]))
        is_resting = np.zeros(len(earns_at_most_zero), bool)
        is_resting[self.resting.rows] = True
        steps[free.per_entry(is_resting[earns_at_most_zero])] = 0.0  # A component is never split.
        for share in _PLATEAUS:
            graph = state_graph(replace(free, data=(steps <= share * norm(self.values)).astype(float)))
            graph.eliminate_zeros()
            coarser = strong_components(graph)
            if coarser.max() < labels.max():
                labels = self._with_free_loops_merged(coarser, earns_at_most_zero)
                yield labels

    def _with_free_loops_merged(self, labels: Array, earns_at_most_zero: Array) -> Array:
        """Also merge any end component of zero rewards that the grouping has created.

        `by_solving` adds a positive margin to every row. A policy could collect it for ever by going round such a
        component, and the correction would be infinite.
        """
        merged = merge(self.table, labels, self.stop_rewards)
        has_zero_reward = earns_at_most_zero & (self.table.rewards >= -reward_errors(self.table))
        rows = np.flatnonzero((merged.origins != STOP) & has_zero_reward[merged.origins])
        return np.unique(end_components(merged.table, rows).labels[labels], return_inverse=True)[1]

    def excess(self, enough: float) -> Array:
        """At each state, how far the best total can be above `values`; infinity if no bound is found.

        The search ends once that is below `enough`.
        """
        least = np.full(self.table.states, np.inf)
        for labels in self._labellings():
            attempt = _Attempt(self, labels)
            for correction in attempt.corrections():
                if correction is not None and attempt.holds(correction):
                    raised = attempt.base - self.values
                    least = np.minimum(least, raised + correction + 2 * EPS * (raised + np.abs(correction)))
                    if least.max() <= enough:
                        return least
        return least
