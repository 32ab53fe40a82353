"""The policy that exports, simulations and saved runs use: actions at nodes, interpolated and kept feasible."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvi_cli.approximation import Approximator, Linear, Nearest, Nodes
from fvi_cli.arrays import Array, blocks
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.random_points import RandomOperator


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """Continuous actions are interpolated linearly on a grid. Finite ones, and all on scattered nodes, are the nearest
    node's. So are continuous ones in a cell where a finite action changes or, unless the policy is known to be
    `unbroken`, where they jump: half of an (s, S) order is worse than all or none."""

    model: Model
    nodes: Nodes
    actions: Array
    unbroken: bool = False

    @cached_property
    def states(self) -> Array:
        return self.model.grid(self.nodes.points)

    @cached_property
    def _lookup(self) -> Approximator:
        return Linear(self.nodes) if self.nodes.scattered is None else Nearest(self.nodes)

    @cached_property
    def _beside_jump(self) -> Array:
        """The nodes at either end of a move that is large, and much larger than the moves before and after it."""
        grid = self.actions[:, len(self.model.choices) :].reshape(self.model.finite_state_count, *self.nodes.shape, -1)
        marked = np.zeros(grid.shape[:-1], bool)
        for axis in range(1, len(self.nodes.axes) + 1) if self.model.controls and not self.unbroken else ():
            moves = np.abs(np.diff(np.moveaxis(grid, axis, 0), axis=0))
            if len(moves) > 2:
                around = np.maximum(np.concatenate((moves[1:2], moves[:-1])), np.concatenate((moves[1:], moves[-2:-1])))
                extent = np.ptp(np.nan_to_num(grid).reshape(-1, grid.shape[-1]), axis=0)
                jumps, ends = (
                    ((moves > 5 * around) & (moves > 0.02 * extent)).any(axis=-1),
                    np.moveaxis(marked, axis, 0),
                )
                ends[:-1] |= jumps
                ends[1:] |= jumps
        return marked.ravel()

    def __call__(self, states: Array) -> Array:
        """The actions within their limits. They may still break `feasible`: see `feasible_actions`."""
        offset, first = self.model.finite_index(states) * self.nodes.count, len(self.model.choices)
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
            if self.model.controls:
                alike &= self._beside_jump[index + offset[rows, None]].sum(axis=1) < 2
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
        cheap = model.payoff is model.reward and not model.reward.uses(model.shocks)
        with np.errstate(all="ignore"):
            reward = model.at(model.reward, states, actions) if cheap else None
            reward = operator.array.reward(operator.staged.sites(states), actions) if reward is None else reward
        if (stuck := ~(reward > -np.inf)).any():
            actions[stuck] = operator.greedy(later, states[stuck])[1]
    return actions
