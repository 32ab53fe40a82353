"""The weights that some states and actions put on the points of Rust's operator.

There are too many to store, so they come in blocks: those that fit a budget are kept, and the rest are computed anew
at each use.
"""

import math
from dataclasses import dataclass

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.errors import SolveError
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.integration.rule import Rule, tensor
from fvi_cli.model.model import Model
from fvi_cli.solvers import failures
from fvi_cli.solvers.chain import Rows
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.base import WeightEngine
from fvi_cli.solvers.operators.densities import IMPOSSIBLE, LogDensities

# A block has this many rows, so that its matrix product is efficient, but stays within these numbers of weights.
_BLOCK_ROWS = 48
_SMALLEST_BLOCK = 1 << 17
_LARGEST_BLOCK = 1 << 21


@dataclass(frozen=True, eq=False)
class Sample:
    """What all weights of one operator share. `finite_part` gives rewards and finite next states under `rule`."""

    model: Model
    point_count: int
    densities: LogDensities
    finite_part: ArrayEngine
    rule: Rule
    normalize: bool
    engine: WeightEngine


class Weights:
    """Of these states and actions, one pair a row. Blocks within `budget` bytes are kept."""

    def __init__(self, sample: Sample, states: Array, actions: Array, budget: int = 0) -> None:
        self.sample = sample
        self.states = states
        self.actions = actions
        with np.errstate(all="ignore"):
            prepared = sample.finite_part.staged.prepare(states)
            self.rewards = sample.finite_part.reward(prepared, actions)
            self._finite_states, self._finite_chances = sample.finite_part.stencils(prepared, actions)
        self.allowed = self.rewards != -np.inf
        self.factors = sample.densities.pair_factors(states, actions)
        self._refuse_undefined_pairs()
        # A pair that is ruled out may have no density at all, so it borrows one, which is never used.
        self.factors[~self.allowed] = self.factors[self.allowed.argmax()]
        self._finite_chances[~self.allowed] = 0.0
        self._mean_discounts = np.ones(len(states))  # of a discount that varies, which those chances include
        if sample.model.varying_discount.names:
            self._mean_discounts = self._finite_chances.sum(axis=1)

        count = sample.point_count
        block_size = min(max(_SMALLEST_BLOCK, _BLOCK_ROWS * count), _LARGEST_BLOCK)
        self._blocks = list(blocks(len(states), count, block_size))
        self._block_rows = self._blocks[0].stop if self._blocks else 1
        self._blocks_to_keep = budget // (8 * count * self._block_rows)
        self._kept: dict[int, Array] = {}
        self._summary = np.full((len(states), 3), np.nan)  # as `WeightEngine.exponentiate` fills it
        # These two are known after the first pass over all blocks.
        self.effective_size = math.inf
        self.largest_sum = 1.0

    def _refuse_undefined_pairs(self) -> None:
        sample = self.sample
        everything = self.rewards + self._finite_chances.sum(axis=1) + self.factors.sum(axis=1)
        failed = self.allowed & ~np.isfinite(everything)
        if failed.any():
            unused = {name: law for name, law in sample.model.shocks.items() if name not in sample.rule.points}
            rule = tensor([sample.rule, quadrature(unused, 1)])
            raise failures.undefined(sample.model, rule, self.states[failed.argmax()], self.actions[failed.argmax()])

    def inherit(self, old: "Weights") -> None:
        """Take over the kept blocks of the same states under another policy, redoing only the rows that differ."""
        self._kept = old._kept
        old._kept = {}
        self._summary = old._summary.copy()
        changed = np.flatnonzero((self.actions != old.actions).any(axis=1))
        changed = changed[np.isin(changed // self._block_rows, list(self._kept))]
        for part in blocks(len(changed), size=self._block_rows):
            rows = changed[part]
            summary = np.empty((len(rows), 3))
            for row, weights in zip(rows, self._computed(rows, summary)):
                block, place = divmod(row, self._block_rows)
                self._kept[block][place] = weights
            self._summary[rows] = summary

    def _computed(self, rows: Array | slice, summary: Array) -> Array:
        with np.errstate(all="ignore"):
            weights = self.sample.densities.logarithms(self.factors[rows])
            self.sample.engine.exponentiate(weights, summary)
        return weights

    def _block(self, number: int) -> Array:
        """One block's weights, each row over its largest."""
        if number in self._kept:
            return self._kept[number]
        rows = self._blocks[number]
        weights = self._computed(rows, self._summary[rows])
        if number < self._blocks_to_keep:
            self._kept[number] = weights
        return weights

    def _scales(self) -> Array:
        """What each row of the blocks must be multiplied by. Call it after a pass over all of them."""
        sample = self.sample
        largest_log, total, squares = self._summary.T
        empty = self.allowed & ~(largest_log > IMPOSSIBLE / 2)
        if empty.any():
            place = sample.model.describe(self.states[empty.argmax()], self.actions[empty.argmax()])
            raise SolveError(
                f"the transition density at {place} has no mass on any of the {sample.point_count:,} points\n"
                "  Fix: raise integration.nodes, or use a grid approximator"
            )
        self.effective_size = float((total**2 / squares)[self.allowed].min(initial=math.inf))
        if sample.normalize:
            return 1 / total
        scales = np.exp(largest_log) / sample.point_count
        self.largest_sum = float((scales * total)[self.allowed].max(initial=0.0))
        return scales

    def mean(self, mixed: Array) -> Array:
        by_finite_state = mixed.reshape(-1, self.sample.point_count)
        means = np.empty(len(self.states))

        def work(start: int, stop: int) -> None:
            for number in range(start, stop):
                rows = self._blocks[number]
                if len(by_finite_state) == 1:
                    means[rows] = self._block(number) @ by_finite_state[0] * self._mean_discounts[rows]
                else:
                    in_each = self._block(number) @ by_finite_state.T
                    reached = np.take_along_axis(in_each, self._finite_states[rows], axis=1)
                    means[rows] = (reached * self._finite_chances[rows]).sum(axis=1)

        self.sample.engine.run(work, len(self._blocks), self._block_rows * self.sample.point_count)
        return means * self._scales()

    def pair_values(self, v: Array) -> Array:
        model = self.sample.model
        return model.continuation.pair_values(self.rewards, self.mean(model.continuation.mixed(v)))

    def rows(self) -> Rows:
        """All the weights as a matrix, for a model with no finite state."""
        count = self.sample.point_count
        weights = np.concatenate([self._block(number) for number in range(len(self._blocks))])
        weights = weights * (self._scales() * self._mean_discounts)[:, None]
        return Rows(np.arange(len(weights) + 1) * count, np.tile(np.arange(count), len(weights)), weights.ravel())
