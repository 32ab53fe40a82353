"""How fine an axis the proof takes where the computed value is smooth.

A spline is far nearer the truth than the chords between its nodes. The proof needs a piecewise linear w, so it cuts the
spline's cells until their chords add little to the spline's own error, or until its budget is spent.
"""

from typing import NamedTuple

import numpy as np

from fvi_cli import timings
from fvi_cli.arrays import Array, cut_cells, finite_norm, largest_nearby, spread
from fvi_cli.error_bounds.checking import finer_operator
from fvi_cli.integration.rules import Integration, continuous_shocks
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.solution import Solution

_MOST_DISTINCT_PERIODS = 60  # The budget expects this many proofs at most, since a long horizon reuses them.

_SECONDS = 1.2  # at an effort of 1
_MOST_NODES = 1_000_000  # over all exogenous states and periods
_MOST_WORK = 1_500_000_000  # with one action, where the compiled engine can take it on
_SAMPLED_PERIODS = 8
_RESIDUAL_PER_CHORD = 2.5  # The residual's span is about so many times the largest distance from w's chords.
_SHARE_OF_ERROR = 0.3  # of the run's likely error, for what the chords add over all periods
_SHARE_OF_ACCURACY = 0.3
_DRAWS_PER_NODE = 0.15  # The cells of a continuous shock must be about as fine as those of the state.
_SHARE_WORTH_A_PROOF = 0.5  # of the error. A slack above this earns another proof,
_LEAST_GAIN = 3  # if that would divide it by so much.
_COARSENING = 1.15  # of the slack wanted, in each try to meet the budget


class Resolution(NamedTuple):
    """The `axis`, which includes the solver's, and the estimates that went into it."""

    axis: Array
    slack: float  # what its chords add to the bound
    error: float  # what the spline and the rule would add to a bound that had no such slack
    residual: float  # the spline's own in one period, under the solver's rule
    by_rule: float  # what that rule's errors may add up to
    seconds_left: float  # of the budget, after a proof on this axis


class _Errors(NamedTuple):
    """One period's, in the middle of the cells."""

    from_chords: Array  # for each cell
    residual: float = 0.0
    by_rule: float = 0.0


def distinct_periods(solution: Solution) -> int:
    if solution.model.uses_period:
        return solution.first
    return min(solution.first, _MOST_DISTINCT_PERIODS)


def _for_actions(solution: Solution) -> float:
    return timings.CHORDS_PER_ACTION ** (len(solution.model.controls) - 1)


def most_work(solution: Solution, is_finer: bool) -> float:
    """Check points times draws, over all periods. `is_finer` says that the proof has more nodes than the solver."""
    if len(solution.model.controls) == 1 and (solution.plan.accuracy or not is_finer):
        return _MOST_WORK
    return solution.plan.effort * _SECONDS / timings.CHORDS_DRAW / _for_actions(solution)


def _seconds(solution: Solution, nodes: float) -> float:
    """About how long the proof takes on so many nodes."""
    model = solution.model
    draws = Integration(nodes=1).size(model) * max(_DRAWS_PER_NODE * nodes, 1.0) ** len(continuous_shocks(model))
    per_node = (timings.CHORDS_NODE + timings.CHORDS_DRAW * draws) * _for_actions(solution)
    return distinct_periods(solution) * model.finite_state_count * nodes * per_node


def _errors(solution: Solution, remaining: int, finer: Operator | None) -> _Errors:
    """`finer` is the solver's operator with a finer rule."""
    model = solution.model
    (axis,) = solution.operator.nodes.axes
    middles = model.grid((axis[:-1, None] + axis[1:, None]) / 2)
    v = solution.value_at(middles, remaining)
    at_nodes = solution.values_with(remaining).reshape(model.finite_state_count, -1)
    chords = (at_nodes[:, :-1] + at_nodes[:, 1:]) / 2
    distances = np.abs(v.reshape(chords.shape) - chords).max(axis=0)
    if not remaining:
        return _Errors(distances)
    later = solution.values_with(remaining - 1)
    actions = solution.table_with(remaining)(middles)
    stepped = solution.operator_with(remaining).follow(later, middles, actions)
    by_rule = 0.0
    if finer:
        by_finer_rule = finer.in_period(solution.period_with(remaining)).follow(later, middles, actions)
        by_rule = finite_norm(by_finer_rule - stepped)
    return _Errors(distances, finite_norm(stepped - v), by_rule)


def _cut(solution: Solution, axis: Array, slacks: Array, error: float, seconds: float) -> tuple[Array, float]:
    """The axis with its cells cut, and the largest slack that is left. `error` is the run's likely one."""
    plan = solution.plan
    most_nodes = _MOST_NODES / solution.model.finite_state_count / distinct_periods(solution)
    wanted = max(_SHARE_OF_ERROR * error, _SHARE_OF_ACCURACY * (plan.accuracy or 0.0), solution.used_tolerance)
    wanted = max(wanted, slacks.max() / _MOST_NODES**2)
    while True:
        parts = np.maximum(np.ceil(np.sqrt(slacks / wanted)), 1)  # Slack falls like the square of the width.
        if parts.max() == 1 or (parts.sum() <= most_nodes and _seconds(solution, parts.sum()) <= seconds):
            return cut_cells(axis, parts.astype(np.intp)), float((slacks / parts**2).max())
        wanted *= _COARSENING


def _with_neighbours(axis: Array, slacks: Array) -> Array:
    """Each cell's slack at the greatest curvature nearby, since coarse nodes blur where the value bends."""
    squares = np.diff(axis) ** 2
    curvatures = np.nan_to_num(slacks, posinf=0.0) / squares
    return largest_nearby(curvatures, 1) * squares


def first_resolution(solution: Solution) -> Resolution:
    """From the spline's own curvature."""
    plan = solution.plan
    model = solution.model
    (axis,) = solution.operator.nodes.axes
    sampled = spread(solution.first + 1, _SAMPLED_PERIODS).tolist() if plan.horizon else [1]
    finer = finer_operator(solution, work=solution.operator.size) if model.shocks else None
    errors = [_errors(solution, remaining, finer) for remaining in sampled]
    periods = model.recursion.effective_periods(plan.horizon)
    residual = max(each.residual for each in errors)
    by_rule = max(each.by_rule for each in errors)
    slacks = _RESIDUAL_PER_CHORD * periods * np.max([each.from_chords for each in errors], axis=0)

    seconds = plan.effort * _SECONDS
    axis, slack = _cut(solution, axis, _with_neighbours(axis, slacks), max(residual, by_rule), seconds)
    return Resolution(
        axis=axis,
        slack=slack,
        error=periods * (residual + by_rule),
        residual=residual,
        by_rule=periods * by_rule,
        seconds_left=seconds - _seconds(solution, len(axis)),
    )


def next_resolution(solution: Solution, last: Resolution, slacks: Array, distance: float) -> Resolution | None:
    """From the `slacks` that a proof found in the cells, and the run's `distance` from its w. None if it would not pay.

    The true value may bend far more sharply than the spline, as it does beside a borrowing limit.
    """
    slack = float(slacks.max())
    if slack < _SHARE_WORTH_A_PROOF * max(distance, solution.plan.accuracy or 0.0):
        return None
    axis, left = _cut(solution, last.axis, _with_neighbours(last.axis, slacks), distance, last.seconds_left)
    if _LEAST_GAIN * left > slack:
        return None
    return last._replace(axis=axis, slack=left, seconds_left=last.seconds_left - _seconds(solution, len(axis)))
