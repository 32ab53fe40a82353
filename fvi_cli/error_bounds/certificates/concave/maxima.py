"""Enclosing the maximum of a concave function of the actions, from its values alone.

For one action, a few even points around the peak give a roof of extended chords. For several, the most that the later
actions can give is concave in the first. So the same roof is built over that, from an enclosure at each point.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.concave.allowance import FAR
from fvi_cli.error_bounds.certificates.concave.chords import between_points, beyond

_MOST_ROUNDS = 40
_NARROW_ROUNDS = 2  # rounds with three points, before trying five
_RESOLUTION = 4e-15  # the closest that two points may be, as a share of their size
_WIDEN = 3.0  # The stride, which is the points' spacing, grows by this factor where the peak may lie beyond them,
_SHRINK = 0.5  # and shrinks by this one elsewhere.
_AWAY_FROM_DOUBT = 0.41  # the factor where a point had no bound. With a half, the next points would include it again.
_FIRST_STRIDE = 1e-4  # as a share of the action's range
_MOST_LEAP = 30  # to the peak of a parabola, in strides, and in the factor by which the stride then changes
_INNER_SHARE = 1 / 12  # of the target. The later actions' slack must be well below the fall from one point to the next.


class Limits(NamedTuple):
    """An action's range. It may be surely empty, or so near to it that rounding leaves this in doubt."""

    low: Array
    high: Array
    is_empty: Array
    is_doubtful: Array


class Functions(NamedTuple):
    """Concave functions of the actions. Both callables take the functions' indices, and a row of actions for each.

    `limits` gives those of the first action that the rows lack. `noise` bounds the rounding error in `values`.
    """

    values: Callable[[Array, Array], Array]
    limits: Callable[[Array, Array], Limits]
    noise: float


class Maxima(NamedTuple):
    """For each function: its `best` row of actions, the `value` there, and a `bound` on its maximum.

    `stride` is the spacing of the points that gave the bound, for each action. `stencil` has the rows of actions on
    which the bound rests, as [function, row, action]: for each action its least, best and greatest point, and under
    each of those the stencil of the later actions.
    """

    best: Array
    value: Array
    bound: Array
    stride: Array
    stencil: Array

    @classmethod
    def guessed(cls, actions: Array) -> "Maxima":
        """Nothing is known yet but where to start."""
        count, width = actions.shape
        stencil = np.tile(actions[:, None], (1, 3**width, 1))
        return cls(actions, np.full(count, -np.inf), np.full(count, np.inf), np.full(actions.shape, np.nan), stencil)

    def take(self, rows: Array) -> "Maxima":
        return Maxima(*(field[rows] for field in self))


class _Round(NamedTuple):
    """The points `x`, as [point, function], and the enclosure of the most that the later actions give at each."""

    x: Array
    value: Array
    bound: Array


def _points_around(centre: Array, stride: Array, low: Array, high: Array, reach: int) -> tuple[Array, Array]:
    """2 reach + 1 even points in range, as near each centre as can be, and their spacing."""
    spacing = np.minimum(stride, (high - low) / (2 * reach))
    centre = np.minimum(np.maximum(centre, low + reach * spacing), high - reach * spacing)
    x = centre + spacing * np.arange(-reach, reach + 1)[:, None]
    # A point that misses an end of the range by rounding alone is put on it.
    x[-1] = np.where(x[-1] > high - spacing / 1024, high, x[-1])
    x[0] = np.where(x[0] < low + spacing / 1024, low, x[0])
    return x, spacing


def _roof(tried: _Round, low: Array, high: Array, noise: float) -> tuple[Array, Array]:
    """Bounds on each function between its points, and beyond them."""
    x, value, upper = tried
    lower = value - noise
    is_infeasible = np.maximum(upper[:-1], upper[1:]) == -np.inf
    inner = np.where(is_infeasible, -np.inf, between_points(x.T, lower.T, upper.T).T).max(axis=0)
    left = beyond(upper[0], lower[1], x[0] - low, x[1] - x[0])
    right = beyond(upper[-1], lower[-2], high - x[-1], x[-1] - x[-2])
    return inner, np.maximum(left, right)


def _to_vertex(tried: _Round, target: Array) -> tuple[Array, Array]:
    """Of three points, the peak of their parabola and the factor for the stride that suits it; or NaN."""
    x, value, bound = tried
    bend = 2 * value[1] - value[0] - value[2]
    is_clear = np.isfinite(bend) & (bend > 2 * (bound - value).max(axis=0))
    bend = np.where(is_clear, bend, np.nan)
    strides = np.clip((value[2] - value[0]) / (2 * bend), -_MOST_LEAP, _MOST_LEAP)
    # If the points are around the peak, the roof is at most `bend` above it.
    factor = np.clip(0.8 * np.sqrt(target / bend), 1 / _MOST_LEAP, _MOST_LEAP)
    return x[1] + strides * (x[1] - x[0]), factor


def _kink(tried: _Round) -> Array:
    """Of five points, where the last rising chord's extension meets that of a falling one; or NaN."""
    x, value, _ = tried
    rises = np.diff(value, axis=0)
    shares = (rises[1:3] - rises[2:]) / (rises[:2] - rises[2:])
    is_peak = (rises[:2] > 0) & (rises[2:] < 0) & (shares >= 0) & (shares <= 1)
    heights = np.where(is_peak, value[1:3] + shares * rises[:2], -np.inf)
    places = np.where(is_peak, x[1:3] + shares * (x[1] - x[0]), np.nan)
    return np.where(heights[0] > heights[1], places[0], places[1])


def _next_points(tried: _Round, best: Array, may_be_beyond: Array, target: Array) -> tuple[Array, Array]:
    """The centre of the next round, and the factor for its stride.

    Three points leap to where a smooth function would peak. Five close in on any peak, since the next five span the
    neighbours of the best.
    """
    factor = np.where(may_be_beyond, _WIDEN, _SHRINK)
    factor[tried.bound.max(axis=0) == np.inf] = _AWAY_FROM_DOUBT
    factor[tried.value.max(axis=0) == -np.inf] = _WIDEN
    if len(tried.x) > 3:
        return best, factor
    vertex, suited = _to_vertex(tried, target)
    return np.where(np.isnan(vertex), best, vertex), np.where(np.isnan(vertex), factor, suited)


def _guess_for_later(found: Maxima, x: Array) -> Maxima:
    """Where the later actions should start at each point. They move with this one as they did across the stencil."""
    least, middle, greatest = np.split(found.stencil, 3, axis=1)
    across = (greatest - least)[:, middle.shape[1] // 2]
    slopes = np.nan_to_num(across[:, 1:] / across[:, :1], posinf=0.0, neginf=0.0)
    moves = (x - found.best[:, 0])[:, :, None] * slopes
    later = Maxima(found.best[:, 1:], found.value, found.bound, found.stride[:, 1:], middle[:, :, 1:])
    later = later.take(np.tile(np.arange(x.shape[1]), len(x)))
    return later._replace(best=later.best + moves.reshape(x.size, -1))


def _record(found: Maxima, rows: Array, tried: _Round, later: Maxima | None, bound: Array, spacing: Array) -> None:
    """Keep whatever a round has improved, in place. `later` is the later actions' part in each of its points."""
    x = tried.x.ravel()
    values = tried.value.ravel()
    least = np.arange(len(rows))
    top = least + len(rows) * tried.value.argmax(axis=0)
    greatest = least + len(x) - len(rows)

    gains = values[top] > found.value[rows]
    found.best[rows[gains], 0] = x[top[gains]]
    found.value[rows[gains]] = values[top[gains]]
    if later:
        found.best[rows[gains], 1:] = later.best[top[gains]]

    # Until there is a bound, the last round is the best guide to the next.
    kept = (bound <= found.bound[rows]) & (values[top] > -np.inf)
    points = np.column_stack((least, top, greatest))[kept]
    points = np.where(values[points] > -np.inf, points, top[kept, None])  # What is infeasible has no rounding.
    own = rows[kept]
    found.bound[own] = bound[kept]
    found.stride[own, 0] = spacing[kept]
    size, width = found.stencil.shape[1:]
    found.stencil[own, :, 0] = np.repeat(x[points], size // 3, axis=1)
    if later:
        found.stride[own, 1:] = later.stride[top[kept]]
        found.stencil[own, :, 1:] = later.stencil[points].reshape(len(own), size, width - 1)


def _try(
    f: Functions, which: Array, earlier: Array, x: Array, found: Maxima, rows: Array, target: float
) -> tuple[_Round, Maxima | None]:
    """Evaluate these rows of `found` at the points x."""
    which = np.tile(which[rows], len(x))
    actions = np.column_stack((np.tile(earlier[rows], (len(x), 1)), x.ravel()))
    if found.best.shape[1] == 1:
        values = np.fmax(f.values(which, actions), -np.inf).reshape(x.shape)  # What is undefined is infeasible.
        return _Round(x, values, values + f.noise), None
    guess = _guess_for_later(found.take(rows), x)
    later = _ceiling(f, which, actions, guess, _INNER_SHARE * target)
    return _Round(x, later.value.reshape(x.shape), later.bound.reshape(x.shape)), later


def _ceiling(f: Functions, which: Array, earlier: Array, guess: Maxima, target: float) -> Maxima:
    """Enclose the maxima over the actions that follow the `earlier` ones."""
    low, high, is_empty, is_doubtful = f.limits(which, earlier)
    count = len(which)
    nothing = np.full(count, -np.inf)
    bounds = np.where(is_empty, -np.inf, np.inf)
    found = Maxima(guess.best.copy(), nothing, bounds, guess.stride.copy(), guess.stencil.copy())
    closest = _RESOLUTION * np.maximum(np.abs(low), np.abs(high))
    is_single_point = high - low <= 4 * closest

    was_at_kink = np.zeros(count, bool)
    was_misled = np.zeros(count, bool)
    rows = np.flatnonzero(~(is_empty | is_doubtful))
    centre = guess.best[rows, 0]
    stride = np.where(guess.stride[:, 0] > 0, guess.stride[:, 0], _FIRST_STRIDE * (high - low))[rows]
    for attempt in range(_MOST_ROUNDS):
        if not len(rows):
            break
        reach = 1 if attempt < _NARROW_ROUNDS else 2
        x, spacing = _points_around(centre, np.maximum(stride, closest[rows]), low[rows], high[rows], reach)
        tried, later = _try(f, which, earlier, x, found, rows, target)
        top = tried.value.max(axis=0)
        highest = tried.bound.max(axis=0)
        inner, outer = _roof(tried, low[rows], high[rows], f.noise)
        bound = np.where(is_single_point[rows], highest, np.maximum(inner, outer))
        # The points say nothing if none is feasible, or if one has no bound.
        bound[(top == -np.inf) | (highest == np.inf) | np.isnan(bound)] = np.inf
        _record(found, rows, tried, later, bound, spacing)

        # Where the later actions missed their target, this one cannot meet its own.
        slack_of_later = np.nan_to_num(tried.bound - tried.value, posinf=0.0).max(axis=0)
        wanted = np.maximum(target, slack_of_later / _INNER_SHARE)
        centre, factor = _next_points(tried, found.best[rows, 0], outer > top + wanted, wanted)
        if reach > 1:  # A kink is a short cut. Once it has led away from the peak, it could do so for ever.
            was_misled[rows] |= was_at_kink[rows] & (factor > 1)
            kink = _kink(tried)
            was_at_kink[rows] = ~(np.isnan(kink) | was_misled[rows])
            centre = np.where(was_at_kink[rows], kink, centre)
        is_enclosed = found.bound[rows] - found.value[rows] <= wanted
        has_tried_in_vain = (top == -np.inf) & (2 * reach * stride > (high - low)[rows])  # over the whole range
        is_finest = (spacing <= closest[rows]) & (factor < 1)
        goes_on = ~(is_enclosed | has_tried_in_vain | is_finest | is_single_point[rows])
        rows = rows[goes_on]
        centre = centre[goes_on]
        stride = (spacing * factor)[goes_on]

    slack = np.where(is_empty, 0.0, found.bound - found.value)
    return found._replace(bound=found.bound + slack / FAR)  # for the constraints that are not near


def ceiling(f: Functions, guess: Maxima, target: float) -> Maxima:
    """Enclose the maxima of concave functions, from near their peaks.

    The bounds hold whatever the guess. Points move and strides shrink until they are within `target` of the values.
    """
    count = len(guess.best)
    with np.errstate(all="ignore"):
        return _ceiling(f, np.arange(count), np.empty((count, 0)), guess, target)
