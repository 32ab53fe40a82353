"""Hinderer's enclosures of the value of N periods from the first k, for any positive discount."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, norm


def power(beta: float, n: float) -> float:
    """beta^n, or infinity on overflow."""
    try:
        return float(beta) ** n
    except OverflowError:
        return math.inf


def geometric(beta: float, terms: int, stride: int = 1) -> float:
    """1 + q + ... + q^(terms - 1) for q = beta^stride, accurate near 1; infinity on overflow."""
    if terms <= 0 or beta in (0, 1):
        return float(max(terms, 0) if beta else min(max(terms, 0), 1))
    rate = stride * math.log(beta)
    return math.expm1(terms * rate) / math.expm1(rate) if terms * rate < 709 else math.inf


def scaled(factor: float, size: float) -> float:
    """The product, with 0 times infinity as 0."""
    return factor * size if size else 0.0


def series_rounding(beta: float, terms: int) -> float:
    """The relative error of a power or a geometric sum of beta, its conversion to binary included."""
    return EPS * (8 + (0 if beta == 1 else 2 * min(terms, 1 / (1 - beta) if beta < 1 else terms)))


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
    t = (horizon - k - 1) % c + 1
    factor = power(beta, t) * geometric(beta, (horizon - k - t) // c + 1, c)
    change, base = values[k] - values[k - c], values[k + t - c]
    low, high = scaled(factor, float(change.min())), scaled(factor, float(change.max()))
    inherited = power(beta, horizon - k + c) * geometric(beta, k - c) + (1 + factor) * geometric(beta, c)
    rounding = scaled(inherited, noise) + series_rounding(beta, horizon) * max(high, -low) + EPS * norm(base)
    return Extrapolation(base, low, high, rounding)


def by_auxiliary(v: Array, w: Array, stepped: Array, noise: float, beta: float, horizon: int, k: int) -> Extrapolation:
    """The estimate from v = V^k, any function w and stepped = U w. It has (5.10) and (5.12) as cases."""
    left, total = power(beta, horizon - k), geometric(beta, horizon - k)
    low, high = (scaled(left, float(end(v - w))) + scaled(total, float(end(stepped - w))) for end in (np.min, np.max))
    size = scaled(left, norm(v - w)) + scaled(total, norm(stepped - w))
    rounding = scaled(geometric(beta, horizon), noise) + series_rounding(beta, horizon) * size + EPS * norm(w)
    return Extrapolation(w, low, high, rounding)
