"""The policy that exports, simulations and saved runs use: actions at nodes, and interpolated between them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvi_cli.approximation import Approximator, Linear, Nearest, Nodes
from fvi_cli.approximation.axis import Axis
from fvi_cli.arrays import Array, blocks
from fvi_cli.model.model import Model
from fvi_cli.model.special_actions import conditions_on_controls
from fvi_cli.solvers.mixed_actions import MixedActions

# A continuous action jumps between two nodes if it moves this many times as far as before and after them,
_JUMP_RATIO = 5
_JUMP_SHARE = 0.02  # and by this share of its whole range, or of its own size there.
_NUDGE = 1e-9  # of an action's largest size


@dataclass(frozen=True, eq=False)
class PolicyTable:
    """Continuous actions are interpolated linearly on a grid. Finite ones, and all on scattered nodes, are the nearest
    node's. So are continuous ones in a cell where a finite action changes or, unless the policy is known to be
    `unbroken`, where they jump or a condition on them changes: half of an (s, S) order is worse than all or none.

    Under taste shocks the probabilities are interpolated too, in a cell where the same choices have any.

    With a `smooth` approximator, that interpolates the continuous actions, unless there is any such break.
    """

    model: Model
    nodes: Nodes
    actions: Array
    unbroken: bool = False
    smooth: Approximator | None = None

    @cached_property
    def states(self) -> Array:
        return self.model.grid(self.nodes.points)

    @cached_property
    def _lookup(self) -> Approximator:
        if self.nodes.scattered is not None:
            return Nearest(self.nodes)
        lookup = Linear(self.nodes)
        if self.unbroken:  # Its actions may be only a few rounding errors inside a condition.
            lookup.axes = [Axis(points, is_precise=True) for points in self.nodes.axes]
        return lookup

    @cached_property
    def _beside_jump(self) -> Array:
        """For each node, whether a continuous action jumps between it and a neighbour."""
        if self.unbroken:
            return np.zeros(len(self.actions), bool)
        controls = self.actions[:, len(self.model.choices) :]
        if self.model.taste_scale:
            controls = MixedActions.from_rows(self.model, self.actions).controls.reshape(len(self.actions), -1)
        if not controls.size:
            return np.zeros(len(self.actions), bool)
        extent = np.ptp(np.nan_to_num(controls), axis=0)
        if self.smooth is not None:  # An action that is all but constant has only noise to show.
            extent = np.maximum(extent, _JUMP_SHARE * np.abs(np.nan_to_num(controls)).max(axis=0))
        grid = controls.reshape(self.model.finite_state_count, *self.nodes.shape, -1)
        marked = np.zeros(grid.shape[:-1], bool)
        for axis in range(1, len(self.nodes.axes) + 1):
            moves = np.abs(np.diff(np.moveaxis(grid, axis, 0), axis=0))
            if len(moves) <= 2:
                continue
            # At each end of the axis, the one neighbouring move stands for both.
            before = np.concatenate((moves[1:2], moves[:-1]))
            after = np.concatenate((moves[1:], moves[-2:-1]))
            scale = extent
            if self.smooth is None:
                sizes = np.abs(np.moveaxis(grid, axis, 0))
                scale = np.minimum(extent, np.maximum(sizes[1:], sizes[:-1]))
            is_jump = (moves > _JUMP_RATIO * np.maximum(before, after)) & (moves > _JUMP_SHARE * scale)
            along_axis = np.moveaxis(marked, axis, 0)  # a view
            along_axis[:-1] |= is_jump.any(axis=-1)
            along_axis[1:] |= is_jump.any(axis=-1)
        return marked.ravel()

    @cached_property
    def _regimes(self) -> Array:
        """A row for each node. Actions are blended only between nodes whose rows are equal."""
        model = self.model
        if model.taste_scale:
            return MixedActions.from_rows(model, self.actions).probabilities > 0
        columns = [self.actions[:, : len(model.choices)]]
        if not self.unbroken:
            columns += [model.at(each, self.states, self.actions) for each in conditions_on_controls(model)]
        return np.column_stack(columns)

    def _stencil(self, states: Array) -> tuple[Array, Array]:
        if not self.model.continuous:
            return self.model.finite_index(states)[:, None], np.ones((len(states), 1))
        low, high = np.array([state.range for state in self.model.continuous]).T
        points = np.clip(self.model.coordinates(states), low, high)  # Paths may leave a range that extends.
        index, weight = self._lookup.stencil(list(points.T))
        return index + self.model.finite_index(states)[:, None] * self.nodes.count, weight

    def _may_blend(self, index: Array) -> Array:
        regimes = self._regimes[index]
        may_blend = (regimes == regimes[:, :1]).all(axis=(1, 2))
        if self.nodes.axes:
            may_blend &= self._beside_jump[index].sum(axis=1) < 2
        return may_blend & ~np.isnan(self.actions[index, : len(self.model.actions)]).any(axis=(1, 2))

    def blends(self, states: Array) -> Array:
        """Whether the actions in each state's cell are interpolated, and not the nearest node's."""
        index, _ = self._stencil(states)
        return self._may_blend(index)

    @property
    def attempts(self) -> int:
        """How many actions there are to try at a state, in turn, until one is feasible.

        After the table's own come the same with the continuous ones a little lower and a little higher, which frees
        them from a constraint that binds, and then those of each corner of the cell.
        """
        if self.model.taste_scale or not self.nodes.axes:
            return 1
        return 1 + len(self._nudges) + self._lookup.width

    @cached_property
    def _nudges(self) -> list[Array]:
        finite = len(self.model.choices)
        sizes = _NUDGE * np.nan_to_num(np.abs(self.actions)).max(axis=0)
        nudges = []
        for column in range(finite, len(self.model.actions)):
            own = np.where(np.arange(len(sizes)) == column, sizes, 0.0)
            nudges += [-own, own]
        return nudges

    def _corners(self, index: Array, weight: Array, attempt: int) -> Array:
        corner = attempt - 1 - len(self._nudges) if attempt else -1
        if corner >= 0:
            return self.actions[np.broadcast_to(index[:, corner, None], index.shape)]
        nearest = index[np.arange(len(index)), weight.argmax(axis=1)]
        corners = self.actions[np.where(self._may_blend(index)[:, None], index, nearest[:, None])]
        if attempt:
            return corners + self._nudges[attempt - 1]
        return corners

    def corners(self, states: Array, attempt: int = 0) -> Array:
        """[state, corner of its cell, row of actions]: what is interpolated there, and then moved within its limits."""
        return self._corners(*self._stencil(states), attempt)

    @cached_property
    def _is_smooth_throughout(self) -> bool:
        """Whether each finite state has one regime at all its nodes, and no action jumps."""
        model = self.model
        if model.taste_scale or np.isnan(self.actions).any():
            return False
        regimes = self._regimes.reshape(model.finite_state_count, self.nodes.count, -1)
        return bool((regimes == regimes[:, :1]).all()) and not (self.nodes.is_grid and self._beside_jump.any())

    @cached_property
    def _coefficients(self) -> list[Array]:
        assert self.smooth is not None
        return [self.smooth.coefficients(column) for column in self.actions.T[len(self.model.choices) :]]

    def _smoothly(self, states: Array) -> Array:
        assert self.smooth is not None
        offset = self.model.finite_index(states) * self.nodes.count
        found = self.actions[offset]
        columns = list(self.model.coordinates(states).T)
        for j, coefficients in enumerate(self._coefficients, len(self.model.choices)):
            found[:, j] = self.smooth.interpolate(coefficients, columns, offset)
        return found

    def __call__(self, states: Array, attempt: int = 0) -> Array:
        """The actions, within their limits. They may still break `feasible`, which `Operator.act` mends."""
        model = self.model
        if not model.continuous:
            return self.actions[model.finite_index(states)]
        if self.smooth is not None and not attempt and self._is_smooth_throughout:
            return model.confine(states, self._smoothly(states))
        found = np.empty((len(states), self.actions.shape[1]))
        for rows in blocks(len(states), self._lookup.width):
            index, weight = self._stencil(states[rows])
            corners = self._corners(index, weight, attempt)
            # Written so, an action that is the same at all corners stays exactly that.
            found[rows] = corners[:, 0] + np.einsum("ij,ijk->ik", weight, corners - corners[:, :1])
        if model.taste_scale:
            return MixedActions.from_rows(model, found).confined(states).rows()
        return model.confine(states, found)
