"""The loop: solve, certify, and refine, until value error and value loss are both below the accuracy."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.config.load import Problem
from fvi_cli.error_bounds.certificates.choice import Certified, certify
from fvi_cli.error_bounds.papers import rust
from fvi_cli.experiments.accuracy.refine import refined, refined_everywhere
from fvi_cli.experiments.steps import certify_solution, solve_problem
from fvi_cli.integration.rules import SAMPLED
from fvi_cli.solvers.plan import GREAT_EFFORT, Plan
from fvi_cli.solvers.solution import Solution

MOST_ROUNDS = 14
_TOLERANCE_SHARE = 50  # The solver's tolerance is at least this many times smaller than the accuracy.

# A round makes progress if it brings the bound below this share of the best so far. So many may fail to, in a row.
_PROGRESS = 0.8
_MOST_IDLE_ROUNDS = 3
_MORE_WORK = 1.5  # A round that only moves its nodes, or adds a few, is not expected to make progress.

# New nodes aim at this share of the accuracy, and lower by this factor after each round that narrowly missed.
_FIRST_AIM = 0.6
_FIRST_AIM_BESIDE_SLACK = 0.4  # Nodes cost less than a proof that has little room for its own slack.
_AIM_AFTER_NEAR_MISS = 0.7

# More nodes make these terms no smaller. Once one is above the accuracy and this share of the bound, all is done.
_FLOORS = {"rounding": 0.1, "enclosure": 0.4}

# A proof that ran out of work is in the way once its slack is this share of the bound. If the bound is within some
# times the accuracy, the proof gets some times the work, once.
_PROOF_IN_THE_WAY = 0.5
_WITHIN_REACH = 4
_MORE_EFFORT = 3


class Round(NamedTuple):
    """A certified solution, with its best bounds and the kind of the first."""

    certified: Certified
    value_error: float
    value_loss: float
    kind: str

    @property
    def bound(self) -> float:
        return max(self.value_error, self.value_loss)

    def record(self) -> dict[str, Any]:
        solution = self.certified.solution
        integration = solution.plan.integration
        draws = integration.nodes if solution.operator.self_approximating else integration.size(solution.model)
        return {
            "nodes": solution.operator.size,
            "draws": draws,
            "iterations": solution.iterations,
            "value_error": self.value_error,
            "value_loss": self.value_loss,
            "kind": self.kind,
        }


def _play(problem: Problem, plan: Plan, previous: Solution | None) -> Round:
    certified = certify_solution(problem, solve_problem(problem, plan, previous), previous)
    solution = certified.solution
    certificate = certified.certificate
    if certified.local:  # No loss is known, so the error at the report states stands for both.
        error = float(np.nan_to_num(certified.local.total, posinf=0.0).max())
        return Round(certified, error, error, "estimated")
    if certificate is None:
        return Round(certified, math.inf, math.inf, "none")
    # Given his constants, Rust's bound is of a stronger kind than the certificate.
    rows = [] if problem.model.departures else rust.bounds(solution, problem.options)
    for row in rows:
        if row.quantity == "value_error" and row.value is not None and row.kind:
            return Round(certified, row.value, certificate.loss, row.kind)
    return Round(certified, certificate.value_error, certificate.loss, certificate.kind)


def _idle_rounds(rounds: list[Round]) -> int:
    """How many rounds, since the last that made progress, have done clearly more work for none."""
    idle = 0
    least = math.inf
    work = 0.0
    for each in rounds:
        operator = each.certified.solution.operator
        own_work = operator.size * len(operator.rule)
        if each.bound < _PROGRESS * least:
            idle = 0
            work = own_work
        elif own_work > _MORE_WORK * work:
            idle += 1
        least = min(least, each.bound)
    return idle


def _aim(rounds: list[Round]) -> float:
    """The share of the accuracy to aim at. A round that did not even double the nodes followed a near miss."""
    sizes = [each.certified.solution.operator.size for each in rounds]
    near_misses = sum(after < 2 * before for before, after in zip(sizes, sizes[1:]))
    certificate = rounds[-1].certified.certificate
    first_aim = _FIRST_AIM_BESIDE_SLACK if certificate and certificate.size_of("proof") else _FIRST_AIM
    return first_aim * _AIM_AFTER_NEAR_MISS**near_misses


def _with_another_effort(rounds: list[Round], accuracy: float) -> Plan:
    """More work, if a little more would bring the proof within the accuracy. Otherwise the estimate must do."""
    plan = rounds[-1].certified.solution.plan
    has_tried = plan.effort > rounds[0].certified.solution.plan.effort
    if rounds[-1].bound < _WITHIN_REACH * accuracy and not has_tried:
        return replace(plan, effort=_MORE_EFFORT * plan.effort)
    return replace(plan, effort=0.0)


def _next_plan(rounds: list[Round], accuracy: float) -> Plan | None:
    """None once the accuracy is reached, or is out of reach."""
    last = rounds[-1]
    solution = last.certified.solution
    certificate = last.certified.certificate
    if last.bound <= accuracy or solution.status != "converged":
        return None
    if last.certified.local and _idle_rounds(rounds) < _MOST_IDLE_ROUNDS and len(rounds) < MOST_ROUNDS:
        return refined_everywhere(solution, last.certified.local, accuracy)
    if certificate is None:
        return None
    # The concave proof's slack is a share of the other terms, and falls with them while they are large.
    can_fall = max(certificate.size_of("nodes"), certificate.size_of("integration")) > _FIRST_AIM * accuracy
    floors = {name: share for name, share in _FLOORS.items() if name != "enclosure" or not can_fall}
    if any(certificate.size_of(name) > max(accuracy, share * last.bound) for name, share in floors.items()):
        return None
    if certificate.is_unfinished and certificate.size_of("proof") > _PROOF_IN_THE_WAY * last.bound:
        return _with_another_effort(rounds, accuracy)
    if _idle_rounds(rounds) >= _MOST_IDLE_ROUNDS or len(rounds) == MOST_ROUNDS:
        return None
    return refined(solution, certificate, accuracy, _aim(rounds) * accuracy)


def _shortfall(best: Round, accuracy: float) -> str:
    missed = f"the accuracy {accuracy:g} was not reached within the limits"
    certificate = best.certified.certificate
    if best.certified.local:
        return f"{missed}: the error at the report states is about {best.bound:.3g}\n  Fix: ask for less"
    if certificate is None:
        return f"{missed}: {best.certified.reason}\n  Fix: keep the state's range clear of such points"
    plan = best.certified.solution.plan
    term = certificate.largest_term
    hints = {"rounding": term.remedy, "extrapolation": "shorten the horizon"}
    if not plan.approximation.self_approximating:
        if plan.integration.method in SAMPLED:
            hints["integration"] = "use quadrature"
        if plan.approximation.method != "linear":
            hints["nodes"] = "use the linear approximator"
    fix = "ask for less"
    if term.name in hints:
        fix += f", or {hints[term.name]}"
    figures = f"the best bound is about {best.bound:.3g}, and the term in the way is '{term.name}' ({term.size:.2g})"
    return f"{missed}: {figures}\n  Fix: {fix}"


def _with_a_proof_beside(problem: Problem, estimated: Round, effort: float) -> Round:
    """The round whose bounds are estimates, with the loose proof that is affordable as well."""
    solution = estimated.certified.solution
    warning = "the accuracy is judged by the estimate, as the proof ran out of work; raise bounds.effort to prove it"
    plan = replace(solution.plan, effort=effort / GREAT_EFFORT)
    solution = replace(solution, plan=plan, warnings=(*solution.warnings, warning))
    proved = certify(solution, problem.states, may_estimate=False)
    if proved.certificate is None:
        return estimated._replace(certified=replace(estimated.certified, solution=solution))
    return estimated._replace(certified=replace(proved, estimate=estimated.certified.certificate))


def solve_to_accuracy(problem: Problem, plan: Plan, accuracy: float) -> tuple[Certified, list[dict[str, Any]]]:
    """The best solution that was found, and a record of the rounds."""
    if accuracy < _TOLERANCE_SHARE * plan.settings.tolerance_or_default:
        plan = plan.with_settings(tolerance=accuracy / _TOLERANCE_SHARE, lenient=True)
    rounds: list[Round] = []
    next_plan: Plan | None = plan
    while next_plan:
        progress.report(f"round {len(rounds) + 1}")
        previous = rounds[-1].certified.solution if rounds else None
        rounds.append(_play(problem, next_plan, previous))
        next_plan = _next_plan(rounds, accuracy)
    best = min(rounds, key=lambda each: each.bound)
    if not best.certified.solution.plan.effort and plan.effort:
        best = _with_a_proof_beside(problem, best, plan.effort)
    seconds = sum(each.certified.solution.seconds for each in rounds)
    solution = replace(best.certified.solution, seconds=seconds)
    if best.bound > accuracy and solution.status == "converged":
        solution = replace(solution, status="not_converged", message=_shortfall(best, accuracy))
    return replace(best.certified, solution=solution), [each.record() for each in rounds]
