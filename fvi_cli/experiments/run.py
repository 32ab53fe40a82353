"""One run: solve, certify, summarise."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.config.load import Override, Problem
from fvi_cli.config.plan.report_states import checked_period, state_rows
from fvi_cli.error_bounds.certificates.choice import Certified
from fvi_cli.errors import InputError, SolveError
from fvi_cli.experiments.accuracy.rounds import solve_to_accuracy
from fvi_cli.experiments.forecast import refuse_if_endless
from fvi_cli.experiments.run_format import from_files, read_run, to_files
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.steps import assess_certified, certify_as_it_is, certify_solution, solve_problem, unassessed
from fvi_cli.experiments.store import save_run
from fvi_cli.experiments.summary import summarise
from fvi_cli.model.variables import Finite, base_name
from fvi_cli.solvers.later_periods import value_with
from fvi_cli.solvers.plan import GREAT_EFFORT, Plan
from fvi_cli.solvers.solution import Solution

_STATES_IN_FIRST_LOOK = 5


class Run(Solved):
    """A solved problem. Its public parts are `summary`, `value`, `bias`, `policy` and `save`."""

    def __repr__(self) -> str:
        return f"<Run of {self.summary['model']}: {self.summary['status']}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what a run folder would, as operators and kernels cannot be pickled."""
        files = to_files(self)
        if self.problem.data_file:
            files[self.problem.data_file.name] = self.problem.data_file.read()
        return _unpickled, (type(self), files)

    @classmethod
    def of(cls, solved: Solved) -> Self:
        return cls(solved.summary, solved.problem, solved.solution, solved.table)

    def _period_in(self, period: int, state: dict[str, Any]) -> int:
        """The period, which may also be given by name unless a state has that name."""
        model = self.solution.model
        if "period" in state and all(base_name(own.name) != "period" for own in model.states):
            return checked_period(model, state.pop("period"))
        return period

    def value(self, period: int = 0, /, **state: Any) -> Any:
        """The computed value at states given by name, as numbers or arrays. Periods count from 0."""
        remaining = self.remaining_in(self._period_in(period, state))
        rows, shape = state_rows(self.solution.model, state)
        return (self.solution.model.sign * value_with(self.solution, remaining, rows)).reshape(shape)[()]

    def bias(self, **state: Any) -> Any:
        """Under the average criterion, the relative value at states given as for `value`."""
        solution = self.solution
        if solution.bias is None:
            raise InputError("only the average reward has a bias", "solve with 'criterion: average'")
        rows, shape = state_rows(solution.model, state)
        return (solution.model.sign * solution.bias[solution.model.finite_index(rows)]).reshape(shape)[()]

    def policy(self, period: int = 0, /, **state: Any) -> dict[str, Any]:
        """Each action by name, from the policy table, with arguments as for `value`. Under tastes, the likeliest."""
        model = self.solution.model
        period = self._period_in(period, state)
        rows, shape = state_rows(model, state)
        is_final = model.is_final(rows)  # Such a state has no action.
        coordinates: dict[str, list[Array]] = {}
        for action, column in zip(model.actions, self.actions(rows, period).T):
            if isinstance(action, Finite) and action.labels:
                column = np.array(action.labels, object)[action.nearest(column)]
                column[is_final] = None
            else:
                column = np.where(is_final, np.nan, column)
            coordinates.setdefault(base_name(action.name), []).append(column.reshape(shape))
        found = {}
        for name, columns in coordinates.items():
            is_scalar = name in model.declared
            array = columns[0] if is_scalar else np.stack(columns, axis=-1)
            found[name] = array[()]  # a number, if the states were numbers
        return found

    def save(self, out: str | os.PathLike[str] = "results/runs") -> Path:
        """Write a run folder inside `out`, and return it."""
        return save_run(self, Path(out))

    def check(self) -> Self:
        """Raise if this is no trustworthy answer."""
        if self.solution.status == "not_converged":
            error = SolveError(self.solution.message)
            error.run = self
            raise error
        return self


def _unpickled(kind: type[Run], files: dict[str, bytes]) -> Run:
    return kind.of(from_files(files))


def _first_look(problem: Problem, solution: Solution) -> str:
    """The first few report states, for a user who would otherwise wait for the bounds."""
    lines = ["the answer, while its errors are being bounded:"]
    for state, period in list(zip(problem.states, problem.periods))[:_STATES_IN_FIRST_LOOK]:
        remaining = solution.first - (period or 0)
        value = solution.model.sign * value_with(solution, remaining, state[None])[0]
        (action,) = solution.table_with(remaining)(state[None])
        lines.append(f"  {solution.model.in_period(period or 0).describe(state, action)}: value {value:.7g}")
    return "\n".join(lines)


def _certified(problem: Problem, plan: Plan) -> tuple[Certified, list[dict[str, Any]]]:
    """The certified solution, and the rounds of `accuracy` if there were any."""
    if plan.accuracy:
        return solve_to_accuracy(problem, plan, plan.accuracy)
    solution = solve_problem(problem, plan)
    if progress.is_heard():
        progress.report(progress.Answer(_first_look(problem, solution)))
    return certify_solution(problem, solution), []


def run(problem: Problem, every_bound: bool = False, repeatable: bool = False) -> Run:
    """`repeatable` makes the choice of engine independent of this machine's cache."""
    plan = problem.plan
    if repeatable and plan.settings.engine == "auto":
        plan = plan.with_settings(engine="repeatable")
    if every_bound or plan.accuracy:
        plan = replace(plan, effort=GREAT_EFFORT * plan.effort)
    with problem.located(), progress.collecting_warnings() as warnings:
        refuse_if_endless(problem)
        rounds: list[dict[str, Any]] = []
        if problem.options.skip and not every_bound:
            assessed = unassessed(solve_problem(problem, plan))
        else:
            certified, rounds = _certified(problem, plan)
            assessed = assess_certified(problem, certified, every_bound)
        summary = summarise(problem, assessed, rounds)
    certified = assessed.certified
    summary["warnings"] += warnings
    return Run(summary, problem, certified.solution, certified.table)


def reassessed(done: Run, every_bound: bool = True) -> Run:
    """The same solution with its summary made anew."""
    if done.problem.options.skip and not every_bound:
        return replace(done, summary=summarise(done.problem, unassessed(done.solution), []))
    with done.problem.located(), progress.collecting_warnings() as warnings:
        plan = replace(done.solution.plan, effort=GREAT_EFFORT * done.problem.plan.effort)
        certified = certify_as_it_is(done.problem, replace(done.solution, plan=plan))
        assessed = assess_certified(done.problem, certified, every_bound)
        summary = summarise(done.problem, assessed, done.summary.get("rounds", []))
    summary["warnings"] += warnings
    return Run(summary, done.problem, done.solution, certified.table)


def open_run(folder: Path, overrides: Sequence[Override] = (), may_compile: bool = False) -> Run:
    """A saved run. Only with `may_compile` can it load the compiled engine."""
    return Run.of(read_run(folder, overrides, may_compile))
