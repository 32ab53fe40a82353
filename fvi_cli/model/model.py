"""The problem to solve.

A model always maximises: for `objective: minimize` its reward, terminal and exact values are negated, and `sign`
turns results back. States travel as rows of a matrix with the columns `states`; actions likewise.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fvi_cli.arrays import Array, product
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.ranges import Interval, Region, inequalities
from fvi_cli.formulas.tree import INFINITY, ONE, ZERO, Node, apply, fold, variable
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.requirements import ProbabilitySum, Requirement
from fvi_cli.model.table import Table
from fvi_cli.model.variables import Continuous, Control, Finite, Variable, base_name


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    recursion: Recursion
    sign: int = 1
    parameters: Mapping[str, Any] = field(default_factory=dict)
    chains: tuple[Finite, ...] = ()
    finite: tuple[Finite, ...] = ()
    continuous: tuple[Continuous, ...] = ()
    choices: tuple[Finite, ...] = ()
    controls: tuple[Control, ...] = ()
    declared: tuple[str, ...] = ()  # states and actions in the order of the model's file
    shocks: Mapping[str, Law | Outcomes] = field(default_factory=dict)  # independent
    weight: Node = ONE  # tilts the shocks' law, up to a factor: probabilities that depend on state and action
    feasible: Node = ONE
    allowed: Node = ONE  # `feasible` as it is evaluated, with ties decided as exact arithmetic would
    reward: Node = ZERO
    transition: Mapping[str, Node] = field(default_factory=dict)
    densities: Mapping[str, Law] = field(default_factory=dict)  # the next states given as continuous distributions
    requirements: tuple[Requirement, ...] = ()  # those that were not derived to hold everywhere
    probability_sums: tuple[ProbabilitySum, ...] = ()
    misjudged_tie: str | None = None  # a place where rounding decides a condition wrongly, which rules out a proof
    terminal: Node | Array = ZERO
    definitions: Mapping[str, Node] = field(default_factory=dict)
    euler: Mapping[str, Node] = field(default_factory=dict)
    exact_value: Node | None = None
    exact_policy: Mapping[str, Node] = field(default_factory=dict)
    assume_concave: bool = False
    table: Table | None = None

    @property
    def states(self) -> tuple[Finite | Continuous, ...]:
        return self.chains + self.finite + self.continuous

    @property
    def actions(self) -> tuple[Finite | Control, ...]:
        return self.choices + self.controls

    @property
    def discrete(self) -> tuple[Finite, ...]:
        return self.chains + self.finite

    @property
    def is_finite(self) -> bool:
        return not self.continuous and not self.controls

    @property
    def exogenous_count(self) -> int:
        return math.prod(map(len, self.chains))

    @property
    def finite_state_count(self) -> int:
        """The combinations of the finite states and the chains. Each has its own copy of the continuous nodes."""
        return math.prod(map(len, self.discrete))

    @property
    def choice_count(self) -> int:
        return math.prod(map(len, self.choices))

    @cached_property
    def choice_rows(self) -> Array:
        """Every combination of the finite actions."""
        return product([choice.values for choice in self.choices])

    @cached_property
    def chain_matrix(self) -> Array:
        """The transition matrix of all exogenous chains together."""
        matrix: Array = np.ones((1, 1))
        for chain in self.chains:
            matrix = np.kron(matrix, np.asarray(chain.matrix))
        return matrix

    @cached_property
    def payoff(self) -> Node:
        """The reward; minus infinity where the action is not feasible; NaN where it is, but a requirement fails.

        Whatever uses a state and an action evaluates this first, so no invalid distribution is used unnoticed.
        """
        reward = self.reward
        if self.requirements:
            valid = fold("and", [requirement.condition for requirement in self.requirements])
            ruled_out = apply("le", reward, -INFINITY)
            reward = apply("where", apply("or", valid, ruled_out), reward, math.nan)
        return apply("where", self.allowed, reward, -INFINITY)

    @cached_property
    def region(self) -> Region:
        """The feasible states, actions and shocks."""
        box = {v.name: v.range for v in (*self.states, *self.choices)} | {n: s.range for n, s in self.shocks.items()}
        facts: list[Node] = []
        for control in self.controls:
            region, action = Region(box, facts), variable(control.name)
            box[control.name] = Interval(region.range(control.low).low, region.range(control.high).high)
            facts += inequalities(apply("le", control.low, action)) + inequalities(apply("le", action, control.high))
        return Region(box, facts + inequalities(self.feasible))

    def in_period(self, period: int) -> "Model":
        """The model as it is in one period of a horizon, counted from 0."""
        return self

    def values(self, states: Array, actions: Array | None = None) -> dict[str, Array]:
        """The columns by name, for formulas."""
        named = {v.name: states[..., j] for j, v in enumerate(self.states)}
        return named if actions is None else named | {v.name: actions[..., j] for j, v in enumerate(self.actions)}

    def at(self, formula: Node, states: Array, actions: Array | None = None) -> Array:
        return column(formula, self.values(states, actions), len(states))

    def terminal_at(self, states: Array) -> Array:
        if isinstance(self.terminal, Node):
            return np.array(self.at(self.terminal, states), float)
        return self.terminal[self.finite_index(states)]

    def grid(self, nodes: Array) -> Array:
        """Every finite state with every one of the continuous nodes, in the order of `finite_index`."""
        slabs = product([state.values for state in self.discrete])
        rows = np.empty((len(slabs), len(nodes), len(self.states)))
        rows[..., : slabs.shape[1]], rows[..., slabs.shape[1] :] = slabs[:, None], nodes
        return rows.reshape(-1, len(self.states))

    def finite_index(self, states: Array, among: Sequence[Finite] | None = None) -> Array:
        """Which combination of the finite states each row has; or of the variables `among`, in its first columns."""
        index = np.zeros(len(states), np.intp)
        for j, state in enumerate(self.discrete if among is None else among):
            index = index * len(state) + state.nearest(states[:, j])
        return index

    def coordinates(self, states: Array) -> Array:
        """The continuous columns."""
        return states[:, len(self.discrete) :]

    def confine(self, states: Array, actions: Array) -> Array:
        """The actions, with each continuous one moved inside its limits."""
        actions = actions.copy()
        for j, control in enumerate(self.controls, len(self.choices)):
            low, high = (self.at(limit, states, actions) for limit in (control.low, control.high))
            actions[:, j] = np.minimum(np.maximum(actions[:, j], low), high)
        return actions

    def sample_states(self, count: int, rng: np.random.Generator) -> Array:
        """Uniform states, with a quarter of them on faces and corners of the range."""
        u = rng.random((count, len(self.states)))
        u[: count // 8] = u[: count // 8].round()
        faces = np.arange(count // 8, count // 4)
        columns = rng.integers(len(self.states), size=len(faces))
        u[faces, columns] = u[faces, columns].round()
        return np.column_stack([_from_unit(state, u[:, j]) for j, state in enumerate(self.states)])

    def actions_at(self, states: Array, u: Array) -> Array:
        """The actions at the shares `u` of their ranges."""
        actions = np.zeros_like(u)
        for j, action in enumerate(self.actions):
            if isinstance(action, Finite):
                actions[:, j] = _from_unit(action, u[:, j])
            else:
                low, high = (self.at(limit, states, actions) for limit in (action.low, action.high))
                with np.errstate(invalid="ignore"):
                    actions[:, j] = np.minimum(low + u[:, j] * (high - low), high)
        return actions

    def named(self, variables: Iterable[Variable], row: Array) -> dict[str, Any]:
        """A row of states or actions as users write it: labels as labels, vectors as lists, in the file's order."""
        shown = {v.name: v.show(value) for v, value in zip(variables, row)}
        return regroup({name: shown[name] for name in self.declared if name in shown})

    def describe(self, state: Array, action: Array | None = None) -> str:
        named = self.named(self.states, state) | ({} if action is None else self.named(self.actions, action))
        return ", ".join(f"{name} = {_brief(value)}" for name, value in named.items())


def regroup(scalars: Mapping[str, Any]) -> dict[str, Any]:
    """The coordinates x[0], x[1], ... gathered into the list x."""
    grouped: dict[str, Any] = {}
    for name, value in scalars.items():
        if name.endswith("]"):
            grouped.setdefault(base_name(name), []).append(value)
        else:
            grouped[name] = value
    return grouped


def _brief(value: Any) -> str:
    if isinstance(value, list):
        return "[" + ", ".join(map(_brief, value[:4])) + (", ...]" if len(value) > 4 else "]")
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _from_unit(v: Finite | Continuous, u: Array) -> Array:
    if isinstance(v, Finite):
        return v.values[np.minimum((u * len(v)).astype(np.intp), len(v) - 1)]
    return np.minimum(v.low + u * (v.high - v.low), v.high)
