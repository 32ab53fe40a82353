"""Student's interval for a sampled method's mean answer, from runs that differ in their seed alone.

It has its stated coverage only if the answers are normally distributed. With a rare event they are far from that, and
with Sobol's points most samples may even agree exactly. So the interval is an estimate.
"""

import math
from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.records import Bound, Kind, Options, Term
from fvi_cli.integration.rules import SAMPLED
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

DEFAULT_REPLICATIONS = 5
_STREAM = 9  # keeps the replications' seeds apart from every other use of the run's seed


def _reseeded(plan: Plan, run: int) -> Plan:
    rng = np.random.default_rng((plan.integration.seed, _STREAM, run))
    return replace(plan, integration=replace(plan.integration, seed=int(rng.integers(2**62))))


def _answers(solution: Solution, count: int, states: Array) -> Array:
    """The values at `states`, in the user's sign, with a row for each run. The given solution is the first."""
    answers = [solution.value_at(states)]
    for run in range(1, count):
        progress.report(f"replication {run + 1} of {count}")
        plan = _reseeded(solution.plan, run)
        answers.append(solve(solution.model, plan).value_at(states))
    return solution.model.sign * np.array(answers)


def replications(solution: Solution, options: Options, states: Array) -> Bound:
    """An interval at each of `states`. The row's value is the width of the widest."""
    student_quantile = library("scipy.special").stdtrit
    count = options.replications or DEFAULT_REPLICATIONS
    answers = _answers(solution, count, states)
    mean = answers.mean(axis=0)
    deviation = answers.std(axis=0, ddof=1)
    if not deviation.any():
        return Bound(
            "replications", "Student's t", "value", reason=f"all {count} samples agree, so they show no spread"
        )
    radius = student_quantile(count - 1, (1 + options.confidence) / 2) * deviation / math.sqrt(count)
    width = float(2 * radius.max())
    return Bound(
        name="replications",
        source=f"Student's t over {count} independent samples",
        quantity="value",
        value=width,
        terms=(Term("sampling", width, Kind.ESTIMATED),),
        note=f"{options.confidence:.0%} for the mean of normal answers; it can miss bias and rare events",
        subject="the mean over samples",
        details={
            "lower": mean - radius,
            "upper": mean + radius,
            "sd": deviation,
            "replications": count,
            "confidence": options.confidence,
        },
    )


def rows(evidence: Evidence) -> list[Bound]:
    """Rust's operator always gets them, as they are its practical figure. Other rules get them on request."""
    solution = evidence.solution
    if not (solution.operator.self_approximating or evidence.options.replications):
        return []
    if solution.plan.integration.method not in SAMPLED:
        return [Bound("replications", "Student's t", "value", reason="nothing in this run is sampled")]
    return [replications(solution, evidence.options, evidence.states)]
