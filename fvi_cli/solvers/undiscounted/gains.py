"""The long-run average reward, or *gain*, of a table: Howard's policy iteration for any number of closed classes.

Puterman (1994), section 9.2. Periodic chains need no special care here.
"""

from typing import Any, NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.clock import library
from fvi_cli.model.table import Table
from fvi_cli.solvers.undiscounted.closed import best_rows, drift, precision, reward_errors
from fvi_cli.solvers.undiscounted.graph import leaves, state_graph, strong_components
from fvi_cli.solvers.undiscounted.linear import LinearSolver, generator

_EQUAL_GAINS = 1e-13  # of the rewards
_NOISE = 16 * EPS  # of the bias
_SLIGHT = 100  # A row that seldom moves to another gain is judged by a margin that much smaller, but for this factor.
_SOLVES = 3  # of each system: the later ones are for what the earlier ones left


class Gains(NamedTuple):
    """At each state.

    The bias is what a policy earns in all beyond its gain: g + h = r + P h, with a long-run mean of 0.
    """

    gain: Array
    bias: Array
    policy: Array
    iterations: int = 0
    converged: bool = True


def _refined(solver: LinearSolver, matrix: Any, right: Array) -> Array:
    found = np.zeros(len(right))
    for _ in range(_SOLVES):
        found += solver.solve(matrix, right - matrix @ found)
    return found


class _Evaluator:
    def __init__(self) -> None:
        self.in_classes = LinearSolver()
        self.outside = LinearSolver()

    def _recurrent(self, system: Any, classes: Array, rewards: Array) -> tuple[Array, Array]:
        """In each class one state's bias is fixed at 0 for now, and its column stands for the class's gain."""
        sparse = library("scipy.sparse")
        count = len(classes)
        _, firsts, which = np.unique(classes, return_index=True, return_inverse=True)
        is_free = np.ones(count)
        is_free[firsts] = 0.0
        own_first = firsts[which]
        of_gains = sparse.csr_array((np.ones(count), (np.arange(count), own_first)), shape=(count, count))
        matrix = sparse.csr_array(system @ sparse.diags(is_free) + of_gains)
        solved = _refined(self.in_classes, matrix, rewards)
        relative = solved * is_free
        # The gain of a chain that pays the relative values is their long-run mean.
        return solved[own_first], relative - _refined(self.in_classes, matrix, relative)[own_first]

    def evaluate(self, chain: Table) -> tuple[Array, Array]:
        """The gain and the bias of a table with one row for each state."""
        labels = strong_components(state_graph(chain))
        is_transient = np.isin(labels, labels[leaves(chain, labels)])
        inside = np.flatnonzero(~is_transient)
        outside = np.flatnonzero(is_transient)
        system = generator(chain)
        gain = np.zeros(chain.states)
        bias = np.zeros(chain.states)
        gain[inside], bias[inside] = self._recurrent(system[inside][:, inside], labels[inside], chain.rewards[inside])
        if len(outside):
            rows = system[outside]
            matrix = rows[:, outside]
            # Measured from the least gain, the others are exactly 0 where all are equal.
            least = gain[inside].min()
            gain[outside] = least
            gain[outside] += _refined(self.outside, matrix, -(rows @ (gain - least)))
            bias[outside] = _refined(self.outside, matrix, chain.rewards[outside] - gain[outside] - rows @ bias)
        return gain, bias


def _improved(table: Table, present: Gains) -> Array:
    """First towards a higher gain. Only where no state has one, towards a higher bias among rows that keep the gain."""
    policy = present.policy
    equal = _EQUAL_GAINS * norm(table.rewards[policy])
    rises, sizes = drift(table, present.gain, ignoring=equal)
    rises[np.abs(rises) <= equal * np.minimum(sizes / (np.ptp(present.gain) or 1.0) * _SLIGHT, 1.0)] = 0.0
    own = rises[policy]
    best = best_rows(table, rises)
    gains = rises[best] > np.maximum(own, 0.0)
    if not gains.any():
        keeps_gain = rises >= np.minimum(own, 0.0)[table.owners]
        scores = np.where(keeps_gain, table.rewards + drift(table, present.bias).mean, -np.inf)
        best = best_rows(table, scores)
        gains = scores[best] > scores[policy] + _NOISE * (norm(present.bias) + norm(present.gain))
    return np.where(gains, best, policy)


def iterate_policies(table: Table, policy: Array, most: int) -> Gains:
    evaluator = _Evaluator()
    seen = set()
    for count in range(1, most + 1):
        progress.report(f"{table.states:,} states, policy {count}")
        found = Gains(*evaluator.evaluate(table.only(policy)), policy, count)
        if not np.isfinite(found.bias).all():
            break
        seen.add(hash(policy.tobytes()))
        policy = _improved(table, found)
        if hash(policy.tobytes()) in seen:  # It is the same policy, or rounding has led back to an earlier one.
            return found
    return found._replace(converged=False)


def gain_ceilings(table: Table, bias: Array, left_out: float) -> Array:
    """For each row, r + P h - h at most. A policy that keeps to some rows gains no more than the largest of theirs."""
    moved = drift(table, bias)
    misplaced = left_out + (table.errors.probability if table.errors else 0.0)
    errors = reward_errors(table) + precision(table) * moved.size + misplaced * np.ptp(bias)
    return table.rewards + moved.mean + errors
