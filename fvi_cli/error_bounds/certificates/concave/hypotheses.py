"""Deriving the hypotheses of the concave proof from a model's formulas. docs/bounds.md lists them."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.claims import CONVEX_SET, claimed_shape, counterexample, joint_claims
from fvi_cli.error_bounds.certificates.concave.cuts import SCORES, Cut, cut, ready_for_cuts, unbounded_shock
from fvi_cli.error_bounds.certificates.concave.limits import with_conditions_as_limits
from fvi_cli.error_bounds.records import Kind
from fvi_cli.formulas.curvature import AFFINE, CONCAVE, CONVEX, UNKNOWN, Curvature, curvature
from fvi_cli.formulas.tree import ONE, Node
from fvi_cli.integration.rules import continuous_shocks, tail_allowance
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.shape import box_of, constraint_margins, leaves_the_doubles, required_slopes
from fvi_cli.model.variables import PERIOD

_MOST_CHANGING_PERIODS = 200  # Each needs a proof of its own.
_MOST_ACTIONS = 3  # Each multiplies the work by about six.
_MOST_SHOCKS = 3  # The rules are tensor products, whose size grows exponentially with the shocks.


@dataclass(frozen=True)
class Hypotheses:
    """`failure` says what stands in the way of a proof. Otherwise `claimed` lists what rests on `assume`.

    `slope` is the direction in which the certified function must be monotone, or 0. The integrand is concave in
    each continuous shock but those in `convex_shocks`. All this holds of `cut`, the model with bounded shocks.
    """

    failure: str | None = None
    claimed: tuple[str, ...] = ()
    slope: int = 0
    convex_shocks: tuple[str, ...] = ()
    cut: Cut | None = None

    @property
    def kind(self) -> Kind:
        """That of every term which rests on these hypotheses."""
        return Kind.CONDITIONAL if self.claimed else Kind.PROVED


@lru_cache(maxsize=8)
def derive(model: Model, horizon: int | None) -> Hypotheses:
    try:
        _check_structure(model)
        model = ready_for_cuts(model)
        narrowest = _of_cut(cut(model, SCORES[-1]), horizon)
    except NotCertified as error:
        return Hypotheses(failure=str(error))
    assert narrowest.cut is not None
    if not narrowest.cut.chance:
        return narrowest
    for score in SCORES[:-1]:  # A wider cut is better if it asks no more.
        with suppress(NotCertified):
            wider = _of_cut(cut(model, score), horizon)
            if (wider.slope, wider.claimed) == (narrowest.slope, narrowest.claimed):
                return wider
    return narrowest


def _of_cut(bounded: Cut, horizon: int | None) -> Hypotheses:
    model = bounded.model
    names = [variable.name for variable in (*model.continuous, *model.controls)]
    claimed = _joint_concavity(model, horizon, names)
    shape = _transition_shape(model, names, claimed)
    convex_shocks = _convex_shocks(model)
    slope = _required_slope(model, shape)
    if len(model.controls) > 1:
        bounded = bounded._replace(model=with_conditions_as_limits(model))
    return Hypotheses(None, tuple(dict.fromkeys(claimed)), slope, convex_shocks, bounded)


def _is_listed(model: Model, formula: Node) -> bool:
    """Whether the proof meets every combination of its variables."""
    summed = [name for name, law in model.shocks.items() if isinstance(law, Outcomes) and law.support is None]
    return formula.names <= {PERIOD, *summed, *(chain.name for chain in model.chains)}


def _check_structure(model: Model) -> None:
    if model.preferences:
        raise NotCertified(f"the concave proof does not cover {model.preferences.words}")
    if model.taste_scale:
        raise NotCertified("the concave proof does not cover taste shocks")
    if not (_is_listed(model, model.varying_discount) and model.recursion.is_sure):
        raise NotCertified("the concave proof needs a discount that varies only with finite variables and the period")
    if model.uses_period and (model.horizon or 0) > _MOST_CHANGING_PERIODS:
        raise NotCertified(f"the concave proof covers at most {_MOST_CHANGING_PERIODS} periods that differ")
    for variable in (*model.choices, *model.finite):
        raise NotCertified(f"'{variable.name}' is finite, and the proof needs convex choices and states")
    if len(model.continuous) != 1 or not 1 <= len(model.controls) <= _MOST_ACTIONS:
        raise NotCertified(f"the proof covers one continuous state and at most {_MOST_ACTIONS} continuous actions")
    if leaves_the_doubles(model):
        raise NotCertified("a power in the reward overflows or underflows")
    if model.weight is not ONE:
        raise NotCertified("the probabilities depend on the state or the action")
    if not math.isfinite(tail_allowance(model)):
        raise unbounded_shock(next(iter(model.shocks)))
    if len(continuous_shocks(model)) > _MOST_SHOCKS:
        raise NotCertified(f"the proof covers at most {_MOST_SHOCKS} continuous shocks")
    for requirement in model.requirements:  # The proof speaks of every state, and evaluates only some.
        if not _is_listed(model, requirement.condition):
            raise NotCertified(f"could not derive that {requirement.says} at every state ({requirement.key})")


def _joint_concavity(model: Model, horizon: int | None, names: list[str]) -> list[str]:
    """The claims that could not be derived, and so rest on `assume`."""
    missing = []
    if constraint_margins(model, names) is None:
        missing.append(CONVEX_SET)
    for claim in joint_claims(model, horizon, names):
        region = model.region if claim.on_feasible_set else box_of(model)
        if not curvature(claim.term, names, region).concave:
            missing.append(claim.words)
    if missing and len(model.controls) > 1:  # A claim would not help, as the proof by boxes needs none.
        raise NotCertified(f"could not derive that {missing[0]}")
    if missing and not model.assume_concave:
        hint = f"if it is, add 'assume: [{claimed_shape(model)}]' to the model"
        raise NotCertified(f"could not derive that {missing[0]} ({hint})")
    return missing


def _transition_shape(model: Model, names: list[str], claimed: list[str]) -> Curvature:
    """The transition's joint curvature in state and action. If that rests on `assume`, it is added to `claimed`."""
    move = model.transition[model.continuous[0].name]
    shape = curvature(move, names, model.region)
    if shape != UNKNOWN:
        return shape
    is_claimed = model.assume_concave and len(model.controls) == 1
    if not is_claimed or counterexample(model, model.sign * move, names) is not None:
        raise NotCertified("could not derive that the transition is affine or concave in state and action")
    claimed.append(f"the transition is {claimed_shape(model)} in state and action")
    return CONCAVE if model.sign > 0 else CONVEX


def _convex_shocks(model: Model) -> tuple[str, ...]:
    """The shocks in which the integrand is convex. It must be concave in the others; `assume` says nothing of this."""
    move = model.transition[model.continuous[0].name]
    convex = []
    for name in continuous_shocks(model):
        shape = curvature(model.reward, [name], model.region)
        if shape.concave:
            continue
        if not shape.convex or name in move.names:
            raise NotCertified(
                f"could not derive one curvature in the shock '{name}' for the reward and the next value"
            )
        convex.append(name)
    return tuple(convex)


def _required_slope(model: Model, joint_shape: Curvature) -> int:
    """Whether w must rise (1), fall (-1) or neither (0), for w(next state) to be concave whenever w is."""
    state = model.continuous[0]
    slopes = required_slopes(model, state, joint_shape)
    for name in continuous_shocks(model):
        shape = curvature(model.transition[state.name], [name], model.region)
        if shape == UNKNOWN:
            raise NotCertified(f"could not derive that the transition is affine or concave in the shock '{name}'")
        if {joint_shape, shape} == {CONCAVE, CONVEX}:
            hint = "for exp of a truncated normal shock, use a lognormal one"
            raise NotCertified(f"the transition bends one way in state and action, and the other in '{name}' ({hint})")
        slopes |= required_slopes(model, state, shape)
    if len(slopes) > 1:
        raise wrong_slope(model)
    return max(slopes, default=0)


def wrong_slope(model: Model) -> NotCertified:
    """Why the value cannot be monotone in the way that the transition asks for."""
    state = model.continuous[0]
    if required_slopes(model, state, AFFINE):
        return NotCertified(f"could not derive that the next {state.name} stays in its range")
    return NotCertified(
        "the transition is not affine, and the value is not monotone in the direction that its curvature needs"
    )
