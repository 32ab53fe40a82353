"""Pál and Stachurski: the error that comes from replacing the shocks' law by a finite rule.

With R the operator under the rule, their (16) bounds the distance between the two fitted fixed points by one step's
error. It also holds at the computed v, which makes it observable:

    ||v - fixed point of L T|| <= fixed-point gap + ||R v - T v|| / (1 - beta).                        (6)

The sampling error is the second term plus twice the first, which also covers the distance between the two fixed
points. With one shock, in which the reward and v(next state) are monotone, Koksma's inequality proves
||R v - T v|| <= (the reward's span over the shock + beta sp v) D, for the Kolmogorov distance D. A second row
estimates that step's error against a finer rule.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import EPS, Array, norm, span, spread
from fvi_cli.error_bounds.checking import finer_operator
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.records import Bound, Kind, Term, total
from fvi_cli.error_bounds.rule_error import RuleError
from fvi_cli.errors import SolveError
from fvi_cli.formulas.curvature import direction
from fvi_cli.formulas.derivative import has_steps, partial
from fvi_cli.formulas.intervals import Sign
from fvi_cli.formulas.operations import KINKED, SPECIAL
from fvi_cli.formulas.ranges import Interval, Region
from fvi_cli.formulas.tree import ONE, constant, variable, walk
from fvi_cli.formulas.tree import replace as substitute
from fvi_cli.integration.rule import Rule
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.shape import value_is_monotone
from fvi_cli.solvers.drivers.backward import backward
from fvi_cli.solvers.drivers.discounted import iterate
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution

_SOURCE = "Pál and Stachurski, (16)"
_ESTIMATE = Bound("sampling", _SOURCE, "sampling_error")
_PROOF = Bound("sampling_koksma", f"{_SOURCE} with Koksma's inequality", "sampling_error")
_CONDITION_NAMES = {"lipschitz": "Lipschitz", "monotone": "monotone"}

# The estimate is taken at no more than these, which keeps it quick beside the solve.
_MOST_NODES = 20_000
_MOST_PERIODS = 6
_MAXIMISATIONS = 3  # at each node, roughly, from which the engine is chosen
_SEARCH_SLACK = 1e-11  # as a share of the value's span: far below any rule's error

_MOST_SECONDS = 3  # for solving again under the finer rule,
_TYPICAL_STEPS = 12  # which without a horizon takes about so many steps

_ROUNDING_DENT = 1e-12  # A fall of this share of ||v|| between nodes is rounding, and v still counts as monotone.
_CDF_ROUNDING = 64  # in units of EPS
_TAIL = 1e-9  # the probability left out at each end of a shock, in deriving that a slope is bounded


class _Koksma(NamedTuple):
    """The Kolmogorov distance, and the error that it allows in one step's mean reward and mean next value."""

    distance: float
    reward: float
    next_value: float


def kolmogorov(law: Law | Outcomes, points: Array, weights: Array) -> float:
    """The largest distance between the rule's distribution function and the law's."""
    order = np.argsort(points)
    points = points[order]
    mass_of_first = np.append(0.0, np.cumsum(weights[order]))  # of the first 0, 1, 2, ... points
    if isinstance(law, Outcomes):
        counts = np.searchsorted(points, law.values, side="right")
        return norm(law.cdf(law.values) - mass_of_first[counts])
    # The distance is largest just before or just after one of the rule's jumps.
    true = law.cdf(points)
    return max(norm(true - mass_of_first[:-1]), norm(true - mass_of_first[1:]))


def _reward_span(model: Model, shock: str) -> float:
    """How far the shock can move the reward of any one pair. Infinite unless the reward is monotone in it."""
    if shock not in model.reward.names:
        return 0.0
    if direction(model.reward, shock, model.region) is None:
        return math.inf
    ends = model.shocks[shock].range
    at_low = substitute(model.reward, {variable(shock): constant(ends.low)})
    at_high = substitute(model.reward, {variable(shock): constant(ends.high)})
    return min(model.region.range(at_high - at_low).size, model.region.range(model.reward).width)


def _largest_dent(grid: Array, directions: list[Sign]) -> float:
    """How far the values are from monotone along the shock: their largest step against the better of the two ways.

    The first axis of `grid` is the exogenous state. `directions` say how the shock moves along each of the others.
    """
    rises = [way * np.diff(grid, axis=axis) for axis, way in enumerate(directions, 1) if way]
    largest_fall = max(float((-rise).max(initial=0.0)) for rise in rises)
    largest_rise = max(float(rise.max(initial=0.0)) for rise in rises)
    return min(largest_fall, largest_rise)


def _variation(solution: Solution, values: list[Array], directions: list[Sign]) -> float | None:
    """A bound on the total variation of v(next state) over the shock, for each v in `values`. None if not monotone."""
    if not any(directions):
        return 0.0
    model = solution.model
    shape = (model.exogenous_count, *map(len, model.finite), *solution.operator.nodes.shape)
    largest_span = 0.0
    all_dents = 0.0
    for v in values:
        dent = _largest_dent(v.reshape(shape), directions)
        if not dent <= _ROUNDING_DENT * norm(v):
            return None
        largest_span = max(largest_span, span(v))
        # A monotone path crosses fewer than sum(shape) cells, and can go down and up again in each.
        all_dents = max(all_dents, 2 * dent * sum(shape))
    return largest_span + all_dents


def _koksma(solution: Solution, rule: Rule, values: list[Array]) -> _Koksma | str:
    """The terms of the proved bound for a step from any of `values`, or why there is none."""
    model = solution.model
    approximator = solution.operator.approximator
    if len(model.shocks) != 1 or model.weight is not ONE:
        return "the proof needs exactly one shock"
    (shock,) = model.shocks
    moves = [model.transition[state.name] for state in (*model.finite, *model.continuous)]
    directions = [direction(move, shock, model.region) for move in moves]
    reward_span = math.inf if None in directions else _reward_span(model, shock)
    if not math.isfinite(reward_span):
        return "could not derive that the next state is monotone in the shock, and the reward monotone and bounded"
    if approximator and not approximator.keeps_order:
        return "the approximator does not keep order"
    variation = _variation(solution, values, directions)
    if variation is None:
        return "the computed value is not monotone along the shock"
    distance = kolmogorov(model.shocks[shock], rule.points[shock], rule.weights) + EPS * (len(rule) + _CDF_ROUNDING)
    return _Koksma(distance, reward=reward_span * distance, next_value=model.recursion.modulus * variation * distance)


def _transition_is_lipschitz(model: Model) -> bool:
    """In the continuous states and actions: it has no jump, and each of its operations has a bounded slope."""
    names = [each.name for each in (*model.continuous, *model.controls)]
    moves = list(model.transition.values())
    if any(has_steps(move, names) for move in moves):
        return False
    # Every moment of our unbounded laws is finite, so a slope may grow with the shock.
    quantiles = np.array([_TAIL, 1 - _TAIL])
    bulk = {name: Interval(*law.quantile(quantiles)) for name, law in model.shocks.items()}
    region = Region(model.region.box | bulk, model.region.facts)
    for node in walk(moves):
        for i, argument in enumerate(node.args):
            if node.op in KINKED or not argument.uses(names):
                continue
            if node.op in SPECIAL or not math.isfinite(region.range(partial(node, i)).size):
                return False
    return True


def _transition_rises_with_one_shock(model: Model) -> bool:
    if len(model.shocks) != 1:
        return False
    (shock,) = model.shocks
    return all(direction(move, shock, model.region) in (0, 1) for move in model.transition.values())


def rate_conditions(solution: Solution) -> dict[str, bool]:
    """Whether the conditions of their sections 6.2 and 6.3, for the square-root rate, can be derived."""
    model = solution.model
    approximator = solution.operator.approximator
    has_fixed_law = model.weight is ONE
    is_continuous = approximator is None or approximator.continuous
    keeps_order = not model.discrete and approximator is not None and approximator.keeps_order
    rises = _transition_rises_with_one_shock(model)
    return {
        "lipschitz": _transition_is_lipschitz(model) and has_fixed_law and is_continuous,
        "monotone": rises and keeps_order and has_fixed_law and value_is_monotone(model, 1),
    }


def _actual(solution: Solution, check: Operator) -> float | None:
    """The distance to the solution under the finer rule, on the same nodes. None if that is slow or not found."""
    if solution.operator.size > _MOST_NODES:
        return None
    plan = Plan(solution.plan.approximation, horizon=solution.plan.horizon)
    if check.seconds_per_state() * check.size * (plan.horizon or _TYPICAL_STEPS) > _MOST_SECONDS:
        return None
    try:
        if plan.horizon:
            finer = backward(check, plan)
        else:
            finer = iterate(check, plan, solution.values, check.encode(solution.actions))
    except SolveError:
        return None
    if solution.status != "converged" or finer.status != "converged":
        return None
    return norm(finer.values - solution.values)


def _estimated_step_error(solution: Solution, check: Operator, values: list[Array]) -> float:
    """||R v - T v|| at a spread of nodes and periods, with a finer rule in the place of the true integral."""
    operator = solution.operator
    rows = spread(operator.size, _MOST_NODES)
    states = operator.states[rows]
    slack = _SEARCH_SLACK * span(solution.values)
    periods = spread(len(values), _MOST_PERIODS)
    approximator = operator.approximator or Linear(Nodes())
    rule_error = RuleError(solution.model, approximator, solution.plan.integration, len(periods))
    worst = 0.0
    for period in periods:
        v = values[period]
        _, own = operator.polish(v, states, solution.actions[rows], slack, globally=bool(solution.stages))
        _, checked = check.polish(v, states, own, slack)
        # The two maxima differ by no more than the two rules do at the two maximisers.
        apart = max(norm(operator.follow(v, states, a) - check.follow(v, states, a)) for a in (own, checked))
        worst = max(worst, apart + rule_error.in_step(v, states, checked))
    return worst


def _rate_note(conditions: dict[str, bool]) -> str:
    held = " and ".join(_CONDITION_NAMES[name] for name, holds in conditions.items() if holds)
    if held:
        return f"the {held} conditions for the square-root rate hold"
    return "neither the Lipschitz nor the monotone conditions for the square-root rate were derived"


def _estimated_row(evidence: Evidence, values: list[Array]) -> Bound:
    solution = evidence.solution
    horizon = solution.plan.horizon
    work = _MAXIMISATIONS * min(solution.operator.size, _MOST_NODES) * (horizon or 1)
    check = finer_operator(solution, work)
    conditions = rate_conditions(solution)
    actual = _actual(solution, check)
    error = _estimated_step_error(solution, check, values) * solution.model.recursion.effective_periods(horizon)
    terms = (Term("rule", error, Kind.ESTIMATED), evidence.gap.times(2))
    note = _rate_note(conditions)
    details = {"rate_conditions": conditions}
    return replace(_ESTIMATE, value=total(terms), terms=terms, actual=actual, note=note, details=details)


def _koksma_row(evidence: Evidence, values: list[Array], estimate: Bound) -> Bound:
    """It repeats the actual error and the rate conditions of the `estimate`."""
    solution = evidence.solution
    koksma = _koksma(solution, solution.operator.rule, values)
    if isinstance(koksma, str):
        return replace(_PROOF, reason=koksma)
    gap = evidence.gap
    if evidence.certified.certifier:  # It may prove a gap that the solver could only estimate.
        gap = evidence.certified.certifier.fitted_gap() or gap
    periods = solution.model.recursion.effective_periods(solution.plan.horizon)
    terms = (
        Term("reward", koksma.reward * periods, Kind.PROVED),
        Term("next value", koksma.next_value * periods, Kind.PROVED),
        gap.times(2),
    )
    note = None
    if gap.kind is Kind.ESTIMATED:
        note = "its gap trusts the search over continuous actions"
    details = {**estimate.details, "kolmogorov_distance": koksma.distance}
    return replace(_PROOF, value=total(terms), terms=terms, actual=estimate.actual, note=note, details=details)


def rows(evidence: Evidence) -> list[Bound]:
    solution = evidence.solution
    integration = solution.plan.integration
    if not solution.model.shocks or solution.operator.self_approximating:
        return []
    if integration.is_exact(solution.model) or integration.method == "cells":
        return [replace(_ESTIMATE, reason="the shocks are integrated exactly", minor=True)]
    if not solution.operator.averages or not np.isfinite(solution.values).all():
        return [replace(_ESTIMATE, reason="it needs a nonexpansive approximator and finite values")]
    # The values that the rule integrates. With a horizon, no step starts from the first period's.
    if solution.stages:
        values = solution.stages.values[:-1]
    else:
        values = [solution.values]
    estimate = _estimated_row(evidence, values)
    return [_koksma_row(evidence, values, estimate), estimate]
