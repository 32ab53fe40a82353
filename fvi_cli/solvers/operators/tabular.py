"""The Bellman operator of a sparse table."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.formulas.ranges import Interval
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.table import PairErrors, Table, lacking, take_rows
from fvi_cli.solvers import failures
from fvi_cli.solvers.chain import Chain, Rows
from fvi_cli.solvers.engines import costs
from fvi_cli.solvers.engines.array.tables import ArrayTables
from fvi_cli.solvers.engines.choice import like, table_engine
from fvi_cli.solvers.operators.base import Operator, Step, Stretch
from fvi_cli.solvers.operators.durations import per_unit_of_time
from fvi_cli.solvers.operators.period_tables import PeriodTables, values_by_period
from fvi_cli.solvers.operators.rounding import exposure

_NEGLIGIBLE_EXCESS = 2  # Errors up to this multiple of the arithmetic's own are not worth a pass over all pairs.


class TableOperator(Operator):
    """A policy is each state's row in the table. `tables` gives the table of a period.

    `engine` is a request, and `steps` is about how many lie ahead.
    """

    table: Table
    evaluation_share = 0.02

    def __init__(
        self, model: Model, tables: Callable[[int], Table], engine: str, steps: float, rule: Rule, exact: bool
    ) -> None:
        table = tables(model.period)
        self._tables = tables
        self.model = model
        self.size = table.states
        self.rule = rule
        self.exact = exact
        self._steps = steps
        if table is model.table and model.recursion.varying:
            table = self._discounted(table)
        if model.duration is not None:
            table, self.time_step = per_unit_of_time(model, rule, table)
        self.table = table
        self._array = ArrayTables(table, self.recursion.discount)
        self._kernels = table_engine(self._array, self.recursion, engine, steps)
        self.engine = self._kernels.name

    def _discounted(self, table: Table) -> Table:
        """A user's table, with 0 for the probability of a move that is done, and times any discount that varies."""
        data = table.data
        ending = np.zeros(len(table.rewards))
        if table.done is not None:
            ending = table.row_sums(np.where(table.done, data, 0.0))
            data = np.where(table.done, 0.0, data)
        model = self.model
        if not model.varying_discount.names:
            return replace(table, data=data, ending=ending, done=None)

        states = self.states[table.owners]
        actions = model.choice_rows[table.actions]
        is_final = model.is_final(states)  # Such a state's action is a stand-in.
        failed = np.isnan(model.at(model.payoff, states, actions)) & ~is_final
        if failed.any():
            raise failures.undefined(model, self.rule, states[failed.argmax()], actions[failed.argmax()])
        discounts = np.where(is_final, 0.0, model.at(model.varying_discount, states, actions))
        own_errors = np.where(is_final, 0.0, model.rounding(model.varying_discount, model.values(states, actions)))
        unlisted = own_errors + np.abs(1 - discounts - lacking(1 - discounts))
        reward_errors = table.errors.reward if table.errors else np.zeros(len(states))
        return replace(
            table,
            data=data * table.per_entry(discounts),
            errors=PairErrors(reward_errors, unlisted + EPS * discounts, unlisted),
            ending=lacking(1 - discounts) + discounts * ending,
            done=None,
        )

    @cached_property
    def _own_recursion(self) -> Recursion:
        table = self.table
        if table.ending is None:
            return self.model.recursion
        sums = table.row_sums(table.data)
        errors = EPS * (table.widest + 2) * sums
        if table.errors is not None:
            errors += table.errors.probability
        outside = self.model.recursion.discount
        least = max(float((sums - errors).min()), 0.0)
        return Recursion(outside, Interval(outside * least, outside * float((sums + errors).max())))

    def _moved_to(self, period: int) -> "TableOperator":
        return TableOperator(
            self.model.in_period(period), self._tables, like(self.engine), self._steps, self.rule, self.exact
        )

    @property
    def terms(self) -> int:
        return self.table.widest + self.table.additions

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        return Step(*self._kernels.improve(v, policy))

    def stretch(self, v: Array, period: int) -> Stretch | None:
        """The values come from a bare loop. One step of the whole stretch then checks them, and has the actions."""
        whole = self._tables.up_to(period) if isinstance(self._tables, PeriodTables) else None
        if whole is None:
            return None
        values = values_by_period(whole, v, self.recursion.discount)
        if not np.isfinite(values).all():
            return None
        offsets = whole.per_entry(whole.owners - whole.owners % self.size)
        stacked = replace(whole, indices=whole.indices + offsets)
        together = TableOperator(self.model, lambda period: stacked, "array", 1, self.rule, self.exact)
        later = values[1:].ravel()
        step = together.improve(later)
        rounding = together.rounding(later, step) + norm(step.values - values[:-1].ravel())
        actions = together.actions(step.policy).reshape(len(values) - 1, self.size, -1)
        return Stretch(values[-2::-1], actions[::-1], rounding)

    def discard(self, step: Step, margin: float) -> None:
        self._kernels.discard(step.values - margin)

    def restore(self) -> None:
        self._kernels.restore()

    def chain(self, policy: Array) -> Chain:
        return self._chain(policy, self._kernels.rows(policy, temporary=False))

    def temporary_chain(self, policy: Array) -> Chain:
        return self._chain(policy, self._kernels.rows(policy, temporary=True))

    def chain_of_pairs(self, owners: Array, actions: Array) -> Chain:
        pairs = table_rows(self.model, self.table, owners, actions)
        indptr, entries = take_rows(self.table.indptr, pairs)
        rows = Rows(indptr, self.table.indices[entries], self.table.data[entries])
        return replace(self._chain(pairs, rows), mean=rows.multiplier(self.size))

    def _chain(self, policy: Array, rows: Rows) -> Chain:
        return Chain(
            rewards=self.table.rewards[policy],
            discount=self.recursion.discount,
            mean=self._kernels.multiplier(rows),
            exogenous=np.ones((1, 1)),  # The table has them multiplied in.
            seconds=costs.stored_mean(len(rows.data)),
            rows=lambda: rows,
            sums_to_one=self.table.ending is None,
            solve_banded=self._kernels.solve_banded if self.recursion.modulus < 1 else None,
        )

    def actions(self, policy: Array) -> Array:
        return self.model.choice_rows[self.table.actions[policy]]

    def encode(self, actions: Array) -> Array:
        return table_rows(self.model, self.table, np.arange(self.size), actions)

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        step = self.improve(v)
        index = self.model.finite_index(states)
        return step.values[index], self.actions(step.policy[index])

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        rows = table_rows(self.model, self.table, self.model.finite_index(states), actions)
        means = self._array.rows(np.maximum(rows, 0)).multiplier(self.size)(v)
        rewards = np.where(rows < 0, -np.inf, self.table.rewards[rows])
        return rewards + self.recursion.discount * means

    def rounding(self, v: Array, step: Step) -> float:
        table = self.table
        arithmetic = super().rounding(v, step) + EPS * float(np.abs(table.rewards[step.policy]).max())
        if table.errors is None:
            return arithmetic
        later_span = exposure(self.recursion, v)
        largest = float(self._largest_errors.in_value(later_span))
        if largest <= _NEGLIGIBLE_EXCESS * arithmetic:
            return arithmetic + largest
        # A pair counts only as far as its error could lift it above the best one. So a wild one that is never
        # chosen costs nothing, and one that only seems worse through rounding is not missed.
        shortfall = step.values[table.owners] - self._array.pair_values(v)
        excess = table.errors.in_value(later_span) - np.maximum(shortfall, 0.0)
        return arithmetic + float(excess.max())

    @cached_property
    def _largest_errors(self) -> PairErrors:
        assert self.table.errors is not None
        return PairErrors(*(each.max() for each in self.table.errors))


def table_rows(model: Model, table: Table, states: Array, actions: Array) -> Array:
    """The table's row for each state's index and row of actions, or -1 where that pair is not allowed."""
    count = np.int64(model.choice_count)
    keys = table.owners * count + table.actions  # They rise, as the table is ordered by state and then by action.
    wanted = states * count + model.finite_index(actions, model.choices)
    rows = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[rows] == wanted, rows, -1)
