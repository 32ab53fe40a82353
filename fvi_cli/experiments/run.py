"""One run: solve, certify, summarise."""

import os
from collections.abc import Mapping, Sequence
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
from fvi_cli.experiments.finer import tightened
from fvi_cli.experiments.forecast import refuse_if_endless
from fvi_cli.experiments.restart import has_the_same_layout, solve_from
from fvi_cli.experiments.run_format import from_files, read_run, to_files
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.steps import (
    Assessed,
    assess_certified,
    certify_as_it_is,
    certify_solution,
    solve_problem,
    unassessed,
)
from fvi_cli.experiments.store import save_run
from fvi_cli.experiments.summary import plain, summarise
from fvi_cli.model.variables import Finite, base_name
from fvi_cli.solvers.later_periods import choices_at, value_with
from fvi_cli.solvers.mixed_actions import MixedActions
from fvi_cli.solvers.plan import GREAT_EFFORT, Plan
from fvi_cli.solvers.solution import Solution

_STATES_IN_FIRST_LOOK = 5
_OTHER_TABLE = "these bounds come with a policy table of their own; for the run's table, see the bounds saved with it"


class Run(Solved):
    """A solved problem. The one that users get, in report/notebook.py, has more."""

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
        is_final = model.has_no_action(rows, period)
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

    def choices(self, period: int = 0, /, **state: Any) -> dict[Any, Any]:
        """Each finite action's probability, by its value; or with several, by the tuple of their values."""
        model = self.solution.model
        if not model.choices:
            raise InputError("the model has no finite action", "use policy")
        period = self._period_in(period, state)
        rows, shape = state_rows(model, state)
        actions = self.actions(rows, period)
        if model.taste_scale:
            probabilities = MixedActions.from_rows(model, actions).probabilities
        elif model.observed:
            probabilities = choices_at(self.solution, self.remaining_in(period), rows).probabilities
        else:
            probabilities = np.eye(model.choice_count)[model.finite_index(actions, model.choices)]
        probabilities = probabilities * ~model.has_no_action(rows, period)[:, None]
        found: dict[Any, Any] = {}
        for row, column in zip(model.choice_rows, probabilities.T):
            shown = tuple(choice.show(value) for choice, value in zip(model.choices, row))
            found[shown if len(shown) > 1 else shown[0]] = column.reshape(shape)[()]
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


def _certified(problem: Problem, plan: Plan, solution: Solution | None) -> tuple[Certified, list[dict[str, Any]]]:
    """The certified solution, and the rounds of `accuracy` if there were any. `solution` is given if it is known."""
    if plan.accuracy:
        from fvi_cli.experiments.accuracy.rounds import solve_to_accuracy

        return solve_to_accuracy(problem, plan, plan.accuracy)
    solution = solution or solve_problem(problem, plan)
    if progress.is_heard():
        progress.report(progress.Answer(_first_look(problem, solution)))
    return certify_solution(problem, solution), []


def _summary(
    problem: Problem, assessed: Assessed, rounds: list[dict[str, Any]], found: Mapping[str, Any]
) -> dict[str, Any]:
    """With all that the config asks for around the solve. `found` are the keys about the unknowns."""
    summary = summarise(problem, assessed, rounds) | dict(found)
    solution = assessed.certified.solution
    study = problem.study
    with_errors = bool(assessed.bounds)
    if solution.status == "not_converged" or not (study.moments or study.policy or study.observations):
        return plain(summary) if found else summary
    from fvi_cli.experiments.distribution.moments import report_moments
    from fvi_cli.experiments.given_policy import judge_policy
    from fvi_cli.experiments.unknowns.search import log_likelihood

    if study.moments:
        summary["moments"], warnings = report_moments(problem, solution, with_errors)
        summary["warnings"] += warnings
    if study.policy:
        summary["warnings"] += judge_policy(problem, solution, summary["points"], with_errors)
    if study.observations and "log_likelihood" not in found:
        summary["log_likelihood"] = log_likelihood(problem, solution)
    return plain(summary)


def _from_start(problem: Problem, plan: Plan, start: Solution) -> Solution:
    if not has_the_same_layout(problem.model, start.model):
        raise InputError("the start has other states or actions", "start from a run of the same model")
    return solve_from(problem.model, plan, start)


def run(problem: Problem, every_bound: bool = False, repeatable: bool = False, start: Solution | None = None) -> Run:
    """`repeatable` makes the choice of engine independent of this machine's cache."""
    plan = problem.plan
    if repeatable and plan.settings.engine == "auto":
        plan = plan.with_settings(engine="repeatable")
    if every_bound or plan.accuracy:
        plan = replace(plan, effort=GREAT_EFFORT * plan.effort)
    with problem.located(), progress.collecting_warnings() as warnings:
        refuse_if_endless(problem)
        solution = None
        found: dict[str, Any] = {}
        if problem.study.unknowns:
            from fvi_cli.experiments.unknowns.search import find_unknowns

            problem, solution, found = find_unknowns(problem, plan, start)
            plan = replace(solution.plan, accuracy=plan.accuracy)
        elif start is not None:
            solution = _from_start(problem, plan, start)
            plan = solution.plan
        rounds: list[dict[str, Any]] = []
        if problem.options.skip and not every_bound:
            assessed = unassessed(solution or solve_problem(problem, plan))
        else:
            certified, rounds = _certified(problem, plan, solution)
            if not plan.accuracy:
                certified = tightened(certified, every_bound)
            assessed = assess_certified(problem, certified, every_bound)
        summary = _summary(problem, assessed, rounds, found)
    summary["warnings"] += warnings
    return Run(summary, problem, assessed.certified.solution, assessed.certified.table)


def _has_the_same_table(done: Run, certified: Certified) -> bool:
    """A proof may make its own table, on nodes that depend on its effort."""
    old = done.table(done.solution.first).actions
    new = certified.table(done.solution.first).actions
    return old.shape == new.shape and np.allclose(old, new, equal_nan=True)


def reassessed(done: Run, every_bound: bool = True) -> Run:
    """The same solution with its summary made anew."""
    problem = done.problem
    found: dict[str, Any] = {key: done.summary[key] for key in ("unknowns", "evaluations") if key in done.summary}
    with problem.located(), progress.collecting_warnings() as warnings:
        assessed = unassessed(done.solution)
        if every_bound or not problem.options.skip:
            plan = replace(done.solution.plan, effort=GREAT_EFFORT * problem.plan.effort)
            certified = certify_as_it_is(problem, replace(done.solution, plan=plan))
            assessed = assess_certified(problem, tightened(certified, every_bound), every_bound)
            if problem.model.controls and not _has_the_same_table(done, assessed.certified):
                progress.warn(_OTHER_TABLE)
        summary = _summary(problem, assessed, done.summary.get("rounds", []), found)
    summary["warnings"] += warnings
    return Run(summary, problem, done.solution, assessed.certified.table)


def open_run(folder: Path, overrides: Sequence[Override] = (), may_compile: bool = False) -> Run:
    """A saved run. Only with `may_compile` can it load the compiled engine."""
    return Run.of(read_run(folder, overrides, may_compile))
