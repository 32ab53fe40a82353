"""The hypotheses of the proved certificate: deriving them from a model, and spot-checking those that are claimed."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.errors import InputError
from fvi_cli.formulas.curvature import AFFINE, CONCAVE, CONVEX, UNKNOWN, Curvature, curvature
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import ONE, Node
from fvi_cli.integration.rules import continuous_shocks, tail_allowance
from fvi_cli.model.model import Model
from fvi_cli.model.shape import box_of, constraint_margins, required_slopes

_SAMPLE, _MOST_SHOCKS = 4000, 3


@dataclass(frozen=True)
class Hypotheses:
    """`failure` says what stands in the way of a proof. Otherwise `claimed` lists what rests on `assume`.

    `slope` is the direction in which the certified function must be monotone, or 0. The integrand is concave in
    each continuous shock but those in `convex_shocks`.
    """

    failure: str | None = None
    claimed: tuple[str, ...] = ()
    slope: int = 0
    convex_shocks: tuple[str, ...] = ()


def sampled_curvature(model: Model, formula: Node, names: list[str]) -> tuple[Curvature, str]:
    """The curvature that chords between random feasible points do not refute, and a place that refutes concavity."""
    rng = np.random.default_rng(1)
    ends: list[dict[str, Array]] = []
    for _ in range(2):
        states = model.sample_states(_SAMPLE, rng)
        if ends:  # Variables that are held fixed share their values.
            fixed = [j for j, state in enumerate(model.states) if state.name not in names]
            states[:, fixed] = np.column_stack([ends[0][state.name] for state in model.states])[:, fixed]
        actions = model.actions_at(states, rng.random((_SAMPLE, len(model.actions))))
        draws = {name: law.quantile(rng.uniform(1e-6, 1 - 1e-6, _SAMPLE)) for name, law in model.shocks.items()}
        ends.append(model.values(states, actions) | draws)
    reach = 10 ** rng.uniform(-3, 0, _SAMPLE)  # Short chords find narrow dents, and long ones shallow dents.
    points = [
        ends[0] | {n: ends[0][n] + share * reach * (ends[1][n] - ends[0][n]) for n in names} for share in (0, 0.5, 1)
    ]
    first, middle, last = (column(formula, point, _SAMPLE) for point in points)
    usable = np.isfinite(first) & np.isfinite(last)
    for point in points[::2]:
        usable &= column(model.feasible, point, _SAMPLE) != 0
    with np.errstate(invalid="ignore"):
        bulge = np.where(usable, np.nan_to_num(middle, nan=-np.inf) - (first + last) / 2, 0.0)
        sizes = np.where(usable, np.abs(first) + np.abs(last), 0.0)
    noise = 1e-11 * (sizes + np.median(sizes))
    at = int((bulge + noise).argmin())
    place = ", ".join(f"{name} = {points[1][name][at]:.4g}" for name in names if name in formula.names)
    return Curvature(bool((bulge >= -noise).all()), bool((bulge <= noise).all())), place


def _joint_terms(model: Model, horizon: int | None, names: list[str]) -> list[tuple[str, Node, bool]]:
    """What must be jointly concave: the claim in words, the term, and whether that is over the feasible set alone."""
    bent, flipped = ("concave", "convex")[:: model.sign], "reward" if model.sign > 0 else "cost"
    terms = []
    for control in model.controls:
        terms += [
            (f"{control.name}'s min is convex", -control.low, False),
            (f"{control.name}'s max is concave", control.high, False),
        ]
    terms += [("'feasible' is a convex set", margin, False) for margin in constraint_margins(model, names) or []]
    terms.append((f"the {flipped} is jointly {bent[0]}", model.reward, True))
    if horizon and isinstance(model.terminal, Node):
        terms.append((f"the terminal value is {bent[0]}", model.terminal, False))
    return terms


def check_claims(model: Model, horizon: int | None) -> None:
    """Refuse an `assume` that a spot check refutes."""
    names = [v.name for v in (*model.continuous, *model.controls)]
    if not model.assume_concave or not names:
        return
    for claim, term, _ in _joint_terms(model, horizon, names):
        if "feasible" in claim:
            term = model.feasible  # Between two feasible points it must stay 1.
        shape, place = sampled_curvature(model, term, names)
        if not shape.concave:
            word = "concave" if model.sign > 0 else "convex"
            cause = f"the model is not {word}: the claim that {claim} fails near {place}"
            raise InputError(cause, "remove the claim; bounds will then be estimated", "model.assume")


def _structure(model: Model) -> str | None:
    if model.choices or model.finite:
        return f"'{(*model.choices, *model.finite)[0].name}' is finite, and the proof needs convex choices and states"
    if len(model.continuous) != 1 or len(model.controls) != 1:
        return "the proof covers one continuous state and one continuous action"
    if model.weight is not ONE:
        return "the probabilities depend on the state or the action"
    for name, law in model.shocks.items():
        if not math.isfinite(law.range.size) or not math.isfinite(tail_allowance(model)):
            return f"the shock '{name}' is unbounded (give it a min and a max)"
    if len(continuous_shocks(model)) > _MOST_SHOCKS:
        return f"the proof covers at most {_MOST_SHOCKS} continuous shocks"
    return None


@lru_cache(maxsize=8)
def derive(model: Model, horizon: int | None) -> Hypotheses:
    if failure := _structure(model):
        return Hypotheses(failure)
    (state,), claimed = model.continuous, []
    names, move = [state.name, model.controls[0].name], model.transition[state.name]
    missing = [] if constraint_margins(model, names) is not None else ["'feasible' is a convex set"]
    for claim, term, feasible_only in _joint_terms(model, horizon, names):
        if not curvature(term, names, model.region if feasible_only else box_of(model)).concave:
            missing.append(claim)
    if missing and not model.assume_concave:
        word = "concave" if model.sign > 0 else "convex"
        return Hypotheses(f"could not derive that {missing[0]} (if it is, add 'assume: [{word}]' to the model)")

    def shape_of(term: Node, variables: list[str], claim: str) -> Curvature:
        shape = curvature(term, variables, model.region)
        if shape == UNKNOWN and model.assume_concave:
            claimed.append(claim)
            return sampled_curvature(model, term, variables)[0]
        return shape

    shapes, convex = [shape_of(move, names, "the transition's curvature")], []
    for name in continuous_shocks(model):
        own = shape_of(model.reward, [name], f"the reward's curvature in {name}")
        if not own.concave and own.convex and name not in move.names:
            convex.append(name)
        elif not own.concave:
            return Hypotheses(f"could not derive one curvature in the shock '{name}' for the reward and the next value")
        shapes.append(shape_of(move, [name], f"the transition's curvature in {name}"))
        if {shapes[0], shapes[-1]} == {CONCAVE, CONVEX}:
            hint = "for exp of a normal shock, use a lognormal one"
            return Hypotheses(f"the transition bends one way in state and action, and the other in '{name}' ({hint})")
    if UNKNOWN in shapes:
        return Hypotheses(
            "could not derive that the transition is affine or concave, in state and action and in each shock"
        )
    slopes = set().union(*(required_slopes(model, state, shape) for shape in shapes))
    if len(slopes) > 1:
        return Hypotheses(mismatch(model))
    return Hypotheses(None, tuple(dict.fromkeys(missing + claimed)), max(slopes, default=0), tuple(convex))


def mismatch(model: Model) -> str:
    """Why the value cannot be monotone in the way that the transition asks for."""
    if required_slopes(model, model.continuous[0], AFFINE):
        return f"could not derive that the next {model.continuous[0].name} stays in its range"
    return "the transition is not affine, and the value is not monotone in the direction that its curvature needs"
