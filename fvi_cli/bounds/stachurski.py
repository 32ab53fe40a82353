"""Stachurski (2006): the value loss of the greedy policy, for any nonexpansive approximator L.

With rho >= ||L T v - v|| in the place of his beta * delta, and a maximiser that is good to tau,

    Theorem 5.1:  loss <= (||v* - L v*|| + ||T v - L T v|| + 2 rho + tau) / (1 - beta)                 (2)
    Theorem 5.2:  loss <= 2 (||v* - L v*|| + rho) / (1 - beta)^2 + tau / (1 - beta)                    (3)
    (23), (24):   ||v* - v|| <= (||v* - L v*|| + rho) / (1 - beta)                                     (4)

He takes the integral and the maximum as exact. Here rho is a real step plus the errors of both.
"""

from fvi_cli.bounds.records import Bound, Certificate, Residuals

_ROWS = (
    ("theorem_5.1", "Stachurski 2006, Theorem 5.1", "value_loss", "greedy"),
    ("theorem_5.2", "Stachurski 2006, Theorem 5.2", "value_loss", "greedy"),
    ("fitted_distance", "Stachurski 2006, (23)", "value_error", None),
)
_PUTERMAN = ("puterman", "Puterman 1994, Theorem 6.3.1", "value_loss")


def not_applicable(reason: str) -> list[Bound]:
    return [Bound(name, source, quantity, policy=policy, reason=reason) for name, source, quantity, policy in _ROWS]


def _theorems(beta: float, kind: str, fit: float, found: Residuals, suffix: str, note: str | None) -> list[Bound]:
    once, tau = 1 / (1 - beta), found.maximiser
    rho = {"step": found.step, "integral": found.integral, "maximiser": tau}
    first = {"fit of v*": fit * once, "fit of Tv": found.fit_of_step * once} | {k: 2 * x * once for k, x in rho.items()}
    second = {name: 2 * x * once**2 for name, x in ({"fit of v*": fit} | rho).items()}
    third = {name: x * once for name, x in ({"fit of v*": fit} | rho).items()}
    for terms in (first, second):
        terms["maximiser"] += tau * once
    return [
        Bound(name + suffix, source, quantity, sum(terms.values()), kind, terms, policy, note=note)
        for (name, source, quantity, policy), terms in zip(_ROWS, (first, second, third))
    ]


def bounds(beta: float, certificate: Certificate, found: Residuals, exact_fit: float | None) -> list[Bound]:
    """`exact_fit` is ||v* - L v*|| sampled from the closed form, which is tighter than the certificate's enclosure."""
    rows = _theorems(beta, certificate.kind, found.fit_of_centre + certificate.high - certificate.low, found, "", None)
    if exact_fit is not None:
        rows += _theorems(beta, "estimated", exact_fit, found, "_exact", "||v* - Lv*|| is sampled from the closed form")
    figure = 2 * found.step / (1 - beta)
    reason = f"for comparison only: it gives {figure:.2g}, but ignores the error of approximation"
    return [*rows, Bound(*_PUTERMAN, policy="greedy", reason=reason, details={"comparison": figure})]


def puterman(certificate: Certificate) -> Bound:
    """With nothing approximated, the loss is at most 2 ||T v - v|| / (1 - beta)."""
    return Bound(*_PUTERMAN, 2 * certificate.value_error, certificate.kind, policy="greedy")
