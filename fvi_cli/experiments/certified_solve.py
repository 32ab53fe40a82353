"""Solving and certifying, and doing both again where the proof finds a better action than the solver did."""

from dataclasses import replace

from fvi_cli.config.load import Problem
from fvi_cli.error_bounds.certificates.choice import Certified, certify
from fvi_cli.error_bounds.local import local_errors
from fvi_cli.experiments.placement import with_placed_nodes
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

_MOST_REPEATS = 3


def certify_at_report(problem: Problem, solution: Solution) -> Certified:
    certified = certify(solution, problem.states)
    if certified.certificate is None:
        return replace(certified, local=local_errors(solution, problem.states, problem.periods))
    return certified


def solve_and_certify(problem: Problem, plan: Plan, previous: Solution | None = None) -> Certified:
    """`previous` is a solution on other nodes, to start from."""
    seconds = 0.0
    if previous is None:
        plan, seconds = with_placed_nodes(problem.model, plan)
    solution = solve(problem.model, plan, previous)
    certified = certify_at_report(problem, replace(solution, seconds=seconds + solution.seconds))
    # A scan or a number of iterations that the user gave is an experiment, and is left as it is.
    is_prescribed = plan.settings.scan is not None or plan.settings.wants_plain_iterate
    for _ in range(0 if is_prescribed else _MOST_REPEATS):
        starts = certified.certifier.better_starts() if certified.certifier else []
        if not starts:
            break
        before = certified.solution
        plan = plan.with_settings(starts=(*plan.settings.starts, *starts))
        solution = solve(problem.model, plan, previous)
        certified = certify(replace(solution, seconds=before.seconds + solution.seconds), problem.states)
    return certified
