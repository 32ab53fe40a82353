"""Weighted pairs of a state and an action, and where a policy takes them."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import Array, blocks
from fvi_cli.clock import library
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.tree import ONE, apply
from fvi_cli.integration.successors import successors
from fvi_cli.model.recursion import Recursion
from fvi_cli.solvers.mixed_actions import MixedActions
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.solution import Solution

_BLOCK_MOVES = 1 << 19


class Sample(NamedTuple):
    """In one period. Under taste shocks a state has a row for each choice. `actions` are None if none were wanted."""

    states: Array
    actions: Array | None
    weights: Array
    period: int = 0


class Moves(NamedTuple):
    """Each leads from the row `origins` of a sample to one of the `states`. Its weight includes that row's."""

    origins: Array
    states: Array
    weights: Array


class Mover:
    """A solution's policy, with a histogram on these nodes. A state between them counts as a lottery (Young 2010)."""

    def __init__(self, solution: Solution, nodes: Nodes) -> None:
        self.solution = solution
        self.model = solution.model
        self._lottery = Linear(nodes)
        self.states = self.model.grid(nodes.points)

    @property
    def moves_of_a_state(self) -> int:
        choices = self.model.choice_count if self.model.taste_scale else 1
        return choices * self.model.exogenous_count * len(self.solution.operator.rule)

    def acting(self, states: Array, weights: Array, period: int) -> tuple[Sample, Array]:
        """The states with their actions, and for each row the state that it belongs to."""
        solution = self.solution
        remaining = solution.first - period
        if states is self.states and self._lottery.nodes is solution.operator.nodes:
            actions = solution.actions_with(remaining)
        else:
            actions = solution.act(solution.table_with(remaining), remaining, states)
        if not self.model.taste_scale:
            return Sample(states, actions, weights, period), np.arange(len(states))
        mixed = MixedActions.from_rows(self.model, actions)
        owners, choices = np.nonzero(mixed.probabilities > 0)
        made = np.column_stack((self.model.choice_rows[choices], mixed.controls[owners, choices]))
        return Sample(states[owners], made, weights[owners] * mixed.probabilities[owners, choices], period), owners

    @cached_property
    def _undiscounted(self) -> Operator:
        """Of a finite model. Its matrices hold the chances of going on, and no discount."""
        model = self.model
        operator = self.solution.operator
        if not model.varying_discount.names and model.continuation.is_linear:
            return operator.plain
        goes_on = apply("lt", 0, model.varying_discount) if model.can_end else ONE
        recursion = Recursion(1.0, model.recursion.varying and model.recursion.varying._replace(high=1.0))
        plain = replace(model, varying_discount=goes_on, recursion=recursion, preferences=None, taste_scale=0.0)
        return build_operator(plain, self.solution.plan.with_settings(engine="array"))

    def _finite_moves(self, sample: Sample) -> Moves:
        assert sample.actions is not None
        operator = self._undiscounted.in_period(sample.period)
        chain = operator.chain_of_pairs(self.model.finite_index(sample.states), sample.actions)
        assert chain.rows is not None
        sparse = library("scipy.sparse")
        mixing = sparse.kron(chain.exogenous, sparse.identity(operator.size // len(chain.exogenous)))
        found = (chain.rows().to_scipy(operator.size) @ mixing).tocoo()
        weights = sample.weights[found.row] * found.data * ~self.model.is_final(self.states)[found.col]
        return Moves(found.row, self.states[found.col], weights)

    def moves(self, sample: Sample) -> Moves:
        """Of the paths that go on. The next states are exact, so that one on a limit is not spread over two nodes."""
        assert sample.actions is not None
        if self.model.is_finite:
            found = self._finite_moves(sample)
        else:
            model = self.model.in_period(sample.period)
            after = successors(model, self.solution.operator.rule, sample.states, sample.actions)
            weights = (
                sample.weights[:, None, None] * after.chances * (evaluate(model.varying_discount, after.values) != 0)
            )
            origins = np.repeat(np.arange(len(sample.states)), weights[0].size)
            found = Moves(origins, after.states.reshape(len(origins), -1), weights.ravel())
        is_made = (found.weights > 0) & ~np.isnan(found.states).any(axis=1)  # A dead node has no action.
        return Moves(*(each[is_made] for each in found))

    def lotteries(self, states: Array) -> tuple[Array, Array]:
        """The nodes that stand for each state, and their chances."""
        first = self.model.finite_index(states)[:, None] * self._lottery.nodes.count
        if not self.model.continuous:
            return first, np.ones(first.shape)
        nodes = self._lottery.nodes
        points = np.clip(self.model.coordinates(states), nodes.low, [axis[-1] for axis in nodes.axes])
        index, chances = self._lottery.stencil(list(points.T))
        return first + index, chances

    def histogram(self, states: Array, weights: Array) -> Array:
        index, chances = self.lotteries(states)
        return np.bincount(index.ravel(), (chances * weights[:, None]).ravel(), len(self.states))

    def matrix(self) -> Any:
        """From node to node, as a scipy matrix."""
        count = len(self.states)
        everywhere, owners = self.acting(self.states, np.ones(count), period=0)
        assert everywhere.actions is not None
        csr_array = library("scipy.sparse").csr_array
        parts = []
        for rows in blocks(len(owners), self.moves_of_a_state * self._lottery.width, _BLOCK_MOVES):
            moves = self.moves(Sample(everywhere.states[rows], everywhere.actions[rows], everywhere.weights[rows]))
            index, chances = self.lotteries(moves.states)
            sources = np.repeat(owners[rows][moves.origins], index.shape[1])
            parts.append(
                csr_array(((chances * moves.weights[:, None]).ravel(), (sources, index.ravel())), (count, count))
            )
        return sum(parts[1:], parts[0])
