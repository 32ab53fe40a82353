"""Backward induction. On a finite model it can stop early, once Hinderer's (4.24) is tight enough."""

import math

import numpy as np

from fvi_cli import limits, progress
from fvi_cli.arrays import Array
from fvi_cli.errors import SolveError
from fvi_cli.solvers.extrapolation import Extrapolation, extrapolate
from fvi_cli.solvers.iterate import check_finite
from fvi_cli.solvers.operator import Operator
from fvi_cli.solvers.plan import DEFAULT_TOLERANCE, Plan
from fvi_cli.solvers.solution import Solution, Stages

_LONG = 100_000  # longer horizons are extrapolated even when no accuracy was asked for
_LONGEST_CYCLE = 64


def backward(operator: Operator, plan: Plan, keep_values: bool = False) -> Solution:
    """Every stage's values are kept if the problem is approximate, as its bounds need them, or on request."""
    keep_values = keep_values or not operator.exact
    horizon, beta = plan.horizon or 0, operator.model.discount
    tolerance = plan.settings.tolerance or DEFAULT_TOLERANCE
    wanted = plan.accuracy or (2 * tolerance if horizon > _LONG else None) if operator.exact else None
    lags = max(2, min(_LONGEST_CYCLE, 20_000_000 // operator.size)) if wanted else 0
    slack = 0.1 * tolerance * max(1 - beta, 1 / horizon)
    v, policy = operator.model.terminal_at(operator.states), None
    check_finite(operator, v, "in the terminal value")
    values, starts, actions, steps = {0: v}, [], [], []
    gap, noise, next_try, found = 0.0, 0.0, 1, None
    for k in range(1, min(horizon, limits.STAGES) + 1):
        with np.errstate(all="ignore"):
            step = operator.improve(v, policy, slack)
        alive = check_finite(operator, step.values, f"with {k:,} periods to go")
        error = operator.rounding(v, step)
        gap, noise = beta * gap + error + (slack if operator.model.controls else 0.0), max(noise, error)
        steps.append(float(np.abs(step.values[alive] - v[alive]).max()))
        if policy is None or not np.array_equal(step.policy, policy):
            starts.append(k)
            actions.append(operator.actions(step.policy).copy())
        v, policy, values[k] = step.values, step.policy, step.values
        if not keep_values:
            values.pop(k - lags - 1, None)
        if k % 64 == 0 or operator.size > 1000:
            progress.report(f"period {k:,} of {horizon:,}")
        if wanted and k < horizon and (k >= next_try or k == limits.STAGES):
            next_try, found = k + 1 + k // 8, _tightest(values, noise, beta, horizon, k, lags)
            at_floor = horizon > _LONG and not found[0].high - found[0].low > found[0].rounding
            if found[0].width <= wanted or at_floor:
                break
    kept = list(values.values()) if keep_values else []
    if k == horizon or found is None:
        stages = Stages(kept, starts, actions, k)
        return Solution(
            operator, plan, v, actions[-1], "converged", k, gap, "backward_induction", steps=(*steps,), stages=stages
        )
    (estimate, cycle), method = found, f"backward_induction ({k:,} stages, then extrapolated)"
    if not math.isfinite(estimate.width):
        raise SolveError(
            f"overflow: the value of {horizon:,} periods is too large\n  Fix: lower the discount or horizon"
        )
    stages, gap = Stages(kept, starts, actions, k, cycle), estimate.width / 2
    missed = f"after {k:,} stages, extrapolation leaves a gap of {gap:.2g}, above the tolerance {tolerance:g}"
    return Solution(
        operator,
        plan,
        estimate.base + (estimate.low + estimate.high) / 2,
        stages.actions_at(horizon),
        "converged" if plan.accuracy or k < limits.STAGES else "not_converged",
        k,
        gap,
        method,
        message=f"did not converge: {missed}\n  Fix: ask for an accuracy above that gap",
        steps=(*steps,),
        stages=stages,
        warnings=(missed,) if not plan.accuracy and gap > tolerance else (),
    )


def _tightest(
    values: dict[int, Array], noise: float, beta: float, horizon: int, k: int, lags: int
) -> tuple[Extrapolation, int]:
    """The best lag's estimate. A longer lag, which a periodic chain needs, has to earn its place."""
    best = extrapolate(values, noise, beta, horizon, k, 1), 1
    for c in range(2, min(k, lags) + 1):
        estimate = extrapolate(values, noise, beta, horizon, k, c)
        best = (estimate, c) if estimate.width < best[0].width / 2 else best
    return best
