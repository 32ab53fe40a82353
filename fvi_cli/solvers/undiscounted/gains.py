"""The long-run average reward, or *gain*, by Howard's policy iteration (Puterman 1994, sections 9.2 and 9.5).

Periodic chains need no special care here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.table import Table
from fvi_cli.solvers.chain import Rows
from fvi_cli.solvers.linear_systems import SparseSolver, with_gains
from fvi_cli.solvers.undiscounted.closed import drift, misplacement, precision, reward_errors
from fvi_cli.solvers.undiscounted.graph import (
    Components,
    approaching,
    distances,
    state_graph,
    strong_components,
    transient_states,
)
from fvi_cli.solvers.undiscounted.linear import generator
from fvi_cli.solvers.undiscounted.merging import by_group

_EQUAL_GAINS = 1e-13  # Gains that differ by less than this share of the largest reward count as equal.
_PLAIN_POLICIES = 8  # After so many, each step looks ahead,
_MOST_LOOKAHEAD = 512  # by twice as many periods as the last, up to this.
_NOISE = 16 * EPS  # An action is changed only if that gains more than this share of the bias, or rounding could cycle.
_SOLVES = 3  # Each linear system is solved once, and then improved twice by iterative refinement.


class Gains(NamedTuple):
    """A policy with its gain g and its bias h at each state.

    The bias is what the policy earns in all beyond its gain: g + h = r + P h, and h has a stationary mean of 0.
    """

    gain: Array
    bias: Array
    policy: Array
    iterations: int = 0
    converged: bool = True


def _refined(solver: SparseSolver, matrix: Any, right: Array) -> Array:
    found = np.zeros(len(right))
    for _ in range(_SOLVES):
        found += solver.solve(matrix, right - matrix @ found)
    return found


class _Evaluator:
    def __init__(self) -> None:
        self.in_classes = SparseSolver()
        self.outside = SparseSolver()

    def _recurrent(self, system: Any, classes: Array, rewards: Array) -> tuple[Array, Array]:
        """The gain and the bias on the recurrent classes, from (I - P) h + g = r.

        That fixes h only up to a constant in each class. So h is set to 0 at the class's first state, and afterwards
        shifted to a stationary mean of 0.
        """
        _, firsts, which = np.unique(classes, return_index=True, return_inverse=True)
        own_first = firsts[which]
        matrix = with_gains(system, own_first)
        solved = _refined(self.in_classes, matrix, rewards)
        relative = solved.copy()
        relative[firsts] = 0.0
        # The gain of a chain that pays the relative values is their long-run mean.
        return solved[own_first], relative - _refined(self.in_classes, matrix, relative)[own_first]

    def evaluate(self, chain: Table) -> tuple[Array, Array]:
        """The gain and the bias of a table with one row for each state."""
        labels = strong_components(state_graph(chain))
        is_transient = transient_states(chain, labels)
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


def evaluate(table: Table, policy: Array) -> Gains:
    return Gains(*_Evaluator().evaluate(table.only(policy)), policy)


def _greedy(table: Table, bias: Array, policy: Array, allowed: Array | bool = True) -> Array:
    scores = np.where(allowed, table.rewards + drift(table, bias).mean, -np.inf)
    best = table.best_rows(scores)
    improves = scores[best] > scores[policy] + _NOISE * (norm(bias) + norm(table.rewards[policy]))
    return np.where(improves, best, policy)


def _looking_ahead(table: Table, bias: Array, periods: int) -> Array:
    """Apply some steps of value iteration to the bias, before a policy is chosen from it.

    Otherwise news of a distant reward would travel only one state further with each policy.
    """
    mean = Rows(table.indptr, table.indices, table.data).multiplier(table.states, long_job=True)
    for _ in range(periods):
        bias = np.maximum.reduceat(table.rewards + mean(bias), table.first[:-1])
    return bias


def _towards_the_best_classes(table: Table, labels: Array, present: Gains) -> Array | None:
    """Where a component has recurrent classes of unequal gain, a policy that leads all its states to the best.

    The result is None if there is no such component.
    """
    chain = table.only(present.policy)
    classes = strong_components(state_graph(chain))
    is_recurrent = ~transient_states(chain, classes)
    best = by_group(labels, np.where(is_recurrent, present.gain, -np.inf))[labels]
    is_worse = is_recurrent & (present.gain < best - _EQUAL_GAINS * norm(chain.rewards))
    if not is_worse.any():
        return None
    keeps = (is_recurrent & ~is_worse) | ~np.isin(labels, labels[is_worse])
    return np.where(keeps, present.policy, approaching(table, distances(table, np.flatnonzero(keeps))))


def _iterate(table: Table, policy: Array, most: int, improved: Callable[[Gains, set[int]], Array]) -> Gains:
    evaluator = _Evaluator()
    seen: set[int] = set()
    for count in range(1, most + 1):
        progress.report(f"{table.states:,} states, policy {count}")
        found = Gains(*evaluator.evaluate(table.only(policy)), policy, count)
        if not np.isfinite(found.bias).all():
            break
        seen.add(hash(policy.tobytes()))
        policy = improved(found, seen)
        if hash(policy.tobytes()) in seen:  # It is the same policy, or rounding has led back to an earlier one.
            return found
    return found._replace(converged=False)


def within_components(table: Table, labels: Array, policy: Array, most: int) -> Gains:
    """Policy iteration on a table that consists of end components. Within each, the optimal gain is constant."""

    def improved(present: Gains, seen: set[int]) -> Array:
        redirected = _towards_the_best_classes(table, labels, present)
        if redirected is not None:
            return redirected
        plain = _greedy(table, present.bias, present.policy)
        if present.iterations <= _PLAIN_POLICIES or np.array_equal(plain, present.policy):
            return plain
        periods = min(2 ** (present.iterations - _PLAIN_POLICIES), _MOST_LOOKAHEAD)
        farsighted = _greedy(table, _looking_ahead(table, present.bias, periods), plain)
        return plain if hash(farsighted.tobytes()) in seen else farsighted

    return _iterate(table, policy, most, improved)


def with_the_best_bias(table: Table, gain: Array, policy: Array, most: int) -> Gains:
    """Improve the bias of a policy that has the optimal `gain`, using only rows with P g = g, which keep that gain."""
    rises = drift(table, gain, ignoring=_EQUAL_GAINS * norm(table.rewards[policy]))
    allowed = rises.mean >= -_EQUAL_GAINS * rises.size
    allowed[policy] = True
    return _iterate(table, policy, most, lambda present, _: _greedy(table, present.bias, present.policy, allowed))


class Inside(NamedTuple):
    """The end components as a table of their own. `members` are its states in the whole, and `found` solves it."""

    members: Array
    table: Table
    labels: Array
    found: Gains


def solve_components(table: Table, components: Components, start: Array | None, most: int) -> Inside:
    """`start` is a policy of the whole table."""
    members = np.flatnonzero(components.member)
    inside = table
    if len(components.rows) < len(table.rewards):
        own = table.only(components.rows)
        first = np.append(own.first[members], own.first[-1])
        inside = replace(own, first=first, indices=np.searchsorted(members, own.indices).astype(np.int32))
    scores = inside.rewards
    if start is not None:
        scores = (start[table.owners[components.rows]] == components.rows).astype(float)
    labels = components.labels[members]
    return Inside(members, inside, labels, within_components(inside, labels, inside.best_rows(scores), most))


def gain_upper_bounds(table: Table, bias: Array, left_out: float) -> Array:
    """For each row, an upper bound on r + P h - h that allows for rounding.

    The h terms cancel along a path, so a policy's gain is at most the largest bound among the rows that it repeats.
    """
    moved = drift(table, bias)
    errors = reward_errors(table) + precision(table) * moved.size + misplacement(table, bias, left_out)
    return table.rewards + moved.mean + errors
