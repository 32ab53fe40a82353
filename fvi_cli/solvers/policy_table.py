"""The policy that exports, simulations and saved runs use: actions at nodes, interpolated and kept feasible."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvi_cli.approximation import Approximator, Linear, Nearest, Nodes
from fvi_cli.arrays import Array, blocks
from fvi_cli.formulas.tree import ONE
from fvi_cli.model.model import Model
from fvi_cli.solvers.fitted import FittedOperator
from fvi_cli.solvers.operator import Operator
from fvi_cli.solvers.random_operator import RandomOperator


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """Continuous actions are interpolated linearly on a grid. Finite ones, and all on scattered nodes, are the nearest
    node's; so are continuous ones where the surrounding nodes differ in a finite action."""

    model: Model
    nodes: Nodes
    actions: Array

    @cached_property
    def states(self) -> Array:
        return self.model.grid(self.nodes.points)

    @cached_property
    def _lookup(self) -> Approximator:
        return Linear(self.nodes) if self.nodes.scattered is None else Nearest(self.nodes)

    def __call__(self, states: Array) -> Array:
        """The actions within their limits. They may still break `feasible`: see `feasible_actions`."""
        offset, first = self.model.slab(states) * self.nodes.count, len(self.model.choices)
        if not self.model.continuous:
            return self.actions[offset]
        found = np.empty((len(states), self.actions.shape[1]))
        for rows in blocks(len(states), self._lookup.width):
            index, weight = self._lookup.stencil(list(self.model.coordinates(states[rows]).T))
            around = self.actions[index + offset[rows, None]]
            nearest = around[np.arange(len(index)), weight.argmax(axis=1)]
            blended = np.einsum("ij,ijk->ik", weight, around)
            blended[:, :first] = nearest[:, :first]
            alike = (around[:, :, :first] == nearest[:, None, :first]).all(axis=(1, 2)) & ~np.isnan(blended).any(axis=1)
            found[rows] = np.where(alike[:, None], blended, nearest)
        return self.model.confine(states, found)


def nodes_of(operator: Operator) -> Nodes:
    if isinstance(operator, RandomOperator):
        return Nodes(scattered=operator.points)
    return operator.approximator.nodes if isinstance(operator, FittedOperator) else Nodes()


def feasible_actions(table: PolicyTable, operator: Operator, later: Array | None, states: Array) -> Array:
    """The table's actions, or those greedy for the next period's values `later` where the table's are infeasible.

    Rust's operator needs no table: its actions are always the greedy ones.
    """
    if isinstance(operator, RandomOperator) and later is not None:
        return operator.greedy(later, states)[1]
    actions, model = table(states), table.model
    if isinstance(operator, FittedOperator) and model.continuous and later is not None:
        cheap = model.feasible is ONE and not model.reward.uses(model.shocks)
        with np.errstate(all="ignore"):
            reward = model.at(model.reward, states, actions) if cheap else None
            reward = operator.array.reward(operator.staged.sites(states), actions) if reward is None else reward
        if (stuck := ~(reward > -np.inf)).any():
            actions[stuck] = operator.greedy(later, states[stuck])[1]
    return actions
