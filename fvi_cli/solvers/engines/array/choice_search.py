"""The search over finite actions whose continuation values are already known.

When the reward is concave in the action, reward + the concave hull of the continuation is a concave *majorant* of the
objective. The search finds the majorant's top, then walks each way until the majorant is below the best value seen.
That gives the exhaustive search's answer, whatever the shape of the continuation.
"""

from collections.abc import Callable

import numpy as np

from fvi_cli.arrays import CACHED, EPS, Array, blocks
from fvi_cli.hull import upper_hull
from fvi_cli.solvers.engines.base import TIE_MARGIN

Reward = Callable[[Array, Array], Array]  # of states' and choices' indices

FEASIBILITY_PROBES = 9  # evenly spread choices to try where the first is infeasible, before trying all


class _Choices:
    """Each state's best choice so far. Of equal ones `start` wins, and then the lowest."""

    def __init__(self, reward: Reward, later: Array, exogenous: Array, start: Array) -> None:
        self.reward = reward
        self.later = later
        self.exogenous = exogenous
        self.start = start
        self.count = later.shape[1]
        self.values = np.full(len(start), -np.inf)
        self.best = np.maximum(start, 0)

    def consider(self, rows: Array, options: Array) -> Array:
        """Try a matrix of options, one rising row of them for each state, and return their rewards."""
        rewards = self.reward(np.repeat(rows, options.shape[1]), options.ravel()).reshape(options.shape)
        totals = np.where(rewards == -np.inf, rewards, rewards + self.later[self.exogenous[rows, None], options])
        top = np.arange(len(rows)), totals.argmax(axis=1)  # argmax prefers a NaN, so a failure is passed on
        self._keep(rows, options[top], totals[top])
        return rewards

    def consider_one(self, rows: Array, options: Array) -> Array:
        """The same with one option for each state, which is much the faster."""
        rewards = self.reward(rows, options)
        totals = rewards + self.later.take(self.places(rows, options))
        totals[rewards == -np.inf] = -np.inf
        rivals = np.flatnonzero(~(totals < self.values.take(rows)))
        self._keep(rows.take(rivals), options.take(rivals), totals.take(rivals))
        return rewards

    def places(self, rows: Array, options: Array) -> Array:
        return self.exogenous.take(rows) * self.count + options

    def _keep(self, rows: Array, option: Array, total: Array) -> None:
        value = self.values[rows]
        wins_tie = (total == value) & (option < self.best[rows]) & (self.best[rows] != self.start[rows])
        gains = (~(total <= value) | wins_tie) & ~np.isnan(value)
        self.values[rows[gains]] = total[gains]
        self.best[rows[gains]] = option[gains]

    def try_each(self, rows: Array, options: Array) -> None:
        for part in blocks(len(rows), len(options)):
            self.consider(rows[part], np.broadcast_to(options, (len(rows[part]), len(options))))

    def find_feasible(self, rows: Array) -> None:
        self.try_each(rows, np.linspace(0, self.count - 1, FEASIBILITY_PROBES).astype(np.intp))
        self.try_each(rows[self.values[rows] == -np.inf], np.arange(self.count))


class _Majorant:
    """The search under the hull. `top` is each state's highest known point of the majorant, and `height` its height."""

    def __init__(self, choices: _Choices, rewards: Array) -> None:
        self.choices = choices
        positions = np.arange(choices.count, dtype=float)
        self.hull = np.array([upper_hull(positions, row) for row in choices.later])
        self.top = choices.best.copy()
        self.height = rewards + self.hull[choices.exogenous, self.top]
        self.margin = TIE_MARGIN * EPS * (np.abs(choices.values) + np.abs(choices.later).max())

    def _around(self, rows: Array, offsets: Array) -> Array:
        return np.clip(self.top[rows, None] + offsets, 0, self.choices.count - 1)

    def _heights(self, rows: Array, options: Array) -> Array:
        return self.choices.consider(rows, options) + self.hull[self.choices.exogenous[rows, None], options]

    def _height(self, rows: Array, options: Array) -> Array:
        return self.choices.consider_one(rows, options) + self.hull.take(self.choices.places(rows, options))

    def _may_match_best(self, rows: Array, heights: Array) -> Array:
        return heights >= self.choices.values[rows] - self.margin[rows]

    def find_top(self, rows: Array) -> Array:
        """A pattern search. Returns the states at which a neighbour of the top is still as high as the best value."""
        is_cold = self.choices.start[rows] < 0
        stride = np.where(is_cold, max(1, self.choices.count // 4), 1)
        has_risen = np.zeros(len(rows), bool)
        undecided = [np.empty(0, np.intp)]
        while len(rows):
            top = self.top.take(rows)
            below = np.maximum(top - stride, 0)
            above = np.minimum(top + stride, self.choices.count - 1)
            height_below = np.where(below == top, -np.inf, self._height(rows, below))
            height_above = np.where(above == top, -np.inf, self._height(rows, above))
            highest = np.maximum(height_below, height_above)
            rises = highest > self.height.take(rows)
            risen = np.flatnonzero(rises)
            self.top[rows[risen]] = np.where(height_above[risen] > height_below[risen], above[risen], below[risen])
            self.height[rows[risen]] = highest[risen]
            done = ~rises & (stride == 1)
            undecided.append(rows[done & self._may_match_best(rows, highest)])
            going = np.flatnonzero(~done)
            # A start that was one off is usual, so the stride doubles only from the second rise on.
            stride = np.where(rises[going], stride[going] << has_risen[going], np.maximum(stride[going] // 4, 1))
            has_risen = rises[going]
            rows = rows[going]
        return np.concatenate(undecided)

    def walk(self, rows: Array, way: int) -> None:
        """From the top's neighbour, up (1) or down (-1), in stretches that double."""
        tried = 1
        length = 2
        while len(rows):
            going = []
            for part in blocks(len(rows), length, 4 * CACHED):
                options = self._around(rows[part], way * (tried + 1 + np.arange(length)))
                farthest = options[:, -1]
                heights = self._heights(rows[part], options[:, ::way])[:, ::way]  # `consider` needs them rising
                has_more = (farthest > 0) & (farthest < self.choices.count - 1)
                going.append(has_more & self._may_match_best(rows[part], heights[:, -1]))
            rows = rows[np.concatenate(going)]
            tried += length
            length *= 2


def choose(reward: Reward, later: Array, exogenous: Array, start: Array, concave: bool) -> tuple[Array, Array]:
    """As `FormulaEngine.choose`."""
    choices = _Choices(reward, later, exogenous, start)
    everyone = np.arange(len(start))
    rewards = choices.consider_one(everyone, choices.best.copy())
    if not concave:
        choices.try_each(everyone, np.arange(choices.count))
        return choices.values, choices.best
    infeasible = np.flatnonzero(rewards == -np.inf)
    choices.find_feasible(infeasible)
    rewards[infeasible] = reward(infeasible, choices.best[infeasible])
    majorant = _Majorant(choices, rewards)
    undecided = majorant.find_top(np.flatnonzero(np.isfinite(choices.values)))
    majorant.walk(undecided, 1)
    majorant.walk(undecided, -1)
    return choices.values, choices.best
