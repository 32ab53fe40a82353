"""Choosing the strongest certificate. To add one, write its module and list it here, ahead of those that it beats."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.base import Certifier, Expectation, NotCertified
from fvi_cli.error_bounds.certificates.finite import Finite, FiniteByRule
from fvi_cli.error_bounds.local import LocalErrors
from fvi_cli.error_bounds.records import Certificate, Kind, Term
from fvi_cli.integration.rules import continuous_shocks
from fvi_cli.model.model import Model
from fvi_cli.model.poles import poles, wide_poles
from fvi_cli.solvers.operators.build import is_summed_exactly
from fvi_cli.solvers.plan import GREAT_EFFORT, Plan
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

_LOOSE = 0.85  # A proof whose own slack is above this share of its bound gets an estimate beside it.

MISJUDGED_TIE = Term("ties", 0.0, Kind.ESTIMATED)  # Its size is unknown, so whatever includes it is an estimate.


@dataclass(frozen=True, eq=False)
class Certified:
    """A solution with its certificate and what made it, or with the `reason` why it has none."""

    solution: Solution
    certificate: Certificate | None = None
    certifier: Certifier | None = None
    reason: str | None = None
    estimate: Certificate | None = None  # beside a proof that ran out of work
    finer: Solution | None = None  # on more nodes where the residual is largest, for sharper bounds
    local: LocalErrors | None = None  # in place of a certificate, where none holds at every state

    def table(self, remaining: int) -> PolicyTable:
        """The policy that the bounds are about."""
        if self.certificate is None:
            return self.solution.table_with(remaining)
        return self.certificate.table(remaining)


def _certifiers(model: Model, plan: Plan) -> Iterator[type[Certifier]]:
    """The strongest first. Each is imported only once those before it have not served, as that takes a while."""
    if plan.is_undiscounted:
        from fvi_cli.error_bounds.certificates.undiscounted import Undiscounted

        yield Undiscounted
    yield Finite

    from fvi_cli.error_bounds.certificates.concave.certifier import Concave
    from fvi_cli.error_bounds.certificates.resampled import Resampled

    yield Resampled
    # Over several shocks the concave proof's rules are products, and boxes prove as much in less time.
    concave_goes_first = len(continuous_shocks(model)) <= 1
    if concave_goes_first:
        yield Concave

    from fvi_cli.error_bounds.certificates.boxes.certifier import Boxes
    from fvi_cli.error_bounds.certificates.sampled import Sampled

    yield Boxes
    if not concave_goes_first:
        yield Concave
    yield from (FiniteByRule, Sampled)


def _candidates(model: Model, plan: Plan) -> Iterator[type[Certifier]]:
    return (way for way in _certifiers(model, plan) if plan.criterion in way.criteria and way.is_for(model, plan))


def _why_none_applies(model: Model, plan: Plan) -> str | None:
    """The errors of such a model are estimated at the report's states alone."""
    if model.is_transient:
        return "with a discount of 1, no single step contracts"
    if model.observed and not is_summed_exactly(model, plan):
        return "with observed shocks, a bound at every state needs finite states, actions and fixed outcomes"
    return None


def expected(model: Model, plan: Plan) -> Expectation:
    """What `certify` will give, unless the computed values rule it out."""
    if reason := _why_none_applies(model, plan):
        return Expectation(Kind.ESTIMATED, reason)
    if model.doubt:
        return Expectation(Kind.ESTIMATED, model.doubt)
    has_pole = poles(model) and (wide_poles(model) or not plan.approximation.is_smooth)
    if has_pole and not plan.approximation.self_approximating:
        return Expectation(Kind.ESTIMATED, "the value is minus infinity at an edge, so no bound holds at every state")
    obstacle = None
    for way in _candidates(model, plan):
        try:
            kind, why = way.expect(model, plan)
        except NotCertified as error:
            obstacle = str(error)
        else:
            return Expectation(kind, obstacle or why)
    return Expectation(Kind.ESTIMATED, obstacle)


def _by_way(way: type[Certifier], solution: Solution, report_states: Array) -> tuple[Certifier, Certificate]:
    if reason := _why_none_applies(solution.model, solution.plan):
        raise NotCertified(reason)
    with np.errstate(all="ignore"):
        way.expect(solution.model, solution.plan)
        certifier = way(solution, report_states)
        return certifier, certifier.certificate()


def estimator(solution: Solution, report_states: Array, roughly: bool = False) -> Certified:
    """By the last way, which needs no hypothesis."""
    *_, way = _candidates(solution.model, solution.plan)
    if roughly:
        way = way.roughly()
    try:
        certifier, certificate = _by_way(way, solution, report_states)
    except NotCertified as error:
        return Certified(solution, reason=str(error))
    return Certified(solution, certificate, certifier)


def _is_loose(certificate: Certificate, solution: Solution) -> bool:
    """An estimate is about the computed value itself, whose distance from the proof's w counts in every period."""
    periods = solution.model.recursion.effective_periods(solution.plan.horizon)
    bound = max(certificate.loss, certificate.value_error) + periods * certificate.offset.size
    return certificate.size_of("proof") > _LOOSE * bound


def certify(solution: Solution, report_states: Array, may_estimate: bool = True) -> Certified:
    """By the first way that works. If that is no proof, it says what stopped the way before it."""
    progress.report("certifying")
    model = solution.model
    obstacle = None
    ways = _candidates(model, solution.plan)
    for way in ways if may_estimate else list(ways)[:-1]:
        try:
            certifier, certificate = _by_way(way, solution, report_states)
        except NotCertified as error:
            obstacle = str(error)
            continue
        if model.doubt:
            certificate = replace(certificate, terms=(*certificate.terms, MISJUDGED_TIE), why_weaker=model.doubt)
        elif certificate.kind is Kind.ESTIMATED and obstacle:
            certificate = replace(certificate, why_weaker=obstacle)
        estimate = None
        if may_estimate and certificate.is_unfinished and _is_loose(certificate, solution):
            estimate = estimator(solution, report_states, roughly=solution.plan.effort < GREAT_EFFORT).certificate
        return Certified(solution, certificate, certifier, estimate=estimate)
    return Certified(solution, reason=obstacle)
