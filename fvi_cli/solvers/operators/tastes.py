"""Taste shocks: each combination of the finite actions gets a Gumbel shock of mean 0, seen before choosing.

With q the value of each choice at its best continuous actions and s the scale, T v = s log sum exp(q / s). A policy is
a distribution p over the choices, whose reward includes -s sum p log p. Policy iteration is then Newton's method.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import Recursion
from fvi_cli.solvers import failures
from fvi_cli.solvers.chain import Chain, Rows
from fvi_cli.solvers.mixed_actions import MixedActions
from fvi_cli.solvers.operators.base import Operator, Step
from fvi_cli.solvers.policy_table import PolicyTable

_NEGLIGIBLE_SCALES = 40  # A choice that is this many scales below the best has a probability below one rounding.
_LARGEST_MATRIX = 25_000_000  # entries of a policy's matrix that may be stored


class Softened(NamedTuple):
    values: Array
    probabilities: Array


def soft_maximum(q: Array, scale: float) -> Softened:
    """Of each row. Subtracting its largest entry first keeps any scale from overflowing."""
    top = q.max(axis=1, keepdims=True)
    has_choice = top > -np.inf
    with np.errstate(all="ignore"):
        odds = np.exp((q - np.where(has_choice, top, 0.0)) / scale)
        total = odds.sum(axis=1, keepdims=True)
        return Softened((top + scale * np.log(total))[:, 0], np.where(has_choice, odds / total, 0.0))


def _mixture(chains: Sequence[Chain], probabilities: Array) -> Rows:
    """The matrix whose rows join those of the chains, each weighted by its probability."""
    parts = [chain.rows() for chain in chains if chain.rows]
    lengths = np.array([np.diff(part.indptr) for part in parts])
    indptr = np.append(0, np.cumsum(lengths.sum(axis=0)))
    indices = np.empty(indptr[-1], np.int32)
    data = np.empty(indptr[-1])
    starts = indptr[:-1].copy()
    for part, length, probability in zip(parts, lengths, probabilities.T):
        places = np.arange(len(part.data)) + np.repeat(starts - part.indptr[:-1], length)
        indices[places] = part.indices
        data[places] = part.data * np.repeat(probability, length)
        starts += length
    return Rows(indptr, indices, data)


def _mixed_mean(chains: Sequence[Chain], probabilities: Array, v: Array) -> Array:
    mean = np.zeros(len(probabilities))
    for chain, probability in zip(chains, probabilities.T):
        mean += probability * chain.mean(v)
    return mean


class TasteOperator(Operator):
    """The soft maximum over the choices of a `plain` operator. Its policy and its actions are `MixedActions`' rows."""

    def __init__(self, plain: Operator) -> None:
        self._plain = plain
        self.model = plain.model
        self.stated = plain.stated
        self.size = plain.size
        self.engine = plain.engine
        self.rule = plain.rule
        self.approximator = plain.approximator
        self.scan = plain.scan
        self.self_approximating = plain.self_approximating
        self.averages = plain.averages
        self.exact = plain.exact
        self.tabulates_means = plain.tabulates_means
        self.patience = plain.patience
        self.scale = plain.model.taste_scale

    @property
    def plain(self) -> Operator:
        return self._plain

    @property
    def nodes(self) -> Nodes:
        return self.plain.nodes

    @cached_property
    def states(self) -> Array:
        return self.plain.states

    @property
    def recursion(self) -> Recursion:
        return self.plain.recursion

    @property
    def modulus(self) -> float:
        return self.plain.modulus

    @property
    def terms(self) -> int:
        return self.plain.terms

    def in_period(self, period: int) -> Operator:
        plain = self.plain.in_period(period)
        if plain is self.plain:
            return self
        return TasteOperator(plain)

    # Maximising

    def _step(self, v: Array, states: Array, near: Array | None, slack: float, globally: bool) -> Step:
        model = self.model
        starts = MixedActions.unknown(model, len(states))
        if near is not None:
            starts = MixedActions.from_rows(model, near)
        q = np.empty((len(states), model.choice_count))
        controls = np.empty(starts.controls.shape)
        is_global = True
        for choice in range(model.choice_count):
            step = self.plain.within_choices(v, states, starts.actions_of(choice), slack, globally)
            q[:, choice] = step.values
            controls[:, choice] = step.policy[:, len(model.choices) :]
            is_global = is_global and step.globally
        values, probabilities = soft_maximum(q, self.scale)
        return Step(values, MixedActions(model, probabilities, controls).rows(), is_global)

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        step = self._step(v, self.states, policy, slack, globally or policy is None)
        if step.values.min() == -np.inf and v.min() > -np.inf:
            failures.refuse_unless_on_edge(self.model, self.states[step.values == -np.inf])
        return step

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        step = self._step(v, states, near, 0.0, globally=True)
        return step.values, step.policy

    def polish(
        self, v: Array, states: Array, near: Array, slack: float = 0.0, globally: bool = False
    ) -> tuple[Array, Array]:
        step = self._step(v, states, near, slack, globally)
        return step.values, step.policy

    # Given actions

    def actions(self, policy: Array) -> Array:
        return policy

    def choice_values(self, v: Array, states: Array, actions: Array) -> Array:
        """The value of each choice, before its taste shock, with its own continuous actions: [state, choice]."""
        mixed = MixedActions.from_rows(self.model, actions)
        q = np.empty(mixed.probabilities.shape)
        for choice in range(self.model.choice_count):
            own = mixed.actions_of(choice)
            q[:, choice] = np.where(np.isnan(own).any(axis=1), -np.inf, self.plain.follow(v, states, own))
        return q

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        mixed = MixedActions.from_rows(self.model, actions)
        probabilities = mixed.probabilities
        q = np.where(probabilities > 0, self.choice_values(v, states, actions), 0.0)
        values = (probabilities * q).sum(axis=1) + mixed.mean_tastes()
        return np.where(probabilities.any(axis=1), values, -np.inf)

    def chain(self, policy: Array) -> Chain:
        mixed = MixedActions.from_rows(self.model, policy)
        likeliest = policy[:, : len(self.model.actions)]
        used = np.flatnonzero(mixed.probabilities.any(axis=0))
        probabilities = mixed.probabilities[:, used]
        rewards = np.where(probabilities.any(axis=1), mixed.mean_tastes(), -np.inf)
        chains = []
        for choice, probability in zip(used, probabilities.T):
            # A choice that is never made may be infeasible. Any other can stand in for it.
            actions = np.where(probability[:, None] > 0, mixed.actions_of(int(choice)), likeliest)
            chain = self.plain.chain(self.plain.encode(actions))
            rewards += probability * np.where(probability > 0, chain.rewards, 0.0)
            chains.append(chain)
        has_rows = all(chain.rows for chain in chains) and len(chains) * self.size * self.terms <= _LARGEST_MATRIX
        first = chains[0]
        return Chain(
            rewards=rewards,
            discount=first.discount,
            mean=partial(_mixed_mean, chains, probabilities),
            exogenous=first.exogenous,
            seconds=sum(chain.seconds for chain in chains),
            rows=cache(partial(_mixture, chains, probabilities)) if has_rows else None,
            averages=first.averages,
            sums_to_one=first.sums_to_one,
        )

    def restore(self) -> None:
        self.plain.restore()

    def value_at(self, v: Array, states: Array) -> Array:
        if self.self_approximating:
            values, _ = self.greedy(v, states)
            return values
        return self.plain.value_at(v, states)

    def act(self, table: PolicyTable, later: Array | None, states: Array) -> Array:
        """The table's actions; where interpolation has made a choice infeasible, the greedy ones."""
        if later is None or not self.model.continuous:
            return table(states)
        if self.self_approximating:
            return self.greedy(later, states)[1]
        actions = table(states)
        with np.errstate(all="ignore"):
            infeasible = ~(self.follow(later, states, actions) > -np.inf)
        if infeasible.any():
            _, actions[infeasible] = self.greedy(later, states[infeasible])
        return actions

    def rounding(self, v: Array, step: Step) -> float:
        # Any choice that is not far below the best passes its own error on, and not only the best one.
        count = self.model.choice_count
        reach = self.scale * (_NEGLIGIBLE_SCALES + math.log(count))
        likeliest = self.plain.encode(step.policy[:, : len(self.model.actions)])
        in_choices = self.plain.rounding(v, Step(step.values - reach, likeliest))
        sizes = norm(step.values[np.isfinite(step.values)]) + norm(v[np.isfinite(v)])
        return in_choices + EPS * (4 * sizes + 4 * reach + 2 * count * self.scale)

    def seconds_per_state(self, scanning: float = 0.3, v: Array | None = None) -> float:
        return self.plain.seconds_per_state(scanning, v)

    def needs_scans(self, v: Array) -> bool:
        return self.plain.needs_scans(v)

    def diagnostics(self) -> dict[str, float]:
        return self.plain.diagnostics()

    def warnings(self) -> list[str]:
        return self.plain.warnings()


def with_tastes(plain: Operator) -> Operator:
    """The operator of the whole model, from one that knows nothing of taste shocks."""
    model: Model = plain.model
    if model.taste_scale:
        return TasteOperator(plain)
    return plain
