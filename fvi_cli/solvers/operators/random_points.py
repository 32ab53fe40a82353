"""Rust's (1997) random Bellman operator: the sample points are the states, weighted by the transition density.

The normalised operator (3.4) rescales each row of weights to 1 and is a contraction for any sample. The plain one
(3.1) divides by the number of points. Either gives a value and an action at any state, with no interpolation.
"""

import math
from functools import cached_property

import numpy as np

from fvi_cli import limits, machine
from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import Array, blocks
from fvi_cli.errors import SolveError
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.integration.rule import tensor
from fvi_cli.model.model import Model
from fvi_cli.solvers import failures
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.choice import choose_engine
from fvi_cli.solvers.engines.compiled.loader import load
from fvi_cli.solvers.engines.compiled.threads import run_blocks
from fvi_cli.solvers.engines.compiled.weights import weights_source
from fvi_cli.solvers.engines.staging import Staged
from fvi_cli.solvers.operators.base import Chain, Operator, Rows, Step, mix
from fvi_cli.solvers.operators.densities import IMPOSSIBLE, LogDensities

_SHOCK_NODES = 16


def _storable_bytes() -> int:
    """How much memory the weights may keep. Those that do not fit are computed again when they are needed."""
    return min(limits.STORED_WEIGHT_BYTES, machine.memory() // 4)


def soften(logs: Array, summary: Array) -> None:
    """Replace each row by exp(row - its maximum). The summary gets that maximum, the sum, and the sum of squares."""
    summary[:, 0] = logs.max(axis=1)
    logs -= summary[:, :1]
    np.exp(np.maximum(logs, -300.0, out=logs), out=logs)
    summary[:, 1], summary[:, 2] = logs.sum(axis=1), np.einsum("ij,ij->i", logs, logs)


class RandomOperator(Operator):
    """A policy is each node's row of actions. `work` is about how many steps lie ahead."""

    patience = 0.01

    def __init__(self, model: Model, points: Array, shares: Array, normalize: bool, engine: str, work: float) -> None:
        self.model, self.points, self.shares, self.averages = model, points, shares, normalize
        self.size, self.densities = model.finite_state_count * len(points), LogDensities(model, points, shares)
        saved = work * 1.2e-9 * self.size * len(points) * model.choice_count
        self.engine = choose_engine(engine, lambda: saved, weights_source)
        self._last_policy: Weights | None = None
        self.soften = load(weights_source()).soften if self.engine == "compiled" else soften
        # Rewards and finite next states come from the array engine, over the shocks that they use.
        moves = [model.payoff, model.weight, *(model.transition[state.name] for state in model.finite)]
        used = {name: law for name, law in model.shocks.items() if any(f.uses([name]) for f in moves)}
        self.rule = quadrature(used, max(2, min(_SHOCK_NODES, int(4096 ** (1 / max(len(used), 1))))))
        self.finite_part = ArrayEngine(Staged(model, self.rule, finite_only=True), Linear(Nodes()))

    @cached_property
    def states(self) -> Array:
        return self.model.grid(self.points)

    @property
    def terms(self) -> int:
        return len(self.points)

    @cached_property
    def _pairs(self) -> "Weights":
        return self._all_actions(self.states, _storable_bytes() // 4)

    def _all_actions(self, states: Array, budget: int = 0) -> "Weights":
        choices = self.model.choice_rows
        return Weights(self, np.repeat(states, len(choices), axis=0), np.tile(choices, (len(states), 1)), budget)

    @property
    def modulus(self) -> float:
        return self.model.recursion.discount * (1.0 if self.averages else self._pairs.largest_sum)

    @property
    def rewards(self) -> Array:
        """Of every action at every node."""
        return self._pairs.rewards

    @property
    def effective_size(self) -> float:
        """The least 1 / sum(w^2) over the nodes and actions."""
        if math.isinf(self._pairs.effective_size):
            self._pairs.mean(np.zeros(self.size))
        return self._pairs.effective_size

    def _best(self, v: Array, pairs: "Weights", current: Array | None) -> tuple[Array, Array]:
        q = pairs.total(v).reshape(-1, self.model.choice_count)
        rows, best = np.arange(len(q)), q.argmax(axis=1)
        if (idle := pairs.rewards.reshape(q.shape).max(axis=1) == -np.inf).any():
            raise failures.stuck(self.model, pairs.states[idle.argmax() * q.shape[1]])
        if current is not None:
            kept = self.model.finite_index(current, self.model.choices)
            best = np.where(q[rows, kept] >= q[rows, best], kept, best)
        return q[rows, best], self.model.choice_rows[best]

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        return Step(*self._best(v, self._pairs, policy))

    def chain(self, policy: Array) -> Chain:
        weights = Weights(self, self.states, policy, _storable_bytes() * 3 // 4)
        weights.inherit(self._last_policy)
        self._last_policy = weights
        small = self.size <= 1024 and self.model.finite_state_count == 1
        seconds = 3e-10 * self.size * len(self.points)
        return Chain(weights.rewards, weights.mean, self.model.chain_matrix, seconds, weights.rows if small else None)

    def restore(self) -> None:
        self._last_policy = None

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        return self._best(v, self._all_actions(states), None)

    def value_at(self, v: Array, states: Array) -> Array:
        return self.greedy(v, states)[0]

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        return Weights(self, states, actions).total(v)


class Weights:
    """The weights of some states and actions on the points. Blocks within `budget` bytes are kept, the rest redone."""

    def __init__(self, operator: RandomOperator, states: Array, actions: Array, budget: int = 0) -> None:
        self.operator, self.states, self.actions = operator, states, actions
        model, engine, count = operator.model, operator.finite_part, len(operator.points)
        with np.errstate(all="ignore"):
            sites = engine.staged.sites(states)
            self.rewards = engine.reward(sites, actions)
            self.slabs, self.chances = engine.stencils(sites, actions)
        self.left, self.allowed = operator.densities.left(states, actions), self.rewards != -np.inf
        bad = self.allowed & ~np.isfinite(self.rewards + self.chances.sum(axis=1) + self.left.sum(axis=1))
        if bad.any():
            unused = {name: law for name, law in model.shocks.items() if name not in operator.rule.points}
            rule = tensor([operator.rule, quadrature(unused, 1)])
            raise failures.undefined(model, rule, states[bad.argmax()], actions[bad.argmax()])
        self.left[~self.allowed], self.chances[~self.allowed] = self.left[self.allowed.argmax()], 0.0
        self.blocks = list(blocks(len(states), count, min(max(1 << 17, 48 * count), 1 << 21)))
        self._kept: dict[int, Array] = {}
        self._keep = budget // (8 * count * (self.blocks[0].stop if self.blocks else 1))
        self._summary = np.full((len(states), 3), np.nan)
        self.effective_size, self.largest_sum = math.inf, 1.0

    def inherit(self, old: "Weights | None") -> None:
        """Take over the kept blocks of the same states under another policy, redoing only the rows that differ."""
        if old is None:
            return
        self._kept, old._kept, self._summary = old._kept, {}, old._summary.copy()
        changed = np.flatnonzero((self.actions != old.actions).any(axis=1))
        size = self.blocks[0].stop
        changed = changed[np.isin(changed // size, list(self._kept))]
        for part in blocks(len(changed), size=size):
            rows, summary = changed[part], np.empty((len(changed[part]), 3))
            for row, weights in zip(rows, self._weights(rows, summary)):
                self._kept[row // size][row % size] = weights
            self._summary[rows] = summary

    def _weights(self, rows: Array | slice, summary: Array) -> Array:
        with np.errstate(all="ignore"):
            self.operator.soften(weights := self.operator.densities.logarithms(self.left[rows]), summary)
        return weights

    def _block(self, number: int) -> Array:
        if (weights := self._kept.get(number)) is None:
            weights = self._weights(self.blocks[number], self._summary[self.blocks[number]])
            if number < self._keep:
                self._kept[number] = weights
        return weights

    def _scales(self) -> Array:
        """What each row of the blocks must be multiplied by. Call it after a pass over all of them."""
        top, total, squares = self._summary.T
        if (empty := self.allowed & ~(top > IMPOSSIBLE / 2)).any():
            place = self.operator.model.describe(self.states[empty.argmax()], self.actions[empty.argmax()])
            raise SolveError(
                f"the transition density at {place} has no mass on any of the {len(self.operator.points):,} points\n"
                "  Fix: raise integration.nodes, or use a grid approximator"
            )
        self.effective_size = float((total**2 / squares)[self.allowed].min(initial=math.inf))
        if self.operator.averages:
            return 1 / total
        scales = np.exp(top) / len(self.operator.points)
        self.largest_sum = float((scales * total)[self.allowed].max(initial=0.0))
        return scales

    def mean(self, mixed: Array) -> Array:
        table, result = mixed.reshape(-1, len(self.operator.points)), np.empty(len(self.states))

        def work(start: int, stop: int) -> None:
            for number in range(start, stop):
                rows = self.blocks[number]
                if len(table) == 1:
                    result[rows] = self._block(number) @ table[0]
                else:
                    by_slab = np.take_along_axis(self._block(number) @ table.T, self.slabs[rows], axis=1)
                    result[rows] = (by_slab * self.chances[rows]).sum(axis=1)

        if self.operator.engine == "compiled":
            run_blocks(work, len(self.blocks), 2e-9 * self.blocks[0].stop * len(self.operator.points))
        else:
            work(0, len(self.blocks))
        return result * self._scales()

    def total(self, v: Array) -> Array:
        later = self.mean(mix(self.operator.model.chain_matrix, v))
        return np.where(self.allowed, self.rewards + self.operator.model.recursion.discount * later, -np.inf)

    def rows(self) -> Rows:
        weights, count = np.concatenate([*map(self._block, range(len(self.blocks)))]), len(self.operator.points)
        columns = np.tile(np.arange(count), len(weights))
        return Rows(np.arange(len(weights) + 1) * count, columns, (weights * self._scales()[:, None]).ravel())
