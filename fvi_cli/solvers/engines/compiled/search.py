"""The compiled engine's maximiser, as plain functions that `engine.py` copies into each kernel.

They follow ../search.py and ../choice_search.py step by step. `c` holds pointers to everything about one state. The
functions with LEVEL in their names are copied once for each continuous action.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.solvers.engines.array.search import FINEST, GOLDEN, NEAR_END, PEAKS
from fvi_cli.solvers.engines.staging import DEAD_MEAN

if TYPE_CHECKING:  # The kernel defines these for its model.
    CHOICES = CONTROLS = LEVEL = 0

    def hold(c: Any) -> None: ...
    def payoff(c: Any) -> float: ...
    def mean(c: Any) -> float: ...
    def limits_LEVEL(c: Any) -> tuple[float, float]: ...
    def search_NEXT(c: Any) -> float: ...


def keep(c: Any, value: float) -> None:
    c.best[0] = value
    for j in range(CHOICES + CONTROLS):
        c.best[1 + j] = c.action[j]


def fail(c: Any, depth: int) -> float:
    for level in range(depth):
        if c.at_end[level]:
            return -math.inf
    keep(c, math.nan)
    return -math.inf


def score(c: Any) -> float:
    value = payoff(c)
    if value > -math.inf:
        later = c.beta * mean(c)
        value = -math.inf if later < DEAD_MEAN else value + later
    if not value < math.inf:
        return fail(c, CONTROLS)
    if value > c.best[0]:
        keep(c, value)
    return value


def trial_LEVEL(c: Any, t: float, low: float, high: float) -> float:
    c.action[CHOICES + LEVEL], c.at_end[LEVEL] = t, 1.0 if t == low or t == high else 0.0  # noqa: SIM109
    return search_NEXT(c)


def climb_LEVEL(c: Any, low: float, high: float, bracket: Any, stride: float) -> tuple[float, float, float]:
    a, x, b, fa, fx, fb = bracket
    w, fw, v, fv = a, fa, b, fb
    extent = last = before = high - low
    for _ in range(300):
        left, right = x - a, b - x
        finest, enough = max(FINEST * extent, 4 * EPS * abs(x)), max(c.slack / 8**LEVEL, 2 * EPS * abs(fx))
        if fb != fb and x < high:
            move = max(stride, finest)
        elif fa != fa and x > low:
            move = -max(stride, finest)
        elif x == low or x == high:  # noqa: SIM109
            if not (right if x == low else left) > max(1.5 * NEAR_END * extent, finest):
                return x, fx, NEAR_END * extent
            move = max(NEAR_END * extent, finest / 2) * (1 if x == low else -1)
        else:
            tight = (fx - fa) * right <= enough * left and (fx - fb) * left <= enough * right
            if tight or b - a <= 4 * finest:
                return x, fx, max(min(left, right), finest)
            slope = (fw - fx) / (w - x)
            bend = (slope - (fv - fx) / (v - x)) / (w - v)
            move, side = (w - x) / 2 - slope / (2 * bend), right if right > left else -left
            if bend < 0 and -left < move < right and abs(move) < before / 2:
                near = max(math.sqrt(-0.3 * enough / bend), finest)
                move, before = math.copysign(min(near, GOLDEN * abs(side)), side) if abs(move) < near else move, last
            else:
                move, before = GOLDEN * side, abs(side)
            last = abs(move)
        t = min(max(x + move, low), high)
        ft = trial_LEVEL(c, t, low, high)
        better = ft > fx
        if better:
            x, fx, t, ft, stride = t, ft, x, fx, 4 * stride
        if (move > 0) == better:
            a, fa = t, ft
        else:
            b, fb = t, ft
        if not ft < fw:
            if fw == fw:
                v, fv = w, fw
            w, fw = t, ft
        elif not ft < fv:
            v, fv = t, ft
    return x, fx, stride


def search_LEVEL(c: Any) -> float:
    low, high = limits_LEVEL(c)
    if not math.isfinite(low + high):
        return fail(c, LEVEL)
    if low - high > 1e-12 * abs(low):
        return -math.inf
    if LEVEL == CONTROLS - 1:
        hold(c)
    low, guess, stride = min(low, high), c.guess[LEVEL], c.guess[CONTROLS + LEVEL]
    cold = guess != guess
    start = x = (low + high) / 2 if cold else min(max(guess, low), high)
    stride = stride if stride > 0 and not cold else (high - low) / 4
    fx = trial_LEVEL(c, x, low, high)
    if high > low and fx > -math.inf and not (cold and c.rounds > 0):
        x, fx, stride = climb_LEVEL(c, low, high, (low, x, high, math.nan, fx, math.nan), stride)
    first, last, at = low, high, LEVEL * (c.scan + 2) + 1
    for _ in range(0 if high == low else max(c.rounds, 1 if fx == -math.inf else 0)):
        spacing = (last - first) / (c.scan - 1)
        for j in range(c.scan):
            c.heights[at + j] = trial_LEVEL(c, first + spacing * j if j < c.scan - 1 else last, low, high)
        c.heights[at - 1] = c.heights[at + c.scan] = math.nan
        ceiling, taken = math.inf, -1
        for _ in range(PEAKS):  # Each pass finds the highest peak that is not yet refined.
            top, height = -1, -math.inf
            for j in range(c.scan):
                h = c.heights[at + j]
                fresh = h < ceiling or (h == ceiling and j > taken)
                if h > height and fresh and not c.heights[at + j - 1] >= h and not c.heights[at + j + 1] > h:
                    top, height = j, h
            if top < 0:
                break
            ceiling, taken, t = height, top, first + spacing * top if top < c.scan - 1 else last
            a, b = t - spacing if top else low, min(t + spacing, last) if top < c.scan - 1 else high
            bracket = (a, t, b, c.heights[at + top - 1], height, c.heights[at + top + 1])
            found = climb_LEVEL(c, low, high, bracket, spacing)
            if found[1] >= fx:
                x, fx, stride = found
        first, last = max(x - 2 * spacing, low), min(x + 2 * spacing, high)
    if fx > -math.inf:
        c.guess[LEVEL], c.guess[CONTROLS + LEVEL] = x, max(stride, (high - low) / 64 if cold else 0.25 * abs(x - start))
    return fx


def consider(c: Any, choices: Any, later: Any, row: int, option: int, start: int) -> float:
    """Try one finite choice, keep it if it is the best so far, and return its reward."""
    for j in range(CHOICES):
        c.action[j] = choices[option * CHOICES + j]
    now = payoff(c)
    total = now if now == -math.inf else now + later[row + option]
    tie = total == c.best[0] and (option == start or (option < c.best[1] and c.best[1] != start))
    if (not total <= c.best[0] or tie) and c.best[0] == c.best[0]:
        c.best[0], c.best[1] = total, option
    return now


def choose_one(c: Any, choices: Any, later: Any, roof: Any, row: int, count: int, start: int, hint: int) -> None:
    """`hint` is where to start under the roof, or -1 to try every choice. It changes no result: `start` wins ties."""
    top = max(hint, 0)
    c.best[0], c.best[1] = -math.inf, top
    now = consider(c, choices, later, row, top, start)
    if hint >= 0 and now == -math.inf and start >= 0:
        top, now = start, consider(c, choices, later, row, start, start)
    if hint >= 0 and now == -math.inf:
        for j in range(9):
            consider(c, choices, later, row, j * (count - 1) // 8, start)
        top = int(c.best[1])
        now = consider(c, choices, later, row, top, start)
    if hint < 0 or not now > -math.inf:
        for option in range(count):
            consider(c, choices, later, row, option, start)
        return
    height, stride, margin = now + roof[row + top], 1, c.slack + 64 * EPS * abs(c.best[0])
    while True:
        highest, side = -math.inf, top
        for option in (min(top + stride, count - 1), max(top - stride, 0)):
            if option != top and not highest > height:
                under = consider(c, choices, later, row, option, start) + roof[row + option]
                if under > highest:
                    highest, side = under, option
        if highest > height:
            top, height, stride = side, highest, 2 * stride
        elif stride == 1:
            break
        else:
            stride = max(stride // 4, 1)
    if highest >= c.best[0] - margin:
        for way in (1, -1):
            option = top + 2 * way
            while 0 <= option < count:
                if not consider(c, choices, later, row, option, start) + roof[row + option] >= c.best[0] - margin:
                    break
                option += way


def hulls(later: Array, roof: Array) -> None:
    corners = np.empty(later.shape[1], np.int64)
    for row in range(len(later)):
        y, count = later[row], 0
        for j in range(len(y)):
            while count > 1:
                a, b = corners[count - 2], corners[count - 1]
                if (y[b] - y[a]) * (j - b) > (y[j] - y[b]) * (b - a):
                    break
                count -= 1
            corners[count], count = j, count + 1
        for k in range(count - 1):
            a, b = corners[k], corners[k + 1]
            roof[row, a] = y[a]
            for j in range(a + 1, b):
                roof[row, j] = y[a] + (y[b] - y[a]) * (j - a) / (b - a)
        roof[row, len(y) - 1] = y[len(y) - 1]
