"""The compiled engine for sparse tables.

The step skips actions that cannot win. By Porteus's bound an action's value rises by at most beta max(v_new - v_old)
from one step to the next, so its last value plus the rises since then is a ceiling on it. The maximum need only cover
the action's successors, so each *patch* of neighbouring states keeps its own total of rises.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fvi_cli import timings
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.table import Table
from fvi_cli.solvers.chain import Rows
from fvi_cli.solvers.engines.compiled import table_kernels as kernels
from fvi_cli.solvers.engines.compiled.loader import load
from fvi_cli.solvers.engines.compiled.source import PREAMBLE, constants, copied, entry_point
from fvi_cli.solvers.engines.compiled.table_kernels import PATCH
from fvi_cli.solvers.engines.compiled.threads import run_blocks


def table_source() -> str:
    rows = "Tuple((i8[::1], i4[::1], f8[::1]))"
    pairs = "Tuple((i8[::1], f8[::1], f8[::1]))"
    tuning = {name: value for name, value in vars(kernels).items() if name.isupper() and type(value) is int}
    parts = [
        PREAMBLE,
        constants(**tuning),
        copied(kernels.pointers, kernels.row_mean, kernels.fetch_row, kernels.fetch_values),
        entry_point(kernels.multiply, f"{rows}, f8[::1], f8[::1], i8, i8"),
        entry_point(kernels.improve, f"{rows}, {pairs}, f8, i8, f8[::1], f8[::1], f8[::1], i8[::1], i8, i8"),
        entry_point(kernels.banded, f"{rows}, f8, i8, i8, f8[::1]"),
        entry_point(kernels.reaches, f"{rows}, i8[::1], i8[:, ::1], i8, i8"),
        entry_point(kernels.add_rises, "i8[:, ::1], f8[::1], f8, f8[::1]"),
        entry_point(kernels.richest, f"{pairs}, i8[::1], i8, i8"),
        entry_point(kernels.gather, f"{rows}, i8[::1], {rows}, i8[::1], {rows}, i8, i8"),
    ]
    return "".join(parts)


class CompiledTables:
    """A `TableEngine`."""

    name = "compiled"

    def __init__(self, table: Table, recursion: Recursion) -> None:
        self.kernel = load(table_source())
        self.table = table
        self.discount = float(recursion.discount)
        self._mean_discount = recursion.mean_discount
        first = np.asarray(table.first, np.int64)
        self._all = Rows(np.asarray(table.indptr, np.int64), np.asarray(table.indices, np.int32), table.data)
        self._pairs = (first, table.rewards, np.empty(len(table.rewards)))
        self._most_actions = int(np.diff(first).max())
        self._is_ragged = len(table.data) != table.widest * len(table.rewards)
        self._row_seconds = timings.STORED_ENTRY * len(table.data) / len(table.rewards) + timings.COMPILED_ROW
        self._state_seconds = self._row_seconds * len(table.rewards) / table.states

        # The last temporary matrix, and its policy.
        self._last_rows = self._all
        self._last_policy = np.full(table.states, -1)

        patches = -(-table.states // PATCH)
        self._reach = np.empty((patches, 2), np.int64)
        run_blocks(partial(self.kernel.reaches, tuple(self._all), first, self._reach), patches, 4 * self._state_seconds)
        self._richest = np.empty(table.states, np.int64)
        self._start_from_zero()

    def _start_from_zero(self) -> None:
        """At v = 0 an action's value is its reward, which gives the first ceilings and a first policy for nothing."""
        run_blocks(partial(self.kernel.richest, self._pairs, self._richest), self.table.states, self._state_seconds / 8)
        self._last_v = np.zeros(self.table.states)
        self._risen = np.zeros(len(self._reach))

    def _add_rises(self, v: Array) -> None:
        if not np.isfinite(self._risen).all():
            self._start_from_zero()
        # The ceilings must hold in spite of rounding, in the means and in the totals.
        noise = EPS * (4 * self.table.widest + 16) * (norm(v) + norm(self._last_v) + norm(self._risen))
        changes = np.maximum.reduceat(v - self._last_v, np.arange(0, len(v), PATCH))
        least, most = self._mean_discount
        rises = np.maximum(least * changes, most * changes) + max(most, 1.0) * noise
        self.kernel.add_rises(self._reach, rises, rises.max(), self._risen)
        self._last_v = v

    def improve(self, v: Array, policy: Array | None) -> tuple[Array, Array]:
        if policy is None and not v.any():
            return self.table.rewards[self._richest], self._richest.copy()
        v = np.array(v, float)
        self._add_rises(v)
        policy = np.array(self._richest if policy is None else policy, np.int64)
        values = self.multiplier(self.rows(policy, temporary=True))(v)
        fixed = (tuple(self._all), self._pairs, self.discount, self._most_actions)
        # About a quarter of the rows are computed.
        run_blocks(
            partial(self.kernel.improve, *fixed, v, self._risen, values, policy), len(v), self._state_seconds / 4
        )
        return values, policy

    def discard(self, thresholds: Array) -> None:
        """The ceilings skip these rows anyway."""

    def restore(self) -> None:
        """No row was discarded."""

    def _empty_rows(self, policy: Array) -> Rows:
        lengths = np.full(len(policy), self.table.widest)
        if self._is_ragged:
            lengths = self._all.indptr[policy + 1] - self._all.indptr[policy]
        indptr = np.append(0, np.cumsum(lengths))
        return Rows(indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1]))

    def rows(self, policy: Array, temporary: bool) -> Rows:
        """Temporary rows overwrite the last such ones if they can, which spares a large table most of the copying."""
        old = self._last_rows
        if temporary and np.array_equal(policy, self._last_policy):
            return old
        in_place = temporary and not self._is_ragged and old is not self._all
        new = old if in_place else self._empty_rows(policy)
        gather = partial(self.kernel.gather, tuple(self._all), policy, tuple(old), self._last_policy, tuple(new))
        run_blocks(gather, len(policy), self._row_seconds)
        if temporary:
            self._last_rows = new
            self._last_policy = policy.copy()
        return new

    def multiplier(self, rows: Rows) -> Callable[[Array], Array]:
        def mean(v: Array) -> Array:
            out = np.empty(len(rows.indptr) - 1)
            v = np.ascontiguousarray(v, float).ravel()
            run_blocks(partial(self.kernel.multiply, tuple(rows), v, out), len(out), self._row_seconds)
            return out

        return mean

    def solve_banded(self, rows: Rows, discount: float, below: int, above: int, rewards: Array) -> Array:
        values = np.array(rewards, float)
        self.kernel.banded(tuple(rows), discount, below, above, values)
        return values
