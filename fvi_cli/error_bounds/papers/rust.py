"""Rust (1997): the expected error of the random Bellman operator.

For N independent uniform points, and gamma(d) = sqrt(pi / 2) beta (1 + d sqrt(pi) C),

    E ||one step's error|| <= 2 gamma(d) |A| K_p K_v / sqrt(N),                                        (7)

without the 2 for the plain operator. |A| counts the actions, K_p bounds the density and K_v the value, which follows
from K_u, the bound on the reward. The paper leaves C open, so the user gives C, K_u and K_p.

Lemmas 2.1 and 2.4 add the steps up over an infinite and a finite horizon, and (6.25) solves for the N that an error
needs. Markov's inequality turns the mean into a bound that holds with the stated confidence, given the constants.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fvi_cli.arrays import Array, norm
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.records import Bound, Kind, Options, Term, total
from fvi_cli.errors import InputError
from fvi_cli.formulas.derivative import has_steps
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.extrapolation import power
from fvi_cli.solvers.operators.point_weights import Weights
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution

_ONE_STEP = Bound("rust_step", "Rust 1997, Corollary to Theorem 3.4 (3.23)", "sampling_error")
_INFINITE_HORIZON = Bound("rust_lemma_2.1", "Rust 1997, Lemma 2.1", "value_error")
_FINITE_HORIZON = Bound("rust_lemma_2.4", "Rust 1997, Lemma 2.4", "value_error")
_SAMPLE_SIZE = Bound("rust_sample_size", "Rust 1997, (6.25)", "value_error")

_CONSTANTS = ("C", "K_u", "K_p")
_DEFAULT_ACCURACY = 0.01  # for which the points needed are reported, if the user asks for none

# The spot check of the constants
_CHECK_SEED = 8
_MOST_CHECKED_STATES = 256
_MOST_DENSITIES = 4_000_000  # states times points
_NUDGE = 1e-5  # the step of a difference quotient, as a share of each state's range
_LEAST_DISTANCE = 1e-9  # A nudge out of a corner is clipped to nothing.
_LARGEST_LOGARITHM = 300  # so that a density's square does not overflow
# A constant that is just right must not be refused, so what is measured is lowered for its own error.
_DIFFERENCE_QUOTIENT_SHARE = 0.999
_SAMPLED_MEAN_SHARE = 0.5
_ROUNDING = 1e-9


def _gamma(model: Model, c: float) -> float:
    return math.sqrt(math.pi / 2) * model.recursion.modulus * (1 + len(model.continuous) * math.sqrt(math.pi) * c)


def sampling_constant(model: Model, constants: Mapping[str, float]) -> float | None:
    """K of his (4.7), for which a step errs by K / ((1 - beta) sqrt(N)) on average. None without all the constants."""
    if len(constants) < len(_CONSTANTS):
        return None
    return _gamma(model, constants["C"]) * model.choice_count * constants["K_u"] * constants["K_p"]


def _require(constants: Mapping[str, float], name: str, what: str, size: float) -> None:
    if size > constants[name] * (1 + _ROUNDING):
        raise InputError(f"{name} must bound {what}, which reaches {size:.4g}", "raise it", f"bounds.constants.{name}")


def _densities(operator: RandomOperator, weights: Weights, rows: Array) -> Array:
    """At the operator's points, on the unit cube, with a row for each of these pairs."""
    logarithms = operator.sample.densities.logarithms(weights.factors[rows])
    return np.exp(np.minimum(logarithms, _LARGEST_LOGARITHM))


def _spot_check(operator: RandomOperator, constants: Mapping[str, float]) -> None:
    """Refuse constants that random pairs refute.

    K_u and K_p bound the reward and the density, and also their slopes in the state, on the unit cube.
    """
    model = operator.model
    rng = np.random.default_rng(_CHECK_SEED)
    count = min(_MOST_CHECKED_STATES, _MOST_DENSITIES // len(operator.points))
    low, high = np.array([state.range for state in model.continuous]).T
    states = model.sample_states(count, rng)
    nudged = np.clip(states + _NUDGE * (high - low) * rng.normal(size=states.shape), low, high)
    distances = np.maximum(np.linalg.norm((nudged - states) / (high - low), axis=1), _LEAST_DISTANCE)
    actions = model.choice_rows[rng.integers(len(model.choice_rows), size=count)]
    here = Weights(operator.sample, states, actions)
    there = Weights(operator.sample, nudged, actions)
    usable = here.allowed & there.allowed

    rewards = np.append(operator.rewards, here.rewards)
    _require(constants, "K_u", "the size of the reward", norm(rewards[np.isfinite(rewards)]))
    slopes = (np.abs(here.rewards - there.rewards) / distances)[usable]
    _require(constants, "K_u", "the reward's slope", _DIFFERENCE_QUOTIENT_SHARE * slopes.max(initial=0.0))

    densities = _densities(operator, here, usable)
    _require(constants, "K_p", "the density on the unit cube", densities.max(initial=0.0))
    changes = densities - _densities(operator, there, usable)
    slopes = np.sqrt(np.mean(changes**2, axis=1)) / distances[usable]
    steepest = _SAMPLED_MEAN_SHARE * slopes.max(initial=0.0)
    _require(constants, "K_p", "the root mean square of the density's slope", steepest)


def _jumps_with_the_state(model: Model) -> bool:
    """Whether the reward or a density can jump. One whose support moves with the state does so at its ends."""
    names = [state.name for state in model.continuous]
    for law in model.densities.values():
        if law.low.uses(names) or law.high.uses(names):
            return True
        if any(has_steps(parameter, names) for parameter in law.family.parameters):
            return True
    # The payoff would not do here: it also steps where a law is invalid, which is nowhere in a model that was solved.
    return has_steps(model.reward, names) or model.allowed.uses(names)


def _failed_hypothesis(operator: RandomOperator, plan: Plan, constants: Mapping[str, float]) -> str | None:
    if plan.integration.method != "monte_carlo":
        return f"it holds for independent points only, not for {plan.integration.method} points"
    if operator.shares.any() or operator.model.discrete or operator.rule.points:
        return "it needs every state to be continuous, with a density that stays in range, and no other shock"
    if _jumps_with_the_state(operator.model):
        return "it needs a reward and a density that do not jump as the state moves"
    if len(constants) < len(_CONSTANTS):
        return "it needs bounds.constants: C, K_u and K_p"
    if operator.modulus >= 1 and not plan.horizon:
        return "the plain operator is not a contraction for this sample"
    return None


def _largest_value(operator: RandomOperator, horizon: int | None, largest_reward: float) -> float:
    """K_v, which must hold in every period."""
    beta = operator.model.recursion.modulus
    if not horizon:
        return largest_reward / (1 - beta)
    largest_terminal = norm(operator.model.terminal_at(operator.states))
    return largest_reward * geometric(beta, horizon) + max(1.0, power(beta, horizon)) * largest_terminal


def _expected_step_error(operator: RandomOperator, horizon: int | None, constants: Mapping[str, float]) -> float:
    """The right side of (7)."""
    model = operator.model
    for_normalising = 2 if operator.averages else 1
    largest_value = _largest_value(operator, horizon, constants["K_u"])
    numerator = for_normalising * _gamma(model, constants["C"]) * model.choice_count * constants["K_p"] * largest_value
    return numerator / math.sqrt(len(operator.points))


def bounds(solution: Solution, options: Options) -> list[Bound]:
    """No rows for another operator. Raises `InputError` if the spot check refutes a constant."""
    operator = solution.operator
    plan = solution.plan
    if not isinstance(operator, RandomOperator):
        return []
    reason = _failed_hypothesis(operator, plan, options.constants)
    if reason:
        return [replace(row, reason=reason) for row in (_ONE_STEP, _INFINITE_HORIZON, _FINITE_HORIZON, _SAMPLE_SIZE)]
    _spot_check(operator, options.constants)

    mean = _expected_step_error(operator, plan.horizon, options.constants)
    step_error = mean / (1 - options.confidence)  # Markov's inequality
    # The errors add up under the random operator's own modulus, which for the plain one is not beta.
    if plan.horizon:
        periods = geometric(operator.modulus, plan.horizon)
        lemma = _FINITE_HORIZON
        other_lemma = replace(_INFINITE_HORIZON, reason="it is for an infinite horizon")
    else:
        periods = 1 / (1 - operator.modulus)
        lemma = _INFINITE_HORIZON
        other_lemma = replace(_FINITE_HORIZON, reason="it is for a finite horizon")
    sampling = Term("sampling", step_error * periods, Kind.STATISTICAL)
    terms = (sampling, Term("iteration", solution.gap, Kind.PROVED))

    wanted = plan.accuracy or _DEFAULT_ACCURACY
    excess = sampling.size / wanted
    needed = len(operator.points) * excess * excess  # On overflow a product is infinite, where ** would raise.

    note = f"with probability {options.confidence:g}, given the constants"
    details = {"confidence": options.confidence, "constants": dict(options.constants)}
    step_terms = (Term("mean", mean, Kind.STATISTICAL),)
    return [
        replace(_ONE_STEP, value=step_error, terms=step_terms, note=note, subject="one step", details=details),
        replace(lemma, value=total(terms), terms=terms, note=note, details=details),
        other_lemma,
        replace(
            _SAMPLE_SIZE,
            value=total(terms),
            terms=terms,
            note=f"an error of {wanted:g} needs {needed:.2g} points",
            details=details | {"points_needed": needed, "for_error": wanted},
        ),
    ]


def rows(evidence: Evidence) -> list[Bound]:
    return bounds(evidence.solution, evidence.options)
