"""All that can be said about a solution's error: the certificate, and on request every other bound."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.checking import stage_table
from fvi_cli.error_bounds.certificates.concave import paper_terms
from fvi_cli.error_bounds.certificates.concave.hypotheses import Unprovable, derive
from fvi_cli.error_bounds.certificates.concave.proof import ConcaveProof
from fvi_cli.error_bounds.certificates.finite import finite_certificate
from fvi_cli.error_bounds.certificates.resampled import resampled_certificate
from fvi_cli.error_bounds.certificates.sampled import Sampled, Unbounded
from fvi_cli.error_bounds.measures import euler
from fvi_cli.error_bounds.measures.actual import Actual, measure
from fvi_cli.error_bounds.papers import maldonado, pal_stachurski, rust, stachurski
from fvi_cli.error_bounds.papers.hinderer import rows as hinderer
from fvi_cli.error_bounds.records import Bound, Certificate, Kind, Options, Term, Terms, total
from fvi_cli.integration.rules import SAMPLED
from fvi_cli.solvers.operators.base import Step
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

_SOURCE = "MacQueen 1966"
GREEDY = "an exact maximiser for the computed value, and the solver's own actions at the nodes and the report states"
_MOST_NODES = 300_000  # for terms that need another maximisation at every node
_MISJUDGED_TIE = Term("ties", 0.0, Kind.ESTIMATED)  # Its size is unknown, so whatever includes it is an estimate.


@dataclass(frozen=True, eq=False)
class Certified:
    """A solution with its certificate, or with the reason why it has none."""

    solution: Solution
    certificate: Certificate | None
    checker: ConcaveProof | Sampled | None = None
    reason: str | None = None

    def table(self, remaining: int) -> PolicyTable:
        return self.certificate.table(remaining) if self.certificate else stage_table(self.solution, remaining)


def certify(solution: Solution, states: Array) -> Certified:
    """The strongest certificate that the model allows."""
    progress.report("certifying")
    certified = _strongest(solution, states)
    place = solution.model.misjudged_tie
    if not place or certified.certificate is None:
        return certified
    terms = (*certified.certificate.terms, _MISJUDGED_TIE)
    why_weaker = f"rounding decides a condition wrongly at {place}"
    return replace(certified, certificate=replace(certified.certificate, terms=terms, why_weaker=why_weaker))


def _strongest(solution: Solution, states: Array) -> Certified:
    if solution.model.is_finite:
        return Certified(solution, finite_certificate(solution))
    if isinstance(solution.operator, RandomOperator):
        return Certified(solution, resampled_certificate(solution, solution.operator, states))
    hypotheses = derive(solution.model, solution.plan.horizon)
    why = hypotheses.failure
    with np.errstate(all="ignore"):
        try:
            if why is None:
                proof = ConcaveProof(solution, hypotheses)
                return Certified(solution, proof.certificate(), proof)
        except Unprovable as error:
            why = str(error)
        try:
            sampled = Sampled(solution, states)
            return Certified(solution, sampled.certificate(str(why)), sampled)
        except Unbounded as error:
            return Certified(solution, None, reason=str(error))


def _gap(solution: Solution) -> Bound:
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
        rounding = operator.rounding(solution.values, step) / (1 - solution.model.recursion.discount)
        terms += (Term("rounding", rounding, kind),)
    source = "Hinderer 1976, Lemma 4.4" if solution.stages else "Porteus 1971"
    return Bound("fixed_point", source, "fixed_point_gap", total(terms), terms, note=note)


def _own(certified: Certified) -> list[Bound]:
    found = certified.certificate
    if found is None:
        wanted = (("value_error", None), ("value_loss", "table"))
        return [
            Bound("residual", _SOURCE, quantity, policy=policy, reason=certified.reason) for quantity, policy in wanted
        ]
    note = found.why_weaker and f"not proved: {found.why_weaker}"
    rows = [
        Bound("residual", _SOURCE, "value_error", found.value_error, found.terms, note=note),
        Bound("residual", _SOURCE, "value_loss", found.loss, found.terms, "table"),
    ]
    if found.greedy_loss is not None and not certified.solution.model.is_finite:
        rows.append(Bound("residual", _SOURCE, "value_loss", found.greedy_loss, found.terms, policy="greedy"))
    return rows


def _fitted_papers(certified: Certified, states: Array, actual: Actual | None) -> list[Bound]:
    solution, certificate, checker = certified.solution, certified.certificate, certified.checker
    reason, beta = certified.reason, solution.model.recursion.discount
    if solution.plan.horizon:
        reason = "it is for an infinite horizon"
    elif isinstance(checker, Sampled) and solution.operator.size > _MOST_NODES:
        reason = f"its terms are sampled for at most {_MOST_NODES:,} nodes"
    if reason or certificate is None or checker is None:
        return stachurski.not_applicable(str(reason)) + maldonado.not_applicable(str(reason))
    if isinstance(checker, ConcaveProof):
        residuals = paper_terms.residuals(checker, certificate, states)
    else:
        residuals = checker.residuals()
    rows = []
    if certificate.greedy_loss is None:
        loss = certificate.loss + (beta * certificate.offset.width + residuals.maximiser.size) / (1 - beta)
        terms = (*certificate.terms, residuals.maximiser.times(1 / (1 - beta)))
        rows.append(Bound("residual", _SOURCE, "value_loss", loss, terms, policy="greedy"))
    if solution.operator.averages:
        exact_fit = actual.fit_of_truth if actual and solution.model.exact_value is not None else None
        rows += stachurski.bounds(beta, certificate, residuals, exact_fit)
    else:
        rows += stachurski.not_applicable(f"{solution.plan.approximation.method} is not nonexpansive")
    rows += maldonado.bounds(solution, certificate, residuals)
    return [replace(row, details={**row.details, "covers": GREEDY}) if row.policy == "greedy" else row for row in rows]


def _papers(certified: Certified, gap: Bound, states: Array, options: Options, actual: Actual | None) -> list[Bound]:
    solution, certificate = certified.solution, certified.certificate
    if isinstance(solution.operator, RandomOperator):
        return [rust.replications(solution, options, states)]
    if not solution.model.is_finite:
        rows = _fitted_papers(certified, states, actual) + (euler.bounds(solution, certificate) if certificate else [])
    elif solution.plan.horizon:
        rows = hinderer.bounds(solution, options, states)
    else:
        rows = [stachurski.puterman(certificate)] if certificate and solution.operator.exact else []
    proved_gap = None
    if isinstance(certified.checker, ConcaveProof) and not solution.plan.horizon:
        proved_gap = partial(paper_terms.fitted_gap, certified.checker)
    rows += pal_stachurski.bounds(solution, Term("iteration", total(gap.terms), gap.kind or Kind.ESTIMATED), proved_gap)
    if options.replications and solution.plan.integration.method in SAMPLED:
        rows.append(rust.replications(solution, options, states))
    elif options.replications:
        rows.append(Bound("replications", "Student's t", "value", reason="nothing in this run is sampled"))
    return rows


def all_bounds(
    certified: Certified, states: Array, options: Options, every_bound: bool
) -> tuple[list[Bound], Actual | None]:
    """The gap and the certificate, with errors from a closed form. `every_bound` adds the papers and a reference."""
    solution, certificate = certified.solution, certified.certificate
    progress.report("measuring errors")
    with np.errstate(all="ignore"):
        actual = measure(solution, certificate, states, every_bound) if certificate else None
        gap = _gap(solution)
        rows = [gap, *_own(certified)]
        if isinstance(solution.operator, RandomOperator) and (every_bound or options.constants):
            rows += rust.bounds(solution, options)
        rows += _papers(certified, gap, states, options, actual) if every_bound else []
    errors = actual.errors if actual else {}
    for i, row in enumerate(rows):
        if solution.model.misjudged_tie and row.terms and _MISJUDGED_TIE not in row.terms:
            row = rows[i] = replace(row, terms=(*row.terms, _MISJUDGED_TIE))
        if row.value is not None and not np.isfinite(row.value):
            rows[i] = replace(row, value=None, terms=(), reason="one of its terms is not finite")
        elif row.actual is None and row.subject in (None, "an exact maximiser"):
            rows[i] = replace(row, actual=errors.get((row.quantity, row.policy)))
    return rows, actual
