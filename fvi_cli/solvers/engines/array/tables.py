"""The array engine for sparse tables."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.model.table import Table, take_rows
from fvi_cli.solvers.chain import Rows

_SMALL_TABLE = 10_000  # entries, below which discarding rows saves nothing
_WORTH_COPYING = 3  # Rows are discarded once that shrinks the table by this factor.
_MANY_ROWS = 5000  # from which scipy gathers them faster


class _Hopeful(NamedTuple):
    """The `rows` of the whole table that can still be optimal, and an `engine` for them alone."""

    rows: Array
    engine: "ArrayTables"


class ArrayTables:
    """A `TableEngine`."""

    name = "array"
    solve_banded = None

    def __init__(self, table: Table, discount: float) -> None:
        self.table = table
        self.discount = discount
        self._rows = Rows(table.indptr, table.indices, table.data)
        self._last_values = table.rewards  # of every pair, in the last step
        self._hopeful: _Hopeful | None = None

    @cached_property
    def _mean(self) -> Callable[[Array], Array]:
        return self.multiplier(self._rows)

    @cached_property
    def _matrix(self) -> Any:
        return self._rows.to_scipy(self.table.states)

    @cached_property
    def _actions_per_state(self) -> int | None:
        """None unless all states have as many."""
        counts = np.diff(self.table.first)
        return int(counts[0]) if (counts == counts[0]).all() else None

    def pair_values(self, v: Array) -> Array:
        values = self._mean(self.discount * v)
        values += self.table.rewards
        return values

    def _first_best_rows(self, values: Array) -> Array:
        first = self.table.first[:-1]
        if self._actions_per_state:
            return first + values.reshape(-1, self._actions_per_state).argmax(axis=1)
        return self.table.best_rows(values)

    def improve(self, v: Array, policy: Array | None) -> tuple[Array, Array]:
        if self._hopeful:
            rows, engine = self._hopeful
            maxima, chosen = engine.improve(v, None if policy is None else np.searchsorted(rows, policy))
            return maxima, rows[chosen]
        values = self._last_values = self.pair_values(v)
        best = self._first_best_rows(values)
        maxima = values[best]
        if policy is not None:
            best = np.where(values[policy] >= maxima, policy, best)
        return maxima, best

    def discard(self, thresholds: Array) -> None:
        if len(self.table.data) < _SMALL_TABLE:
            return
        engine = self._hopeful.engine if self._hopeful else self
        table = engine.table
        kept = np.flatnonzero(engine._last_values >= thresholds[table.owners])
        if _WORTH_COPYING * len(kept) >= len(table.rewards):
            return
        smaller = table.only(kept)
        if self._hopeful:
            kept = self._hopeful.rows[kept]
        self._hopeful = _Hopeful(kept, ArrayTables(smaller, self.discount))

    def restore(self) -> None:
        self._hopeful = None

    def rows(self, policy: Array, temporary: bool = False) -> Rows:
        if len(policy) > _MANY_ROWS:
            chosen = self._matrix[policy]
            return Rows(chosen.indptr, chosen.indices, chosen.data)
        indptr, entries = take_rows(self.table.indptr, policy)
        return Rows(indptr, self.table.indices[entries], self.table.data[entries])

    def multiplier(self, rows: Rows) -> Callable[[Array], Array]:
        return rows.multiplier(self.table.states)
