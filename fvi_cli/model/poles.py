"""Poles: the edges of a range at which the value is minus infinity, as with log(c) at zero wealth.

At a small distance d from a pole the value is about A d^p + B, or A log(d) + B, which counts as p = 0. The power p is
that of the best reward, since no later period can undo an infinitely bad one. It is measured here from the formulas.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import Node
from fvi_cli.model.model import Model

_STATES = 32  # sampled on each edge in each period, or fewer, to stay within
_MOST_STATES = 32_768  # in all periods together
_ACTIONS = 64  # tried at each state
_SHARE_AT_LIMIT = 0.05  # About this share of the sampled actions lies exactly on each limit.
_NEAR_LIMIT = 0.1 ** np.arange(2, 7)  # shares of an action's range at which a narrow feasible set may lie
_MEASURED_STATES = 256
# The power is measured at three distances from the edge, each `_RATIO` times the one before. The first is the least
# of these shares of the range at which the reward does not overflow, and at which the edge's rounding does not matter.
_DISTANCES = (1e-30, 1e-12, 1e-6, 1e-3, 1e-2)
_RATIO = 4.0
_ABOVE_ROUNDING = 1e-8  # of the edge's own size
_STEEP = 1e-4  # No smooth payoff rises by this share of itself over so small a distance.
_MOST_DIGITS = 100  # by which the value at the first node may exceed that at the other end
_POWER_DIGITS = 6


class Pole(NamedTuple):
    """The value follows the `power` law up to the distance `reach` from this end of a continuous state's range."""

    axis: int
    end: int  # 0 for the lower, and -1 for the upper
    power: float
    reach: float

    @property
    def inward(self) -> int:
        """The direction from the pole into the range."""
        return 1 if self.end == 0 else -1

    def nearest_distance(self, points: Array, wanted: float) -> float:
        """For the first of an axis's nodes beside it: `wanted`, unless rounding or overflow rule that out."""
        least = _ABOVE_ROUNDING * abs(points[self.end])
        if self.power < 0:
            least = max(least, 10 ** (_MOST_DIGITS / self.power) * (points[-1] - points[0]))
        return max(wanted, least)


_OFF_THE_EDGE = 0.01  # of the way to the middle of the range


class _Payoffs(NamedTuple):
    """At each of some states: the best that was found, and whether minus infinity was among the rewards."""

    best: Array
    has_infinite: Array


# Of states and their periods
_Payoff = Callable[[Array, Array], _Payoffs]


def _action_shares(model: Model) -> Array:
    """The same at every state, so that the best rewards at two states can be compared."""
    rng = np.random.default_rng(0)
    shares = rng.uniform(-_SHARE_AT_LIMIT, 1 + _SHARE_AT_LIMIT, (_ACTIONS, len(model.actions)))
    special = np.concatenate(([0.0, 1.0], _NEAR_LIMIT, 1 - _NEAR_LIMIT))
    shares[: len(special)] = special[:, None]
    return np.clip(shares, 0, 1)


def _rewards(model: Model, states: Array, periods: Array) -> _Payoffs:
    repeated = np.repeat(states, _ACTIONS, axis=0)
    model = model.in_periods(np.repeat(periods, _ACTIONS))
    actions = model.actions_at(repeated, np.tile(_action_shares(model), (len(states), 1)))
    medians = model.median_shocks
    values = model.values(repeated, actions) | medians
    rewards = column(model.reward, values, len(repeated)).reshape(len(states), -1)
    payoffs = column(model.payoff, values, len(repeated)).reshape(len(states), -1)
    best = np.where(np.isfinite(payoffs), payoffs, -np.inf).max(axis=1)
    return _Payoffs(best, has_infinite=(rewards == -np.inf).any(axis=1))


def _terminal_values(model: Model, states: Array, periods: Array) -> _Payoffs:
    values = model.terminal_at(states)
    return _Payoffs(values, has_infinite=values == -np.inf)


def _samples(model: Model, is_by_period: bool) -> Iterator[tuple[Array, Array]]:
    """Blocks of states, each with its period. Every period has some."""
    count = (model.horizon or 1) if is_by_period else 1
    each = min(max(_MOST_STATES // count, 1), _STATES)
    periods = np.repeat(np.arange(float(count)), each)
    rng = np.random.default_rng(0)
    for rows in blocks(len(periods), _ACTIONS):
        yield model.sample_states(rows.stop - rows.start, rng), periods[rows]


def _inside(model: Model, payoff: _Payoff, pole: Pole, states: Array, periods: Array, share: float) -> Array:
    """The best payoffs at three small distances from these states on the edge, with a row for each distance."""
    state = model.continuous[pole.axis]
    edge = state.range[pole.end]
    nearest = max(share * state.range.width, _ABOVE_ROUNDING * abs(edge))
    found = []
    for distance in nearest * _RATIO ** np.arange(3):
        moved = states.copy()
        model.coordinates(moved)[:, pole.axis] = edge + pole.inward * distance
        found.append(payoff(moved, periods).best)
    return np.array(found)


def _is_dead(model: Model, payoff: _Payoff, pole: Pole, states: Array, periods: Array) -> Array:
    """Whether each of these states on the edge has no finite payoff, or has one through rounding alone.

    At a natural limit on debt, the cash on hand may come out as 1e-16 and not as 0.
    """
    found = payoff(states, periods)
    is_dead = found.best == -np.inf
    if model.continuous[pole.axis].range[pole.end] != 0 and (found.has_infinite & ~is_dead).any():
        nearest, second, _ = _inside(model, payoff, pole, states, periods, 0.0)
        with np.errstate(invalid="ignore"):
            # A smooth payoff rises less from the edge to the nearest point than from there to the second.
            rise = second - nearest
            is_dead |= (nearest - found.best > _RATIO * rise) & (rise > _STEEP * np.abs(second))
    # A reward of minus infinity is meant, and not merely a narrow feasible set that the sample missed.
    return is_dead & found.has_infinite


def dead_by_rounding(model: Model, poles: Iterable[Pole], states: Array) -> Array:
    """The indices of the states on a pole that must be given the value minus infinity, lest rounding spare them."""
    found = [np.empty(0, np.intp)]
    for pole in poles:
        edge = model.continuous[pole.axis].range[pole.end]
        rows = np.flatnonzero(model.coordinates(states)[:, pole.axis] == edge)
        if edge != 0 and len(rows):
            periods = np.full(len(rows), float(model.period))
            found.append(rows[_is_dead(model, partial(_rewards, model), pole, states[rows], periods)])
    return np.concatenate(found)


def _power(model: Model, payoff: _Payoff, pole: Pole, states: Array, periods: Array) -> float:
    """The least power at these states on the edge; 1 if the payoff only drops at the edge itself."""
    for share in _DISTANCES:
        found = _inside(model, payoff, pole, states, periods, share)
        with np.errstate(all="ignore"):
            first_rise, second_rise = np.diff(found, axis=0)
            powers = np.log(second_rise / first_rise) / math.log(_RATIO)
        powers = powers[np.isfinite(powers)]
        if len(powers):
            return min(round(float(powers.min()), _POWER_DIGITS), 1.0)
    return 1.0


def _powers(model: Model, axis: int, end: int, with_corners: bool = True) -> Iterator[float]:
    """One for each block of the sample that has a dead state on this edge."""
    pole = Pole(axis, end, power=math.nan, reach=math.nan)
    sources = [(partial(_rewards, model), model.uses_period)]
    if model.horizon and isinstance(model.terminal, Node) and model.terminal.names:
        sources.append((partial(_terminal_values, model), False))
    for payoff, is_by_period in sources:
        for states, periods in _samples(model, is_by_period):
            if not with_corners:
                low, high = np.array([state.range for state in model.continuous]).T
                model.coordinates(states)[:] += _OFF_THE_EDGE * ((low + high) / 2 - model.coordinates(states))
            model.coordinates(states)[:, axis] = model.continuous[axis].range[end]
            dead = np.flatnonzero(_is_dead(model, payoff, pole, states, periods))
            if len(dead):  # A corner may be dead through another state's pole. It is then dead further in too.
                inside = _inside(model, payoff, pole, states[dead], periods[dead], _DISTANCES[-1])
                dead = dead[np.isfinite(inside[-1])][:_MEASURED_STATES]
            if len(dead):
                yield _power(model, payoff, pole, states[dead], periods[dead])


@lru_cache(maxsize=8)
def poles(model: Model) -> tuple[Pole, ...]:
    """In any period. Each reaches over the whole range, or half of it if the other end is a pole too."""
    found = []
    for axis, state in enumerate(model.continuous):
        powers = {end: min(_powers(model, axis, end), default=None) for end in (0, -1)}
        ends = {end: power for end, power in powers.items() if power is not None}
        found += [Pole(axis, end, power, state.range.width / len(ends)) for end, power in ends.items()]
    return tuple(found)


@lru_cache(maxsize=8)
def wide_poles(model: Model) -> tuple[Pole, ...]:
    """Those at which more than a corner is dead, and towards which the payoff falls without limit."""
    return tuple(
        pole for pole in poles(model) if min(_powers(model, pole.axis, pole.end, with_corners=False), default=1) <= 0
    )
