"""What is known of a solution by the time that the papers' bounds are computed."""

from dataclasses import dataclass, replace
from functools import cached_property

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.choice import Certified, estimator
from fvi_cli.error_bounds.measures.actual import Actual
from fvi_cli.error_bounds.records import Bound, Certificate, Options, Residuals, Term
from fvi_cli.solvers.solution import Solution

_GREEDY = "an exact maximiser for the computed value, and the solver's own actions at the nodes and the report states"


@dataclass(frozen=True, eq=False)
class Evidence:
    """`gap` is the solver's fixed-point gap, and `states` are the report's."""

    certified: Certified
    gap: Term
    states: Array
    options: Options
    actual: Actual | None
    sharper: Certificate | None = None  # through a finer solution

    @property
    def solution(self) -> Solution:
        return self.certified.solution

    @property
    def certificate(self) -> Certificate | None:
        return self.certified.certificate

    @property
    def is_fitted(self) -> bool:
        """Whether this is fitted value iteration, on a model with a continuous state or action."""
        return not self.solution.model.is_finite and not self.solution.operator.self_approximating

    @cached_property
    def residuals(self) -> Residuals | str:
        """The terms of the bounds for fitted value iteration, or why there are none."""
        certified = self.certified
        if self.solution.plan.horizon:
            return "it is for an infinite horizon"
        if certified.certifier is None or certified.certificate is None:
            return str(certified.reason)
        found = certified.certifier.residuals(certified.certificate)
        if found is None:  # A proof that has none gives way to the estimate's.
            estimated = estimator(self.solution, self.states)
            if estimated.certifier and estimated.certificate:
                found = estimated.certifier.residuals(estimated.certificate)
        return found or "the certificate in use does not provide its terms"

    @property
    def enclosure_width(self) -> float:
        """A bound on the span of v* - w, where w is the certificate's centre.

        A finer solution may give a better one.
        """
        assert self.certificate is not None
        if self.sharper is None or self.sharper.kind.rank > self.certificate.kind.rank:
            return self.certificate.width
        return min(self.certificate.width, self.sharper.error_span + self.certificate.offset.width)


def saying_what_they_cover(rows: list[Bound]) -> list[Bound]:
    """The rows, of which those about the greedy policy now say which actions the `residuals` cover."""
    return [replace(row, details={**row.details, "covers": _GREEDY}) if row.policy == "greedy" else row for row in rows]
