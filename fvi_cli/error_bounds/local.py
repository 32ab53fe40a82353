"""Estimated errors at the report's states, for a value that is minus infinity at an edge and so has no sup-norm bound.

The model is solved twice more: on every other node, with the node beside the edge further from it; and on those with a
finer rule. Halving the nodes about quadruples the error, so the first difference is about three times the run's own.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.approximation import Nodes
from fvi_cli.approximation.poles import BesidePoles
from fvi_cli.arrays import Array, respaced
from fvi_cli.errors import InputError, SolveError
from fvi_cli.integration.rules import continuous_shocks
from fvi_cli.model.poles import poles
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

_SAFETY_OF_NODES = 2.0
_SAFETY_OF_RULE = 3.0
_SAFETY_OF_GAP = 50.0  # The gap supposes that errors shrink by the discount, but a stock that falls magnifies them.
_FINER_RULE = 1.6  # times the nodes
_FURTHER_FROM_EDGE = 4.0
_FEWEST_NODES = 5
# Of the value. Both solves use the same measured power, and the endogenous grid stops by the same rule in both.
_SHARED_ERROR = 1e-8


class LocalErrors(NamedTuple):
    """At each report state."""

    by_nodes: Array
    by_rule: Array

    @property
    def total(self) -> Array:
        return self.by_nodes + self.by_rule


def _coarser_nodes(solution: Solution) -> Nodes:
    own = solution.operator.nodes.axes
    axes = [respaced(axis, max(len(axis) // 2 + 1, min(len(axis) - 1, _FEWEST_NODES))) for axis in own]
    for pole in poles(solution.model):
        points = own[pole.axis][:: pole.inward]
        distances = np.abs(axes[pole.axis] - points[0])
        gap = min(_FURTHER_FROM_EDGE * abs(points[1] - points[0]), np.median(distances) / _FURTHER_FROM_EDGE)
        axes[pole.axis] = axes[pole.axis][(distances == 0) | (distances >= gap)]
    return Nodes(tuple(axes))


def local_errors(solution: Solution, states: Array, periods: Sequence[int | None]) -> LocalErrors | None:
    """None unless the model has a pole, its nodes are on a grid, and the further solves succeed."""
    model = solution.model
    plan = solution.plan
    if not (plan.approximation.poles or (plan.approximation.places_nodes and poles(model))):
        return None
    progress.report("estimating the errors")

    def at_points(solved: Solution) -> Array:
        return np.array([solved.value_at(x[None], solved.first - (t or 0))[0] for x, t in zip(states, periods)])

    # A run that an earlier version saved follows no pole, and its check must not share that error.
    approximation = replace(plan.approximation, poles=plan.approximation.poles or poles(model))
    coarser = replace(plan, approximation=approximation.on(_coarser_nodes(solution)))
    try:
        first = second = solve(model, coarser)
        if continuous_shocks(model):
            second = solve(model, coarser.with_draws(round(_FINER_RULE * plan.integration.nodes) + 1), first)
    except (InputError, SolveError):
        return None
    with np.errstate(invalid="ignore"):
        by_nodes = _SAFETY_OF_NODES * np.abs(at_points(solution) - at_points(first))
        by_rule = _SAFETY_OF_RULE * np.abs(at_points(first) - at_points(second))
    sizes = np.abs(at_points(solution))
    usual = BesidePoles(solution.operator.nodes, approximation.poles).usual_size(solution.values)
    unseen = _SAFETY_OF_GAP * solution.gap * np.maximum(sizes / usual, 1.0) + _SHARED_ERROR * (sizes + usual)
    return LocalErrors(by_nodes + unseen, by_rule)
