"""A draw from a binomial or a geometric law, whose parameters are formulas.

With constant parameters the shock is a list of outcomes. Otherwise it is uniform on all that can matter, and is
reweighted.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fvi_cli import limits
from fvi_cli.config.model.distributions.randomness import (
    LEAST_MASS,
    NEEDS_MASS,
    Randomness,
    Target,
    are_constant,
    read_truncation,
)
from fvi_cli.errors import InputError
from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.tree import INFINITY, ZERO, Node, apply, clip
from fvi_cli.model.laws import POISSON_TAIL, SUPPORT_FACTOR, by_ratios, outcomes

_TRIALS_ROUNDING = 1e-9


def _check_count(count: float, key: str, fix: str) -> int:
    if not count <= limits.DRAWS:
        raise InputError(f"it can have {count:.3g} outcomes; the limit is {limits.DRAWS:,}", fix, key)
    return math.floor(count)


def _power(base: Node, exponent: Node) -> Node:
    """The logarithm of base^exponent, where 0^0 is 1."""
    return apply("where", apply("lt", 0, exponent), exponent * apply("log", base), 0)


def draw_binomial(randomness: Randomness, target: Target, parameters: Mapping[str, Node]) -> Node:
    key = target.key
    p = parameters["p"]
    n = apply("floor", parameters["n"] + 0.5)
    is_whole = apply("le", apply("abs", parameters["n"] - n), _TRIALS_ROUNDING)
    randomness.require(apply("and", is_whole, apply("le", 0, n)), f"{key}.n", "n must be a whole number, at least 0")
    randomness.require(apply("and", apply("le", 0, p), apply("le", p, 1)), f"{key}.p", "p must be from 0 to 1")
    most = _check_count(max(randomness.reach(n).high, 0), f"{key}.n", "lower n, or bound it with min")
    if are_constant(n, p):
        if p.value in (0, 1):
            return randomness.new_shock(target.shock, outcomes(np.array([most * p.value]), np.ones(1)))
        values = np.arange(most + 1.0)
        ratios = (most - values[:-1]) / values[1:] * (p.value / (1 - p.value))
        return randomness.new_shock(target.shock, by_ratios(values, ratios, Interval(0.0, float(most))))

    k = randomness.new_index(target.shock, most + 1)
    failures = apply("max", n - k, 0)
    ways = apply("gammaln", n + 1) - apply("gammaln", k + 1) - apply("gammaln", failures + 1)
    p = clip(p, 0, 1)
    probability = apply("exp", ways + _power(p, k) + _power(1 - p, failures))
    randomness.reweight(apply("where", apply("le", k, n), probability, 0))
    return k


def _geometric_reach(p: float) -> float:
    """How many failures in a row are likelier than POISSON_TAIL."""
    if p >= 1:
        return 0.0
    if p <= 0:
        return math.inf
    return math.log(POISSON_TAIL) / math.log1p(-p)


def draw_geometric(randomness: Randomness, target: Target, parameters: Mapping[str, Node]) -> Node:
    """The number of failures before the first success."""
    key = target.key
    truncation = read_truncation(randomness, parameters, key)
    least = apply("ceil", apply("max", truncation.low or ZERO, 0))
    most = apply("floor", truncation.high or INFINITY)
    p = parameters["p"]
    randomness.require(
        apply("and", apply("lt", 0, p), apply("le", p, 1)), f"{key}.p", "p must be above 0 and at most 1"
    )
    randomness.require(apply("le", least, most), key, "min and max must hold an outcome")
    start = randomness.reach(least).high
    reach = _geometric_reach(randomness.reach(p).low)
    top = randomness.reach(most).high
    last = _check_count(min(start + reach, top), f"{key}.p", "keep p further above 0, or give the law a max")
    support_end = math.floor(min(start + SUPPORT_FACTOR * reach, top))
    if are_constant(p, least, most):
        values = np.arange(start, last + 1.0)
        law = by_ratios(values, np.full(len(values) - 1, 1 - p.value), Interval(start, float(support_end)))
        if top == math.inf and p.value < 1:
            law = replace(law, log_tail=lambda k: k * math.log1p(-p.value))
        return randomness.new_shock(target.shock, law)

    k = randomness.new_index(target.shock, last + 1, support_end)
    # The law forgets its past, so cutting it below only shifts it.
    probability = p * apply("exp", _power(1 - p, k - least))
    if truncation.high is not None:
        mass = 1 - apply("exp", _power(1 - p, most - least + 1))
        randomness.require(apply("lt", LEAST_MASS, mass), key, NEEDS_MASS)
        probability = probability / mass
    randomness.reweight(apply("where", apply("and", apply("le", least, k), apply("le", k, most)), probability, 0))
    return k
