"""Maldonado and Svaiter (2001): the distance from a policy to the optimal one.

If the true objective is eta-strongly concave in the action, an action within tau of the best for v obeys

    distance^2 <= 2 (beta sp(v* - v) + tau) / eta.                                                     (5)

eta is beta eta_1 (Hypothesis 2, times the squared slope of the transition in the action), eta_2 (Hypothesis 3), or the
reward's own curvature in the action. The Remark after their Theorem 4.2 prints tau where 2 tau / (beta eta_1) belongs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.error_bounds.certificates.concave.hypotheses import derive
from fvi_cli.error_bounds.evidence import Evidence, saying_what_they_cover
from fvi_cli.error_bounds.records import Bound, Certificate, Kind, Residuals, Term, total, weakest
from fvi_cli.errors import InputError
from fvi_cli.formulas.curvature import AFFINE, curvature, modulus
from fvi_cli.formulas.derivative import derivative, is_smooth
from fvi_cli.formulas.evaluate import column
from fvi_cli.model.model import Model
from fvi_cli.model.shape import value_is_monotone
from fvi_cli.solvers.solution import Solution

_PAPER = "Maldonado and Svaiter 2001, "
_ROWS = {
    "policy_main": "main theorem",
    "policy_a_priori": "main theorem, a priori",
    "policy_4.1": "Theorem 4.1",
    "policy_4.2": "Theorem 4.2",
    "policy_remark": "Remark (corrected)",
    "policy_table": "Remark (corrected), for the table",
}


class Moduli(NamedTuple):
    """`first` is eta_1 times the squared slope, `second` is eta_2, and `own` the reward's curvature in the action."""

    first: float
    second: float
    own: float
    doubt: str | None  # why bounds from them are only estimates

    def best(self, beta: float) -> float:
        return max(self.second, self.own) + beta * self.first


def _sampled_curvature(model: Model) -> float:
    rng, count = np.random.default_rng(6), 4000
    states, shares = model.sample_states(count, rng), rng.uniform(0.001, 0.999, (count, 1))
    draws = {name: law.quantile(rng.uniform(0.001, 0.999, count)) for name, law in model.shocks.items()}
    actions = [model.actions_at(states, shares + step) for step in (-0.001, 0.0, 0.001)]
    before, at, after = (column(model.payoff, model.values(states, a) | draws, count) for a in actions)
    with np.errstate(all="ignore"):
        bend = (2 * at - before - after - 1e-14 * np.abs(at)) / (actions[1] - actions[0])[:, 0] ** 2
    return max(float(bend[np.isfinite(bend)].min()), 0.0) if np.isfinite(bend).any() else 0.0


def moduli(model: Model) -> Moduli | str:
    """The moduli of strong concavity, or why there are none."""
    hypotheses = derive(model, None)
    if hypotheses.failure:
        return f"it needs a concave model: {hypotheses.failure}"
    state, action = model.continuous[0].name, model.controls[0].name
    names, move, region = [state, action], model.transition[state], model.region
    first, doubt = 0.0, None
    if not hypotheses.slope and curvature(move, names, region) == AFFINE and is_smooth(move, names):
        slope = region.range(derivative(move, action))
        first = modulus(model.reward, state, names, region) * max(slope.low, -slope.high, 0.0) ** 2
    second, own = modulus(model.reward, action, names, region), modulus(model.reward, action, [action], region)
    if hypotheses.slope and not value_is_monotone(model, hypotheses.slope):
        doubt = "the true value was not derived to be monotone"
    if not (first or second or own):
        own, doubt = _sampled_curvature(model), "the modulus was sampled"
    return Moduli(first, second, own, doubt) if first or second or own else "the reward is not strongly concave"


def stopping_change(model: Model, policy_tolerance: float) -> float:
    """Their rule: a step of at most (1 - beta) eta eps^2 / (2 beta) leaves the policy within eps of its limit."""
    found, beta = moduli(model), model.recursion.modulus
    if isinstance(found, str):
        raise InputError(f"this rule does not apply: {found}", "use solver.tolerance", "solver.policy_tolerance")
    return max((1 - beta) * found.best(beta) * min(policy_tolerance, 1e100) ** 2 / (2 * (beta or 1)), 1e-300)


def _row(name: str, **fields: Any) -> Bound:
    policy = "table" if name == "policy_table" else "greedy"
    return Bound(name, _PAPER + _ROWS[name], "policy_error", policy=policy, **fields)


def not_applicable(reason: str) -> list[Bound]:
    return [_row(name, reason=reason) for name in _ROWS]


def _a_priori(solution: Solution, first: float) -> Bound:
    model, settings = solution.model, solution.plan.settings
    size, beta = model.region.range(model.reward).size, model.recursion.modulus
    if not solution.method.startswith("value_iteration") or settings.initial is not None or not math.isfinite(size):
        return _row("policy_a_priori", reason="it needs value iteration from 0, and a bounded reward")
    figure = math.sqrt(2 * size / first) / (1 - beta) * beta ** (solution.iterations / 2)
    reason = f"for comparison only: it gives {figure:.2g} for exact iterates, and ignores the error of approximation"
    return _row("policy_a_priori", reason=reason, details={"comparison": figure})


def bounds(solution: Solution, certificate: Certificate, residuals: Residuals) -> list[Bound]:
    found, beta, tau = moduli(solution.model), solution.model.recursion.modulus, residuals.maximiser.size
    if isinstance(found, str) or not found.best(beta):
        return not_applicable(found if isinstance(found, str) else "the reward is not strongly concave in the action")
    eta = found.best(beta)
    kind_of_eta = Kind.ESTIMATED if found.doubt else Kind.PROVED
    details = {"eta": eta, "eta_1": found.first, "eta_2": found.second, "eta_reward": found.own}
    # The main theorem and Theorem 4.1 need a concave iterate: T w and w. Our actions are nearly greedy for those.
    error, residual = max(certificate.high, -certificate.low), (1 - beta) * (certificate.high - certificate.low)
    tau_w = tau + beta * certificate.offset.width

    def row(name: str, theorem: float, maximiser: float, joint: bool = True, **fields: Any) -> Bound:
        """From two squared distances, which add under the root or, for two separate steps, outside it."""
        terms = (
            Term("value error", math.sqrt(theorem), weakest([certificate.kind, kind_of_eta])),
            Term("maximiser", math.sqrt(maximiser), weakest([residuals.maximiser.kind, kind_of_eta])),
        )
        value = math.sqrt(theorem + maximiser) if joint else total(terms)
        return _row(name, value=value, terms=terms, note=found.doubt, details=details, **fields)

    rows = [_row(name, reason="eta_1 is 0 for this model") for name in ("policy_main", "policy_a_priori")]
    if beta * found.first:
        main = row(
            "policy_main", 2 * beta * error / found.first, 2 * (tau_w + beta * residual) / (beta * found.first), False
        )
        rows = [main, _a_priori(solution, found.first)]
    direct = max(found.second, found.own)
    rows.append(
        row("policy_4.1", 2 * beta * error / direct, 2 * tau_w / direct, False)
        if direct
        else _row("policy_4.1", reason="eta_2 and the reward's own curvature are 0 for this model")
    )
    return [
        *rows,
        row("policy_4.2", 4 * beta * certificate.value_error / eta, 0.0, subject="an exact maximiser"),
        row("policy_remark", 2 * beta * certificate.error_span / eta, 2 * tau / eta),
        row(
            "policy_table",
            2 * beta * (certificate.high - certificate.low) / eta,
            2 * (1 - beta) * certificate.loss / eta,
        ),
    ]


def rows(evidence: Evidence) -> list[Bound]:
    if not evidence.is_fitted:
        return []
    if isinstance(evidence.residuals, str) or evidence.certificate is None:
        return not_applicable(str(evidence.residuals))
    return saying_what_they_cover(bounds(evidence.solution, evidence.certificate, evidence.residuals))
