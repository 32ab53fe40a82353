"""Student's interval for a sampled method's mean answer, from runs that differ in their seed alone."""

import math
from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.records import Bound, Kind, Options, Term
from fvi_cli.integration.rules import SAMPLED
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

DEFAULT_REPLICATIONS = 5


def replications(solution: Solution, options: Options, states: Array) -> Bound:
    """Student's interval for the mean answer, over runs that differ in their seed alone."""
    stdtrit = library("scipy.special").stdtrit
    plan, count = solution.plan, options.replications or DEFAULT_REPLICATIONS
    found = [solution.value_at(states)]
    for run in range(1, count):
        progress.report(f"replication {run + 1} of {count}")
        seed = int(np.random.default_rng((plan.integration.seed, 9, run)).integers(2**62))
        found.append(
            solve(solution.model, replace(plan, integration=replace(plan.integration, seed=seed))).value_at(states)
        )
    values = solution.model.sign * np.array(found)
    mean, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
    half = stdtrit(count - 1, (1 + options.confidence) / 2) * sd / math.sqrt(count)
    return Bound(
        "replications",
        f"Student's t over {count} independent samples",
        "value",
        float(2 * half.max()),
        (Term("sampling", float(2 * half.max()), Kind.STATISTICAL),),
        note=f"a {options.confidence:.0%} interval for the method's mean answer; it does not cover bias",
        subject="the mean over samples",
        details={
            "lower": mean - half,
            "upper": mean + half,
            "sd": sd,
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
