"""Stachurski (2006): the value loss of the greedy policy, for any nonexpansive approximator L.

With rho >= ||L T v - v|| in the place of his beta * delta, and a maximiser that is good to tau,

    Theorem 5.1:  loss <= (||v* - L v*|| + ||T v - L T v|| + 2 rho + tau) / (1 - beta)                 (2)
    Theorem 5.2:  loss <= 2 (||v* - L v*|| + rho) / (1 - beta)^2 + tau / (1 - beta)                    (3)
    (23), (24):   ||v* - v|| <= (||v* - L v*|| + rho) / (1 - beta)                                     (4)

He takes the integral and the maximum as exact. Here rho is a real step plus the errors of both. The numbers on the
right are those of docs/bounds.md.
"""

from dataclasses import replace

from fvi_cli.error_bounds.evidence import Evidence, saying_what_they_cover
from fvi_cli.error_bounds.records import Bound, Certificate, Kind, Residuals, Term, total, weakest

_LOSS_BY_STEP = Bound("theorem_5.1", "Stachurski 2006, Theorem 5.1", "value_loss", policy="greedy")
_LOSS_BY_FIT = Bound("theorem_5.2", "Stachurski 2006, Theorem 5.2", "value_loss", policy="greedy")
_DISTANCE = Bound("fitted_distance", "Stachurski 2006, (23)", "value_error")
_PUTERMAN = Bound("puterman", "Puterman 1994, Theorem 6.3.1", "value_loss", policy="greedy")


def not_applicable(reason: str) -> list[Bound]:
    return [replace(row, reason=reason) for row in (_LOSS_BY_STEP, _LOSS_BY_FIT, _DISTANCE)]


def _theorems(beta: float, fit: Term, residuals: Residuals) -> list[Bound]:
    """The two bounds on the loss and the one on the value error, where `fit` bounds ||v* - L v*||."""
    periods = 1 / (1 - beta)
    # These three add up to rho. So tau counts once for each rho, and in a loss once more for itself.
    step = residuals.step
    integral = residuals.integral
    tau = residuals.maximiser

    def for_ever(row: Bound, each_period: list[Term]) -> Bound:
        terms = tuple(term.times(periods) for term in each_period)
        return replace(row, value=total(terms), terms=terms)

    twice_the_distance = [term.times(2 * periods) for term in (fit, step, integral)]
    return [
        for_ever(_LOSS_BY_STEP, [fit, residuals.fit_of_step, step.times(2), integral.times(2), tau.times(2 + 1)]),
        for_ever(_LOSS_BY_FIT, [*twice_the_distance, tau.times(2 * periods + 1)]),
        for_ever(_DISTANCE, [fit, step, integral, tau]),
    ]


def bounds(
    beta: float, certificate: Certificate, width: float, residuals: Residuals, exact_fit: float | None
) -> list[Bound]:
    """`width` bounds the span of v* - w. `exact_fit` is ||v* - L v*|| sampled from the closed form."""
    # v* - w lies in an interval of that width, and so does its average under L.
    fit = residuals.fit_of_centre.size + width
    kind = weakest([certificate.kind, residuals.fit_of_centre.kind])
    found = _theorems(beta, Term("fit of v*", fit, kind), residuals)
    if exact_fit is not None:
        for row in _theorems(beta, Term("fit of v*", exact_fit, Kind.ESTIMATED), residuals):
            found.append(replace(row, name=f"{row.name}_exact", note="||v* - Lv*|| is sampled from the closed form"))
    figure = 2 * residuals.step.size / (1 - beta)
    reason = f"for comparison only: it gives {figure:.2g}, but ignores the error of approximation"
    return [*found, replace(_PUTERMAN, reason=reason, details={"comparison": figure})]


def puterman(certificate: Certificate) -> Bound:
    """With nothing approximated, the loss is at most 2 ||T v - v|| / (1 - beta)."""
    residual = Term("residual", 2 * certificate.value_error, certificate.kind)
    return replace(_PUTERMAN, value=residual.size, terms=(residual,))


def rows(evidence: Evidence) -> list[Bound]:
    solution = evidence.solution
    certificate = evidence.certificate
    if certificate and solution.operator.exact and not solution.plan.horizon:
        return [puterman(certificate)]
    if not evidence.is_fitted:
        return []
    if isinstance(evidence.residuals, str) or certificate is None:
        return not_applicable(str(evidence.residuals))
    if not solution.operator.averages:
        return saying_what_they_cover(not_applicable(f"{solution.plan.approximation.method} is not nonexpansive"))
    exact_fit = None
    if evidence.actual and solution.model.exact_value is not None:
        exact_fit = evidence.actual.fit_of_truth
    beta = solution.model.recursion.modulus
    return saying_what_they_cover(bounds(beta, certificate, evidence.enclosure_width, evidence.residuals, exact_fit))
