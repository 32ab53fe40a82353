"""The array engine: NumPy in cache-sized blocks. It starts at once, and is the reference in tests."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fvi_cli.approximation import Approximator
from fvi_cli.arrays import CACHED, Array, blocks
from fvi_cli.formulas.evaluate import program
from fvi_cli.solvers.engines.array import choice_search
from fvi_cli.solvers.engines.array.search import maximise
from fvi_cli.solvers.engines.base import Effort
from fvi_cli.solvers.engines.staging import DEAD_MEAN, Sites, Staged


class ArrayEngine:
    def __init__(self, staged: Staged, approximator: Approximator) -> None:
        self.staged, self.model, self.approximator = staged, staged.model, approximator
        self._draws = dict(zip(staged.draw_names, staged.draws))
        self._moves = program(staged.weight, *staged.moves)
        self._payoff = program(staged.payoff, *([staged.weight] if staged.tilted else []))
        self._width = 1 if approximator.multilinear else max(1, approximator.width // 4)

    def _values(self, terms: Array, actions: Array) -> dict[str, Any]:
        """States and actions down the rows, draws along the columns."""
        named = {name: terms[:, j, None] for j, name in enumerate(self.staged.site_names)}
        return named | {v.name: actions[:, j, None] for j, v in enumerate(self.model.actions)} | self._draws

    def _shares(self, tilt: Any) -> Array:
        shares = tilt * self.staged.weights
        return shares / shares.sum(axis=-1, keepdims=True)

    def _average(self, x: Any, tilt: Any) -> Any:
        if np.shape(x)[-1:] in ((), (1,)):
            return np.ravel(x)
        if not self.staged.tilted:
            return x @ self.staged.weights
        shares = self._shares(tilt)
        return np.where(shares == 0, 0.0, x * shares).sum(axis=-1)

    def reward(self, sites: Sites, actions: Array) -> Array:
        result = np.empty(len(actions))
        for rows in blocks(len(actions), len(self.staged.weights) if self.staged.is_random(self.staged.payoff) else 1):
            found = self._payoff(self._values(sites.terms[rows], actions[rows]))
            result[rows] = self._average(found[0], found[-1])
        return result

    def _landings(self, sites: Sites, actions: Array, width: int) -> Iterator[tuple[slice, Any, Any, list[Array], Any]]:
        """By block: rows, the draws' tilt, where next period's slab starts, the next coordinates, and what failed."""
        finite = self.model.finite
        for rows in blocks(len(actions), self.staged.successors * width, CACHED // 2):
            tilt, *moves = self._moves(self._values(sites.terms[rows], actions[rows]))
            slab, failed, columns = sites.exogenous[rows, None] if self.model.chains else 0, None, []
            for state, x in zip(finite, moves):
                index = state.locate(np.atleast_2d(x))
                if index.min() < 0:
                    failed, index = (index < 0) | (failed is not None and failed), np.maximum(index, 0)
                slab = slab * len(state) + index
            for coordinate, x in zip(self.model.continuous, moves[len(finite) :]):
                x, (low, high) = np.atleast_2d(x), coordinate.range
                if not (low <= x.min() and x.max() <= high):
                    if np.isnan(x).any():
                        failed = np.isnan(x) | (failed is not None and failed)
                    x = np.fmin(np.fmax(x, low), high)
                columns.append(x)
            yield rows, tilt, slab * self.approximator.nodes.count, columns, failed

    def mean(self, v: Array, sites: Sites, actions: Array) -> Array:
        result = np.empty(len(actions))
        for rows, tilt, offset, columns, failed in self._landings(sites, actions, self._width):
            later = self.approximator.interpolate(v, columns, offset)
            result[rows] = self._average(later if failed is None else np.where(failed, np.nan, later), tilt)
        return result

    def stencils(self, sites: Sites, actions: Array) -> tuple[Array, Array]:
        """`mean` as node indices and weights, one row for each state. A row that failed has NaN weights."""
        draws, width = self.staged.successors, self.approximator.width
        index = np.empty((len(actions), draws, width), np.int32)
        weight = np.empty(index.shape)
        for rows, tilt, offset, columns, failed in self._landings(sites, actions, max(1, width // 4)):
            shape = (len(index[rows]), draws)
            own: Any = 0
            share: Any = 1.0
            if columns:
                found = self.approximator.stencil([np.broadcast_to(x, shape).ravel() for x in columns])
                own, share = (part.reshape(*shape, width) for part in found)
            chance = np.ones(1) if draws == 1 else self._shares(tilt) if self.staged.tilted else self.staged.weights
            if failed is not None:
                chance = np.where(failed & (chance != 0), np.nan, chance)
            index[rows], weight[rows] = own + np.asarray(offset)[..., None], share * chance[..., None]
        return index.reshape(len(actions), -1), weight.reshape(len(actions), -1)

    def choose(self, later: Array, sites: Sites, start: Array, concave: bool) -> tuple[Array, Array]:
        def reward(rows: Array, choices: Array) -> Array:
            return self.reward(sites.take(rows), self.model.choice_rows[choices])

        return choice_search.choose(reward, later, sites.exogenous, start, concave)

    def best(self, v: Array, sites: Sites, policy: Array, effort: Effort) -> tuple[Array, Array]:
        values, policy = np.full(len(policy), -np.inf), policy.copy()
        trials = self.model.choice_count * (effort.scan ** len(self.model.controls) // 16 + 1 if effort.rounds else 1)
        for rows in blocks(len(policy), trials, CACHED // 2):
            _Search(self, v, sites.take(rows), values[rows], policy[rows], effort).run()
        return values, policy

    def limits(self, level: int, terms: Array, actions: Array) -> tuple[Array, Array]:
        found = program(*self.staged.limits[level])(self._values(terms, actions))
        low, high = (np.broadcast_to(limit, (len(actions), 1))[:, 0] for limit in found)
        return np.where(low - high <= 1e-12 * np.abs(low), np.minimum(low, high), low), high


class _Search:
    """One nested search for each continuous action, inside a loop over the finite ones. It keeps the best seen."""

    def __init__(self, engine: ArrayEngine, v: Array, sites: Sites, values: Array, policy: Array, effort: Effort):
        self.engine, self.model, self.v, self.sites, self.effort = engine, engine.model, v, sites, effort
        self.first, width = len(self.model.choices), len(self.model.actions)
        self.values, self.actions, self.strides = values, policy[:, :width], policy[:, width:]
        self.guesses = self.actions.copy()

    def run(self) -> None:
        everyone, choices = np.arange(len(self.values)), self.model.choice_rows
        start = self.actions.copy()
        if self.first:
            known = np.flatnonzero(~np.isnan(start[:, 0]))
            self.level(0, known, start[known])
        rows = np.repeat(everyone, len(choices))
        trials = start[rows]
        trials[:, : self.first] = np.tile(choices, (len(everyone), 1))
        fresh = (trials[:, : self.first] != start[rows, : self.first]).any(axis=1) if self.first else slice(None)
        self.level(0, rows[fresh], trials[fresh])

    def level(self, level: int, rows: Array, trials: Array) -> Array:
        """The best value for each trial, over the continuous actions from `level` on."""
        if level == len(self.model.controls) or not len(rows):
            return self.score(rows, trials)
        column, result = self.first + level, np.full(len(rows), -np.inf)
        low, high = self.engine.limits(level, self.sites.terms[rows], trials)
        undefined = np.flatnonzero(~np.isfinite(low + high))
        self.fail(rows[undefined], trials[undefined], level)
        kept = np.flatnonzero((low <= high) & np.isfinite(low + high))
        rows, trials = rows[kept], trials[kept]

        def objective(which: Array, x: Array) -> Array:
            moved = trials[which]
            moved[:, column] = x
            return self.level(level + 1, rows[which], moved)

        slack, scan, rounds = self.effort
        guess, stride = self.guesses[rows, column], self.strides[rows, level]
        x, result[kept], stride = maximise(
            objective, low[kept], high[kept], guess, stride, slack / 8**level, scan, rounds
        )
        alive = result[kept] > -np.inf
        self.guesses[rows[alive], column], self.strides[rows[alive], level] = x[alive], stride[alive]
        return result

    def score(self, rows: Array, trials: Array) -> Array:
        sites = self.sites.take(rows)
        reward, later = (
            self.engine.reward(sites, trials),
            self.model.recursion.discount * self.engine.mean(self.v, sites, trials),
        )
        total = np.where((reward == -np.inf) | (later < DEAD_MEAN), -np.inf, reward + later)
        bad = np.flatnonzero(~(total < np.inf))
        self.fail(rows[bad], trials[bad], len(self.model.controls))
        total[bad] = -np.inf
        gains = np.flatnonzero(total > self.values[rows])
        if len(gains) > 1 and not (rows[gains[1:]] > rows[gains[:-1]]).all():
            # Of several trials at one state, keep the best, and of equals the first.
            order = gains[np.lexsort((-total[gains], rows[gains]))]
            gains = order[np.append(True, np.diff(rows[order]) > 0)]
        self.values[rows[gains]], self.actions[rows[gains]] = total[gains], trials[gains]
        return total

    def fail(self, rows: Array, trials: Array, depth: int) -> None:
        """Record undefined trials, but for those at the very end of a range, where 0 log 0 and its like are natural."""
        for level in range(depth if len(rows) else 0):
            low, high = self.engine.limits(level, self.sites.terms[rows], trials)
            inside = (low < trials[:, self.first + level]) & (trials[:, self.first + level] < high)
            rows, trials = rows[inside], trials[inside]
        self.values[rows], self.actions[rows] = np.nan, trials
