"""The compiled engine for sparse tables.

The step skips actions that cannot win. By Porteus's bound an action's value rises by at most beta max(v_new - v_old)
from one step to the next, so its last value plus the rises since then is a ceiling on it.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.table import Table
from fvi_cli.solvers.compiled.loader import PREAMBLE, copied, entries, load
from fvi_cli.solvers.compiled.threads import run_blocks
from fvi_cli.solvers.operator import Rows

if TYPE_CHECKING:

    def pointer(array: Array) -> Any: ...


def dot(indices: Any, data: Any, v: Any, start: int, stop: int) -> float:
    even = odd = 0.0
    for j in range(start, stop - 1, 2):
        even += data[j] * v[indices[j]]
        odd += data[j + 1] * v[indices[j + 1]]
    return even + odd + (data[stop - 1] * v[indices[stop - 1]] if (stop - start) & 1 else 0.0)


def multiply(rows: Any, v: Array, out: Array, start: int, stop: int) -> None:
    indptr, indices, data = pointer(rows[0]), pointer(rows[1]), pointer(rows[2])
    for i in range(start, stop):
        out[i] = dot(indices, data, pointer(v), indptr[i], indptr[i + 1])


def improve(rows: Any, table: Any, v: Array, risen: float, values: Array, policy: Array, start: int, stop: int) -> None:
    indptr, indices, data = pointer(rows[0]), pointer(rows[1]), pointer(rows[2])
    first, rewards, ceilings, beta = pointer(table[0]), pointer(table[1]), pointer(table[2]), table[3]
    for i in range(start, stop):
        current = policy[i]
        best = rewards[current] + beta * dot(indices, data, pointer(v), indptr[current], indptr[current + 1])
        ceilings[current] = best - risen
        for pair in range(first[i], first[i + 1]):
            if pair != current and not ceilings[pair] + risen < best:
                value = rewards[pair] + beta * dot(indices, data, pointer(v), indptr[pair], indptr[pair + 1])
                ceilings[pair] = value - risen
                if value > best:
                    best, policy[i] = value, pair
        values[i] = best


def richest(table: Any, policy: Array, start: int, stop: int) -> None:
    first, rewards, ceilings = pointer(table[0]), pointer(table[1]), pointer(table[2])
    for i in range(start, stop):
        best = first[i]
        for pair in range(first[i], first[i + 1]):
            ceilings[pair] = rewards[pair]
            best = pair if rewards[pair] > rewards[best] else best
        policy[i] = best


def gather(rows: Any, policy: Array, chosen: Any, start: int, stop: int) -> None:
    indices, data, to_indices, to_data = pointer(rows[1]), pointer(rows[2]), pointer(chosen[1]), pointer(chosen[2])
    for i in range(start, stop):
        shift = rows[0][policy[i]] - chosen[0][i]
        for j in range(chosen[0][i], chosen[0][i + 1]):
            to_indices[j], to_data[j] = indices[j + shift], data[j + shift]


def table_source() -> str:
    rows, table = "Tuple((i8[::1], i4[::1], f8[::1]))", "Tuple((i8[::1], f8[::1], f8[::1], f8))"
    signatures: dict[Callable[..., Any], str] = {
        multiply: f"{rows}, f8[::1], f8[::1], i8, i8",
        improve: f"{rows}, {table}, f8[::1], f8, f8[::1], i8[::1], i8, i8",
        richest: f"{table}, i8[::1], i8, i8",
        gather: f"{rows}, i8[::1], {rows}, i8, i8",
    }
    return PREAMBLE + copied(dot) + entries(signatures)


class TableKernels:
    def __init__(self, table: Table, beta: float) -> None:
        self.kernel, self.beta, self.states, self.terms = load(table_source()), beta, table.states, table.widest
        self._rows = np.asarray(table.indptr, np.int64), np.asarray(table.indices, np.int32), table.data
        self._table = np.asarray(table.first, np.int64), table.rewards, np.empty(len(table.rewards)), float(beta)
        self._row_seconds = 1e-9 * len(table.data) / len(table.rewards) + 3e-9
        self._state_seconds = self._row_seconds * len(table.rewards) / table.states
        # At v = 0 an action's value is its reward, which gives the first ceilings and a first policy for nothing.
        self._richest = np.empty(table.states, np.int64)
        self._start()

    def _start(self) -> None:
        run_blocks(
            lambda *part: self.kernel.richest(self._table, self._richest, *part), self.states, self._state_seconds / 8
        )
        self._seen, self._risen = np.zeros(self.states), 0.0

    def improve(self, v: Array, policy: Array | None) -> tuple[Array, Array]:
        if not math.isfinite(self._risen):
            self._start()
        noise = EPS * (4 * self.terms + 16) * (norm(v) + norm(self._seen) + abs(self._risen))
        self._risen += self.beta * float((v - self._seen).max()) + noise
        self._seen = v = np.array(v, float)
        values, policy = np.empty(self.states), np.array(self._richest if policy is None else policy, np.int64)
        arguments = self._rows, self._table, v, self._risen, values, policy
        run_blocks(lambda *part: self.kernel.improve(*arguments, *part), self.states, self._state_seconds)
        return values, policy

    def rows(self, policy: Array) -> Rows:
        indptr = np.append(0, np.cumsum(self._rows[0][policy + 1] - self._rows[0][policy]))
        chosen = indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
        run_blocks(lambda *part: self.kernel.gather(self._rows, policy, chosen, *part), len(policy), self._row_seconds)
        return Rows(*chosen)

    def multiplier(self, rows: Rows) -> Callable[[Array], Array]:
        def mean(v: Array) -> Array:
            out, v = np.empty(len(rows.indptr) - 1), np.ascontiguousarray(v, float).ravel()
            run_blocks(lambda *part: self.kernel.multiply(tuple(rows), v, out, *part), len(out), self._row_seconds)
            return out

        return mean
