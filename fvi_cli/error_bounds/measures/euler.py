"""Euler residuals of the policy table, in log10. Where an action is at a limit, only the side that matters counts."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.error_bounds.checking import sample_states
from fvi_cli.error_bounds.records import Bound, Certificate, Kind, Term
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.integration.checking_rules import finer
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.successors import successors
from fvi_cli.model.model import Model
from fvi_cli.solvers.solution import Solution

_SOURCE = "Judd 1992, Euler residual"
_AT_LIMIT = 1e-7  # as a share of the action's range
_SMALLEST_RESIDUAL = 1e-17  # below rounding; it keeps the logarithm finite

# Each of the two samples has as many states as make this many successors, within these limits.
_SUCCESSORS = 400_000
_FEWEST_STATES = 200
_MOST_STATES = 4000
_BLOCK = 1 << 17  # successors held at once
_NEAR_NODES_SEED = 2
_UNIFORM_SEED = 7


def _table_actions(solution: Solution, certificate: Certificate, states: Array, period: int) -> Array:
    """In the first period, 0, or the second. Without a horizon they are alike, so any two will do."""
    remaining = (solution.plan.horizon or 2) - period
    return solution.act(certificate.table(remaining), remaining, states)


def _means(solution: Solution, certificate: Certificate, rule: Rule, states: Array, actions: Array) -> dict[str, Array]:
    """For each action with an Euler formula: its mean at each pair, with tomorrow's actions from the table."""
    model = solution.model
    means = {name: np.empty(len(states)) for name in model.euler}
    for rows in blocks(len(states), len(rule) * model.exogenous_count, _BLOCK):
        following = successors(model, rule, states[rows], actions[rows])
        next_states = following.states.reshape(-1, len(model.states))
        next_actions = _table_actions(solution, certificate, next_states, period=1)
        tomorrow = model.in_period(1).values(following.states, next_actions.reshape(*following.states.shape[:-1], -1))
        tomorrow |= {name: evaluate(formula, tomorrow) for name, formula in model.definitions.items()}
        both_days = following.values | {f"next({name})": value for name, value in tomorrow.items()}
        for name, formula in model.euler.items():
            means[name][rows] = following.mean(evaluate(formula, both_days))
    return means


def _violations(model: Model, index: int, states: Array, actions: Array, mean: Array) -> Array:
    """The size of the residual of the control at this index. A positive mean says that more of it would pay."""
    control = model.controls[index]
    action = actions[:, len(model.choices) + index]
    low = model.at(control.low, states, actions)
    high = model.at(control.high, states, actions)
    margin = _AT_LIMIT * (high - low)
    residual = np.where(action <= low + margin, np.maximum(mean, 0), mean)
    residual = np.where(action >= high - margin, np.minimum(residual, 0), residual)
    return np.abs(residual)


def _note(residuals: Array) -> str:
    undefined = int((~np.isfinite(residuals)).sum())
    if undefined:
        return f"log10; undefined at {undefined} of {len(residuals)} states"
    return "log10"


def _row(name: str, action: str, residuals: Array, statistic: Callable[[Array], float], note: str) -> Bound:
    row = Bound(name, _SOURCE, "euler_error", policy="table", details={"action": action})
    defined = residuals[np.isfinite(residuals)]
    if not len(defined):
        return replace(row, reason="the formula is undefined at every state")
    size = math.log10(max(statistic(defined), _SMALLEST_RESIDUAL))
    return replace(row, value=size, terms=(Term("residual", size, Kind.ESTIMATED),), note=note)


def bounds(solution: Solution, certificate: Certificate) -> list[Bound]:
    """The largest and the mean residual in the first period, for each continuous action that has an Euler formula."""
    model = solution.model
    if not model.controls:
        return []
    if not model.euler:
        return [Bound("euler_largest", _SOURCE, "euler_error", reason="the model has no 'euler'")]
    if model.taste_scale:
        return [Bound("euler_largest", _SOURCE, "euler_error", reason="under taste shocks the next action is random")]
    if solution.plan.horizon == 1:
        return [Bound("euler_largest", _SOURCE, "euler_error", reason="there is no next period")]

    rule = finer(model, solution.plan.integration)
    affordable = _SUCCESSORS // (len(rule) * model.exogenous_count)
    count = min(max(_FEWEST_STATES, affordable), _MOST_STATES)
    # The largest is sought near the nodes too. The mean is over uniform states alone, which come last: the first
    # quarter of a model's sample is on the boundary.
    near_nodes = sample_states(solution, count, _NEAR_NODES_SEED)
    anywhere = model.sample_states(count, np.random.default_rng(_UNIFORM_SEED))
    uniform_count = count - count // 4
    states = np.concatenate((near_nodes, anywhere))
    actions = _table_actions(solution, certificate, states, period=0)
    means = _means(solution, certificate, rule, states, actions)

    rows = []
    for index, control in enumerate(model.controls):
        if control.name not in means:
            continue
        residuals = _violations(model, index, states, actions, means[control.name])
        suffix = f"_{control.name}" if len(means) > 1 else ""
        note = _note(residuals)
        rows.append(_row(f"euler_largest{suffix}", control.name, residuals, np.max, note))
        rows.append(_row(f"euler_mean{suffix}", control.name, residuals[-uniform_count:], np.mean, note))
    return rows
