"""When a model with several actions and a smooth value is better left to the proof by boxes.

Boxes follow the spline itself, where this proof needs many chords. But their work goes fast wherever a constraint
binds, above all one under `feasible`.
"""

import numpy as np

from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.resolution import Resolution
from fvi_cli.formulas.ranges import inequalities
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.rules import continuous_shocks
from fvi_cli.model.shape import box_of
from fvi_cli.solvers.solution import Solution

_SHARE_OF_ACCURACY = 0.7
_TOLERATED_AT_LIMITS = 1000  # times the run's own error, for the slack. A continuous shock costs the chords too much.
_BINDING = 1e-6  # of a margin's largest size
_TOO_COARSE = "within its budget, the concave proof's chords would be too far from the spline"


def _any_binds(solution: Solution, margins: list[Node]) -> bool:
    """Whether the solver's actions bring one of these terms to 0 at some node, in the first period or the last."""
    names = [control.name for control in solution.model.controls]
    box = box_of(solution.model)
    for remaining in {1, solution.first}:
        table = solution.table_with(remaining)
        for margin in margins:
            room = table.model.at(margin, table.states, table.actions)
            if margin.uses(names) and np.any(room <= _BINDING * box.range(margin).size):
                return True
    return False


def yield_if_in_the_way(solution: Solution, slack: float, error: float) -> None:
    """Raise `NotCertified` if the proof's slack, and not the run's error, keeps the bound from `accuracy`."""
    accuracy = solution.plan.accuracy
    if accuracy and len(solution.model.controls) > 1 and slack > max(error, _SHARE_OF_ACCURACY * accuracy):
        raise NotCertified(_TOO_COARSE)


def yield_if_boxes_promise_more(solution: Solution, resolution: Resolution) -> None:
    """Raise `NotCertified` if they do."""
    model = solution.model
    yield_if_in_the_way(solution, resolution.slack, resolution.error)
    if len(model.controls) == 1 or _any_binds(solution, inequalities(model.feasible)):
        return
    tolerated = resolution.error
    limits = [fact for control in model.controls for fact in control.facts]
    if not continuous_shocks(model) and _any_binds(solution, limits):
        tolerated *= _TOLERATED_AT_LIMITS
    if resolution.slack > max(tolerated, solution.used_tolerance):
        raise NotCertified(_TOO_COARSE)
