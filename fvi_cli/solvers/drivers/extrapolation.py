"""Hinderer's enclosures of the value of N periods from the first k, for any positive discount.

The letters are his: V^k is the value with k periods to go, U the Bellman operator, and c a lag.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.recursion import geometric


def power(beta: float, n: float) -> float:
    """beta^n, or infinity on overflow."""
    try:
        return float(beta) ** n
    except OverflowError:
        return math.inf


def scaled(factor: float, size: float) -> float:
    """The product, with 0 times infinity as 0."""
    return factor * size if size else 0.0


def series_rounding(beta: float, terms: int) -> float:
    """The relative error of a power or a geometric sum of beta, its conversion to binary included."""
    if beta == 1:
        return 8 * EPS
    # beta's own error is magnified by the exponent, which in a convergent sum is 1 / (1 - beta) on average.
    exponent = min(terms, 1 / (1 - beta)) if beta < 1 else terms
    return EPS * (8 + 2 * exponent)


def lagged_factor(beta: float, horizon: int, k: int, c: int) -> tuple[int, float]:
    """His t, from 1 to c, and beta^t (1 + beta^c + beta^2c + ...) with a term for each cycle up to the horizon."""
    t = (horizon - k - 1) % c + 1
    cycles = (horizon - k - t) // c + 1
    return t, power(beta, t) * geometric(beta, cycles, stride=c)


class Extrapolation(NamedTuple):
    """V^N lies within base + [low, high], widened by `rounding` each way."""

    base: Array
    low: float
    high: float
    rounding: float

    @property
    def width(self) -> float:
        return self.high - self.low + 2 * self.rounding


def extrapolate(values: Mapping[int, Array], noise: float, beta: float, horizon: int, k: int, c: int) -> Extrapolation:
    """His (4.24), from V^k and V^(k - c). `noise` bounds the rounding error of any one step up to stage k."""
    t, factor = lagged_factor(beta, horizon, k, c)
    change = values[k] - values[k - c]
    base = values[k + t - c]
    low = scaled(factor, float(change.min()))
    high = scaled(factor, float(change.max()))
    # The errors of the early steps are carried to the horizon. Those of the last c are in the change, and so repeat.
    inherited = power(beta, horizon - k + c) * geometric(beta, k - c) + (1 + factor) * geometric(beta, c)
    rounding = scaled(inherited, noise) + series_rounding(beta, horizon) * max(high, -low) + EPS * norm(base)
    return Extrapolation(base, low, high, rounding)


def by_auxiliary(v: Array, w: Array, stepped: Array, noise: float, beta: float, horizon: int, k: int) -> Extrapolation:
    """The estimate from v = V^k, any function w and stepped = U w. It has (5.10) and (5.12) as cases."""
    start = v - w
    drift = stepped - w
    once = power(beta, horizon - k)
    every_period = geometric(beta, horizon - k)
    low = scaled(once, float(start.min())) + scaled(every_period, float(drift.min()))
    high = scaled(once, float(start.max())) + scaled(every_period, float(drift.max()))
    size = scaled(once, norm(start)) + scaled(every_period, norm(drift))
    rounding = scaled(geometric(beta, horizon), noise) + series_rounding(beta, horizon) * size + EPS * norm(w)
    return Extrapolation(w, low, high, rounding)
