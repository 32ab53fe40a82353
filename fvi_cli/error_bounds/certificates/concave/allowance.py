"""Bounds on the rounding error in one value of the objective r + beta E w(x'), with a method for each source."""

from dataclasses import dataclass

import numpy as np

from fvi_cli.approximation.axis import LOCATING_ERROR
from fvi_cli.arrays import EPS, Array, blocks, norm, span, steepest
from fvi_cli.formulas.evaluate import column, evaluate
from fvi_cli.formulas.operations import TIE
from fvi_cli.formulas.tree import Node, apply, variable, walk
from fvi_cli.integration.brackets import cell_edges
from fvi_cli.integration.rule import Rule
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model
from fvi_cli.model.shape import overshoot
from fvi_cli.solvers.operators.rounding import exposure, extreme_draws, pair_errors

# A constraint is *near* where the action is within this many rounding errors of breaking it. Of one that is not near,
# rounding moves the boundary by at most 1 / FAR of the distance to it.
FAR = 1e6
# Trial moves of the action, in units of one rounding error. The last is as large as the action.
_LADDER = 4.0 ** np.arange(27)
_RETREAT = 4  # from a condition's boundary, in units of how far rounding can move that
_ROOM_TO_RETREAT = 16  # An action retreats so many times as far as the next, which needs the room.

# Between three even points, a concave or convex function is at most this many times its largest size at them.
_PEAK_FACTOR = 3


@dataclass(frozen=True, eq=False)
class Allowance:
    """The bounds at `states`, for a piecewise linear w with one row of values on `axis` for each exogenous state."""

    model: Model
    axis: Array
    states: Array

    @property
    def _move(self) -> Node:
        return self.model.transition[self.model.continuous[0].name]

    def for_objective(self, w: Array, rule: Rule, actions: Array) -> float:
        """The error from evaluating the formulas, interpolating w and summing over the rule's draws."""
        errors = pair_errors(self.model, rule, self.states, actions)
        in_formulas = float(errors.in_value(exposure(self.model.recursion, w)).max())  # the reward and the discount
        in_mean = self.for_sum(w, rule) + self.for_next_state(w, rule, actions)
        return in_formulas + self.model.recursion.modulus * in_mean

    def for_sum(self, w: Array, rule: Rule) -> float:
        """Each addition rounds by half an EPS, in whatever order the terms come."""
        operations = len(rule) / 2 + self.model.exogenous_count + 16
        return EPS * operations * norm(w)

    def for_next_state(self, w: Array, rule: Rule, actions: Array) -> float:
        """The error in w(x') from rounding x', from locating it in its cell, and from its being just out of range."""
        model = self.model
        state = model.continuous[0]
        distance = sum(beyond for beyond in overshoot(model, state) if beyond <= state.rounding)
        distance += (LOCATING_ERROR + 8 * EPS) * state.range.size
        draws = extreme_draws(model, rule, self._move.names)
        worst = 0.0
        for rows in blocks(len(actions), len(draws)):
            values = model.values(self.states[rows, None], actions[rows, None]) | dict(draws.points)
            worst = max(worst, float(np.nanmax(model.rounding(self._move, values))))
        return steepest(self.axis, w) * (distance + worst)

    def for_constraints(self, w: Array, rule: Rule, actions: Array) -> float:
        """The action's limits and `feasible` are rounded too, so the true boundary lies a little off the computed one.

        By concavity, moving the boundary changes the maximum by no more than moving the best action as far would.
        """
        model = self.model
        shifts = self._boundary_shifts(actions)
        total = sum(shifts.values())
        if not np.isfinite(total).all():
            return np.inf
        near = np.flatnonzero(total)
        draws = extreme_draws(model, rule, model.reward.names | self._move.names)
        worst = 0.0
        for part in blocks(len(near), len(draws)):
            rows = near[part]
            values = model.values(self.states[rows, None], actions[rows, None]) | dict(draws.points)
            errors = {name: shift[rows, None] for name, shift in shifts.items()}
            reward = model.rounding(model.reward, values, errors)
            later = model.recursion.modulus * steepest(self.axis, w) * model.rounding(self._move, values, errors)
            worst = max(worst, float(np.nanmax(reward + later)))
        return worst

    def _boundary_shifts(self, actions: Array) -> dict[str, Array]:
        """For each action and state, how far rounding can move a boundary that it is near; 0 if it is near none.

        An action's limits also move with the shifts of the actions before it.
        """
        model = self.model
        values = model.values(self.states, actions)
        shifts: dict[str, Array] = {}
        for j, control in enumerate(model.controls):
            own = np.zeros(len(actions))
            for limit in (control.low, control.high):
                error = model.rounding(limit, values, shifts)
                distance = np.abs(evaluate(limit - variable(control.name), values))
                own = np.maximum(own, np.where(distance <= FAR * error, error, 0.0))
            for comparison in self._comparisons_on(j):
                own = np.maximum(own, self._condition_shifts(comparison, j, actions, shifts))
            shifts[control.name] = own
        return shifts

    def _comparisons_on(self, j: int) -> list[Node]:
        """Those in `feasible` whose last action is this one."""
        name, *later = (control.name for control in self.model.controls[j:])
        comparisons = [node for node in walk([self.model.allowed]) if node.op in ("lt", "le", "eq")]
        return [node for node in comparisons if name in node.names and not node.uses(later)]

    def clear_of_conditions(self, actions: Array) -> Array:
        """The actions, moved a few rounding errors inside each condition that binds.

        Otherwise an action interpolated between two of them could break it by rounding, and the policy would then
        take another.
        """
        controls = self.model.controls
        for j, control in enumerate(controls):
            later = controls[j + 1 :]
            has_room = [apply("le", each.low, each.high) for each in later]
            comparisons = self._comparisons_on(j) + [each for each in has_room if control.name in each.names]
            for comparison in comparisons:
                actions = self._retreated(actions, comparison, j, _RETREAT * _ROOM_TO_RETREAT ** len(later))
        return actions

    def _retreated(self, actions: Array, comparison: Node, j: int, retreat: float) -> Array:
        """With action j moved whichever way leaves more room in the comparison, where that binds."""
        model = self.model
        shifts = np.nan_to_num(self._condition_shifts(comparison, j, actions, {}), posinf=0.0)
        move = retreat * shifts[:, None] * np.eye(actions.shape[1])[j]
        smaller, larger = comparison.args
        room = larger - smaller
        for way in (-1, 1):
            moved = model.confine(self.states, actions + way * move)
            gain = model.at(room, self.states, moved) - model.at(room, self.states, actions)
            is_allowed = model.at(model.allowed, self.states, moved) != 0
            actions = np.where(((gain > 0) & is_allowed)[:, None], moved, actions)
        return actions

    def _condition_shifts(self, comparison: Node, j: int, actions: Array, earlier: dict[str, Array]) -> Array:
        """How far rounding can move the boundary that one comparison in `feasible` sets on action j.

        Where its sides are nearly equal, this is the least trial move that changes their difference by more than its
        rounding error, or infinity if none does. Elsewhere it is 0.
        """
        model = self.model
        left, right = comparison.args
        difference = right - left
        values = model.values(self.states, actions)
        size = np.maximum(np.abs(evaluate(left, values)), np.abs(evaluate(right, values)))
        error = np.broadcast_to(model.rounding(difference, values, earlier) + TIE * size, len(actions))
        room = column(difference, values, len(actions))
        shifts = np.zeros(len(actions))
        rows = np.flatnonzero((error > 0) & np.isfinite(room) & (np.abs(room) <= FAR * error))
        shifts[rows] = np.inf
        direction = np.eye(actions.shape[1])[j]
        for step in EPS * model.region.box[model.controls[j].name].size * _LADDER:
            if not len(rows):
                break
            change = np.zeros(len(rows))
            for way in (-1, 1):
                moved = model.at(difference, self.states[rows], actions[rows] + way * step * direction)
                change = np.fmax(change, np.abs(moved - room[rows]))
            decided = change > 2 * error[rows]
            shifts[rows[decided]] = step
            rows = rows[~decided]
        return shifts

    def for_rules(self, w: Array, rule: Rule, cells: int, actions: Array) -> float:
        """The rounding in the rules' own masses and means, which a far tail multiplies by a large integrand."""
        allowance = 0.0
        for name, law in self.model.shocks.items():
            if isinstance(law, Law):
                edges = cell_edges(law, cells)
                size, slope = self._integrand_at_ends(w, rule, name, edges, actions)
                extent = span(w)
                if name in self.model.reward.names:
                    extent += 2 * size + slope * law.range.width
                per_span, per_slope = law.cell_errors(edges)
                allowance += per_span * extent + per_slope * slope
        return allowance * max(self.model.recursion.modulus, 1.0)

    def _integrand_at_ends(self, w: Array, rule: Rule, name: str, edges: Array, actions: Array) -> tuple[float, float]:
        """The reward's size and the integrand's slope at the ends of one shock's range, where it is steepest."""
        model = self.model
        others = (model.reward.names | self._move.names) - {name}
        draws = extreme_draws(model, rule, others, whole_range=True)
        steps = np.diff(edges)[[0, -1]] / 1e3  # nearer the ends than the cells' means are
        slope_of_w = steepest(self.axis, w)
        size = 0.0
        slope = 0.0
        for rows in blocks(len(actions), len(draws)):
            values = model.values(self.states[rows, None], actions[rows, None]) | dict(draws.points)
            for end, step in ((edges[0], steps[0]), (edges[-1], -steps[1])):
                at_end = values | {name: end}
                inside = values | {name: end + step}
                reward = evaluate(model.reward, at_end)
                rise = np.abs(evaluate(model.reward, inside) - reward)
                rise = rise + slope_of_w * np.abs(evaluate(self._move, inside) - evaluate(self._move, at_end))
                # np.maximum passes a NaN on, so an undefined end rules the proof out.
                size = np.maximum(size, np.max(np.abs(reward)))
                slope = np.maximum(slope, np.max(rise) / abs(step))
        factor = _PEAK_FACTOR ** sum(isinstance(model.shocks[other], Law) for other in draws.points)
        return factor * size, factor * slope
