"""The values of a finite model's later periods. Backward induction does not keep them, so they are computed again."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.solvers.drivers.backward import backward
from fvi_cli.solvers.mixed_actions import MixedActions
from fvi_cli.solvers.operators.observed import ObservedOperator
from fvi_cli.solvers.solution import Solution, Stages

_MOST_KEPT_VALUES = 20_000_000
_LONGEST_KEPT_HORIZON = 10_000


class Later(NamedTuple):
    """A period's values at the nodes, and a bound on their distance from the discretised problem's."""

    values: Array
    gap: float


@lru_cache(maxsize=1)
def _every_stage(solution: Solution) -> Stages:
    stages = solution.stages
    if stages is None or not (stages.values and stages.gaps):  # A saved run has no gaps.
        stages = backward(solution.operator, replace(solution.plan, accuracy=None), keep_values=True).stages
    assert stages is not None
    return stages


def with_remaining(solution: Solution, remaining: int) -> Later:
    if remaining == solution.first:
        return Later(solution.values, solution.gap)
    is_small = solution.first <= _LONGEST_KEPT_HORIZON and solution.first * solution.operator.size <= _MOST_KEPT_VALUES
    if is_small or solution.knows_values_with(remaining):
        stages = _every_stage(solution)
        return Later(stages.values[remaining], stages.gaps[remaining])
    # Values are dropped only where all periods are alike, so this is the same model with a shorter horizon.
    shorter = backward(solution.operator, replace(solution.plan, horizon=remaining))
    return Later(shorter.values, shorter.gap)


def value_with(solution: Solution, remaining: int, states: Array) -> Array:
    """The computed value at any states, in any period."""
    period = solution.period_with(remaining)
    if solution.knows_values_with(remaining):
        values = solution.value_at(states, remaining)
    else:
        values = solution.operator.value_at(with_remaining(solution, remaining).values, states)
    model = solution.model
    is_drawn = ~np.isnan(states[:, model.seen_columns]).all(axis=1) & ~model.has_no_action(states, period)
    if is_drawn.any():  # What is stored is the value before that.
        later = solution.values_with(remaining - 1)
        values = np.array(values)
        values[is_drawn], _ = solution.operator_with(remaining).greedy(later, states[is_drawn])
    if model.dead_ends is None:
        return values
    return model.dead_ends.true_values(period, model.finite_index(states), values)


def choices_at(solution: Solution, remaining: int, states: Array) -> MixedActions:
    """In a model with observed shocks, what is done over the draws that the states leave open."""
    operator = solution.operator_with(remaining)
    assert isinstance(operator, ObservedOperator)
    with np.errstate(all="ignore"):
        return operator.mixed(solution.values_with(remaining - 1), states)
