"""Hinderer's (1976) estimates of V^N from the first k stages, for a finite model and any positive discount.

Each is a pair of functions that enclose V^N, or for (3.1), (5.4) and (5.5) the infinite-horizon value V. A computed w
is no exact fixed point, so (5.10) and (5.12) take the form that holds for any w:

    V^N - w  in  beta^(N-k) [inf, sup](V^k - w) + (1 + ... + beta^(N-k-1)) [inf, sup](U w - w).        (8)

Intervals are arrays whose two rows are the lower and the upper end.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, norm, span
from fvi_cli.error_bounds.papers.hinderer.stages import Staging
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.extrapolation import Extrapolation, by_auxiliary, extrapolate, power, scaled

_LONGEST_LINK = 32
BOTH_WAYS = np.array([[-1.0], [1.0]])


class Estimate(NamedTuple):
    label: str
    ends: Array | str  # or why it does not apply
    asymptotic: float | None = None
    endless: bool = False  # it is built on V
    of_limit: bool = False  # it encloses V


def ends(x: Array, factor: float = 1.0) -> Array:
    """factor * [inf x, sup x]"""
    return np.array([[scaled(factor, float(x.min()))], [scaled(factor, float(x.max()))]])


def _interval(found: Extrapolation) -> Array:
    return found.base + np.array([[found.low], [found.high]])


def _ratio(top: float, bottoms: Array) -> float:
    """The shape of every asymptotic error bound, with c / 0 as infinity and 0 / 0 as 0."""
    least = float(np.abs(bottoms).min())
    return top / least if least else math.inf if top else 0.0


def _cheapest_path(costs: list[float], beta: float, stages: int) -> Array:
    """Least discounted cost of covering `stages` by links of length c = 1, 2, ..., which cost costs[c - 1] as they end.

    Entry a of the result is for a first link that is a stages old at the start. The one-stage matrix is raised to its
    power by squaring, in the algebra of min and +.
    """
    size = len(costs)
    block, result, length, done = np.full((size, size), np.inf), None, 1, 0
    block[:, 0], block[np.arange(size - 1), np.arange(1, size)] = beta * np.array(costs), 0.0

    def then(first: Array, second: Array, factor: float) -> Array:
        later = np.where(np.isposinf(second) | (second == 0), second, factor * second)
        return np.fmin.reduce(first[:, :, None] + later, axis=1)

    while stages:
        if stages & 1:
            result, done = block if result is None else then(result, block, power(beta, done)), done + length
        block, length, stages = then(block, block, power(beta, length)), 2 * length, stages >> 1
    assert result is not None
    return result[:, 0]


def _best_of_family(s: Staging) -> Array:
    """The best of Theorem 4.7's estimates, state by state: a shortest path through the stages from k to N."""
    lags, found = range(1, min(s.k, _LONGEST_LINK) + 1), []
    for way in (-1, 1):
        totals = _cheapest_path(
            [float((way * (s.values[s.k] - s.values[s.k - c])).max()) for c in lags], s.beta, s.horizon - s.k
        )
        found.append(way * np.min([way * s.values[s.k - age] + total for age, total in enumerate(totals)], axis=0))
    return np.array(found)


def _extrapolated(s: Staging) -> Iterator[Estimate]:
    beta, n, k, v, r = s.beta, s.horizon, s.k, s.values[-1], s.r
    above, below, last = max(beta - 1, 0), max(1 - beta, 0), ends(v, power(beta, n - k))
    limit = ends(r) + above * ends(v)
    top = span(r) + above * span(v)
    yield Estimate(
        "(4.6)",
        ends(r, geometric(beta, n - k)) + last + 0 * v,
        _ratio(top, limit) if r.any() else _ratio(span(v), ends(v)),
    )
    yield Estimate(
        "(5.18)", r + ends(r, beta * geometric(beta, n - k - 1)) + last, _ratio(top, limit + below / beta * r)
    )
    if k == 0:
        yield from (
            Estimate(label, "it needs bounds.stages of at least 1")
            for label in ("(4.13)", "(4.24)", "(4.17)", "Theorem 4.7")
        )
        return
    for label, c in (("(4.13)", 1), ("(4.24)", s.c)):
        found, t = extrapolate(dict(enumerate(s.values)), 0.0, beta, n, k, c), (n - k - 1) % c + 1
        change = power(beta, t) * (v - s.values[k - c])
        asymptotic = _ratio(span(change), ends(change) + max(1 - power(beta, c), 0) * found.base)
        yield Estimate(label, _interval(found), asymptotic)
    yield Estimate("(4.17)", v + BOTH_WAYS * scaled(beta * geometric(beta, n - k), norm(v - s.values[k - 1])))
    yield Estimate("Theorem 4.7", _best_of_family(s))


def _with_auxiliary(s: Staging) -> Iterator[Estimate]:
    beta, n, k, v, w = s.beta, s.horizon, s.k, s.values[-1], s.w
    general, gain = _interval(by_auxiliary(v, w, s.w_step.values, 0.0, beta, n, k)), float(s.drift.mean())
    settled = span(s.drift) <= 1e-9 * (norm(w) + abs(gain))
    if beta == 1:
        yield Estimate("(5.10)", "at a discount of 1, (5.12) takes its place")
        yield Estimate("(5.12)", general, 0.0 if settled and gain else None)
    else:
        fixed = w + gain / (1 - beta)
        asymptotic = _ratio(span(v - fixed), ends(v - fixed)) if beta > 1 else 0.0 if fixed.all() else None
        yield Estimate("(5.10)", general, asymptotic if settled else None)
        yield Estimate("(5.12)", "it is for a discount of 1")
    # His n is N - k + k', so that V^k meets the last auxiliary stage.
    own = extrapolate(dict(enumerate(s.w_values)), 0.0, beta, n - k + s.extra, s.extra, s.c)
    yield Estimate("(5.9)", _interval(own) + ends(v - s.w_values[-1], power(beta, n - k)))


def _rieder(s: Staging) -> Array:
    """inf over n of T^N u_n. T^j u stays in the range of any earlier power, which covers a long horizon."""
    top, bottom = (np.full(len(s.r), x / (1 - s.beta)) for x in (s.r.max(), s.r.min()))
    count, found = min(s.k, 10), []
    for high, low in zip(s.run(top, count)[0], s.run(bottom, count)[0]):
        u, steps = np.maximum(high - s.values[0], s.values[0] - low), 0
        while steps < min(s.horizon, 200, 2_000_000 // len(u)) and (following := s.largest_mean(u)) is not None:
            u, steps = following, steps + 1
        found.append(u if steps == s.horizon else np.full(len(u), u.max()))
    return np.min(found, axis=0)


def _with_limit(s: Staging, rewards: tuple[float, float] | None) -> Iterator[Estimate]:
    beta, n, k, c, v, first = s.beta, s.horizon, s.k, s.c, s.values[-1], s.values[0]
    unlisted = "it needs bounded rewards"
    reach = rewards and scaled(geometric(beta, n), max(-rewards[0], rewards[1])) + scaled(power(beta, n), norm(first))
    yield Estimate("(3.4)", unlisted if reach is None else BOTH_WAYS * reach + 0 * v)
    staged = ("(5.3)", "(5.4)", "(5.5)", "(3.1)", "(3.2)")
    if beta >= 1:
        yield from (Estimate(label, "it needs a discount below 1") for label in ("(5.16)", "(3.6)", "(3.12)", *staged))
        return
    limit, once = s.w + ends(s.drift, 1 / (1 - beta)), 1 / (1 - beta)
    yield Estimate("(5.16)", limit + power(beta, n - k) * (ends(v) - once * ends(s.r)[::-1]), endless=True)
    reach = rewards and power(beta, n) * max(rewards[1] * once - first.min(), first.max() - rewards[0] * once)
    yield Estimate("(3.6)", unlisted if reach is None else limit + BOTH_WAYS * reach, endless=True)
    yield Estimate("(3.12)", limit + BOTH_WAYS * power(beta, n) * _rieder(s), endless=True)
    if k == 0:
        yield from (Estimate(label, "it needs bounds.stages of at least 1") for label in staged)
        return
    lagged, change = ends(v - s.values[k - c], once / geometric(beta, c)), v - s.values[k - 1]
    yield Estimate("(5.3)", limit - power(beta, n + c - k) * lagged[::-1], endless=True)
    yield Estimate("(3.2)", limit + BOTH_WAYS * once * power(beta, n - k + 1) * norm(change), endless=True)
    each = np.array([s.values[k + j - c] + power(beta, j) * lagged for j in range(1, c + 1)])
    yield Estimate("(5.4)", np.array([each[:, 0].max(axis=0), each[:, 1].min(axis=0)]), endless=True, of_limit=True)
    yield Estimate("(5.5)", v + ends(change, beta * once), endless=True, of_limit=True)
    yield Estimate("(3.1)", s.values[k - 1] + ends(change, once), endless=True, of_limit=True)


def estimates(s: Staging) -> list[Estimate]:
    table = s.operator.table
    model = s.solution.model
    rewards = (float(table.rewards.min()), float(table.rewards.max())) if table else model.region.range(model.reward)
    with np.errstate(all="ignore"):
        return [
            *_extrapolated(s),
            *_with_auxiliary(s),
            *_with_limit(s, rewards if np.isfinite(rewards).all() else None),
        ]


def monotonicity(s: Staging) -> tuple[int, int, int] | None:
    """The direction, c and m of the first of Corollary 4.3's tests that holds beyond rounding."""
    for m in range(1, max(s.k, s.c) + 1):
        for c, v in enumerate(s.values):
            reach, margin = (
                ends(s.r, geometric(s.beta, m)) + ends(v, power(s.beta, m)),
                4 * s.noise * geometric(s.beta, c + m) * (1 + power(s.beta, m)),
            )
            if v.max() + margin <= reach[0, 0] or v.min() - margin >= reach[1, 0]:
                return 1 if v.max() + margin <= reach[0, 0] else -1, c, m
    return None
