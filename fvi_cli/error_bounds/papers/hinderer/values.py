"""Hinderer's (1976) estimates of V^N from the first k stages, for a finite model and any positive discount.

Each is a pair of functions that enclose V^N, or for (3.1), (5.4) and (5.5) the infinite-horizon value V. A computed w
is no exact fixed point, so (5.10) and (5.12) take the form that holds for any w:

    V^N - w  in  beta^(N-k) [inf, sup](V^k - w) + (1 + ... + beta^(N-k-1)) [inf, sup](U w - w).        (8)

Intervals are arrays whose two rows are the lower and the upper end. So `a - b[::-1]` subtracts one from another.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, norm, span
from fvi_cli.error_bounds.papers.hinderer.shortest_path import best_of_family
from fvi_cli.error_bounds.papers.hinderer.stages import NEEDS_A_STAGE, NEEDS_DISCOUNTING, Staging
from fvi_cli.formulas.ranges import Interval
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.extrapolation import Extrapolation, by_auxiliary, extrapolate, lagged_factor, power, scaled

BOTH_WAYS = np.array([[-1.0], [1.0]])  # times a radius, the interval around 0

_NEEDS_BOUNDED_REWARDS = "it needs bounded rewards"
_FROM_LIMIT_AND_CHANGE = ("(5.3)", "(5.4)", "(5.5)", "(3.1)", "(3.2)")
_CONSTANT_DRIFT = 1e-9  # With a relative span below this, w counts as solving w + g = U w.

# Rieder's estimate holds wherever it is cut short, so these only limit the time that it takes.
_RIEDER_STAGES = 10
_RIEDER_POWERS = 200
_RIEDER_WORK = 2_000_000  # powers times states


class Estimate(NamedTuple):
    """One estimate before any allowance for rounding. `label` is its number in the paper."""

    label: str
    ends: Array | str  # or why it does not apply
    asymptotic: float | None = None  # the limit of its bound on the relative error, as N grows
    uses_limit: bool = False  # It is built on V.
    encloses_limit: bool = False  # It encloses V, and not V^N.


def ends(x: Array, factor: float = 1.0) -> Array:
    """factor * [inf x, sup x]"""
    return np.array([[scaled(factor, float(x.min()))], [scaled(factor, float(x.max()))]])


def _interval(extrapolation: Extrapolation) -> Array:
    return extrapolation.base + np.array([[extrapolation.low], [extrapolation.high]])


def _at_every_state(interval: Array, staging: Staging) -> Array:
    return interval + 0 * staging.values[-1]


def _relative_width(width: float, interval: Array) -> float:
    """The shape of every asymptotic error bound: a width over the end nearest 0. c / 0 is infinity, and 0 / 0 is 0."""
    least = float(np.abs(interval).min())
    if least:
        return width / least
    if width:
        return math.inf
    return 0.0


def _from_best_reward(staging: Staging) -> Iterator[Estimate]:
    """Each unsolved period earns between inf r' and sup r' (4.6), and the first earns r' itself (5.18)."""
    beta = staging.beta
    unsolved = staging.horizon - staging.k
    v = staging.values[-1]
    reward = staging.best_reward
    solved_part = ends(v, power(beta, unsolved))

    # The asymptotic error bounds are his (4.7), (4.8) and (5.19). V^k counts in them only for a discount above 1.
    growth = max(beta - 1, 0)
    decay = max(1 - beta, 0)
    long_run = ends(reward) + growth * ends(v)
    long_run_width = span(reward) + growth * span(v)
    if reward.any():
        asymptotic = _relative_width(long_run_width, long_run)
    else:
        asymptotic = _relative_width(span(v), ends(v))
    interval = ends(reward, geometric(beta, unsolved)) + solved_part
    yield Estimate("(4.6)", _at_every_state(interval, staging), asymptotic)

    interval = reward + ends(reward, beta * geometric(beta, unsolved - 1)) + solved_part
    yield Estimate("(5.18)", interval, _relative_width(long_run_width, long_run + decay / beta * reward))


def _with_lag(staging: Staging, label: str, c: int) -> Estimate:
    """The change over the last c stages, repeated up to the horizon. The asymptotic error bound is his (4.27)."""
    beta = staging.beta
    k = staging.k
    values = dict(enumerate(staging.values))
    extrapolation = extrapolate(values, noise=0.0, beta=beta, horizon=staging.horizon, k=k, c=c)
    t, _ = lagged_factor(beta, staging.horizon, k, c)
    change = power(beta, t) * (values[k] - values[k - c])
    long_run = ends(change) + max(1 - power(beta, c), 0) * extrapolation.base
    return Estimate(label, _interval(extrapolation), _relative_width(span(change), long_run))


def _from_last_change(staging: Staging) -> Iterator[Estimate]:
    """Extrapolations of the last stages' change: by its range, by its norm alone (4.17), and along the best path."""
    if staging.k == 0:
        for label in ("(4.13)", "(4.24)", "(4.17)", "Theorem 4.7"):
            yield Estimate(label, NEEDS_A_STAGE)
        return
    yield _with_lag(staging, "(4.13)", 1)
    yield _with_lag(staging, "(4.24)", staging.lag)
    beta = staging.beta
    v = staging.values[-1]
    radius = scaled(beta * geometric(beta, staging.horizon - staging.k), norm(v - staging.values[-2]))
    yield Estimate("(4.17)", v + BOTH_WAYS * radius)
    yield Estimate("Theorem 4.7", best_of_family(staging))


def _asymptotic_with_auxiliary(staging: Staging) -> float | None:
    """His Theorem 5.5, for (5.10) and (5.12). It needs w + g = U w for a constant gain g."""
    beta = staging.beta
    gain = float(staging.drift.mean())
    is_constant = span(staging.drift) <= _CONSTANT_DRIFT * (norm(staging.w) + abs(gain))
    if not is_constant:
        return None
    if beta == 1:
        return 0.0 if gain else None
    fixed_point = staging.w + gain / (1 - beta)
    if beta < 1:
        return 0.0 if fixed_point.all() else None
    distance = staging.values[-1] - fixed_point
    return _relative_width(span(distance), ends(distance))


def _from_auxiliary(staging: Staging) -> Iterator[Estimate]:
    """Comparisons with w: directly, by (8), and with w's own iterates extrapolated (5.9)."""
    beta = staging.beta
    horizon = staging.horizon
    k = staging.k
    v = staging.values[-1]
    direct = by_auxiliary(v, staging.w, staging.w_step.values, noise=0.0, beta=beta, horizon=horizon, k=k)
    asymptotic = _asymptotic_with_auxiliary(staging)
    if beta == 1:
        yield Estimate("(5.10)", "at a discount of 1, (5.12) takes its place")
        yield Estimate("(5.12)", _interval(direct), asymptotic)
    else:
        yield Estimate("(5.10)", _interval(direct), asymptotic)
        yield Estimate("(5.12)", "it is for a discount of 1")

    iterates_of_w = extrapolate(
        dict(enumerate(staging.w_values)),
        noise=0.0,
        beta=beta,
        horizon=horizon - k + staging.auxiliary_stages,  # his n, chosen so that V^k meets the last iterate of w
        k=staging.auxiliary_stages,
        c=staging.lag,
    )
    yield Estimate("(5.9)", _interval(iterates_of_w) + ends(v - staging.w_values[-1], power(beta, horizon - k)))


def _reward_range(staging: Staging) -> Interval | None:
    """Over all pairs, and not the best ones alone. None if it is not known to be bounded."""
    table = staging.operator.table
    model = staging.solution.model
    if table:
        rewards = Interval(float(table.rewards.min()), float(table.rewards.max()))
    else:
        rewards = model.region.range(model.reward)
    if not np.isfinite(rewards).all():
        return None
    return rewards


def _martin_size(staging: Staging, rewards: Interval | None) -> Estimate:
    """||V^N|| is at most the discounted sum of the largest reward and the largest terminal value."""
    if rewards is None:
        return Estimate("(3.4)", _NEEDS_BOUNDED_REWARDS)
    of_rewards = scaled(geometric(staging.beta, staging.horizon), rewards.size)
    of_terminal = scaled(power(staging.beta, staging.horizon), norm(staging.values[0]))
    return Estimate("(3.4)", _at_every_state(BOTH_WAYS * (of_rewards + of_terminal), staging))


def _martin_distance(staging: Staging, limit: Array, rewards: Interval | None) -> Estimate:
    """||V^N - V|| is at most beta^N ||V^0 - V||, and the rewards' range bounds V."""
    if rewards is None:
        return Estimate("(3.6)", _NEEDS_BOUNDED_REWARDS, uses_limit=True)
    for_ever = 1 / (1 - staging.beta)
    terminal = staging.values[0]
    distance = max(rewards.high * for_ever - terminal.min(), terminal.max() - rewards.low * for_ever)
    radius = power(staging.beta, staging.horizon) * distance
    return Estimate("(3.6)", limit + BOTH_WAYS * radius, uses_limit=True)


def _largest_mean_at_horizon(staging: Staging, u: Array) -> Array:
    """An upper bound on T^N u. Each power of T stays in the range of any earlier one, which covers a long horizon."""
    most = min(staging.horizon, _RIEDER_POWERS, _RIEDER_WORK // len(u))
    powers = 0
    while powers < most:
        following = staging.largest_mean(u)
        if following is None:
            break
        u = following
        powers += 1
    if powers == staging.horizon:
        return u
    return np.full(len(u), u.max())


def _rieder_distance(staging: Staging, limit: Array) -> Estimate:
    """|V^N - V| <= beta^N inf over n of T^N u_n, where u_n bounds |V^0 - V| by iterates from above and below.

    (3.12) is read with T^N, since with T^n it is false.
    """
    reward = staging.best_reward
    terminal = staging.values[0]
    count = min(staging.k, _RIEDER_STAGES)
    from_above = staging.iterate(np.full(len(reward), reward.max() / (1 - staging.beta)), count)
    from_below = staging.iterate(np.full(len(reward), reward.min() / (1 - staging.beta)), count)
    candidates = []
    for high, low in zip(from_above.values, from_below.values):
        u = np.maximum(high - terminal, terminal - low)
        candidates.append(_largest_mean_at_horizon(staging, u))
    around_zero = BOTH_WAYS * power(staging.beta, staging.horizon) * np.min(candidates, axis=0)
    return Estimate("(3.12)", limit + around_zero, uses_limit=True)


def _from_limit_and_change(staging: Staging, limit: Array) -> Iterator[Estimate]:
    """The last stages' change, repeated for ever, bounds the way from V^N to V, and from a solved stage to V."""
    beta = staging.beta
    horizon = staging.horizon
    k = staging.k
    c = staging.lag
    values = staging.values
    for_ever = 1 / (1 - beta)
    change = values[k] - values[k - 1]
    lagged_sum = ends(values[k] - values[k - c], for_ever / geometric(beta, c))  # The factor is 1 / (1 - beta^c).

    yield Estimate("(5.3)", limit - power(beta, horizon + c - k) * lagged_sum[::-1], uses_limit=True)
    around_zero = BOTH_WAYS * for_ever * power(beta, horizon - k + 1) * norm(change)
    yield Estimate("(3.2)", limit + around_zero, uses_limit=True)

    # Each of the last c stages gives an interval for V, so it lies in their intersection.
    intervals = np.array([values[k + j - c] + power(beta, j) * lagged_sum for j in range(1, c + 1)])
    of_limit = {
        "(5.4)": np.array([intervals[:, 0].max(axis=0), intervals[:, 1].min(axis=0)]),
        "(5.5)": values[k] + ends(change, beta * for_ever),  # Porteus's
        "(3.1)": values[k - 1] + ends(change, for_ever),  # MacQueen's
    }
    for label, interval in of_limit.items():
        yield Estimate(label, interval, uses_limit=True, encloses_limit=True)


def _from_limit(staging: Staging, rewards: Interval | None) -> Iterator[Estimate]:
    """Comparisons with V. The paper takes it as known; here it is the interval that the residual of w gives."""
    beta = staging.beta
    if beta >= 1:
        for label in ("(5.16)", "(3.6)", "(3.12)", *_FROM_LIMIT_AND_CHANGE):
            yield Estimate(label, NEEDS_DISCOUNTING)
        return
    for_ever = 1 / (1 - beta)
    limit = staging.w + ends(staging.drift, for_ever)

    # V^k - V, bounded through the range of the best reward
    distance = ends(staging.values[-1]) - for_ever * ends(staging.best_reward)[::-1]
    yield Estimate("(5.16)", limit + power(beta, staging.horizon - staging.k) * distance, uses_limit=True)
    yield _martin_distance(staging, limit, rewards)
    yield _rieder_distance(staging, limit)
    if staging.k == 0:
        for label in _FROM_LIMIT_AND_CHANGE:
            yield Estimate(label, NEEDS_A_STAGE)
    else:
        yield from _from_limit_and_change(staging, limit)


def estimates(staging: Staging) -> list[Estimate]:
    """Every estimate, in the order of the report. One that overflows has ends that are not finite."""
    rewards = _reward_range(staging)
    with np.errstate(all="ignore"):
        return [
            *_from_best_reward(staging),
            *_from_last_change(staging),
            *_from_auxiliary(staging),
            _martin_size(staging, rewards),
            *_from_limit(staging, rewards),
        ]
