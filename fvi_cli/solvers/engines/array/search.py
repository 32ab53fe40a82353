"""Many searches in one dimension at once. ../climb.py has the steps, and ../compiled/search.py the same loops."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.solvers.engines import climb
from fvi_cli.solvers.engines.base import Effort, warn_of_unfinished_searches
from fvi_cli.solvers.engines.climb import Bracket

# Of the searches' indices and one point for each. It must be minus infinity, not NaN, where it is undefined.
Objective = Callable[[Array, Array], Array]


class Peaks(NamedTuple):
    """For each search: its best point, the value there, and a stride for next time."""

    best: Array
    value: Array
    stride: Array

    def put(self, rows: Array, other: "Peaks", chosen: Array) -> None:
        """Overwrite these rows by the other's, where they are `chosen`."""
        for own, new in zip(self, other):
            own[rows[chosen]] = new[chosen]


def climb_to_peaks(f: Objective, rows: Array, low: Array, high: Array, b: Bracket, slack: float) -> Peaks:
    found = Peaks(b.best.copy(), b.f_best.copy(), b.stride.copy())
    active = np.arange(len(rows))
    for _ in range(climb.MOST_STEPS):
        is_open = climb.is_open(b, low, high)
        at_end = climb.is_at_end(b, low, high)
        done = ~is_open & np.where(at_end, climb.end_is_peak(b, low, high), climb.is_tight(b, low, high, slack))
        if done.any():
            found.put(active, Peaks(b.best, b.f_best, climb.final_stride(b, low, high)), done)
            if done.all():
                return found
            going = np.flatnonzero(~done)
            b = Bracket(*(field[going] for field in b))
            active, low, high, is_open, at_end = (each[going] for each in (active, low, high, is_open, at_end))

        inside = ~(is_open | at_end)
        move, earlier_move = climb.inner_move(b, low, high, slack)
        last_move = np.where(inside, np.abs(move), b.last_move)
        earlier_move = np.where(inside, earlier_move, b.earlier_move)
        if at_end.any():
            move = np.where(at_end, climb.move_from_end(b, low, high), move)
        if is_open.any():
            move = np.where(is_open, climb.outward_move(b, low, high), move)
        point = np.minimum(np.maximum(b.best + move, low), high)
        b = climb.after_trial(b, move, point, f(rows[active], point), last_move, earlier_move)
    warn_of_unfinished_searches(len(active))
    found.put(active, Peaks(b.best, b.f_best, b.stride), np.ones(len(active), bool))
    return found


class _Searches:
    """The best that each search has found so far, on low..high."""

    def __init__(self, f: Objective, low: Array, high: Array, start: Array, stride: Array, effort: Effort) -> None:
        self.f = f
        self.low = low
        self.high = high
        self.effort = effort
        self.peaks = Peaks(start.copy(), f(np.arange(len(low)), start), stride)

    def refine(self, rows: Array, points: Array, values: Array, stride: Array) -> None:
        """Climb from three points for each row, and keep what is no worse."""
        if not len(rows):
            return
        low = self.low[rows]
        high = self.high[rows]
        bracket = climb.new_bracket(points, values, stride, high - low)
        found = climb_to_peaks(self.f, rows, low, high, bracket, self.effort.slack)
        self.peaks.put(rows, found, found.value >= self.peaks.value[rows])

    def scan(self, rows: Array, first: Array, last: Array) -> Array:
        """Try even points from first to last, and refine the highest peaks among them. Returns their spacing."""
        count = self.effort.scan
        spacing = (last - first) / (count - 1)
        points = first[:, None] + spacing[:, None] * np.arange(count)
        points[:, -1] = last
        heights = self.f(np.repeat(rows, count), points.ravel()).reshape(-1, count)
        # A column on each side stands for the rest of the range, which is not tried.
        points = np.column_stack((self.low[rows], points, self.high[rows]))
        heights = np.pad(heights, ((0, 0), (1, 1)), constant_values=np.nan)
        is_peak = climb.is_peak(heights[:, :-2], heights[:, 1:-1], heights[:, 2:])
        peaks = np.where(is_peak, heights[:, 1:-1], -np.inf)
        for _ in range(climb.PEAKS):
            highest = peaks.argmax(axis=1)
            having = np.flatnonzero(peaks[np.arange(len(rows)), highest] > -np.inf)
            peaks[having, highest[having]] = -np.inf
            around = highest[having] + np.arange(3)[:, None]
            self.refine(rows[having], points[having, around], heights[having, around], spacing[having])
        return spacing


def maximise(f: Objective, low: Array, high: Array, guess: Array, stride: Array, effort: Effort) -> Peaks:
    """Climb from each guess, or from the middle where that is NaN. Then make the effort's scans.

    Each scan is around the best point of the last. Where nothing feasible was found, one is made anyway.
    """
    start, stride = climb.starting_point(guess, stride, low, high)
    searches = _Searches(f, low, high, start, stride, effort)
    peaks = searches.peaks
    has_room = high > low
    will_scan_instead = np.isnan(guess) & (effort.rounds > 0)
    rows = np.flatnonzero(has_room & (peaks.value > -np.inf) & ~will_scan_instead)
    untried = np.full(len(rows), np.nan)
    points = np.array([low[rows], start[rows], high[rows]])
    searches.refine(rows, points, np.array([untried, peaks.value[rows], untried]), stride[rows])

    rows = np.flatnonzero(has_room & ((peaks.value == -np.inf) | (effort.rounds > 0)))
    first = low[rows]
    last = high[rows]
    for _ in range(max(effort.rounds, 1) if len(rows) else 0):
        spacing = searches.scan(rows, first, last)
        first = np.maximum(peaks.best[rows] - 2 * spacing, low[rows])
        last = np.minimum(peaks.best[rows] + 2 * spacing, high[rows])
    return peaks._replace(stride=climb.next_stride(peaks.stride, guess, peaks.best - start, low, high))
