"""All that can be said about a solution's error. To add a paper's bounds, write its module and list it here."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.choice import MISJUDGED_TIE, Certified
from fvi_cli.error_bounds.evidence import Evidence, saying_what_they_cover
from fvi_cli.error_bounds.measures import euler
from fvi_cli.error_bounds.measures.actual import Actual, measure
from fvi_cli.error_bounds.papers import maldonado, pal_stachurski, replications, rust, stachurski
from fvi_cli.error_bounds.papers.hinderer import rows as hinderer
from fvi_cli.error_bounds.records import Bound, Kind, Options, Term, Terms, total, weakest
from fvi_cli.solvers.operators.base import Step
from fvi_cli.solvers.solution import Solution


def _euler_rows(evidence: Evidence) -> list[Bound]:
    if not evidence.is_fitted or evidence.certificate is None:
        return []
    return euler.bounds(evidence.solution, evidence.certificate)


# Each gives no rows for a problem that is not its kind, and rows with a `reason` where a hypothesis fails.
PAPERS: tuple[Callable[[Evidence], list[Bound]], ...] = (
    rust.rows,
    stachurski.rows,
    maldonado.rows,
    _euler_rows,
    hinderer.rows,
    pal_stachurski.rows,
    replications.rows,
)

_SOURCE = "MacQueen 1966"


class Assessment(NamedTuple):
    bounds: list[Bound]
    actual: Actual | None


def _gap_row(solution: Solution) -> Bound:
    operator = solution.operator
    note = None
    if solution.model.controls:
        note = "it trusts the search over continuous actions"
    elif not operator.averages:
        note = "it takes the operator to be a contraction, which it need not be"
    kind = Kind.ESTIMATED if note else Kind.PROVED
    terms: Terms = (Term("iteration", solution.gap, kind),)
    if not solution.stages:  # Backward induction adds up its own rounding.
        step = Step(solution.values, operator.encode(solution.actions))
        rounding = operator.rounding(solution.values, step) * operator.recursion.effective_periods()
        terms += (Term("rounding", rounding, kind),)
    source = "Hinderer 1976, Lemma 4.4" if solution.stages else "Porteus 1971"
    return Bound("fixed_point", source, "fixed_point_gap", total(terms), terms, note=note)


def _certificate_rows(certified: Certified) -> list[Bound]:
    certificate = certified.certificate
    error = Bound("residual", _SOURCE, "value_error")
    loss = Bound("residual", _SOURCE, "value_loss", policy="table")
    if certificate is None:
        return [replace(error, reason=certified.reason), replace(loss, reason=certified.reason)]
    note = f"not proved: {certificate.why_weaker}" if certificate.why_weaker else None
    rows = [
        replace(error, value=certificate.value_error, terms=certificate.terms, note=note),
        replace(loss, value=certificate.loss, terms=certificate.terms),
    ]
    if certificate.greedy_loss is not None and not certified.solution.model.is_finite:
        rows.append(replace(loss, value=certificate.greedy_loss, terms=certificate.terms, policy="greedy"))
    return rows


def _greedy_loss_row(evidence: Evidence) -> list[Bound]:
    """Where the certificate is about its own table: the solver's greedy actions are nearly greedy for its w too."""
    certificate = evidence.certificate
    if not evidence.is_fitted or certificate is None or certificate.greedy_loss is not None:
        return []
    if isinstance(evidence.residuals, str):
        return []
    recursion = evidence.solution.model.recursion
    maximiser = evidence.residuals.maximiser.times(recursion.effective_periods())
    other_function = recursion.modulus * certificate.offset.width * recursion.effective_periods()
    loss = certificate.loss + other_function + maximiser.size
    row = Bound("residual", _SOURCE, "value_loss", loss, (*certificate.terms, maximiser), policy="greedy")
    return saying_what_they_cover([row])


def _finished(row: Bound, solution: Solution, actual: Actual | None) -> Bound:
    """The row as it is reported: finite or withdrawn, and beside the error that it is about."""
    if row.value is not None and not math.isfinite(row.value):
        return replace(row, value=None, terms=(), reason="one of its terms is not finite")
    if solution.model.misjudged_tie and row.terms and MISJUDGED_TIE not in row.terms:
        row = replace(row, terms=(*row.terms, MISJUDGED_TIE))
    if actual and row.actual is None and row.subject in (None, "an exact maximiser"):
        row = replace(row, actual=actual.errors.get((row.quantity, row.policy)))
    return row


def assess(certified: Certified, states: Array, options: Options, every_bound: bool) -> Assessment:
    """The gap and the certificate, with errors from a closed form. `every_bound` adds the papers and a reference."""
    solution = certified.solution
    progress.report("measuring errors")
    with np.errstate(all="ignore"):
        actual = None
        if certified.certificate:
            actual = measure(solution, certified.certificate, states, every_bound)
        gap = _gap_row(solution)
        rows = [gap, *_certificate_rows(certified)]
        whole_gap = Term("iteration", total(gap.terms), weakest(term.kind for term in gap.terms))
        evidence = Evidence(certified, whole_gap, states, options, actual)
        if every_bound:
            rows += _greedy_loss_row(evidence)
            for paper in PAPERS:
                rows += paper(evidence)
        elif options.constants:  # Whoever gives Rust's constants wants his bounds, and they cost little.
            rows += rust.rows(evidence)
    return Assessment([_finished(row, solution, actual) for row in rows], actual)
