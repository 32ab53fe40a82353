"""Stachurski (2006): the value loss of the greedy policy, for any nonexpansive approximator L.

With rho >= ||L T v - v|| in the place of his beta * delta, and a maximiser that is good to tau,

    Theorem 5.1:  loss <= (||v* - L v*|| + ||T v - L T v|| + 2 rho + tau) / (1 - beta)                 (2)
    Theorem 5.2:  loss <= 2 (||v* - L v*|| + rho) / (1 - beta)^2 + tau / (1 - beta)                    (3)
    (23), (24):   ||v* - v|| <= (||v* - L v*|| + rho) / (1 - beta)                                     (4)

He takes the integral and the maximum as exact. Here rho is a real step plus the errors of both.
"""

from fvi_cli.error_bounds.evidence import Evidence, saying_what_they_cover
from fvi_cli.error_bounds.records import Bound, Certificate, Kind, Residuals, Term, total, weakest

_ROWS = (
    ("theorem_5.1", "Stachurski 2006, Theorem 5.1", "value_loss", "greedy"),
    ("theorem_5.2", "Stachurski 2006, Theorem 5.2", "value_loss", "greedy"),
    ("fitted_distance", "Stachurski 2006, (23)", "value_error", None),
)
_PUTERMAN = ("puterman", "Puterman 1994, Theorem 6.3.1", "value_loss")


def not_applicable(reason: str) -> list[Bound]:
    return [Bound(name, source, quantity, policy=policy, reason=reason) for name, source, quantity, policy in _ROWS]


def _theorems(beta: float, fit: Term, found: Residuals, suffix: str = "", note: str | None = None) -> list[Bound]:
    """(2), (3) and (4), where `fit` bounds ||v* - L v*||."""
    periods = 1 / (1 - beta)
    step, integral, tau = found.step, found.integral, found.maximiser  # Together they are rho.
    first = [fit, found.fit_of_step, step.times(2), integral.times(2), tau.times(2 + 1)]
    second = [*(term.times(2 * periods) for term in (fit, step, integral)), tau.times(2 * periods + 1)]
    third = [fit, step, integral, tau]
    rows = []
    for (name, source, quantity, policy), once in zip(_ROWS, (first, second, third)):
        terms = tuple(term.times(periods) for term in once)
        rows.append(Bound(name + suffix, source, quantity, total(terms), terms, policy, note=note))
    return rows


def bounds(beta: float, certificate: Certificate, found: Residuals, exact_fit: float | None) -> list[Bound]:
    """`exact_fit` is ||v* - L v*|| sampled from the closed form, which is tighter than the certificate's enclosure."""
    kind = weakest([certificate.kind, found.fit_of_centre.kind])
    rows = _theorems(beta, Term("fit of v*", found.fit_of_centre.size + certificate.width, kind), found)
    if exact_fit is not None:
        sampled = Term("fit of v*", exact_fit, Kind.ESTIMATED)
        rows += _theorems(beta, sampled, found, "_exact", "||v* - Lv*|| is sampled from the closed form")
    figure = 2 * found.step.size / (1 - beta)
    reason = f"for comparison only: it gives {figure:.2g}, but ignores the error of approximation"
    return [*rows, Bound(*_PUTERMAN, policy="greedy", reason=reason, details={"comparison": figure})]


def puterman(certificate: Certificate) -> Bound:
    """With nothing approximated, the loss is at most 2 ||T v - v|| / (1 - beta)."""
    residual = Term("residual", 2 * certificate.value_error, certificate.kind)
    return Bound(*_PUTERMAN, residual.size, (residual,), policy="greedy")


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
    return saying_what_they_cover(bounds(solution.model.recursion.modulus, certificate, evidence.residuals, exact_fit))
