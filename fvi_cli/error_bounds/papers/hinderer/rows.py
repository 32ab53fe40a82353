"""Hinderer's (1976) estimates as rows of the report, for a finite model with a horizon.

stages.py solves the first k stages and defines the letters. From those, values.py encloses the value, monotonicity.py
tests which way it moves, and policies.py bounds the loss of three simple policies. Relative errors are his (7.6) and
(7.7), before any allowance for rounding; the intervals and the bounds include it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fvi_cli.arrays import Array, norm
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.papers.hinderer.labels import labelled_row, relative_error
from fvi_cli.error_bounds.papers.hinderer.monotonicity import monotonicity_rows
from fvi_cli.error_bounds.papers.hinderer.policies import policy_rows
from fvi_cli.error_bounds.papers.hinderer.stages import Staging
from fvi_cli.error_bounds.papers.hinderer.values import BOTH_WAYS, Estimate, estimates
from fvi_cli.error_bounds.records import Bound, Kind, Options, Term
from fvi_cli.solvers.solution import Solution

_MINOR_HANDICAP = 1e-6  # Many estimates agree up to rounding. Of those, an important one is called the tightest.


def _error_bound(interval: Array) -> float | None:
    """His (4.3): a bound on the relative error that needs no truth. There is none if an interval holds 0."""
    low, high = interval
    if not ((low > 0) | (high < 0)).all():
        return None
    return relative_error(high - low, np.minimum(np.abs(low), np.abs(high)))


def _value_row(staging: Staging, estimate: Estimate, reported: Array) -> Bound:
    """The row's value is the interval's greatest width. Its ends are given at the states of the indices `reported`."""
    if isinstance(estimate.ends, str):
        return labelled_row(estimate.label, "value", reason=estimate.ends)
    widened = estimate.ends + BOTH_WAYS * staging.allowance(norm(estimate.ends), estimate.uses_limit)
    if not np.isfinite(widened).all():
        reason = "overflow: the estimate is too large for double precision"
        return labelled_row(estimate.label, "value", reason=reason)
    low, high = widened
    width = float((high - low).max())
    if staging.solution.model.sign < 0:  # The user sees costs.
        widened = -widened[::-1]
    lower, upper = widened[:, reported]

    subject = None
    encloses = "value"
    error = None
    if estimate.encloses_limit:
        subject = "the infinite horizon"
        encloses = "infinite_horizon_value"
    elif staging.truth is not None:
        error = relative_error(estimate.ends - staging.truth, staging.truth)
    details = {
        "lower": lower,
        "upper": upper,
        "encloses": encloses,
        "error_bound": _error_bound(estimate.ends),
        "asymptotic_error_bound": estimate.asymptotic,
        "relative_error": error,
    }
    terms = (Term("estimate", width, Kind.PROVED),)
    return labelled_row(estimate.label, "value", value=width, terms=terms, subject=subject, details=details)


def _with_details(row: Bound, **more: Any) -> Bound:
    return replace(row, details={**row.details, **more})


def _handicapped(row: Bound) -> float:
    assert row.value is not None
    if row.minor:
        return row.value * (1 + _MINOR_HANDICAP)
    return row.value


def _mark_tightest(rows: list[Bound], quantity: str) -> None:
    """Mark the smallest bound on this quantity, which is then shown even if it was minor."""
    with_figures = [row for row in rows if row.quantity == quantity and row.kind]
    rivals = [row for row in with_figures if row.details.get("encloses") != "infinite_horizon_value"]
    if rivals:
        tightest = min(rivals, key=_handicapped)
        rows[rows.index(tightest)] = _with_details(replace(tightest, minor=False), tightest=True)


def bounds(solution: Solution, options: Options, states: Array) -> list[Bound]:
    if not solution.operator.exact or not solution.model.recursion.modulus:
        reason = "it needs a positive discount, and shocks that are summed exactly"
        return [labelled_row("(4.13)", "value", reason=reason)]
    staging = Staging(solution, options)
    reported = solution.model.finite_index(states)
    with np.errstate(all="ignore"):
        found = [_value_row(staging, estimate, reported) for estimate in estimates(staging)]
        found += monotonicity_rows(staging)
        found += policy_rows(staging, reported)
    _mark_tightest(found, "value")
    _mark_tightest(found, "value_loss")
    return [_with_details(row, stages=options.stages, lag=options.lag) for row in found]


def rows(evidence: Evidence) -> list[Bound]:
    solution = evidence.solution
    if not (solution.model.is_finite and solution.plan.horizon):
        return []
    return bounds(solution, evidence.options, evidence.states)
