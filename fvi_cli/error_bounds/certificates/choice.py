"""Choosing the strongest certificate. To add one, write its module and list it here, ahead of those that it beats."""

from dataclasses import dataclass, replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.base import Certifier, Expectation, NotCertified
from fvi_cli.error_bounds.certificates.concave.certifier import Concave
from fvi_cli.error_bounds.certificates.finite import Finite
from fvi_cli.error_bounds.certificates.resampled import Resampled
from fvi_cli.error_bounds.certificates.sampled import Sampled
from fvi_cli.error_bounds.records import Certificate, Kind, Term
from fvi_cli.model.model import Model
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

CERTIFIERS: tuple[type[Certifier], ...] = (Finite, Resampled, Concave, Sampled)

MISJUDGED_TIE = Term("ties", 0.0, Kind.ESTIMATED)  # Its size is unknown, so whatever includes it is an estimate.


@dataclass(frozen=True, eq=False)
class Certified:
    """A solution with its certificate and what made it, or with the `reason` why it has none."""

    solution: Solution
    certificate: Certificate | None = None
    certifier: Certifier | None = None
    reason: str | None = None

    def table(self, remaining: int) -> PolicyTable:
        """The policy that the bounds are about."""
        if self.certificate is None:
            return self.solution.table_with(remaining)
        return self.certificate.table(remaining)


def _candidates(model: Model, plan: Plan) -> list[type[Certifier]]:
    return [way for way in CERTIFIERS if way.is_for(model, plan)]


def _misjudged(model: Model) -> str:
    return f"rounding decides a condition wrongly at {model.misjudged_tie}"


def expected(model: Model, plan: Plan) -> Expectation:
    """What `certify` will give, unless the computed values rule it out."""
    if model.misjudged_tie:
        return Expectation(Kind.ESTIMATED, _misjudged(model))
    obstacle = None
    for way in _candidates(model, plan):
        try:
            kind, why = way.expect(model, plan)
        except NotCertified as error:
            obstacle = str(error)
        else:
            return Expectation(kind, why or obstacle)
    return Expectation(Kind.ESTIMATED, obstacle)


def certify(solution: Solution, report_states: Array) -> Certified:
    """By the first way that works. If that is no proof, it says what stopped the way before it."""
    progress.report("certifying")
    model = solution.model
    obstacle = None
    for way in _candidates(model, solution.plan):
        try:
            with np.errstate(all="ignore"):
                way.expect(model, solution.plan)
                certifier = way(solution, report_states)
                certificate = certifier.certificate()
        except NotCertified as error:
            obstacle = str(error)
            continue
        if model.misjudged_tie:
            certificate = replace(certificate, terms=(*certificate.terms, MISJUDGED_TIE), why_weaker=_misjudged(model))
        if certificate.kind is not Kind.PROVED and not certificate.why_weaker:
            certificate = replace(certificate, why_weaker=obstacle)
        return Certified(solution, certificate, certifier)
    return Certified(solution, reason=obstacle)
