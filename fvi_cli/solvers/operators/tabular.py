"""The Bellman operator of a sparse table, and the table of a small finite model given by formulas."""

from functools import cached_property
from typing import Any

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks, span
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.model.table import PairErrors, Table, starts, take_rows
from fvi_cli.solvers import failures
from fvi_cli.solvers.engines.choice import choose_engine
from fvi_cli.solvers.engines.compiled.tables import TableKernels, table_source
from fvi_cli.solvers.operators.base import Chain, Operator, Rows, Step
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.rounding import pair_errors

_NEGLIGIBLE_EXCESS = 2  # Errors up to this multiple of the arithmetic's own are not worth a pass over all pairs.


class TableOperator(Operator):
    """A policy is each state's row in the table. `work` is about how many steps lie ahead."""

    patience = 0.02

    def __init__(self, model: Model, table: Table, engine: str, work: float, rule: Rule, exact: bool) -> None:
        self.model, self.table, self.size, self.rule, self.exact = model, table, table.states, rule, exact
        saved = work * (1e-9 * len(table.data) + 6e-9 * len(table.rewards))
        self.engine = choose_engine(engine, lambda: saved, table_source)
        self._kernels = TableKernels(table, model.recursion.discount) if self.engine == "compiled" else None
        self._kept: tuple[Array, _Pairs] | None = None

    @cached_property
    def states(self) -> Array:
        return self.model.grid(np.empty((1, 0)))

    @property
    def terms(self) -> int:
        return max(self.table.widest, len(self.rule))

    @cached_property
    def _all(self) -> "_Pairs":
        return _Pairs(self.table, self.model.recursion.discount)

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        if self._kernels:
            return Step(*self._kernels.improve(v, policy))
        if self._kept is None:
            return Step(*self._all.improve(v, policy))
        rows, pairs = self._kept
        values, chosen = pairs.improve(v, None if policy is None else np.searchsorted(rows, policy))
        return Step(values, rows[chosen])

    def discard(self, v: Array, step: Step, margin: float) -> None:
        """MacQueen's test. The compiled kernel has its own, which skips an action for as long as it cannot win."""
        if self._kernels or len(self.table.data) < 10_000:
            return
        rows, pairs = self._kept or (None, self._all)
        table = pairs.table
        hopeful = np.flatnonzero(pairs.last >= (step.values - margin)[table.owners])
        if 3 * len(hopeful) < len(table.rewards):  # Copying the rest must pay for itself.
            indptr, entries = take_rows(table.indptr, hopeful)
            first, kept = starts(table.owners[hopeful], self.size), table.rewards[hopeful]
            smaller = Table(first, table.actions[hopeful], kept, indptr, table.indices[entries], table.data[entries])
            self._kept = hopeful if rows is None else rows[hopeful], _Pairs(smaller, self.model.recursion.discount)

    def restore(self) -> None:
        self._kept = None

    def _rows(self, policy: Array, fleeting: bool = False) -> Rows:
        if self._kernels and len(policy) == self.size:
            return self._kernels.rows(policy, fleeting)
        if len(policy) > 5000:
            chosen = self._all.matrix[policy]
            return Rows(chosen.indptr, chosen.indices, chosen.data)
        indptr, entries = take_rows(self.table.indptr, policy)
        return Rows(indptr, self.table.indices[entries], self.table.data[entries])

    def chain(self, policy: Array) -> Chain:
        return self._chain(policy, self._rows(policy))

    def fleeting_chain(self, policy: Array) -> Chain:
        return self._chain(policy, self._rows(policy, True))

    def _chain(self, policy: Array, rows: Rows) -> Chain:
        mean = self._kernels.multiplier(rows) if self._kernels else rows.multiplier(self.size)
        banded = self._kernels.solve_banded if self._kernels else None
        return Chain(self.table.rewards[policy], mean, np.ones((1, 1)), 1e-9 * len(rows.data), lambda: rows, banded)

    def actions(self, policy: Array) -> Array:
        return self.model.choice_rows[self.table.actions[policy]]

    def rows_of(self, slabs: Array, actions: Array) -> Array:
        """The table's row for each state and action, or -1 where that pair is not allowed."""
        table, count = self.table, self.model.choice_count
        keys, wanted = (
            table.owners * np.int64(count) + table.actions,
            slabs * count + self.model.finite_index(actions, self.model.choices),
        )
        rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        return np.where(keys[rows] == wanted, rows, -1)

    def encode(self, actions: Array) -> Array:
        return self.rows_of(np.arange(self.size), actions)

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        step, slabs = self.improve(v), self.model.finite_index(states)
        return step.values[slabs], self.actions(step.policy[slabs])

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        rows = self.rows_of(self.model.finite_index(states), actions)
        later = self._rows(np.maximum(rows, 0)).multiplier(self.size)(v)
        return np.where(rows < 0, -np.inf, self.table.rewards[rows] + self.model.recursion.discount * later)

    def rounding(self, v: Array, step: Step) -> float:
        table = self.table
        arithmetic = super().rounding(v, step) + EPS * float(np.abs(table.rewards[step.policy]).max())
        if table.errors is None:
            return arithmetic
        later_span = self.model.recursion.discount * span(v)
        largest = float(self._largest_errors.in_value(later_span))
        if largest <= _NEGLIGIBLE_EXCESS * arithmetic:
            return arithmetic + largest
        # A pair counts only as far as its error could lift it above the best one. So a wild one that is never
        # chosen costs nothing, and one that only seems worse through rounding is not missed.
        shortfall = step.values[table.owners] - self._all.values(v)
        excess = table.errors.in_value(later_span) - np.maximum(shortfall, 0.0)
        return arithmetic + float(excess.max())

    @cached_property
    def _largest_errors(self) -> PairErrors:
        assert self.table.errors is not None
        return PairErrors(self.table.errors.reward.max(), self.table.errors.probability.max())


class _Pairs:
    """The array engine's step over a table. `last` keeps every pair's latest value."""

    def __init__(self, table: Table, beta: float) -> None:
        self.table, self.beta, self.last = table, beta, table.rewards
        self._rows = Rows(table.indptr, table.indices, table.data)
        self._mean = self._rows.multiplier(table.states)
        counts = np.diff(table.first)
        self._width = int(counts[0]) if (counts == counts[0]).all() else 0

    @cached_property
    def matrix(self) -> Any:
        return self._rows.to_scipy(self.table.states)

    def values(self, v: Array) -> Array:
        """Of every pair."""
        q = self._mean(self.beta * v)
        q += self.table.rewards
        return q

    def improve(self, v: Array, policy: Array | None) -> tuple[Array, Array]:
        first, q = self.table.first[:-1], self.values(v)
        self.last = q
        if self._width:
            best = first + q.reshape(-1, self._width).argmax(axis=1)
        else:
            tops = np.flatnonzero(~(q < np.maximum.reduceat(q, first)[self.table.owners]))
            best = tops[np.searchsorted(tops, first)]
        return q[best], best if policy is None else np.where(q[policy] >= q[best], policy, best)


def tabulate(operator: FittedOperator) -> Table:
    """Every allowed pair of a model whose states and actions are finite, with the exogenous chains multiplied in."""
    model, count, parts, errors = operator.model, operator.model.choice_count, [], []
    groups, inner = model.exogenous_count, operator.size // model.exogenous_count
    for block in blocks(operator.size * count, operator.staged.successors * groups, 1 << 19):
        owners, choices = np.divmod(np.arange(block.start, block.stop), count)
        with np.errstate(all="ignore"):
            rewards = operator.array.reward(operator.sites.take(owners), model.choice_rows[choices])
            owners, choices, rewards = (x[rewards != -np.inf] for x in (owners, choices, rewards))
            if not len(owners):
                continue
            sites, actions = operator.sites.take(owners), model.choice_rows[choices]
            index, weight = operator.array.stencils(sites, actions)
        bad = ~np.isfinite(rewards + weight.sum(axis=1))
        if bad.any():
            raise failures.undefined(model, operator.rule, operator.states[owners[bad.argmax()]], actions[bad.argmax()])
        index = (index[:, None] % inner + inner * np.arange(groups)[:, None]).reshape(len(owners), -1)
        weight = (weight[:, None] * model.chain_matrix[sites.exogenous][:, :, None]).reshape(index.shape)
        keys = (np.arange(len(owners))[:, None] * operator.size + index)[weight > 0]
        keys, which = np.unique(keys, return_inverse=True)
        lengths = np.bincount(keys // operator.size)
        parts.append((owners, choices, rewards, lengths, keys % operator.size, np.bincount(which, weight[weight > 0])))
        errors.append(pair_errors(model, operator.rule, operator.states[owners], actions))
    if not parts:
        raise failures.stuck(model, operator.states[0])
    owners, choices, rewards, lengths, indices, data = map(np.concatenate, zip(*parts))
    first = starts(owners, operator.size)
    if (idle := np.diff(first) == 0).any():
        raise failures.stuck(model, operator.states[idle.argmax()])
    indptr = np.append(0, np.cumsum(lengths))
    all_errors = PairErrors(*map(np.concatenate, zip(*errors)))
    return Table(first, choices, rewards, indptr, indices.astype(np.int32), data, all_errors)
