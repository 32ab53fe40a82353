"""Backward induction. On a finite model it can stop early, once one of Hinderer's estimates is tight enough."""

import math
from functools import cached_property

import numpy as np

from fvi_cli import limits, progress
from fvi_cli.arrays import Array
from fvi_cli.errors import SolveError
from fvi_cli.formulas.rounding import rounding
from fvi_cli.formulas.tree import Node
from fvi_cli.solvers.drivers.auxiliary import auxiliary
from fvi_cli.solvers.drivers.discounted import check_finite
from fvi_cli.solvers.drivers.extrapolation import Extrapolation, by_auxiliary, extrapolate
from fvi_cli.solvers.failures import check_terminal
from fvi_cli.solvers.operators.base import Operator, Step
from fvi_cli.solvers.plan import DEFAULT_TOLERANCE, Plan
from fvi_cli.solvers.solution import Solution, Stages

_LONG = 100_000  # longer horizons are extrapolated even when no accuracy was asked for
_LONGEST_CYCLE = 64
_AUXILIARY_FROM = 50  # the stage from which the auxiliary function is worth its cost


def terminal_rounding(operator: Operator) -> float:
    model = operator.model
    if not isinstance(model.terminal, Node) or not model.terminal.args:
        return 0.0
    return float(np.nanmax(rounding(model.terminal, model.values(operator.states))))


class _Shortcut:
    """Tries now and then whether the rest of the horizon can be extrapolated to within `wanted`."""

    def __init__(self, operator: Operator, horizon: int, wanted: float) -> None:
        self.operator, self.horizon, self.wanted = operator, horizon, wanted
        self.lags = max(2, min(_LONGEST_CYCLE, 20_000_000 // operator.size))
        self.widths: dict[int, float] = {}
        self.due, self.cycle, self.stuck = 1, 1, False
        self.estimate: Extrapolation | None = None
        self.policy: Array | None = None  # the auxiliary function's, if that gave the estimate

    @cached_property
    def _auxiliary(self) -> tuple[Array, Step, float]:
        w = auxiliary(self.operator, self._start)
        step = self.operator.improve(w)
        return w, step, self.operator.rounding(w, step)

    def ends_at(self, values: dict[int, Array], noise: float, k: int) -> bool:
        if k < self.due and k != limits.STAGES:
            return False
        beta, horizon, self._start = self.operator.model.recursion.discount, self.horizon, values[k]
        best, self.cycle, self.policy = extrapolate(values, noise, beta, horizon, k, 1), 1, None
        for c in range(2, min(k, self.lags) + 1):  # A longer lag, which a periodic chain needs, must earn its place.
            if (other := extrapolate(values, noise, beta, horizon, k, c)).width < best.width / 2:
                best, self.cycle = other, c
        if _AUXILIARY_FROM <= k < horizon // 20 and best.width > self.wanted:
            w, step, own = self._auxiliary
            if (other := by_auxiliary(values[k], w, step.values, max(noise, own), beta, horizon, k)).width < best.width:
                best, self.cycle, self.policy = other, 1, step.policy
        halfway = [width for stage, width in self.widths.items() if stage <= k // 2]
        level = k > max(4096, 2 * self.operator.size) and not best.width < 0.99 * halfway[-1]
        self.stuck = horizon > limits.STAGES and (level or k == limits.STAGES)
        self.estimate, self.widths[k], self.due = best, best.width, k + 1 + k // 8
        at_floor = horizon > _LONG and not best.high - best.low > best.rounding
        return best.width <= self.wanted or at_floor or self.stuck


def backward(operator: Operator, plan: Plan, keep_values: bool = False) -> Solution:
    """Every stage's values are kept if the problem is approximate, as its bounds need them, or on request."""
    horizon, beta, keep_values = plan.horizon or 0, operator.model.recursion.discount, keep_values or not operator.exact
    tolerance = plan.settings.tolerance or DEFAULT_TOLERANCE
    wanted = plan.accuracy or (2 * tolerance if horizon > _LONG else None)
    shortcut = _Shortcut(operator, horizon, wanted) if wanted and operator.exact else None
    slack = 0.1 * tolerance * max(1 - beta, 1 / horizon)
    check_terminal(operator.model, operator.states)
    v, policy = operator.model.terminal_at(operator.states), None
    check_finite(operator, v, "in the terminal value")
    values, starts, actions, steps = {0: v}, [], [], []
    gap = terminal_rounding(operator)
    noise = 0.0
    for k in range(1, horizon + 1):
        with np.errstate(all="ignore"):
            step = operator.improve(v, policy, slack)
            alive = check_finite(operator, step.values, f"with {k:,} periods to go")
            error = operator.rounding(v, step)
            steps.append(float(np.abs(step.values[alive] - v[alive]).max()))
            gap = beta * gap + error + (slack if operator.model.controls else 0.0)
            noise = gap if k == 1 else max(noise, error)
            if policy is None or not np.array_equal(step.policy, policy):
                starts.append(k)
                actions.append(operator.actions(step.policy).copy())
            v, policy, values[k] = step.values, step.policy, step.values
            if not keep_values:
                values.pop(k - (shortcut.lags if shortcut else 0) - 1, None)
            if k % 64 == 0 or operator.size > 1000:
                progress.report(f"period {k:,} of {horizon:,}")
            if shortcut and k < horizon and shortcut.ends_at(values, noise, k):
                return _extrapolated(shortcut, plan, Stages([], starts, actions, k, shortcut.cycle), steps)
    stages, method = (
        Stages(list(values.values()) if keep_values else [], starts, actions, horizon),
        "backward_induction",
    )
    return Solution(operator, plan, v, actions[-1], "converged", horizon, gap, method, steps=(*steps,), stages=stages)


def _extrapolated(shortcut: _Shortcut, plan: Plan, stages: Stages, steps: list[float]) -> Solution:
    operator, estimate, k = shortcut.operator, shortcut.estimate, stages.last
    if estimate is None or not math.isfinite(estimate.width):
        cause = f"overflow: the value of {shortcut.horizon:,} periods is too large"
        raise SolveError(f"{cause}\n  Fix: lower the discount or the horizon")
    if shortcut.policy is not None:
        stages = Stages([], [*stages.starts, k + 1], [*stages.actions, operator.actions(shortcut.policy)], k + 1, 1)
    gap, tolerance = estimate.width / 2, plan.settings.tolerance or DEFAULT_TOLERANCE
    missed = f"after {k:,} stages, extrapolation leaves a gap of {gap:.2g}, above the tolerance {tolerance:g}"
    failed = shortcut.stuck and not plan.accuracy  # An accuracy is judged by whoever asked for it.
    return Solution(
        operator,
        plan,
        estimate.base + (estimate.low + estimate.high) / 2,
        stages.actions_at(shortcut.horizon),
        "not_converged" if failed else "converged",
        k,
        gap,
        f"backward_induction ({k:,} stages, then extrapolated)",
        message=f"did not converge: {missed}\n  Fix: ask for an accuracy above that gap" if failed else "",
        steps=(*steps,),
        stages=stages,
        warnings=(missed,) if not plan.accuracy and not failed and gap > tolerance else (),
    )
