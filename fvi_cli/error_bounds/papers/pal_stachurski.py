"""Pál and Stachurski: the error that comes from replacing the shocks' law by a finite rule.

With R the operator under the rule, their (16) holds at the computed v, which makes it observable:

    ||v - fixed point of L T|| <= fixed-point gap + ||R v - T v|| / (1 - beta).                        (6)

The sampling error is the second term plus twice the first, which also covers the distance between the two fixed
points. With one shock, in which the reward and v(next state) are monotone, Koksma's
inequality proves ||R v - T v|| <= (the reward's span over the shock + beta sp v) D, for the Kolmogorov distance D.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import EPS, Array, norm, span, spread
from fvi_cli.error_bounds.checking import finer_operator
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.records import Bound, Kind, Term, Terms, total
from fvi_cli.error_bounds.rule_error import RuleError
from fvi_cli.errors import SolveError
from fvi_cli.formulas.curvature import direction
from fvi_cli.formulas.derivative import has_steps, partial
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
_MOST_NODES = 20_000
_MOST_PERIODS = 6


class _Koksma(NamedTuple):
    """The Kolmogorov distance, and the error that it allows in one step's mean reward and mean next value."""

    distance: float
    reward: float
    next_value: float


def kolmogorov(law: Law | Outcomes, points: Array, weights: Array) -> float:
    """The largest distance between the rule's distribution function and the law's."""
    order = np.argsort(points)
    points, below = points[order], np.append(0.0, np.cumsum(weights[order]))
    if isinstance(law, Outcomes):
        return norm(law.cdf(law.values) - below[np.searchsorted(points, law.values, side="right")])
    true = law.cdf(points)
    return max(norm(true - below[:-1]), norm(true - below[1:]))


def _reward_span(model: Model, shock: str) -> float:
    if shock not in model.reward.names:
        return 0.0
    if direction(model.reward, shock, model.region) is None:
        return math.inf
    low, high = (substitute(model.reward, {variable(shock): constant(end)}) for end in model.shocks[shock].range)
    whole = model.region.range(model.reward)
    return min(model.region.range(high - low).size, whole.high - whole.low)


def _koksma(solution: Solution, rule: Rule, stages: list[Array]) -> _Koksma | str:
    """The terms of the proved bound for one step, or why there is none."""
    model, operator = solution.model, solution.operator
    if len(model.shocks) != 1 or model.weight is not ONE:
        return "the proof needs exactly one shock"
    ((shock, law),) = model.shocks.items()
    ways = [direction(model.transition[s.name], shock, model.region) for s in (*model.finite, *model.continuous)]
    if None in ways or not math.isfinite(reward := _reward_span(model, shock)):
        return "could not derive that the next state is monotone in the shock, and the reward monotone and bounded"
    if operator.approximator and not operator.approximator.keeps_order:
        return "the approximator does not keep order"
    spans, dents = [0.0], [0.0]
    for v in stages if any(ways) else []:
        grid = v.reshape(model.exogenous_count, *map(len, model.finite), *operator.nodes.shape)
        rises = [way * np.diff(grid, axis=axis) for axis, way in enumerate(ways, 1) if way]
        dent = min(max(float((-sign * rise).max(initial=0.0)) for rise in rises) for sign in (1, -1))
        if not dent <= 1e-12 * norm(v):
            return "the computed value is not monotone along the shock"
        spans.append(span(v))
        dents.append(2 * dent * sum(grid.shape))
    distance = kolmogorov(law, rule.points[shock], rule.weights) + EPS * (len(rule) + 64)
    return _Koksma(distance, reward * distance, model.recursion.modulus * (max(spans) + max(dents)) * distance)


def rate_conditions(solution: Solution) -> dict[str, bool]:
    """Whether the conditions of their sections 6.2 and 6.3, for the square-root rate, can be derived."""
    model, operator = solution.model, solution.operator
    names, moves = [v.name for v in (*model.continuous, *model.controls)], list(model.transition.values())
    # Every moment of our unbounded laws is finite, so a slope may grow with the shock.
    tails = {n: Interval(*law.quantile(np.array([1e-9, 1 - 1e-9]))) for n, law in model.shocks.items()}
    region, approximator = Region(model.region.box | tails, model.region.facts), operator.approximator
    bounded = not any(has_steps(move, names) for move in moves) and all(
        node.op in KINKED or (node.op not in SPECIAL and math.isfinite(region.range(partial(node, i)).size))
        for node in walk(moves)
        for i, arg in enumerate(node.args)
        if arg.uses(names)
    )
    rising = len(model.shocks) == 1 and all(
        direction(f, n, model.region) in (0, 1) for f in moves for n in model.shocks
    )
    ordered = not model.discrete and approximator is not None and approximator.keeps_order
    return {
        "lipschitz": bounded and model.weight is ONE and (approximator is None or approximator.continuous),
        "monotone": rising and ordered and model.weight is ONE and value_is_monotone(model, 1),
    }


def _actual(solution: Solution, check: Operator) -> float | None:
    """The distance to the solution under the finer rule, on the same nodes."""
    plan = Plan(solution.plan.approximation, horizon=solution.plan.horizon)
    if check.seconds_per_state() * check.size * (plan.horizon or 12) > 3:
        return None
    try:
        found = (
            backward(check, plan)
            if plan.horizon
            else iterate(check, plan, solution.values, check.encode(solution.actions))
        )
    except SolveError:
        return None
    finished = solution.status == "converged" and found.status == "converged"
    return norm(found.values - solution.values) if finished else None


def _estimated_step_error(solution: Solution, check: Operator, values: list[Array]) -> float:
    """||R v - T v|| at a spread of nodes and periods, with a finer rule in the place of the true integral."""
    operator = solution.operator
    rows = spread(operator.size, _MOST_NODES)
    states = operator.states[rows]
    slack = 1e-11 * span(solution.values)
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
    held = " and ".join(name.replace("lip", "Lip") for name, holds in conditions.items() if holds)
    if held:
        return f"the {held} conditions for the square-root rate hold"
    return "neither the Lipschitz nor the monotone conditions for the square-root rate were derived"


def rows(evidence: Evidence) -> list[Bound]:
    solution = evidence.solution
    gap = evidence.gap
    model = solution.model
    operator = solution.operator
    plan = solution.plan
    if not model.shocks or operator.self_approximating:
        return []
    if plan.integration.is_exact(model) or plan.integration.method == "cells":
        return [Bound("sampling", _SOURCE, "sampling_error", reason="the shocks are integrated exactly", minor=True)]
    if not operator.averages or not np.isfinite(solution.values).all():
        reason = "it needs a nonexpansive approximator and finite values"
        return [Bound("sampling", _SOURCE, "sampling_error", reason=reason)]
    periods = model.recursion.effective_periods(plan.horizon)
    values = solution.stages.values[:-1] if solution.stages else [solution.values]
    check = finer_operator(solution, 3 * min(operator.size, _MOST_NODES) * (plan.horizon or 1))
    conditions = rate_conditions(solution)
    actual = _actual(solution, check) if operator.size <= _MOST_NODES else None

    terms: Terms = (
        Term("rule", _estimated_step_error(solution, check, values) * periods, Kind.ESTIMATED),
        gap.times(2),
    )
    estimate = Bound("sampling", _SOURCE, "sampling_error", total(terms), terms, actual=actual)
    estimate = replace(estimate, note=_rate_note(conditions), details={"rate_conditions": conditions})

    row = Bound("sampling_koksma", f"{_SOURCE} with Koksma's inequality", "sampling_error")
    koksma = _koksma(solution, operator.rule, values)
    if isinstance(koksma, str):
        return [replace(row, reason=koksma), estimate]
    if evidence.certified.certifier:
        gap = evidence.certified.certifier.fitted_gap() or gap
    terms = (
        Term("reward", koksma.reward * periods, Kind.PROVED),
        Term("next value", koksma.next_value * periods, Kind.PROVED),
        gap.times(2),
    )
    note = "its gap trusts the search over continuous actions" if gap.kind is Kind.ESTIMATED else None
    details = {"rate_conditions": conditions, "kolmogorov_distance": koksma.distance}
    return [replace(row, value=total(terms), terms=terms, actual=actual, note=note, details=details), estimate]
