"""The search over continuous actions at one state, as plain functions that `engine.py` copies into each kernel.

They are the loops of ../array/search.py and ../array/engine.py for a single state, around the same steps of
../climb.py. `c` is the kernel's `Context`. The functions with LEVEL in their names are copied once for each continuous
action, with LEVEL and NEXT replaced by its number and the next.
"""

import math
from typing import TYPE_CHECKING, Any

from fvi_cli.model.continuation import pair_value
from fvi_cli.model.variables import is_empty
from fvi_cli.solvers.engines.climb import (
    INNER_PRECISION,
    MOST_STEPS,
    PEAKS,
    Bracket,
    after_trial,
    end_is_peak,
    final_stride,
    inner_move,
    is_at_end,
    is_open,
    is_peak,
    is_tight,
    move_from_end,
    new_bracket,
    next_stride,
    outward_move,
    starting_point,
)

if TYPE_CHECKING:  # The kernel defines these for its model.
    CHOICES = CONTROLS = LEVEL = 0

    def hold(c: Any) -> None: ...
    def payoff(c: Any) -> float: ...
    def mean(c: Any) -> float: ...
    def limits_LEVEL(c: Any) -> tuple[float, float]: ...
    def search_NEXT(c: Any) -> float: ...


Peak = tuple[float, float, float]  # the best point, the value there, and a stride for next time


def keep(c: Any, value: float) -> None:
    c.best_value[0] = value
    for j in range(CHOICES + CONTROLS):
        c.best_action[j] = c.action[j]


def fail(c: Any, depth: int) -> float:
    """Record an undefined trial, unless it is at the very end of a range, where 0 log 0 and its like are natural."""
    for level in range(depth):
        if c.at_end[level]:
            return -math.inf
    keep(c, math.nan)
    return -math.inf


def score(c: Any) -> float:
    """The value of `c.action`, with minus infinity for an undefined one. It is the innermost `search_NEXT`."""
    value = payoff(c)
    if value > -math.inf:
        value = pair_value(value, c.discount * mean(c))
    if not value < math.inf:
        return fail(c, CONTROLS)
    if value > c.best_value[0]:
        keep(c, value)
    return value


def trial_LEVEL(c: Any, point: float, low: float, high: float) -> float:
    c.action[CHOICES + LEVEL] = point
    c.at_end[LEVEL] = (point == low) | (point == high)
    return search_NEXT(c)


def climb_LEVEL(c: Any, low: float, high: float, b: Bracket) -> Peak:
    slack = c.slack / INNER_PRECISION**LEVEL
    for _ in range(MOST_STEPS):
        last_move = b.last_move
        earlier_move = b.earlier_move
        if is_open(b, low, high):
            move = outward_move(b, low, high)
        elif is_at_end(b, low, high):
            if end_is_peak(b, low, high):
                return b.best, b.f_best, final_stride(b, low, high)
            move = move_from_end(b, low, high)
        else:
            if is_tight(b, low, high, slack):
                return b.best, b.f_best, final_stride(b, low, high)
            move, earlier_move = inner_move(b, low, high, slack)
            last_move = abs(move)
        point = min(max(b.best + move, low), high)
        b = after_trial(b, move, point, trial_LEVEL(c, point, low, high), last_move, earlier_move)
    c.unfinished[0] += 1
    return b.best, b.f_best, b.stride


def scan_LEVEL(c: Any, low: float, high: float, first: float, last: float, found: Peak) -> Peak:
    """Try even points from first to last, and refine the highest peaks among them. `found` is the best so far."""
    spacing = (last - first) / (c.scan - 1)
    # This action's stretch of the scratch arrays. An entry on each side stands for the rest of the range.
    start = LEVEL * (c.scan + 2) + 1
    stop = start + c.scan
    for j in range(start, stop):
        c.points[j] = first + spacing * (j - start)
    c.points[stop - 1] = last
    for j in range(start, stop):
        c.heights[j] = trial_LEVEL(c, c.points[j], low, high)
    c.points[start - 1] = low
    c.points[stop] = high
    c.heights[start - 1] = math.nan
    c.heights[stop] = math.nan
    for j in range(start, stop):
        c.peaks[j] = -math.inf
        if is_peak(c.heights[j - 1], c.heights[j], c.heights[j + 1]):
            c.peaks[j] = c.heights[j]
    for _ in range(PEAKS):
        top = start
        for j in range(start, stop):
            if c.peaks[j] > c.peaks[top]:
                top = j
        if c.peaks[top] == -math.inf:
            break
        c.peaks[top] = -math.inf
        points = (c.points[top - 1], c.points[top], c.points[top + 1])
        heights = (c.heights[top - 1], c.heights[top], c.heights[top + 1])
        best, value, stride = climb_LEVEL(c, low, high, new_bracket(points, heights, spacing, high - low))
        if value >= found[1]:
            found = (best, value, stride)
    return found


def search_LEVEL(c: Any) -> float:
    """The best value over this continuous action and the later ones."""
    low, high = limits_LEVEL(c)
    if not math.isfinite(low + high):
        return fail(c, LEVEL)
    if is_empty(low, high):
        return -math.inf
    low = min(low, high)
    if LEVEL == CONTROLS - 1:
        hold(c)
    guess = c.guess[LEVEL]
    start, stride = starting_point(guess, c.stride[LEVEL], low, high)
    best = start
    value = trial_LEVEL(c, start, low, high)
    has_room = high > low
    will_scan_instead = math.isnan(guess) and c.rounds > 0
    if has_room and value > -math.inf and not will_scan_instead:
        bracket = new_bracket((low, start, high), (math.nan, value, math.nan), stride, high - low)
        best, value, stride = climb_LEVEL(c, low, high, bracket)

    if has_room and (value == -math.inf or c.rounds > 0):
        first = low
        last = high
        for _ in range(max(c.rounds, 1)):
            best, value, stride = scan_LEVEL(c, low, high, first, last, (best, value, stride))
            spacing = (last - first) / (c.scan - 1)
            first = max(best - 2 * spacing, low)
            last = min(best + 2 * spacing, high)
    if value > -math.inf:
        c.guess[LEVEL] = best
        c.stride[LEVEL] = next_stride(stride, guess, best - start, low, high)
    return value
