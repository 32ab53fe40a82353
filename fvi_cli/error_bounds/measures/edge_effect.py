"""How much it matters, seen from the report's states, that next states outside the range are moved to its edge.

Each such move gives or takes about the value's slope at the edge times the distance moved. Their discounted sum along
the policy's paths is the effect.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import Array, blocks, respaced
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.integration.successors import draw_chances
from fvi_cli.model.model import Model
from fvi_cli.model.shape import leaving_states
from fvi_cli.model.variables import Continuous
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.solution import Solution

_LONGEST_HORIZON = 20_000
_MUCH_WORK = 1e6  # nodes times draws times periods
_FEW_NODES = 250
_PRECISION = 1e-12  # relative to the largest single move's
_SLOPE_SHARE = 0.02  # of the range, over which the slope at an edge is taken


class End(NamedTuple):
    state: Continuous
    side: int  # its index in the range: 0 for the lower, and -1 for the upper


class EdgeEffect(NamedTuple):
    """The largest over the report's states: the discounted number of moves, and the worth of those to each end."""

    moves: float
    worths: dict[End, float]


def _edge_slopes(operator: Operator, later: Array, states: Array, axis: int, end: int) -> Array:
    """At each state, the size of next period's slope where the line through it meets this edge."""
    column = len(operator.model.discrete) + axis
    state = operator.model.continuous[axis]
    step = _SLOPE_SHARE * state.range.width
    on_edge = states.copy()
    on_edge[:, column] = state.range[end]
    inside = on_edge.copy()
    inside[:, column] += step if end == 0 else -step
    return np.nan_to_num(
        np.abs(operator.value_at(later, on_edge) - operator.value_at(later, inside)) / step, posinf=0.0
    )


def ends_of(model: Model) -> list[End]:
    return [End(state, side) for state in leaving_states(model) for side in (0, -1)]


def one_step(operator: Operator, later: Array, states: Array, actions: Array, ends: list[End]) -> Array:
    """A column for each state, and rows for the discounted chance of a move in this step and its worth at each end."""
    model = operator.model
    rule = operator.rule
    found = np.zeros((1 + len(ends), len(states)))
    for rows in blocks(len(states), len(rule)):
        values = model.values(states[rows, None], actions[rows, None]) | dict(rule.points)
        weights = draw_chances(model, rule, values) * evaluate(model.varying_discount, values)
        for number, (state, side) in enumerate(ends, 1):
            beyond = evaluate(model.transition[state.name], values) - state.range[side]
            distance = np.atleast_2d(-beyond if side == 0 else beyond)
            distance = np.where(distance > state.rounding, distance, 0.0)
            found[0, rows] += np.nansum(weights * (distance > 0), axis=-1)
            found[number, rows] = np.nansum(weights * distance, axis=-1)
    names = [state.name for state in model.continuous]
    for distances, (state, side) in zip(found[1:], ends):
        moved = np.flatnonzero(distances)
        if len(moved):
            distances[moved] *= _edge_slopes(operator, later, states[moved], names.index(state.name), side)
    return model.recursion.discount * np.nan_to_num(found, posinf=0.0)


def _thinned(solution: Solution) -> Operator | None:
    """The operator on fewer nodes, where a long horizon would make this estimate as dear as the solve."""
    operator = solution.operator
    axes = operator.nodes.axes
    work = operator.size * len(operator.rule) * solution.first
    if work < _MUCH_WORK or len(axes) != 1 or len(axes[0]) < 2 * _FEW_NODES or solution.model.taste_scale:
        return None
    if not solution.plan.horizon or not np.isfinite(solution.values).all():
        return None
    return FittedOperator(operator.model, Linear(Nodes((respaced(axes[0], _FEW_NODES),))), operator.rule)


def edge_effect(solution: Solution, states: Array, periods: Sequence[int | None]) -> EdgeEffect | None:
    """None where it is not measured."""
    is_restated = solution.plan.integration.method == "cells"
    if solution.operator.self_approximating or not solution.operator.averages or is_restated:
        return None
    if solution.first > _LONGEST_HORIZON:
        return None
    thinned = _thinned(solution)
    ends = ends_of(solution.model)
    totals = np.zeros((1 + len(ends), (thinned or solution.operator).size))
    found = np.zeros(len(totals))
    for remaining in range(1, solution.first + 1):
        operator = solution.operator_with(remaining)
        actions = solution.actions_with(remaining)
        later = solution.values_with(remaining - 1)
        if thinned:
            operator = thinned.in_period(solution.period_with(remaining))
            actions = solution.table_with(remaining)(operator.states)
            later = solution.value_at(operator.states, remaining - 1)
        chain = operator.linearised(operator.encode(actions), later)
        for j, each_step in enumerate(one_step(operator, later, operator.states, actions, ends)):
            own = replace(chain, rewards=each_step)
            if solution.plan.horizon and (each_step.any() or totals[j].any()):
                totals[j] = own.step(totals[j])
            elif each_step.any():
                target = _PRECISION * float(each_step.max())
                totals[j] = Evaluator("auto").evaluate(own, each_step, target, target)
        here = states[[(period or 0) == solution.period_with(remaining) for period in periods]]
        if len(here):
            found = np.maximum(found, [operator.value_at(total, here).max() for total in totals])
    return EdgeEffect(float(found[0]), dict(zip(ends, found[1:].tolist())))
