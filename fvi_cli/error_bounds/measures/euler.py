"""Euler residuals of the policy table, in log10. Where an action is at a limit, only the side that matters counts."""

import math
from dataclasses import replace

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.error_bounds.checking import sample_states
from fvi_cli.error_bounds.records import Bound, Certificate, Kind, Term
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.integration.checking_rules import finer
from fvi_cli.integration.successors import successors
from fvi_cli.solvers.solution import Solution

_SOURCE = "Judd 1992, Euler residual"
_AT_LIMIT = 1e-7  # as a share of the action's range


def bounds(solution: Solution, certificate: Certificate) -> list[Bound]:
    model, horizon = solution.model, solution.plan.horizon
    if not model.euler or horizon == 1:
        reason = "there is no next period" if model.euler else "the model has no 'euler'"
        return [Bound("euler_largest", _SOURCE, "euler_error", reason=reason)] if model.controls else []

    def policy(states: Array, remaining: int) -> Array:
        return solution.act(certificate.table(remaining), remaining, states)

    rule = finer(model, solution.plan.integration)
    width = len(rule) * model.exogenous_count
    count = min(max(200, 400_000 // width), 4000)
    states = np.concatenate((sample_states(solution, count, 2), model.sample_states(count, np.random.default_rng(7))))
    actions, means = policy(states, horizon or 2), {name: np.empty(len(states)) for name in model.euler}
    for rows in blocks(len(states), width, 1 << 17):
        after = successors(model, rule, states[rows], actions[rows])
        flat = after.states.reshape(-1, len(model.states))
        later = model.values(after.states, policy(flat, (horizon or 2) - 1).reshape(*after.states.shape[:3], -1))
        later |= {name: evaluate(formula, later) for name, formula in model.definitions.items()}
        for name, formula in model.euler.items():
            means[name][rows] = after.mean(
                evaluate(formula, after.values | {f"next({k})": x for k, x in later.items()})
            )
    found = []
    for j, control in enumerate(model.controls, len(model.choices)):
        if control.name not in means:
            continue
        low, high = (model.at(limit, states, actions) for limit in (control.low, control.high))
        residual = np.where(
            actions[:, j] <= low + _AT_LIMIT * (high - low), np.maximum(means[control.name], 0), means[control.name]
        )
        residual = np.abs(np.where(actions[:, j] >= high - _AT_LIMIT * (high - low), np.minimum(residual, 0), residual))
        missing = int((~np.isfinite(residual)).sum())
        note = f"log10; undefined at {missing} of {len(states)} states" if missing else "log10"
        uniform = residual[-(count - count // 4) :]
        for which, x, reduce in (("largest", residual, np.max), ("mean", uniform, np.mean)):
            name, x = f"euler_{which}" + (f"_{control.name}" if len(means) > 1 else ""), x[np.isfinite(x)]
            row = Bound(name, _SOURCE, "euler_error", policy="table", details={"action": control.name})
            if len(x):
                size = math.log10(max(reduce(x), 1e-17))
                found.append(replace(row, value=size, terms=(Term("residual", size, Kind.ESTIMATED),), note=note))
            else:
                found.append(replace(row, reason="the formula is undefined at every state"))
    return found
