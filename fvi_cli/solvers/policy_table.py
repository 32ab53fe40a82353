"""The policy that exports, simulations and saved runs use: actions at nodes, and interpolated between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvi_cli.approximation import Approximator, Linear, Nearest, Nodes
from fvi_cli.arrays import Array, blocks
from fvi_cli.model.model import Model

# A continuous action jumps between two nodes if it moves this many times as far as before and after them,
_JUMP_RATIO = 5
_JUMP_SHARE = 0.02  # and by this share of its whole range.


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """Continuous actions are interpolated linearly on a grid. Finite ones, and all on scattered nodes, are the nearest
    node's. So are continuous ones in a cell where a finite action changes or, unless the policy is known to be
    `unbroken`, where they jump: half of an (s, S) order is worse than all or none. Under taste shocks a row is the
    nearest node's."""

    model: Model
    nodes: Nodes
    actions: Array
    unbroken: bool = False

    @cached_property
    def states(self) -> Array:
        return self.model.grid(self.nodes.points)

    @cached_property
    def _lookup(self) -> Approximator:
        if self.nodes.scattered is None:
            return Linear(self.nodes)
        return Nearest(self.nodes)

    @cached_property
    def _beside_jump(self) -> Array:
        """For each node, whether a continuous action jumps between it and a neighbour."""
        if self.unbroken:
            return np.zeros(len(self.actions), bool)
        controls = self.actions[:, len(self.model.choices) :]
        extent = np.ptp(np.nan_to_num(controls), axis=0)
        grid = controls.reshape(self.model.finite_state_count, *self.nodes.shape, -1)
        marked = np.zeros(grid.shape[:-1], bool)
        for axis in range(1, len(self.nodes.axes) + 1):
            moves = np.abs(np.diff(np.moveaxis(grid, axis, 0), axis=0))
            if len(moves) <= 2:
                continue
            # At each end of the axis, the one neighbouring move stands for both.
            before = np.concatenate((moves[1:2], moves[:-1]))
            after = np.concatenate((moves[1:], moves[-2:-1]))
            is_jump = (moves > _JUMP_RATIO * np.maximum(before, after)) & (moves > _JUMP_SHARE * extent)
            along_axis = np.moveaxis(marked, axis, 0)  # a view
            along_axis[:-1] |= is_jump.any(axis=-1)
            along_axis[1:] |= is_jump.any(axis=-1)
        return marked.ravel()

    def _between_nodes(self, states: Array) -> Array:
        finite = len(self.model.choices)
        index, weight = self._lookup.stencil(list(self.model.coordinates(states).T))
        index = index + self.model.finite_index(states)[:, None] * self.nodes.count
        around = self.actions[index]  # [state, node of its stencil, action]
        nearest = around[np.arange(len(index)), weight.argmax(axis=1)]
        if not self.model.controls or self.model.taste_scale:
            return nearest
        blended = np.einsum("ij,ijk->ik", weight, around)
        blended[:, :finite] = nearest[:, :finite]
        same_choices = (around[:, :, :finite] == nearest[:, None, :finite]).all(axis=(1, 2))
        spans_jump = self._beside_jump[index].sum(axis=1) >= 2
        may_blend = same_choices & ~spans_jump & ~np.isnan(blended).any(axis=1)
        return np.where(may_blend[:, None], blended, nearest)

    def __call__(self, states: Array) -> Array:
        """The actions, within their limits. They may still break `feasible`, which `Operator.act` mends."""
        if not self.model.continuous:
            return self.actions[self.model.finite_index(states)]
        found = np.empty((len(states), self.actions.shape[1]))
        for rows in blocks(len(states), self._lookup.width):
            found[rows] = self._between_nodes(states[rows])
        return self.model.confine(states, found)
