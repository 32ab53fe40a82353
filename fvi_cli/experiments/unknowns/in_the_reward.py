"""The likelihood of a finite model whose unknowns enter only its reward, as in most applications of Rust's method.

Its moves are then the same at every guess, so the model is not read again. The reward's slopes are derived from its
formula, and the one matrix of Newton's method on the fixed point also gives the scores.
"""

from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.clock import library
from fvi_cli.config.load import Problem, with_free_parameters
from fvi_cli.errors import InputError
from fvi_cli.formulas.derivative import derivative, is_smooth
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import Node
from fvi_cli.model.table import Table
from fvi_cli.solvers.chain import Rows
from fvi_cli.solvers.linear_systems import SparseSolver
from fvi_cli.solvers.operators.tabular import table_rows
from fvi_cli.solvers.solution import Solution

_MOST_DENSE_ENTRIES = 250_000
_MOST_STEPS = 50
_ROUNDINGS = 64  # A step within this many of the values is as small as it can get.


class Scores(NamedTuple):
    """With a row for each distinct observation."""

    log_probabilities: Array
    slopes: Array  # [observation, unknown]


def _reward_in_the_unknowns(problem: Problem) -> Node | None:
    """None unless they enter nothing else, and the reward is smooth in them and has no shock."""
    names = [unknown.name for unknown in problem.study.unknowns]
    try:
        free = with_free_parameters(problem, names)
    except InputError:  # Somewhere a number is needed.
        return None
    moves = [free.transition[state.name] for state in free.finite]
    others = [free.allowed, free.weight, free.varying_discount, *moves, *(each.condition for each in free.requirements)]
    if any(formula.uses(names) for formula in others) or free.reward.uses(free.shocks):
        return None
    return free.reward if is_smooth(free.reward, names) else None


class InTheReward:
    """`solution` is at any guess, and `table` is its operator's."""

    def __init__(self, problem: Problem, solution: Solution, table: Table, reward: Node) -> None:
        model = solution.model
        observations = problem.study.observations
        assert observations is not None
        self._table = table
        self._scale = model.taste_scale
        self._names = [unknown.name for unknown in problem.study.unknowns]
        self._formulas = [reward, *(derivative(reward, name) for name in self._names)]
        self._pairs = model.values(solution.operator.states[table.owners], model.choice_rows[table.actions])
        self._seen = table_rows(
            model, table, model.finite_index(observations.states), model.choice_rows[observations.choices]
        )
        self._moves = Rows(table.indptr, table.indices, model.recursion.discount * table.data).to_scipy(table.states)
        self._is_dense = len(table.rewards) * table.states <= _MOST_DENSE_ENTRIES
        if self._is_dense:
            self._moves = self._moves.toarray()
        self._values = solution.values

    @classmethod
    def of(cls, problem: Problem, solution: Solution) -> "InTheReward | None":
        model = solution.model
        table = solution.operator.plain.table
        if table is None or model.table is not None or model.horizon or model.dead_ends or not solution.operator.exact:
            return None
        reward = _reward_in_the_unknowns(problem)
        return None if reward is None else cls(problem, solution, table, reward)

    def _by_state(self, x: Array) -> Array:
        return np.add.reduceat(x, self._table.first[:-1])

    def _solved(self, chances: Array, right: Array) -> Array:
        """(I - beta P) x = right, with P the moves under these probabilities of the pairs."""
        count = self._table.states
        if self._is_dense:
            return np.linalg.solve(np.eye(count) - self._by_state(chances[:, None] * self._moves), right)
        sparse = library("scipy.sparse")
        choosing = Rows(self._table.first, np.arange(len(chances)), chances).to_scipy(len(chances))
        system = sparse.csc_array(sparse.identity(count) - choosing @ self._moves)
        solver = SparseSolver()
        return np.column_stack([solver.solve(system, own) for own in right.T])

    def scores(self, x: Array) -> Scores | None:
        """None where a reward is not finite, or Newton's method fails."""
        owners = self._table.owners
        values: dict[str, Any] = self._pairs | dict(zip(self._names, x))
        rewards, *slopes = (column(formula, values, len(owners)) for formula in self._formulas)
        reward_slopes = np.column_stack(slopes)
        v = self._values
        for _ in range(_MOST_STEPS if np.isfinite(rewards).all() else 0):
            q = rewards + self._moves @ v
            best = np.maximum.reduceat(q, self._table.first[:-1])
            stepped = best + self._scale * np.log(self._by_state(np.exp((q - best[owners]) / self._scale)))
            log_chances = (q - stepped[owners]) / self._scale
            chances = np.exp(log_chances)
            if norm(stepped - v) > _ROUNDINGS * EPS * max(norm(v), self._scale):
                v = v + self._solved(chances, (stepped - v)[:, None])[:, 0]
                continue
            self._values = v
            value_slopes = self._solved(chances, self._by_state(chances[:, None] * reward_slopes))
            scores = (reward_slopes + self._moves @ value_slopes - value_slopes[owners]) / self._scale
            return Scores(log_chances[self._seen], scores[self._seen])
        return None
