"""Sharper bounds through a finer solution, whose own certificate encloses the true value far more closely.

With w its centre and [low, high] its interval, the value error is at most the range of w - v plus that interval. And
the policy table of the coarse run loses at most (M - inf(T_pi w - w)) / (1 - beta), where M is the finer solution's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Linear
from fvi_cli.approximation.cubic import Cubic
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.boxes.interpolants import Interpolant, offset
from fvi_cli.error_bounds.certificates.choice import Certified, certify
from fvi_cli.error_bounds.records import Bound, Certificate, Kind, Term
from fvi_cli.solvers.solution import Solution

_SOURCE = "MacQueen 1966, through a finer solution"
_SHARE_OF_EFFORT = 0.4


class Sharper(NamedTuple):
    """The finer solution's certificate, restated for the run: its offset is from the run's own value."""

    certificate: Certificate
    rows: list[Bound]


def _centre(certificate: Certificate, solution: Solution) -> Interpolant:
    """The proof by boxes may have a spline for it. The other proofs' are multilinear."""
    if isinstance(certificate.centre, Interpolant):
        return certificate.centre
    model = solution.model
    nodes = certificate.centre_nodes or solution.operator.nodes
    rows = certificate.centre(model.grid(nodes.points)).reshape(model.finite_state_count, -1)
    return Interpolant(model, Linear(nodes), rows)


def _sharper(certified: Certified, reference: Solution | None) -> Sharper | None:
    """None unless both the run and the finer solution have a proof."""
    solution = certified.solution
    coarse = certified.certificate
    if reference is None or coarse is None or coarse.kind is Kind.ESTIMATED or not solution.plan.effort:
        return None
    if reference.operator.is_smooth and not isinstance(reference.operator.approximator, Cubic):
        return None  # The proof would look at a polynomial through nodes that are no finer.
    if not solution.model.continuous or coarse.is_unfinished:  # More nodes would only spread the budget thinner.
        return None
    reference = replace(reference, plan=replace(reference.plan, effort=_SHARE_OF_EFFORT * solution.plan.effort))
    finer = certify(reference, solution.operator.states[:1], may_estimate=False)
    fine = finer.certificate
    if fine is None or finer.certifier is None:
        return None
    try:
        with np.errstate(all="ignore"):
            distance = offset(solution.operator.approximator, solution.values, _centre(fine, reference))
            loss = finer.certifier.loss_of(coarse.table(solution.first), fine)
    except NotCertified:
        return None

    kind = fine.kind
    restated = replace(fine, offset=distance, loss=coarse.loss if loss is None else loss, table=coarse.table)
    terms = (Term("distance to the finer solution", distance.size, kind), Term("its own error", fine.width, kind))
    note = f"the finer solution has {reference.operator.size:,} nodes"
    rows = [Bound("finer", _SOURCE, "value_error", restated.value_error, terms, note=note, certificate=restated)]
    if loss is not None:
        term = Term("loss against the finer solution", loss, kind)
        rows.append(Bound("finer", _SOURCE, "value_loss", loss, (term,), policy="table"))
    return Sharper(restated, rows)


def sharpest(certified: Certified, references: list[Solution | None]) -> Sharper | None:
    """Through the one of these finer solutions that proves the least value error."""
    found = filter(None, (_sharper(certified, reference) for reference in references))
    return min(found, key=lambda each: each.certificate.value_error, default=None)
