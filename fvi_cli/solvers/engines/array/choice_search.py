"""The array engine's search over finite actions whose continuation values are already known.

When the reward is concave in the action, reward + the concave hull of the continuation is a concave roof over the
objective. The search finds the roof's top, then walks each way until the roof is below the best value seen. That
gives the exhaustive search's answer, whatever the shape of the continuation.
"""

from collections.abc import Callable

import numpy as np

from fvi_cli.arrays import CACHED, EPS, Array, blocks
from fvi_cli.hull import upper_hull

Reward = Callable[[Array, Array], Array]  # of states' and choices' indices


def choose(reward: Reward, later: Array, group: Array, start: Array, concave: bool) -> tuple[Array, Array]:
    count = later.shape[1]
    values, choices = np.full(len(start), -np.inf), np.maximum(start, 0)

    def consider(rows: Array, options: Array) -> Array:
        """Try a matrix of options, one rising row of them for each state, and return their rewards."""
        now = reward(np.repeat(rows, options.shape[1]), options.ravel()).reshape(options.shape)
        total = np.where(now == -np.inf, now, now + later[group[rows, None], options])
        at = np.arange(len(rows)), total.argmax(axis=1)  # argmax prefers a NaN, so a failure is passed on
        tie = (total[at] == values[rows]) & (options[at] < choices[rows]) & (choices[rows] != start[rows])
        gain = (~(total[at] <= values[rows]) | tie) & ~np.isnan(values[rows])
        values[rows[gain]], choices[rows[gain]] = total[at][gain], options[at][gain]
        return now

    def sweep(rows: Array, options: Array) -> None:
        for part in blocks(len(rows), len(options)):
            consider(rows[part], np.broadcast_to(options, (len(rows[part]), len(options))))

    everyone = np.arange(len(start))
    now = consider(everyone, choices[:, None].copy())[:, 0]
    if not concave:
        sweep(everyone, np.arange(count))
        return values, choices
    lost = np.flatnonzero(now == -np.inf)
    sweep(lost, np.linspace(0, count - 1, 9).astype(np.intp))
    sweep(lost[values[lost] == -np.inf], np.arange(count))
    now[lost] = reward(lost, choices[lost])
    roof = np.array([upper_hull(np.arange(count, dtype=float), row) for row in later])
    rows = np.flatnonzero(np.isfinite(values))
    top, height = choices.copy(), now + roof[group, choices]
    margin = 64 * EPS * (np.abs(values) + np.abs(later).max())
    stride, walkers = np.where(start[rows] < 0, max(1, count // 4), 1), []
    while len(rows):  # Pattern search for the roof's top.
        options = np.clip(top[rows, None] + stride[:, None] * np.array([-1, 1]), 0, count - 1)
        heights = consider(rows, options) + roof[group[rows, None], options]
        heights[options == top[rows, None]] = -np.inf
        side, highest = heights.argmax(axis=1), heights.max(axis=1)
        rises = highest > height[rows]
        top[rows[rises]], height[rows[rises]] = options[rises, side[rises]], highest[rises]
        done = ~rises & (stride == 1)
        walkers.append(rows[done & (highest >= values[rows] - margin[rows])])
        rows, stride = rows[~done], np.where(rises, 2 * stride, np.maximum(stride // 4, 1))[~done]
    for way in (1, -1):
        rows, reach, width = np.concatenate([np.empty(0, np.intp), *walkers]), 1, 2
        while len(rows):
            going = []
            for part in blocks(len(rows), width, 4 * CACHED):
                options = np.clip(top[rows[part], None] + way * (reach + 1 + np.arange(width)), 0, count - 1)
                edge = options[:, -1]
                under = consider(rows[part], options[:, ::way])[:, -1 if way > 0 else 0] + roof[group[rows[part]], edge]
                going.append((under >= values[rows[part]] - margin[rows[part]]) & (edge > 0) & (edge < count - 1))
            rows, reach, width = rows[np.concatenate(going)], reach + width, 2 * width
    return values, choices
