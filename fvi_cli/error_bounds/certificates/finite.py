"""The residual certificate of a model whose states and actions are finite. Every state is checked.

It is equation (1) of docs/bounds.md with w = v, and is proved whenever the shocks can be summed exactly.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.error_bounds.certificates.checking import attribute, checked_periods, finer_operator, stage_table, term
from fvi_cli.error_bounds.certificates.rule_error import RuleError
from fvi_cli.error_bounds.records import Certificate, Kind, Terms
from fvi_cli.solvers.operators.base import Operator, Step
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

_WHY_ESTIMATED = "a shock is continuous or unbounded, so its mean was checked with a finer rule only"


class _Residual(NamedTuple):
    """m and M, and how much of each is the allowance for rounding and for the error of the checking rule."""

    low: float = 0.0
    high: float = 0.0
    rounding: float = 0.0
    rule_error: float = 0.0

    def times(self, factor: float) -> "_Residual":
        return _Residual(*(factor * part for part in self))

    def plus(self, other: "_Residual") -> "_Residual":
        return _Residual(*(own + theirs for own, theirs in zip(self, other)))


def _residual(
    check: Operator, before: Array, after: Array, step: Step, attained: Array, rule_error: float
) -> _Residual:
    """The range of T before - after, where `step` is the check's T and `attained` is what the policy gets."""
    rounding = check.rounding(before, step) + EPS * norm(after)
    low = float((attained - after).min()) - rounding - rule_error
    high = float((step.values - after).max()) + rounding + rule_error
    return _Residual(low, high, rounding, rule_error)


def _rule_error(solution: Solution, check: Operator) -> float:
    """The largest error of the check's own rule in one step, estimated; 0 where it is an exact sum."""
    if check.exact:
        return 0.0
    periods = checked_periods(solution)
    estimate = RuleError(solution.model, Linear(Nodes()), solution.plan.integration, len(periods))
    errors = []
    for remaining in periods:
        later = solution.values_with(remaining - 1)
        errors.append(estimate.in_step(later, check.states, stage_table(solution, remaining).actions))
    return max(errors)


def _over_the_horizon(solution: Solution, check: Operator) -> _Residual:
    stages = solution.stages
    assert stages is not None
    rule_error = _rule_error(solution, check)
    summed = _Residual()
    for remaining in range(1, stages.last + 1):
        before = stages.values[remaining - 1]
        attained = check.follow(before, check.states, stages.actions_at(remaining))
        own = _residual(check, before, stages.values[remaining], check.improve(before), attained, rule_error)
        summed = summed.times(solution.model.recursion.discount).plus(own)
    return summed


def _for_ever(solution: Solution, check: Operator) -> tuple[_Residual, PolicyTable]:
    """The residual over 1 - beta, and the policy that it is about: the solver's greedy one for the final values."""
    operator = solution.operator
    v = solution.values
    step = operator.improve(v, operator.encode(solution.actions))
    actions = operator.actions(step.policy)
    attained = step.values
    if check is not operator:
        step = check.improve(v)
        attained = check.follow(v, check.states, actions)
    own = _residual(check, v, v, step, attained, _rule_error(solution, check))
    return own.times((1 + 8 * EPS) / (1 - solution.model.recursion.discount)), PolicyTable(
        solution.model, Nodes(), actions
    )


def _terms(solution: Solution, summed: _Residual, kind: Kind) -> Terms:
    at_nodes = float(np.maximum(max(summed.high, -summed.low) - summed.rounding - summed.rule_error, 0))
    if solution.operator.exact:
        return term("iteration", at_nodes, kind), term("rounding", summed.rounding, kind)
    sizes = {"at nodes": at_nodes, "integration": summed.rule_error, "rounding": summed.rounding}
    return attribute(solution, sizes, kind)


def finite_certificate(solution: Solution) -> Certificate:
    operator = solution.operator
    stages = solution.stages
    centre = partial(operator.value_at, solution.values)
    table = partial(stage_table, solution)
    if stages and operator.exact:  # Backward induction has added up its own rounding, and any extrapolation.
        gap = solution.gap
        terms = (term("extrapolation" if stages.cycle else "rounding", gap, Kind.PROVED),)
        return Certificate(centre, -gap, gap, 2 * gap, table, terms)
    check = operator
    if not operator.exact:
        check = finer_operator(solution, operator.size * (stages.last if stages else 1))
    greedy = None
    if stages:
        summed = _over_the_horizon(solution, check)
    else:
        summed, greedy = _for_ever(solution, check)
    width = summed.high - summed.low
    return Certificate(
        centre,
        summed.low,
        summed.high,
        loss=width,
        table=lambda remaining: greedy or table(remaining),
        terms=_terms(solution, summed, Kind.PROVED if check.exact else Kind.ESTIMATED),
        greedy_loss=width if greedy else None,
        why_weaker=None if check.exact else _WHY_ESTIMATED,
    )
