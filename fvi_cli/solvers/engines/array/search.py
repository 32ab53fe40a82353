"""The array engine's maximiser: many one-dimensional searches at once. compiled/search.py is its scalar twin.

`climb` brackets a peak and closes in with Brent's parabolas. It stops when the chords through the bracket, extended,
show that a concave objective can gain no more than `slack`. `maximise` adds a scan where a peak may be missed.
"""

from collections.abc import Callable

import numpy as np

from fvi_cli.arrays import EPS, Array

Objective = Callable[[Array, Array], Array]  # of the searches' indices and one point for each

PEAKS = 3  # local maxima of a scan that are refined
GOLDEN = 0.381966
NEAR_END = 1e-8  # as shares of the range: how far from an end its slope is probed,
FINEST = 1e-12  # and the narrowest bracket


def climb(f: Objective, rows: Array, low: Array, high: Array, start: list[Array], slack: float) -> list[Array]:
    """From start = [a, x, b, f(a), f(x), f(b), stride], with NaN for a side not yet tried, to [x, f(x), width]."""
    a, x, b, fa, fx, fb, stride = start
    result, live = [x.copy(), fx.copy(), stride.copy()], np.arange(len(x))
    w, fw, v, fv = a, fa, b, fb
    last = before = high - low
    for _ in range(300):
        left, right, extent = x - a, b - x, high - low
        go_right = np.isnan(fb) & (x < high)
        go_left = np.isnan(fa) & (x > low) & ~go_right
        expanding, at_end = go_right | go_left, (x == low) | (x == high)
        finest, enough = np.maximum(FINEST * extent, 4 * EPS * np.abs(x)), np.maximum(slack, 2 * EPS * np.abs(fx))
        inward = np.where(x == low, right, -left)
        closed = (np.maximum((fx - fa) * right / left, (fx - fb) * left / right) <= enough) | (b - a <= 4 * finest)
        done = ~expanding & np.where(at_end, ~(np.abs(inward) > np.maximum(1.5 * NEAR_END * extent, finest)), closed)
        if done.any():
            width = np.where(at_end, NEAR_END * extent, np.maximum(np.minimum(left, right), finest))
            result[0][live[done]], result[1][live[done]], result[2][live[done]] = x[done], fx[done], width[done]
            if done.all():
                return result
            keep = np.flatnonzero(~done)
            state = (live, rows, low, high, a, x, b, fa, fx, fb, w, fw, v, fv, stride, last, before)
            live, rows, low, high, a, x, b, fa, fx, fb, w, fw, v, fv, stride, last, before = (z[keep] for z in state)
            state2 = (left, right, extent, go_right, expanding, at_end, finest, enough, inward)
            left, right, extent, go_right, expanding, at_end, finest, enough, inward = (z[keep] for z in state2)
        slope = (fw - fx) / (w - x)
        bend = (slope - (fv - fx) / (v - x)) / (w - v)
        move = (w - x) / 2 - slope / (2 * bend)
        side = np.where(right > left, right, -left)
        fits = (bend < 0) & (move > -left) & (move < right) & (np.abs(move) < before / 2)
        near = np.maximum(np.sqrt(-0.3 * enough / bend), finest)
        move = np.where(np.abs(move) < near, np.copysign(np.minimum(near, GOLDEN * np.abs(side)), side), move)
        move = np.where(fits, move, GOLDEN * side)
        inside = ~(expanding | at_end)
        before, last = (
            np.where(inside, np.where(fits, last, np.abs(side)), before),
            np.where(inside, np.abs(move), last),
        )
        move = np.where(at_end, np.copysign(np.maximum(NEAR_END * extent, finest / 2), inward), move)
        move = np.where(expanding, np.where(go_right, 1, -1) * np.maximum(stride, finest), move)
        t = np.minimum(np.maximum(x + move, low), high)
        ft = f(rows, t)
        better = ft > fx
        other, f_other = np.where(better, x, t), np.where(better, fx, ft)
        x, fx = np.where(better, t, x), np.where(better, ft, fx)
        lower = (move > 0) == better
        a, fa = np.where(lower, other, a), np.where(lower, f_other, fa)
        b, fb = np.where(lower, b, other), np.where(lower, fb, f_other)
        second = ~(f_other < fw)
        third = ~(f_other < fv) | np.isnan(fv)
        shift = second & ~np.isnan(fw)
        v, fv = (np.where(shift, p, np.where(third & ~second, q, r)) for p, q, r in ((w, other, v), (fw, f_other, fv)))
        w, fw = np.where(second, other, w), np.where(second, f_other, fw)
        stride = np.where(better, 4 * stride, stride)
    result[0][live], result[1][live] = x, fx
    return result


def maximise(
    f: Objective, low: Array, high: Array, guess: Array, stride: Array, slack: float, scan: int, rounds: int
) -> list[Array]:
    """[x, f(x), stride for next time]. It climbs from the guess, or from the middle where that is NaN.

    Then come `rounds` scans of `scan` points, each around the best point of the last. Where nothing feasible was
    found, one scan is made anyway. f must be minus infinity, not NaN, where it is undefined.
    """
    everyone, cold = np.arange(len(low)), np.isnan(guess)
    start = np.where(cold, (low + high) / 2, np.minimum(np.maximum(guess, low), high))
    best = [start.copy(), f(everyone, start), np.where(cold | ~(stride > 0), (high - low) / 4, stride)]

    def refine(rows: Array, bracket: list[Array]) -> None:
        if len(rows):
            found = climb(f, rows, low[rows], high[rows], bracket, slack)
            gain = found[1] >= best[1][rows]
            for kept, new in zip(best, found):
                kept[rows[gain]] = new[gain]

    rows = np.flatnonzero((best[1] > -np.inf) & (high > low) & ~(cold & (rounds > 0)))
    unknown = np.full(len(rows), np.nan)
    refine(rows, [low[rows], start[rows], high[rows], unknown, best[1][rows], unknown, best[2][rows]])
    rows = np.flatnonzero((high > low) & ((best[1] == -np.inf) | (rounds > 0)))
    first, last = low[rows], high[rows]
    for _ in range(max(rounds, 1) if len(rows) else 0):
        spacing = (last - first) / (scan - 1)
        points = first[:, None] + spacing[:, None] * np.arange(scan)
        points[:, -1] = last
        heights = f(np.repeat(rows, scan), points.ravel()).reshape(-1, scan)
        heights = np.pad(heights, ((0, 0), (1, 1)), constant_values=np.nan)
        points = np.column_stack((low[rows], points, high[rows]))
        middle = heights[:, 1:-1]
        peaks = np.where(~(heights[:, :-2] >= middle) & ~(heights[:, 2:] > middle), middle, -np.inf)
        for _ in range(PEAKS):
            at = peaks.argmax(axis=1)
            has = np.flatnonzero(peaks[np.arange(len(rows)), at] > -np.inf)
            peaks[has, at[has]] = -np.inf
            refine(rows[has], [z[has, at[has] + j] for z in (points, heights) for j in range(3)] + [spacing[has]])
        first, last = (
            np.maximum(best[0][rows] - 2 * spacing, low[rows]),
            np.minimum(best[0][rows] + 2 * spacing, high[rows]),
        )
    best[2] = np.where(
        cold, np.maximum(best[2], (high - low) / 64), np.maximum(best[2], 0.25 * np.abs(best[0] - start))
    )
    return best
