"""The residual certificate of a model whose states and actions are finite. Every state is checked.

It is equation (1) of docs/bounds.md with w = v, and is proved whenever the shocks can be summed exactly.
"""

from collections.abc import Callable

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.bounds.checking import attribute, finer_operator, stage_table
from fvi_cli.bounds.records import Certificate
from fvi_cli.solvers.operator import Operator, Step
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution


def _residual(
    check: Operator, before: Array, after: Array, step: Step, actions: Array | None
) -> tuple[float, float, float]:
    """m, M and the rounding allowance in them, for these actions or else the step's own."""
    attained = step.values if actions is None else check.follow(before, check.states, actions)
    noise = check.rounding(before, step) + EPS * norm(after)
    return float((attained - after).min()) - noise, float((step.values - after).max()) + noise, noise


def finite_certificate(solution: Solution) -> Certificate:
    operator, model, v, stages = solution.operator, solution.model, solution.values, solution.stages
    beta, table = model.discount, lambda remaining: stage_table(solution, remaining)
    centre: Callable[[Array], Array] = lambda states: operator.value_at(v, states)  # noqa: E731
    if stages and operator.exact:
        terms = {"extrapolation" if stages.cycle else "rounding": solution.gap}
        return Certificate("proved", centre, -solution.gap, solution.gap, 2 * solution.gap, table, terms)
    check = operator if operator.exact else finer_operator(solution, operator.size * (stages.last if stages else 1))
    low = high = noise = 0.0
    if stages:
        for remaining in range(1, stages.last + 1):
            before, after = stages.values[remaining - 1 : remaining + 1]
            found = _residual(check, before, after, check.improve(before), stages.actions_at(remaining))
            low, high, noise = (beta * old + new for old, new in zip((low, high, noise), found))
    else:
        step = operator.improve(v, operator.encode(solution.actions))
        greedy = PolicyTable(model, Nodes(), operator.actions(step.policy))
        found = (
            _residual(check, v, v, step, None)
            if check is operator
            else _residual(check, v, v, check.improve(v), greedy.actions)
        )
        (low, high, noise), table = (x / (1 - beta) * (1 + 8 * EPS) for x in found), lambda remaining: greedy
    terms = attribute(solution, {"at nodes": max(high, -low) - noise, "rounding": noise})
    if operator.exact:
        terms = {"iteration": float(np.maximum(max(high, -low) - noise, 0)), "rounding": noise}
    why = None if check.exact else "a shock is continuous or unbounded, so its mean was checked with a finer rule only"
    kind = "proved" if check.exact else "estimated"
    return Certificate(
        kind, centre, low, high, high - low, table, terms, greedy_loss=None if stages else high - low, why_weaker=why
    )
