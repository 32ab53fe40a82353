"""Rust (1997): the expected error of the random Bellman operator.

For N independent uniform points, and gamma(d) = sqrt(pi / 2) beta (1 + d sqrt(pi) C),

    E ||one step's error|| <= 2 gamma(d) |A| K_p K_v / sqrt(N),                                        (7)

without the 2 for the plain operator. Lemmas 2.1 and 2.4 add the steps up, and Markov's inequality turns the mean into
a bound that holds with the stated confidence, given the constants.
"""

import math
from collections.abc import Mapping

import numpy as np

from fvi_cli.arrays import norm
from fvi_cli.error_bounds.evidence import Evidence
from fvi_cli.error_bounds.records import Bound, Kind, Options, Term, total
from fvi_cli.errors import InputError
from fvi_cli.formulas.derivative import has_steps
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.extrapolation import power
from fvi_cli.solvers.operators.point_weights import Weights
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.solution import Solution

_ROWS = {
    "rust_step": ("Rust 1997, Corollary to Theorem 3.4 (3.23)", "sampling_error"),
    "rust_lemma_2.1": ("Rust 1997, Lemma 2.1", "value_error"),
    "rust_lemma_2.4": ("Rust 1997, Lemma 2.4", "value_error"),
    "rust_sample_size": ("Rust 1997, (6.25)", "value_error"),
}


def _gamma(model: Model, c: float) -> float:
    return math.sqrt(math.pi / 2) * model.recursion.modulus * (1 + len(model.continuous) * math.sqrt(math.pi) * c)


def sampling_constant(model: Model, constants: Mapping[str, float]) -> float | None:
    """K of his (4.7), if all three constants are given."""
    if len(constants) < 3:
        return None
    return _gamma(model, constants["C"]) * model.choice_count * constants["K_u"] * constants["K_p"]


def _spot_check(operator: RandomOperator, constants: Mapping[str, float]) -> None:
    """K_u and K_p bound the reward and the density, and also their slopes in the state, on the unit cube."""
    model, rng, count = operator.model, np.random.default_rng(8), min(256, 4_000_000 // len(operator.points))
    ranges, actions = np.array([state.range for state in model.continuous]).T, model.choice_rows
    states = model.sample_states(count, rng)
    moved = np.clip(states + 1e-5 * (ranges[1] - ranges[0]) * rng.normal(size=states.shape), *ranges)
    apart = np.maximum(np.linalg.norm((moved - states) / (ranges[1] - ranges[0]), axis=1), 1e-9)
    chosen = actions[rng.integers(len(actions), size=count)]
    here, there = Weights(operator.sample, states, chosen), Weights(operator.sample, moved, chosen)
    usable = here.allowed & there.allowed
    p, q = (
        np.exp(np.minimum(operator.sample.densities.logarithms(side.factors[usable]), 300)) for side in (here, there)
    )
    rewards = np.append(operator.rewards, here.rewards)
    slopes = np.sqrt(np.mean((p - q) ** 2, axis=1)) / apart[usable]
    for name, what, size in (
        ("K_u", "the size of the reward", norm(rewards[np.isfinite(rewards)])),
        ("K_u", "the reward's slope", (np.abs(here.rewards - there.rewards) / apart)[usable].max(initial=0.0) * 0.999),
        ("K_p", "the density on the unit cube", p.max(initial=0.0)),
        ("K_p", "the root mean square of the density's slope", slopes.max(initial=0.0) / 2),  # halved: it is sampled
    ):
        if size > constants[name] * (1 + 1e-9):
            cause = f"{name} must bound {what}, which reaches {size:.4g}"
            raise InputError(cause, "raise it", f"bounds.constants.{name}")


def bounds(solution: Solution, options: Options) -> list[Bound]:
    model, operator, plan = solution.model, solution.operator, solution.plan
    if not isinstance(operator, RandomOperator):
        return []
    beta, horizon, constants, reason = model.recursion.modulus, plan.horizon, options.constants, None
    names = [state.name for state in model.continuous]
    laws = [parameter for law in model.densities.values() for parameter in law.family.parameters]
    ends = [end for law in model.densities.values() for end in (law.low, law.high)]
    if plan.integration.method != "monte_carlo":
        reason = f"it holds for independent points only, not for {plan.integration.method} points"
    elif operator.shares.any() or model.discrete or operator.rule.points:
        reason = "it needs every state to be continuous, with a density that stays in range, and no other shock"
    elif any(has_steps(formula, names) for formula in (model.payoff, *laws)) or any(end.uses(names) for end in ends):
        reason = "it needs a reward and a density that do not jump as the state moves"
    elif len(constants) < 3:
        reason = "it needs bounds.constants: C, K_u and K_p"
    elif operator.modulus >= 1 and not horizon:
        reason = "the plain operator is not a contraction for this sample"
    if reason:
        return [Bound(name, *row, reason=reason) for name, row in _ROWS.items()]
    _spot_check(operator, constants)
    size, amplify = (
        constants["K_u"] / (1 - beta) if not horizon else 0.0,
        1 / (1 - operator.modulus) if not horizon else 0.0,
    )
    if horizon:
        size = constants["K_u"] * geometric(beta, horizon) + max(1.0, power(beta, horizon)) * norm(
            model.terminal_at(operator.states)
        )
        amplify = geometric(operator.modulus, horizon)
    mean = (
        (2 if operator.averages else 1) * _gamma(model, constants["C"]) * model.choice_count * constants["K_p"] * size
    )
    mean /= math.sqrt(len(operator.points))
    step, details = mean / (1 - options.confidence), {"confidence": options.confidence, "constants": dict(constants)}
    note, wanted = f"with probability {options.confidence:g}, given the constants", plan.accuracy or 0.01
    terms = (Term("sampling", step * amplify, Kind.STATISTICAL), Term("iteration", solution.gap, Kind.PROVED))
    needed = len(operator.points) * (step * amplify / wanted) * (step * amplify / wanted)
    lemma, other = ("rust_lemma_2.4", "rust_lemma_2.1") if horizon else ("rust_lemma_2.1", "rust_lemma_2.4")
    return [
        Bound(
            "rust_step",
            *_ROWS["rust_step"],
            step,
            (Term("mean", mean, Kind.STATISTICAL),),
            note=note,
            subject="one step",
            details=details,
        ),
        Bound(lemma, *_ROWS[lemma], total(terms), terms, note=note, details=details),
        Bound(other, *_ROWS[other], reason=f"it is for {'an infinite' if horizon else 'a finite'} horizon"),
        Bound(
            "rust_sample_size",
            *_ROWS["rust_sample_size"],
            total(terms),
            terms,
            note=f"an error of {wanted:g} needs {needed:.2g} points",
            details=details | {"points_needed": needed, "for_error": wanted},
        ),
    ]


def rows(evidence: Evidence) -> list[Bound]:
    return bounds(evidence.solution, evidence.options)
