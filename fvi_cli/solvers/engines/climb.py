"""The steps of a search for a peak in one dimension, written once for both engines.

The search first moves outwards until it has a lower point on each side, or reaches an end of the range. It then closes
in with Brent's parabolas and golden sections. It stops when the chords through the bracket, extended, show that a
concave objective can gain no more than `slack`.

Every function here takes arrays, for many searches at once, or numbers. So it branches through `where` only. The
compiled engine copies them, and has a `where` of its own.
"""

from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import EPS

where = np.where

MOST_STEPS = 300  # Golden sections alone reach the narrowest bracket in 60.
PEAKS = 3  # local maxima of a scan that are refined
GOLDEN = 0.381966
NEAR_END = 1e-8  # how far from an end of the range its slope is probed, as a share of the range
NARROWEST = 1e-12  # the narrowest bracket, as a share of the range
INNER_PRECISION = 8  # Each nested search is this many times as precise as the one around it, for which it is noise.


class Bracket(NamedTuple):
    """The best point so far and its neighbours, with their values. A side that is not yet tried has the value NaN."""

    left: Any
    best: Any
    right: Any
    f_left: Any
    f_best: Any
    f_right: Any
    # The second and third best points, for the parabola.
    second: Any
    third: Any
    f_second: Any
    f_third: Any
    stride: Any  # of the next move outwards
    # The lengths of the last two moves inside the bracket. A parabola's must be under half of the earlier one.
    last_move: Any
    earlier_move: Any


def new_bracket(points: Any, values: Any, stride: Any, extent: Any) -> Bracket:
    """From three rising points and their values, in a range of this extent."""
    left, best, right = points
    f_left, f_best, f_right = values
    return Bracket(left, best, right, f_left, f_best, f_right, left, right, f_left, f_right, stride, extent, extent)


def resolution(b: Bracket, low: Any, high: Any) -> Any:
    return np.maximum(NARROWEST * (high - low), 4 * EPS * np.abs(b.best))


def negligible_gain(b: Bracket, slack: float) -> Any:
    return np.maximum(slack, 2 * EPS * np.abs(b.f_best))


def is_open(b: Bracket, low: Any, high: Any) -> Any:
    """Whether a side of the best point is still to be tried."""
    return (np.isnan(b.f_right) & (b.best < high)) | (np.isnan(b.f_left) & (b.best > low))


def is_at_end(b: Bracket, low: Any, high: Any) -> Any:
    return (b.best == low) | (b.best == high)


def end_is_peak(b: Bracket, low: Any, high: Any) -> Any:
    """For a best point at an end: whether a lower point has been seen right beside it."""
    distance = where(b.best == low, b.right - b.best, b.best - b.left)
    return ~(distance > np.maximum(1.5 * NEAR_END * (high - low), resolution(b, low, high)))


def is_tight(b: Bracket, low: Any, high: Any, slack: float) -> Any:
    """For a best point inside: whether neither chord, extended over the other side, gains anything that matters."""
    to_left = b.best - b.left
    to_right = b.right - b.best
    gain = negligible_gain(b, slack)
    little_on_the_right = (b.f_best - b.f_left) * to_right <= gain * to_left
    little_on_the_left = (b.f_best - b.f_right) * to_left <= gain * to_right
    return (little_on_the_right & little_on_the_left) | (b.right - b.left <= 4 * resolution(b, low, high))


def final_stride(b: Bracket, low: Any, high: Any) -> Any:
    """A first stride for the next search at this state, which will start from this one's answer."""
    nearer = np.minimum(b.best - b.left, b.right - b.best)
    return where(is_at_end(b, low, high), NEAR_END * (high - low), np.maximum(nearer, resolution(b, low, high)))


def outward_move(b: Bracket, low: Any, high: Any) -> Any:
    length = np.maximum(b.stride, resolution(b, low, high))
    return where(np.isnan(b.f_right) & (b.best < high), length, -length)


def move_from_end(b: Bracket, low: Any, high: Any) -> Any:
    length = np.maximum(NEAR_END * (high - low), resolution(b, low, high) / 2)
    return where(b.best == low, length, -length)


def inner_move(b: Bracket, low: Any, high: Any, slack: float) -> tuple[Any, Any]:
    """To the top of the parabola, or else by a golden section. Also returns the bracket's next `earlier_move`."""
    to_left = b.best - b.left
    to_right = b.right - b.best
    wider_side = where(to_right > to_left, to_right, -to_left)
    slope = (b.f_second - b.f_best) / (b.second - b.best)
    bend = (slope - (b.f_third - b.f_best) / (b.third - b.best)) / (b.second - b.third)
    to_top = (b.second - b.best) / 2 - slope / (2 * bend)
    trusted = (bend < 0) & (to_top > -to_left) & (to_top < to_right) & (np.abs(to_top) < b.earlier_move / 2)
    # Near the top, a step at which the parabola falls by just under the negligible gain closes that side.
    closing = np.maximum(np.sqrt(-0.3 * negligible_gain(b, slack) / bend), resolution(b, low, high))
    closing_move = np.copysign(np.minimum(closing, GOLDEN * np.abs(wider_side)), wider_side)
    parabolic = where(np.abs(to_top) < closing, closing_move, to_top)
    return where(trusted, parabolic, GOLDEN * wider_side), where(trusted, b.last_move, np.abs(wider_side))


def after_trial(b: Bracket, move: Any, point: Any, value: Any, last_move: Any, earlier_move: Any) -> Bracket:
    """The bracket once `move` has led to this point and value."""
    better = value > b.f_best
    loser = where(better, b.best, point)
    f_loser = where(better, b.f_best, value)
    loser_is_left = (move > 0) == better
    is_second = ~(f_loser < b.f_second)
    is_third = ~is_second & ~(f_loser < b.f_third)
    second_is_demoted = is_second & ~np.isnan(b.f_second)
    return Bracket(
        left=where(loser_is_left, loser, b.left),
        best=where(better, point, b.best),
        right=where(loser_is_left, b.right, loser),
        f_left=where(loser_is_left, f_loser, b.f_left),
        f_best=where(better, value, b.f_best),
        f_right=where(loser_is_left, b.f_right, f_loser),
        second=where(is_second, loser, b.second),
        third=where(second_is_demoted, b.second, where(is_third, loser, b.third)),
        f_second=where(is_second, f_loser, b.f_second),
        f_third=where(second_is_demoted, b.f_second, where(is_third, f_loser, b.f_third)),
        stride=where(better, 4 * b.stride, b.stride),
        last_move=last_move,
        earlier_move=earlier_move,
    )


def starting_point(guess: Any, stride: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Where a search starts, and its first stride. A guess of NaN means that there is none."""
    cold = np.isnan(guess)
    start = where(cold, (low + high) / 2, np.minimum(np.maximum(guess, low), high))
    return start, where(cold | ~(stride > 0), (high - low) / 4, stride)


def next_stride(stride: Any, guess: Any, moved: Any, low: Any, high: Any) -> Any:
    """The stride to keep. A peak that has just `moved` will move again, and one found from nothing may move far."""
    return np.maximum(stride, where(np.isnan(guess), (high - low) / 64, np.abs(moved) / 4))


def is_peak(before: Any, height: Any, after: Any) -> Any:
    """Of a scan's heights, with NaN past its ends. Only the first point of a plateau counts."""
    return ~(before >= height) & ~(after > height)


STEPS = (
    new_bracket,
    resolution,
    negligible_gain,
    is_open,
    is_at_end,
    end_is_peak,
    is_tight,
    final_stride,
    outward_move,
    move_from_end,
    inner_move,
    after_trial,
    starting_point,
    next_stride,
    is_peak,
)
