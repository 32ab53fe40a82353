"""The tables of a small finite model that changes with the period, made for many periods at once.

Evaluating the formulas for one period of a small model is nearly all overhead. So a stretch of periods is tabulated as
one model, in which the period is one more state that never moves.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.errors import InputError, SolveError
from fvi_cli.formulas import tree
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.model.table import PairErrors, Table, starts
from fvi_cli.model.variables import PERIOD, Finite
from fvi_cli.solvers.operators.tabulate import tabulate

MOST_ENTRIES_IN_A_PERIOD = 5000  # With more, the overhead no longer matters.
_ENTRIES_IN_A_STRETCH = 200_000
_STAGE = "(stage)"


class PeriodTables:
    """`entries` is about how many one period's table has."""

    def __init__(self, model: Model, rule: Rule, entries: int) -> None:
        self._model = model
        self._rule = rule
        self._length = max(_ENTRIES_IN_A_STRETCH // entries, 1)
        self._first = -1  # of the stretch that is held
        self._stretch: Table | None = None  # Its states are ordered by period, and its moves lead to one period's.

    def _tabulated(self, first: int) -> Table:
        model = self._model
        assert model.horizon is not None
        periods = np.arange(first, min(first + self._length, model.horizon), dtype=float)
        staged = model.rewritten(lambda formula: tree.replace(formula, {tree.variable(PERIOD): tree.variable(_STAGE)}))
        staged = replace(
            staged,
            finite=(*model.finite, Finite(_STAGE, periods)),
            transition={**staged.transition, _STAGE: tree.constant(first)},
        )
        table = tabulate(staged, self._rule)
        states, stages = np.divmod(table.owners, len(periods))
        order = np.argsort(stages, kind="stable")
        owners = (stages * model.finite_state_count + states)[order]
        by_period = table.only(order)
        first_rows = starts(owners, table.states)
        return replace(
            by_period, first=first_rows, indices=by_period.indices // len(periods), additions=table.additions
        )

    def _holding(self, period: int) -> Table | None:
        first = period - period % self._length
        if first != self._first:
            self._first = first
            try:
                self._stretch = self._tabulated(first)
            except (InputError, SolveError):  # The period that is at fault will say so itself, by its number.
                self._stretch = None
        return self._stretch

    def up_to(self, period: int) -> Table | None:
        """The whole stretch, if this is its last period."""
        whole = self._holding(period)
        is_last = whole is not None and whole.states == (period - self._first + 1) * self._model.finite_state_count
        return whole if is_last else None

    def __call__(self, period: int) -> Table:
        whole = self._holding(period)
        first = self._first
        if whole is None:
            return tabulate(self._model.in_period(period), self._rule)
        count = self._model.finite_state_count
        first_rows = whole.first[(period - first) * count :][: count + 1]
        rows = slice(first_rows[0], first_rows[-1])
        indptr = whole.indptr[rows.start : rows.stop + 1]
        entries = slice(indptr[0], indptr[-1])
        assert whole.errors is not None
        return Table(
            first=first_rows - rows.start,
            actions=whole.actions[rows],
            rewards=whole.rewards[rows],
            indptr=indptr - entries.start,
            indices=whole.indices[entries],
            data=whole.data[entries],
            errors=PairErrors(*(each[rows] for each in whole.errors)),
            additions=whole.additions,
        )


def values_by_period(whole: Table, last: Array, discount: float) -> Array:
    """[period, state] for a stretch, with the values `last` that follow it as one more row."""
    count = len(last)
    values = np.empty((whole.states // count + 1, count))
    values[-1] = last
    row_edges = whole.first[::count]
    entry_edges = whole.indptr[row_edges]
    # Where each state's rows and each row's entries start, counted within their period
    firsts = whole.first[:-1].reshape(-1, count) - row_edges[:-1, None]
    entries = whole.indptr[:-1] - np.repeat(entry_edges[:-1], np.diff(row_edges))
    weights = discount * whole.data
    rows = [slice(*edges) for edges in pairwise(row_edges.tolist())]
    moves = [slice(*edges) for edges in pairwise(entry_edges.tolist())]
    for period in reversed(range(len(rows))):
        later = weights[moves[period]] * values[period + 1].take(whole.indices[moves[period]])
        pair_values = whole.rewards[rows[period]] + np.add.reduceat(later, entries[rows[period]])
        values[period] = np.maximum.reduceat(pair_values, firsts[period])
    return values
