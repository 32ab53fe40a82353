"""Backward induction, for a finite horizon."""

import math
from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.errors import Fault, SolveError
from fvi_cli.formulas.tree import Node
from fvi_cli.model.model import Model
from fvi_cli.solvers.drivers.base import Driver, live_nodes
from fvi_cli.solvers.drivers.shortcut import Estimate, Shortcut, shortcut_for
from fvi_cli.solvers.drivers.tolerance import tolerance_for
from fvi_cli.solvers.failures import check_terminal
from fvi_cli.solvers.operators.base import Operator, Step, Stretch
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution, Stages

_SEARCH_SHARE = 0.1  # of the tolerance, which the searches of all periods may miss together
_FAR_SMALLER = 20
_QUICK_STEP = 1000  # nodes. Progress on fewer is reported only now and then:
_REPORT_EVERY = 64


class BackwardInduction(Driver):
    methods = ("auto", "value_iteration", "backward_induction")

    def is_for(self, model: Model, plan: Plan) -> bool:
        return bool(plan.horizon) and not plan.is_undiscounted

    def obstacle(self, model: Model, plan: Plan) -> Fault | None:
        if plan.settings.method not in self.methods:
            cause = f"a horizon is solved by backward induction, not {plan.settings.method}"
            return Fault(cause, "use auto", "solver.method")
        return None

    def solve(self, model: Model, plan: Plan, previous: Solution | None) -> Solution:
        return backward(build_operator(model, plan), plan)


def terminal_rounding(operator: Operator) -> float:
    model = operator.model
    if not isinstance(model.terminal, Node):
        return 0.0
    errors = model.rounding(model.terminal, model.values(operator.states))
    return float(np.nanmax(errors / operator.sizes(model.terminal_at(operator.states))))


class _Induction:
    """The stages so far. `values[n]` is V^n, and `gap` bounds the error that the last one has gathered."""

    def __init__(self, operator: Operator, plan: Plan, horizon: int) -> None:
        self.operator = operator
        self.plan = plan
        self.horizon = horizon
        check_terminal(operator.model, operator.states)
        terminal = operator.model.terminal_at(operator.states)
        live_nodes(operator, terminal, "in the terminal value")
        self.values = {0: terminal}
        self.done = 0
        self.gap = terminal_rounding(operator)
        self._gaps = [self.gap]
        self.largest_rounding = 0.0  # of any one step
        self._policy: Array | None = None
        self._search_error = 0.0  # of the last step
        self._starts: list[int] = []
        self._actions: list[Array] = []
        self._step_sizes: list[float] = []
        self._search_share = _SEARCH_SHARE * max(1 - operator.model.recursion.modulus, 1 / horizon)
        self._tolerance = plan.settings.tolerance_or_default

    def _maximise(self, operator: Operator, v: Array) -> Step:
        """The last step's values say how closely to search. If these turn out far smaller, it searches again."""
        step = operator.improve(v, self._policy, self._search_share * self._tolerance)
        if not operator.model.controls:
            return step
        fitting = tolerance_for(self.plan.settings, operator, step.values)
        while fitting < self._tolerance / _FAR_SMALLER:
            self._tolerance = fitting
            step = operator.improve(v, step.policy, self._search_share * fitting)
            fitting = tolerance_for(self.plan.settings, operator, step.values)
        self._search_error = self._search_share * self._tolerance
        self._tolerance = fitting
        return step

    def _record(self, stretch: Stretch) -> None:
        steps = np.diff(stretch.values, axis=0, prepend=self.values[self.done][None])
        self._step_sizes += np.abs(steps).max(axis=1).tolist()
        self.largest_rounding = max(self.largest_rounding, stretch.rounding)
        modulus = self.operator.recursion.modulus
        for values, actions in zip(stretch.values, stretch.actions):
            self.done += 1
            self.gap = modulus * self.gap + stretch.rounding
            self._gaps.append(self.gap)
            self._starts.append(self.done)
            self._actions.append(actions)
            self.values[self.done] = values

    def take_step(self) -> None:
        """One, or all those of a stretch."""
        v = self.values[self.done]
        stretch = self.operator.stretch(v, self.horizon - self.done - 1)
        if stretch is not None:
            self._record(stretch)
            return
        self.done += 1
        operator = self.operator.in_period(self.horizon - self.done)
        has_its_own_rows = operator.table is not None and operator.model.uses_period
        if has_its_own_rows:  # A policy is rows of one period's table, and means nothing in another's.
            self._policy = None
        step = self._maximise(operator, v)
        alive = live_nodes(operator, step.values, f"with {self.done:,} periods to go")
        self._step_sizes.append(norm(step.values[alive] - v[alive]))
        if self.plan.approximation.poles:  # The gap is for values of the usual size.
            own_rounding = EPS * operator.terms * norm((step.values / operator.sizes(step.values))[alive])
        else:
            own_rounding = operator.rounding(v, step)
        self.gap = operator.recursion.modulus * self.gap + own_rounding + self._search_error
        self._gaps.append(self.gap)
        # The first step also stands for the terminal value's own rounding.
        self.largest_rounding = max(self.largest_rounding, self.gap if self.done == 1 else own_rounding)
        if self._policy is None or not np.array_equal(step.policy, self._policy):
            self._starts.append(self.done)
            self._actions.append(operator.actions(step.policy).copy())
        self._policy = step.policy
        self.values[self.done] = step.values

    def solution(self, keep_values: bool) -> Solution:
        kept = list(self.values.values()) if keep_values else []
        return Solution(
            self.operator,
            self.plan,
            self.values[self.done],
            self._actions[-1],
            status="converged",
            iterations=self.done,
            gap=self.gap,
            method="backward_induction",
            tolerance=self._tolerance,
            steps=tuple(self._step_sizes),
            stages=Stages(kept, self._starts, self._actions, last=self.done, gaps=tuple(self._gaps[: len(kept)])),
        )


def backward(operator: Operator, plan: Plan, keep_values: bool = False) -> Solution:
    """Every stage's values are kept on request, or where bounds and reports cannot do without them."""
    assert plan.horizon
    keep_values = keep_values or not operator.exact or bool(operator.model.departures)
    shortcut = shortcut_for(operator, plan)
    needed_stages = shortcut.longest_lag + 1 if shortcut else 1
    with np.errstate(all="ignore"):
        induction = _Induction(operator, plan, plan.horizon)
        while induction.done < plan.horizon:
            induction.take_step()
            done = induction.done
            if not keep_values:
                induction.values.pop(done - needed_stages, None)
            if operator.size > _QUICK_STEP or done % _REPORT_EVERY == 0:
                progress.report(f"period {done:,} of {plan.horizon:,}")
            if shortcut and done < plan.horizon:
                estimate = shortcut.attempt(induction.values, induction.largest_rounding, done)
                if estimate:
                    return _extrapolated(induction.solution(keep_values=False), estimate, shortcut)
    return induction.solution(keep_values)


def _extrapolated(so_far: Solution, estimate: Estimate, shortcut: Shortcut) -> Solution:
    """The solution for the whole horizon, from that of the first stages."""
    plan = so_far.plan
    stages = so_far.stages
    assert stages is not None
    enclosure = estimate.enclosure
    if not math.isfinite(enclosure.width):
        cause = f"overflow: the value of {shortcut.horizon:,} periods is too large"
        raise SolveError(f"{cause}\n  Fix: lower the discount or the horizon")
    done = stages.last
    stages = replace(stages, cycle=estimate.cycle)
    if estimate.actions is not None:
        stages = Stages([], [*stages.starts, done + 1], [*stages.actions, estimate.actions], last=done + 1, cycle=1)
    solution = replace(
        so_far,
        values=enclosure.base + (enclosure.low + enclosure.high) / 2,
        actions=stages.actions_at(shortcut.horizon),
        gap=enclosure.width / 2,
        method=f"backward_induction ({done:,} stages, then extrapolated)",
        stages=stages,
    )
    if plan.accuracy:  # Whoever asked for it will judge the gap.
        return solution
    tolerance = plan.settings.tolerance_or_default
    missed = (
        f"after {done:,} stages, extrapolation leaves a gap of {solution.gap:.2g}, above the tolerance {tolerance:g}"
    )
    if shortcut.is_stuck:
        message = f"did not converge: {missed}\n  Fix: ask for an accuracy above that gap"
        return replace(solution, status="not_converged", message=message)
    if solution.gap > tolerance:
        return replace(solution, warnings=(missed,))
    return solution
