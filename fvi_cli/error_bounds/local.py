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
from fvi_cli.arrays import Array, respaced
from fvi_cli.errors import InputError, SolveError
from fvi_cli.integration.rules import continuous_shocks
from fvi_cli.model.dead_edges import dead_edges
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

_SAFETY_OF_NODES = 2.0
_SAFETY_OF_RULE = 3.0
_FINER_RULE = 1.6  # times the nodes
_FURTHER_FROM_EDGE = 4.0


class LocalErrors(NamedTuple):
    """At each report state."""

    by_nodes: Array
    by_rule: Array

    @property
    def total(self) -> Array:
        return self.by_nodes + self.by_rule


def _coarser_nodes(solution: Solution) -> Nodes:
    own = solution.operator.nodes.axes
    axes = [respaced(axis, len(axis) // 2 + 1) for axis in own]
    for edge in dead_edges(solution.model):
        points = own[edge.axis]
        gap = _FURTHER_FROM_EDGE * abs(points[edge.inner] - points[edge.end])
        distances = np.abs(axes[edge.axis] - points[edge.end])
        axes[edge.axis] = axes[edge.axis][(distances == 0) | (distances >= min(gap, distances.max() / 2))]
    return Nodes(tuple(axes))


def local_errors(solution: Solution, states: Array, periods: Sequence[int | None]) -> LocalErrors | None:
    """None unless the nodes were placed beside a dead edge, and the further solves succeed."""
    model = solution.model
    plan = solution.plan
    if not solution.is_bridged:
        return None
    progress.report("estimating the errors")

    def at_points(solved: Solution) -> Array:
        return np.array([solved.value_at(x[None], solved.first - (t or 0))[0] for x, t in zip(states, periods)])

    coarser = replace(plan, approximation=plan.approximation.on(_coarser_nodes(solution)))
    try:
        first = second = solve(model, coarser)
        if continuous_shocks(model):
            second = solve(model, coarser.with_draws(round(_FINER_RULE * plan.integration.nodes) + 1), first)
    except (InputError, SolveError):
        return None
    with np.errstate(invalid="ignore"):
        by_nodes = _SAFETY_OF_NODES * np.abs(at_points(solution) - at_points(first))
        by_rule = _SAFETY_OF_RULE * np.abs(at_points(first) - at_points(second))
    return LocalErrors(by_nodes + plan.settings.tolerance_or_default, by_rule)
