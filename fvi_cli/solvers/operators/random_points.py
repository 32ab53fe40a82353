"""Rust's (1997) random Bellman operator: the sample points are the states, weighted by the transition density.

The normalised operator (3.4) rescales each row of weights to 1 and is a contraction for any sample. The plain one
(3.1) divides by the number of points. Either gives a value and an action at any state, with no interpolation.
"""

import math
from functools import cached_property

import numpy as np

from fvi_cli import limits, machine
from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import Array
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.solvers import failures
from fvi_cli.solvers.chain import Chain
from fvi_cli.solvers.engines import costs
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.choice import like, weight_engine
from fvi_cli.solvers.engines.staging import Staged
from fvi_cli.solvers.operators.base import Operator, Step
from fvi_cli.solvers.operators.densities import EdgeShares, LogDensities
from fvi_cli.solvers.operators.point_weights import Sample, Weights
from fvi_cli.solvers.policy_table import PolicyTable

_SHOCK_NODES = 16  # for each shock that the reward or a finite state uses,
_MOST_DRAWS = 4096  # or fewer, to stay within this many in all
_LARGEST_MATRIX = 1024  # points, for a direct policy evaluation
_FEW_POINTS = 10  # A smaller effective sample draws a warning.


def _storable_bytes() -> int:
    """How much memory the weights may keep. A policy's are used most often, and get three quarters of it."""
    return min(limits.STORED_WEIGHT_BYTES, machine.memory() // 4)


def _rule_for_the_rest(model: Model) -> Rule:
    """For the shocks that the points do not cover: those in the reward, the discount and the finite states."""
    formulas = [model.payoff, model.weight, model.varying_discount]
    formulas += [model.transition[state.name] for state in model.finite]
    used = {name: law for name, law in model.shocks.items() if any(formula.uses([name]) for formula in formulas)}
    affordable = int(_MOST_DRAWS ** (1 / max(len(used), 1)))
    return quadrature(used, max(2, min(_SHOCK_NODES, affordable)))


def finite_part(model: Model, rule: Rule) -> ArrayEngine:
    """An engine for the rewards and the finite next states alone."""
    return ArrayEngine(Staged(model, rule, finite_only=True), Linear(Nodes()))


class RandomOperator(Operator):
    """A policy is each node's row of actions. `engine` is a request, and `steps` is about how many lie ahead."""

    self_approximating = True
    evaluation_share = 0.01

    def __init__(
        self, model: Model, points: Array, shares: EdgeShares, normalize: bool, engine: str, steps: float
    ) -> None:
        self.model = model
        self.points = points
        self.shares = shares
        self.averages = normalize
        self.size = model.finite_state_count * len(points)
        self.rule = _rule_for_the_rest(model)
        kernels = weight_engine(engine, weight_count=steps * self.size * len(points) * model.choice_count)
        self.engine = kernels.name
        densities = LogDensities(model, points, shares)
        self.sample = Sample(
            model, len(points), densities, finite_part(model, self.rule), self.rule, normalize, kernels
        )
        self._last_policy: Weights | None = None

    def _moved_to(self, period: int) -> "RandomOperator":
        model = self.model.in_period(period)
        return RandomOperator(model, self.points, self.shares, self.averages, like(self.engine), steps=1)

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes(scattered=self.points)

    @property
    def terms(self) -> int:
        return len(self.points)

    def _with_every_action(self, states: Array, budget: int = 0) -> Weights:
        choices = self.model.choice_rows
        return Weights(self.sample, np.repeat(states, len(choices), axis=0), np.tile(choices, (len(states), 1)), budget)

    @cached_property
    def _pairs(self) -> Weights:
        return self._with_every_action(self.states, _storable_bytes() // 4)

    def _measured_pairs(self) -> Weights:
        if math.isinf(self._pairs.effective_size):
            self._pairs.mean(np.zeros(self.size))
        return self._pairs

    @property
    def modulus(self) -> float:
        if self.averages:
            return self.recursion.modulus
        return self.recursion.modulus * self._measured_pairs().largest_sum

    @property
    def rewards(self) -> Array:
        """Of every action at every node."""
        return self._pairs.rewards

    @property
    def effective_size(self) -> float:
        """The least 1 / sum(w^2) over the nodes and actions."""
        return self._measured_pairs().effective_size

    def _best(self, v: Array, pairs: Weights, current: Array | None) -> tuple[Array, Array]:
        count = self.model.choice_count
        values = pairs.pair_values(v).reshape(-1, count)
        has_no_action = ~pairs.allowed.reshape(-1, count).any(axis=1)
        if has_no_action.any():
            raise failures.stuck(self.model, pairs.states[has_no_action.argmax() * count])
        rows = np.arange(len(values))
        best = values.argmax(axis=1)
        if current is not None:
            kept = self.model.finite_index(current, self.model.choices)
            best = np.where(values[rows, kept] >= values[rows, best], kept, best)
        return values[rows, best], self.model.choice_rows[best]

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        return Step(*self._best(v, self._pairs, policy))

    def chain(self, policy: Array) -> Chain:
        weights = Weights(self.sample, self.states, policy, _storable_bytes() * 3 // 4)
        if self._last_policy:
            weights.inherit(self._last_policy)
        self._last_policy = weights
        return self._chain(weights)

    def chain_of_pairs(self, owners: Array, actions: Array) -> Chain:
        return self._chain(Weights(self.sample, self.states[owners], actions, _storable_bytes() * 3 // 4))

    def _chain(self, weights: Weights) -> Chain:
        is_small = self.size <= _LARGEST_MATRIX and self.model.finite_state_count == 1
        return Chain(
            rewards=weights.rewards,
            discount=self.recursion.discount,
            mean=weights.mean,
            exogenous=self.model.chain_matrix,
            seconds=costs.dense_mean(len(weights.rewards) * len(self.points)),
            rows=weights.rows if is_small else None,
            averages=self.averages,
            sums_to_one=self.model.continuation.weights_sum_to_one,
        )

    def restore(self) -> None:
        self._last_policy = None

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        return self._best(v, self._with_every_action(states), None)

    def value_at(self, v: Array, states: Array) -> Array:
        values, _ = self.greedy(v, states)
        return values

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        return Weights(self.sample, states, actions).pair_values(v)

    def act(self, table: PolicyTable, later: Array | None, states: Array) -> Array:
        """It needs no table: its actions are always the greedy ones."""
        assert later is not None
        _, actions = self.greedy(later, states)
        return actions

    def diagnostics(self) -> dict[str, float]:
        return {"effective_sample_size": self.effective_size}

    def warnings(self) -> list[str]:
        if self.effective_size >= min(_FEW_POINTS, len(self.points) / 2):
            return []
        return [
            f"the effective sample size has collapsed to {self.effective_size:.2g} of {len(self.points):,} points: the "
            "densities are too peaked for so few. Do not trust the values or their estimated bounds"
        ]
