"""A draw from one of the continuous families, perhaps truncated, whose parameters are formulas."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fvi_cli.config.model.distributions.randomness import (
    LEAST_MASS,
    NEEDS_MASS,
    Randomness,
    Target,
    are_constant,
    read_truncation,
)
from fvi_cli.formulas.tree import ZERO, Node, apply, clip
from fvi_cli.model.families import FAMILIES, Family
from fvi_cli.model.laws import Law, standard_normal

_LEAST_GAMMA_MASS = 1e-9  # A gamma law's mass is a difference of lower tails, which cancels far out in the upper one.


class Draw(NamedTuple):
    formula: Node
    law: Law | None  # None for a single point, which has no density


def draw_continuous(randomness: Randomness, target: Target, kind: str, parameters: Mapping[str, Node]) -> Draw:
    """`kind` names one of FAMILIES. `parameters` has a formula for each of its keys, and perhaps a min and a max."""
    low, high = read_truncation(randomness, parameters, target.key)
    family_type = FAMILIES[kind]
    family = family_type(*(parameters[name] for name in family_type.keys))
    _require_valid_parameters(randomness, family, target.key)
    if "min" in family.keys:  # Then min and max are the family's own ends, and cut nothing off.
        law = Law(family)
    else:
        law = Law(family, low, high)

    if low is not None and low is high:
        return Draw(low, law=None)
    if parameters.get(family.spread) is ZERO:
        return Draw(clip(_point_without_spread(family), law.low, law.high), law=None)

    if law.truncated:
        least_mass = _LEAST_GAMMA_MASS if kind == "gamma" else LEAST_MASS
        has_width = apply("lt", law.low, law.high)
        has_mass = apply("lt", least_mass, apply("abs", law.mass))
        is_usable = apply("and", has_width, has_mass)
        spread = parameters.get(family.spread)
        if spread is not None and spread.names and randomness.reach(spread).low <= 0:
            # Where the spread is 0 the law is a point, which has no quantile function and no density.
            is_point = apply("le", spread, 0)
            randomness.require(apply("or", is_point, is_usable), target.key, NEEDS_MASS)
            point = clip(_point_without_spread(family), law.low, law.high)
            return Draw(apply("where", is_point, point, draw_by_quantile(randomness, target.shock, law)), law)
        randomness.require(is_usable, target.key, NEEDS_MASS)
    if are_constant(*parameters.values()):
        return Draw(randomness.new_shock(target.shock, law), law)
    return Draw(_from_standard_shock(randomness, target.shock, law), law)


def draw_by_quantile(randomness: Randomness, shock: str, law: Law) -> Node:
    """A draw from any law, as its quantile function of a new shock."""
    # Through a normal score, the quantile function is smooth enough for Gaussian quadrature.
    score = randomness.new_shock(shock, standard_normal())
    return law.at(apply("ndtr", score))


def _require_valid_parameters(randomness: Randomness, family: Family, key: str) -> None:
    for name, formula in zip(family.keys, family.parameters):
        own_key = f"{key}.{name}"
        randomness.require(apply("lt", apply("abs", formula), math.inf), own_key, f"{name} must be finite")
        if name in family.positive:
            randomness.require(apply("lt", 0, formula), own_key, f"{name} must be positive")
        elif name == family.spread:
            randomness.require(apply("le", 0, formula), own_key, f"{name} must be at least 0")


def _point_without_spread(family: Family) -> Node:
    """Where all the mass is when the spread is 0. Every standard draw then maps to it."""
    standard = family.standard()
    if standard is None:
        return ZERO
    _, transform = standard
    return transform(ZERO)


def _from_standard_shock(randomness: Randomness, shock: str, law: Law) -> Node:
    """A draw from a law whose parameters vary, as a formula of a new shock whose law does not."""
    standard = law.family.standard()
    if standard is None or law.truncated:
        return draw_by_quantile(randomness, shock, law)
    standard_family, transform = standard
    return transform(randomness.new_shock(shock, Law(standard_family)))
