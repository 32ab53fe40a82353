"""Maldonado and Svaiter (2001): the distance from a policy to the optimal one.

If the true objective is eta-strongly concave in the action, an action within tau of the best for v obeys

    distance^2 <= 2 (beta sp(v* - v) + tau) / eta.                                                     (5)

eta is beta eta_1 (Hypothesis 2, times the squared slope of the transition in the action), eta_2 (Hypothesis 3), or the
reward's own curvature in the action. The Remark after their Theorem 4.2 prints tau where 2 tau / (beta eta_1) belongs.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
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
_SOURCES = {
    "policy_main": "main theorem",
    "policy_a_priori": "main theorem, a priori",
    "policy_4.1": "Theorem 4.1",
    "policy_4.2": "Theorem 4.2",
    "policy_remark": "Remark (corrected)",
    "policy_table": "Remark (corrected), for the table",
}

_SAMPLE_SIZE = 4000  # pairs at which the curvature is measured, where none could be derived
_SAMPLE_SEED = 6
_STEP = 0.001  # of the second difference, as a share of the action's range. Draws keep as far from their ends.
_REWARD_ROUNDING = 1e-14  # relative; so much of a second difference may be rounding alone

_LARGEST_TOLERANCE = 1e100  # so that its square does not overflow
_SMALLEST_CHANGE = 1e-300  # so that the solver's tolerance does not underflow to 0


class Moduli(NamedTuple):
    """Moduli of strong concavity in the action. One that could not be shown to be positive is 0."""

    eta_1: float  # of the reward in the state, times the squared slope of the next state in the action
    eta_2: float  # of the reward in the action, keeping it jointly concave
    eta_reward: float  # of the reward in the action, at a fixed state
    doubt: str | None  # why bounds from them are only estimates

    @property
    def of_reward(self) -> float:
        return max(self.eta_2, self.eta_reward)

    def of_objective(self, beta: float) -> float:
        """The eta of (5): the moduli of today's reward and of the discounted next value add up."""
        return self.of_reward + beta * self.eta_1


def _sampled_curvature(model: Model) -> float:
    """The least downward curvature of the reward in the action, by second differences at random pairs and draws."""
    rng = np.random.default_rng(_SAMPLE_SEED)
    states = model.sample_states(_SAMPLE_SIZE, rng)
    shares = rng.uniform(_STEP, 1 - _STEP, (_SAMPLE_SIZE, 1))
    draws = {name: law.quantile(rng.uniform(_STEP, 1 - _STEP, _SAMPLE_SIZE)) for name, law in model.shocks.items()}

    def reward(actions: Array) -> Array:
        return column(model.payoff, model.values(states, actions) | draws, _SAMPLE_SIZE)

    lower = model.actions_at(states, shares - _STEP)
    middle = model.actions_at(states, shares)
    upper = model.actions_at(states, shares + _STEP)
    before = reward(lower)
    at = reward(middle)
    after = reward(upper)
    with np.errstate(all="ignore"):
        second_difference = 2 * at - before - after - _REWARD_ROUNDING * np.abs(at)
        bends = second_difference / (middle - lower)[:, 0] ** 2
    bends = bends[np.isfinite(bends)]
    if not len(bends):
        return 0.0
    return max(float(bends.min()), 0.0)


def _modulus_through_next_state(model: Model) -> float:
    """The value inherits the reward's modulus in the state, and only an affine transition passes it to the action."""
    state = model.continuous[0].name
    action = model.controls[0].name
    names = [state, action]
    move = model.transition[state]
    if curvature(move, names, model.region) != AFFINE or not is_smooth(move, names):
        return 0.0
    slope = model.region.range(derivative(move, action))
    least_slope = max(slope.low, -slope.high, 0.0)
    return modulus(model.reward, state, names, model.region) * least_slope**2


def moduli(model: Model) -> Moduli | str:
    """The moduli of strong concavity, or why there are none."""
    hypotheses = derive(model, None)
    if hypotheses.failure:
        return f"it needs a concave model: {hypotheses.failure}"
    if len(model.controls) > 1:
        return "it needs a concave model with one action"
    if hypotheses.cut and hypotheses.cut.chance:  # Only the model without their tails was derived to be concave.
        return "it needs a concave model: a shock is unbounded (give it a min and a max)"
    state = model.continuous[0].name
    action = model.controls[0].name
    eta_1 = 0.0
    doubt = None
    if not hypotheses.slope:
        eta_1 = _modulus_through_next_state(model)
    elif not value_is_monotone(model, hypotheses.slope):  # Then v*(next state) need not be concave.
        doubt = "the true value was not derived to be monotone"
    eta_2 = modulus(model.reward, action, [state, action], model.region)
    eta_reward = modulus(model.reward, action, [action], model.region)
    if eta_1 or eta_2 or eta_reward:
        return Moduli(eta_1, eta_2, eta_reward, doubt)
    sampled = _sampled_curvature(model)
    if sampled:
        return Moduli(eta_1, eta_2, sampled, "the modulus was sampled")
    return "the reward is not strongly concave"


def stopping_change(model: Model, policy_tolerance: float) -> float:
    """Their rule: a step of at most (1 - beta) eta eps^2 / (2 beta) leaves the policy within eps of its limit."""
    found = moduli(model)
    if isinstance(found, str):
        raise InputError(f"this rule does not apply: {found}", "use solver.tolerance", "solver.policy_tolerance")
    beta = model.recursion.modulus
    epsilon = min(policy_tolerance, _LARGEST_TOLERANCE)
    divisor = 2 * (beta or 1)  # With a discount of 0, any step will do.
    return max((1 - beta) * found.of_objective(beta) * epsilon**2 / divisor, _SMALLEST_CHANGE)


def _row(name: str, **fields: Any) -> Bound:
    policy = "table" if name == "policy_table" else "greedy"
    return Bound(name, _PAPER + _SOURCES[name], "policy_error", policy=policy, **fields)


def not_applicable(reason: str) -> list[Bound]:
    return [_row(name, reason=reason) for name in _SOURCES]


def _a_priori(solution: Solution, eta_1: float) -> Bound:
    """The main theorem from the number of iterations alone. It takes them as exact, so it is no bound here."""
    model = solution.model
    beta = model.recursion.modulus
    largest_reward = model.region.range(model.reward).size
    from_zero = solution.plan.settings.is_value_iteration and solution.plan.settings.initial is None
    if not from_zero or not math.isfinite(largest_reward):
        return _row("policy_a_priori", reason="it needs value iteration from 0, and a bounded reward")
    figure = math.sqrt(2 * largest_reward / eta_1) / (1 - beta) * beta ** (solution.iterations / 2)
    reason = f"for comparison only: it gives {figure:.2g} for exact iterates, and ignores the error of approximation"
    return _row("policy_a_priori", reason=reason, details={"comparison": figure})


@dataclass(frozen=True, eq=False)
class _Theorems:
    """Each theorem gives two squared distances: one from the value's error, and one from the maximiser's, `tau`."""

    beta: float
    moduli: Moduli
    certificate: Certificate
    tau: Term

    @property
    def _eta(self) -> float:
        return self.moduli.of_objective(self.beta)

    @property
    def _error_of_w(self) -> float:
        """||v* - w||, for the certificate's concave w."""
        return max(self.certificate.high, -self.certificate.low)

    @property
    def _tau_for_w(self) -> float:
        """The solver's actions are nearly greedy for v, and so a little less nearly for w."""
        return self.tau.size + self.beta * self.certificate.offset.width

    def _bound(self, name: str, of_value: float, of_maximiser: float, two_steps: bool = False, **fields: Any) -> Bound:
        """The squared distances add under the root, as in (5). Those of `two_steps` add outside it."""
        found = self.moduli
        kind_of_eta = Kind.ESTIMATED if found.doubt else Kind.PROVED
        terms = (
            Term("value error", math.sqrt(of_value), weakest([self.certificate.kind, kind_of_eta])),
            Term("maximiser", math.sqrt(of_maximiser), weakest([self.tau.kind, kind_of_eta])),
        )
        if two_steps:
            value = total(terms)
        else:
            value = math.sqrt(of_value + of_maximiser)
        details = {"eta": self._eta, "eta_1": found.eta_1, "eta_2": found.eta_2, "eta_reward": found.eta_reward}
        return _row(name, value=value, terms=terms, note=found.doubt, details=details, **fields)

    def main(self) -> Bound:
        """From the optimal policy to the greedy one of T w, which is strongly concave, and from there to ours."""
        beta = self.beta
        eta_1 = self.moduli.eta_1
        residual_span = (1 - beta) * self.certificate.width  # of T w - w
        of_value = 2 * beta * self._error_of_w / eta_1
        of_maximiser = 2 * (self._tau_for_w + beta * residual_span) / (beta * eta_1)
        return self._bound("policy_main", of_value, of_maximiser, two_steps=True)

    def by_the_reward(self) -> Bound:
        """Theorem 4.1: from the optimal policy to the greedy one of the concave w, and from there to ours."""
        eta_2 = self.moduli.of_reward
        if not eta_2:
            return _row("policy_4.1", reason="eta_2 and the reward's own curvature are 0 for this model")
        of_value = 2 * self.beta * self._error_of_w / eta_2
        of_maximiser = 2 * self._tau_for_w / eta_2
        return self._bound("policy_4.1", of_value, of_maximiser, two_steps=True)

    def for_an_exact_maximiser(self) -> Bound:
        """Theorem 4.2, for which v need not be concave."""
        of_value = 4 * self.beta * self.certificate.value_error / self._eta
        return self._bound("policy_4.2", of_value, 0.0, subject="an exact maximiser", has_the_runs_error=True)

    def for_the_solver(self) -> Bound:
        """(5), for the solver's own greedy actions."""
        of_value = 2 * self.beta * self.certificate.error_span / self._eta
        of_maximiser = 2 * self.tau.size / self._eta
        return self._bound("policy_remark", of_value, of_maximiser)

    def for_the_table(self) -> Bound:
        """(5) with w for v. In one step the table falls short of the best for w by (1 - beta) times its loss bound."""
        of_value = 2 * self.beta * self.certificate.width / self._eta
        of_maximiser = 2 * (1 - self.beta) * self.certificate.loss / self._eta
        return self._bound("policy_table", of_value, of_maximiser)


def bounds(solution: Solution, certificate: Certificate, residuals: Residuals) -> list[Bound]:
    found = moduli(solution.model)
    if isinstance(found, str):
        return not_applicable(found)
    beta = solution.model.recursion.modulus
    if not found.of_objective(beta):
        return not_applicable("the reward is not strongly concave in the action")
    theorems = _Theorems(beta, found, certificate, tau=residuals.maximiser)
    if beta * found.eta_1:
        by_the_state = [theorems.main(), _a_priori(solution, found.eta_1)]
    else:
        by_the_state = [_row(name, reason="eta_1 is 0 for this model") for name in ("policy_main", "policy_a_priori")]
    return [
        *by_the_state,
        theorems.by_the_reward(),
        theorems.for_an_exact_maximiser(),
        theorems.for_the_solver(),
        theorems.for_the_table(),
    ]


def rows(evidence: Evidence) -> list[Bound]:
    if not evidence.is_fitted:
        return []
    if isinstance(evidence.residuals, str) or evidence.certificate is None:
        return not_applicable(str(evidence.residuals))
    return saying_what_they_cover(bounds(evidence.solution, evidence.certificate, evidence.residuals))
