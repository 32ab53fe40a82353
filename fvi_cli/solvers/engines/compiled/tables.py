"""The compiled engine for sparse tables.

The step skips actions that cannot win. By Porteus's bound an action's value rises by at most beta max(v_new - v_old)
from one step to the next, so its last value plus the rises since then is a ceiling on it. The maximum need only cover
the action's successors, so each patch of neighbouring states keeps its own total of rises.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.table import Table
from fvi_cli.solvers.engines.compiled.loader import PREAMBLE, copied, entries, load
from fvi_cli.solvers.engines.compiled.threads import run_blocks
from fvi_cli.solvers.operators.base import Rows

PATCH, NEAR = 32, 64  # states in a patch, and the most patches that count as a neighbourhood

if TYPE_CHECKING:

    def pointer(array: Array) -> Any: ...
    def prefetch(data: Any, index: int) -> None: ...


def dot(indices: Any, data: Any, v: Any, start: int, stop: int) -> float:
    even = odd = 0.0
    while start + 1 < stop:
        even += data[start] * v[indices[start]]
        odd += data[start + 1] * v[indices[start + 1]]
        start += 2
    if start < stop:
        even += data[start] * v[indices[start]]
    return even + odd


def fetch_values(rows: Any, v: Array, row: int) -> None:
    """Where the values outgrow the processor's cache, ask for those of a row that is about to be read."""
    if len(v) > 400_000:
        for j in range(pointer(rows[0])[row], pointer(rows[0])[row + 1]):
            prefetch(pointer(v), pointer(rows[1])[j])


def multiply(rows: Any, v: Array, out: Array, start: int, stop: int) -> None:
    indptr, indices, data = pointer(rows[0]), pointer(rows[1]), pointer(rows[2])
    for i in range(start, stop):
        prefetch(data, indptr[i] + 256)
        prefetch(data, indptr[i] + 264)
        prefetch(indices, indptr[i] + 256)
        fetch_values(rows, v, min(i + 8, stop - 1))
        out[i] = dot(indices, data, pointer(v), indptr[i], indptr[i + 1])


def fetch(rows: Any, pair: int) -> None:
    start, stop = pointer(rows[0])[pair], pointer(rows[0])[pair + 1]
    prefetch(pointer(rows[1]), start)
    prefetch(pointer(rows[1]), stop - 1)
    prefetch(pointer(rows[2]), start)
    prefetch(pointer(rows[2]), stop - 1)


def improve(rows: Any, table: Any, v: Array, risen: Array, values: Array, policy: Array, start: int, stop: int) -> None:
    """`values` comes in as the mean of v under `policy`. Both go out improved."""
    indptr, indices, data, later = pointer(rows[0]), pointer(rows[1]), pointer(rows[2]), pointer(v)
    first, rewards, ceilings, beta = pointer(table[0]), pointer(table[1]), pointer(table[2]), table[3]
    rivals, owners = np.zeros(2048 + table[4] + 16, np.int64), np.empty(2048 + table[4], np.int64)
    while start < stop:
        count = 0
        while start < stop and count < 2048:  # Value the current actions, and list the others that could beat them.
            current, rise = policy[start], risen[start // PATCH]
            best = rewards[current] + beta * values[start]
            for pair in range(first[start], first[start + 1]):
                rivals[count], owners[count] = pair, start
                count += (pair != current) & (not ceilings[pair] + rise < best)
            values[start], ceilings[current] = best, best - rise
            start += 1
        for j in range(count):
            fetch(rows, rivals[j + 12])
            fetch_values(rows, v, rivals[j + 5])
            pair, state = rivals[j], owners[j]
            value = rewards[pair] + beta * dot(indices, data, later, indptr[pair], indptr[pair + 1])
            ceilings[pair] = value - risen[state // PATCH]
            if value > values[state]:
                values[state], policy[state] = value, pair


def banded(rows: Any, beta: float, below: int, above: int, x: Array) -> None:
    """Solve (I - beta P) y = x in place. The matrix is diagonally dominant, so elimination needs no pivoting."""
    indptr, indices, data, n = pointer(rows[0]), pointer(rows[1]), pointer(rows[2]), len(x)
    upper, row, widths = np.empty((n, above)), np.zeros(below + above + 1), np.empty(n, np.int64)
    for i in range(n):
        row[below], left, right = 1.0, below, below  # Only row[left : right + 1] is ever touched.
        for j in range(indptr[i], indptr[i + 1]):
            at = indices[j] - i + below
            row[at], left, right = row[at] - beta * data[j], min(left, at), max(right, at)
        total = x[i]
        for k in range(left, below):
            factor, pivot, row[k] = row[k], i + k - below, 0.0
            total, right = total - factor * x[pivot], max(right, k + widths[pivot])
            for j in range(widths[pivot]):
                pointer(row)[k + 1 + j] -= factor * pointer(upper)[pivot * above + j]
        x[i], widths[i] = total / row[below], right - below
        for j in range(widths[i]):
            upper[i, j], row[below + 1 + j] = row[below + 1 + j] / row[below], 0.0
    for i in range(n - 2, -1, -1):
        for j in range(widths[i]):
            x[i] -= upper[i, j] * x[i + 1 + j]


def reaches(rows: Any, table: Any, found: Array, start: int, stop: int) -> None:
    """The first and last patch that each patch can move to. It gives up once they are NEAR apart."""
    indptr, indices, first, states = pointer(rows[0]), pointer(rows[1]), pointer(table[0]), len(table[0]) - 1
    for patch in range(start, stop):
        low, high = np.int32(states), np.int32(0)
        for i in range(patch * PATCH, min((patch + 1) * PATCH, states)):
            for j in range(indptr[first[i]], indptr[first[i + 1]]):
                low, high = min(low, indices[j]), max(high, indices[j])
            if high // PATCH - low // PATCH >= NEAR:
                break
        found[patch, 0], found[patch, 1] = low // PATCH, high // PATCH


def add_rises(reach: Array, rises: Array, most: float, risen: Array) -> None:
    for patch in range(len(risen)):
        rise = most
        if reach[patch, 1] - reach[patch, 0] < NEAR and most < math.inf:
            rise = -math.inf
            for other in range(reach[patch, 0], reach[patch, 1] + 1):
                rise = max(rise, rises[other])
        risen[patch] += rise


def richest(table: Any, policy: Array, start: int, stop: int) -> None:
    first, rewards, ceilings = pointer(table[0]), pointer(table[1]), pointer(table[2])
    for i in range(start, stop):
        best = first[i]
        for pair in range(first[i], first[i + 1]):
            ceilings[pair] = rewards[pair]
            best = pair if rewards[pair] > rewards[best] else best
        policy[i] = best


def gather(rows: Any, policy: Array, old: Any, old_policy: Array, chosen: Any, start: int, stop: int) -> None:
    """Copy the policy's rows together. Those that the old policy shares come from its copy, which `chosen` may be."""
    indices, data, in_place = pointer(chosen[1]), pointer(chosen[2]), chosen[2] is old[2]
    for i in range(start, stop):
        ahead = min(i + 8, stop - 1)
        if policy[ahead] != old_policy[ahead]:
            fetch(rows, policy[ahead])
        if policy[i] == old_policy[i]:
            if in_place:
                continue
            from_indices, from_data, shift = pointer(old[1]), pointer(old[2]), old[0][i] - chosen[0][i]
        else:
            from_indices, from_data, shift = pointer(rows[1]), pointer(rows[2]), rows[0][policy[i]] - chosen[0][i]
        for j in range(chosen[0][i], chosen[0][i + 1]):
            indices[j], data[j] = from_indices[j + shift], from_data[j + shift]


def table_source() -> str:
    rows, table = "Tuple((i8[::1], i4[::1], f8[::1]))", "Tuple((i8[::1], f8[::1], f8[::1], f8, i8))"
    signatures: dict[Callable[..., Any], str] = {
        multiply: f"{rows}, f8[::1], f8[::1], i8, i8",
        improve: f"{rows}, {table}, f8[::1], f8[::1], f8[::1], i8[::1], i8, i8",
        reaches: f"{rows}, {table}, i8[:, ::1], i8, i8",
        add_rises: "i8[:, ::1], f8[::1], f8, f8[::1]",
        banded: f"{rows}, f8, i8, i8, f8[::1]",
        richest: f"{table}, i8[::1], i8, i8",
        gather: f"{rows}, i8[::1], {rows}, i8[::1], {rows}, i8, i8",
    }
    return (
        f"{PREAMBLE}PATCH, NEAR = {PATCH}, {NEAR}\n"
        + "".join(map(copied, (dot, fetch, fetch_values)))
        + entries(signatures)
    )


class TableKernels:
    def __init__(self, table: Table, beta: float) -> None:
        self.kernel, self.beta, self.states, self.terms = load(table_source()), beta, table.states, table.widest
        self._rows = np.asarray(table.indptr, np.int64), np.asarray(table.indices, np.int32), table.data
        most = int(np.diff(table.first).max())
        self._table = np.asarray(table.first, np.int64), table.rewards, np.empty(len(table.rewards)), float(beta), most
        self._row_seconds = 1e-9 * len(table.data) / len(table.rewards) + 3e-9
        self._state_seconds = self._row_seconds * len(table.rewards) / table.states
        # At v = 0 an action's value is its reward, which gives the first ceilings and a first policy for nothing.
        self._richest = np.empty(table.states, np.int64)
        self._ragged = len(table.data) != self.terms * len(table.rewards)
        self._last = np.full(table.states, -1), self._rows
        self._reach = reach = np.empty((-(-table.states // PATCH), 2), np.int64)
        run_blocks(
            lambda *part: self.kernel.reaches(self._rows, self._table, reach, *part),
            len(reach),
            self._state_seconds * 4,
        )
        self._start()

    def _start(self) -> None:
        run_blocks(
            lambda *part: self.kernel.richest(self._table, self._richest, *part), self.states, self._state_seconds / 8
        )
        self._seen, self._risen = np.zeros(self.states), np.zeros(len(self._reach))

    def improve(self, v: Array, policy: Array | None) -> tuple[Array, Array]:
        if policy is None and not v.any():
            return self._table[1][self._richest], self._richest.copy()
        if not np.isfinite(self._risen).all():
            self._start()
        noise = EPS * (4 * self.terms + 16) * (norm(v) + norm(self._seen) + norm(self._risen))
        rises = self.beta * np.maximum.reduceat(v - self._seen, np.arange(0, self.states, PATCH)) + noise
        self.kernel.add_rises(self._reach, rises, rises.max(), self._risen)
        self._seen = v = np.array(v, float)
        policy = np.array(self._richest if policy is None else policy, np.int64)
        values = self.multiplier(self.rows(policy, True))(v)
        arguments = self._rows, self._table, v, self._risen, values, policy
        run_blocks(lambda *part: self.kernel.improve(*arguments, *part), self.states, self._state_seconds / 4)
        return values, policy

    def rows(self, policy: Array, fleeting: bool) -> Rows:
        """With `fleeting` they overwrite the last such rows, which spares a large table most of the copying."""
        old_policy, old = self._last
        if fleeting and np.array_equal(policy, old_policy):
            return Rows(*old)
        chosen = old
        if not fleeting or self._ragged or old is self._rows:
            lengths = self._rows[0][policy + 1] - self._rows[0][policy] if self._ragged else self.terms
            indptr = np.append(0, np.cumsum(np.broadcast_to(lengths, len(policy))))
            chosen = indptr, np.empty(indptr[-1], np.int32), np.empty(indptr[-1])
        arguments = self._rows, policy, old, old_policy, chosen
        run_blocks(lambda *part: self.kernel.gather(*arguments, *part), len(policy), self._row_seconds)
        if fleeting:
            self._last = policy.copy(), chosen
        return Rows(*chosen)

    def multiplier(self, rows: Rows) -> Callable[[Array], Array]:
        def mean(v: Array) -> Array:
            out, v = np.empty(len(rows.indptr) - 1), np.ascontiguousarray(v, float).ravel()
            run_blocks(lambda *part: self.kernel.multiply(tuple(rows), v, out, *part), len(out), self._row_seconds)
            return out

        return mean

    def solve_banded(self, rows: Rows, below: int, above: int, rewards: Array) -> Array:
        self.kernel.banded(tuple(rows), self.beta, below, above, x := rewards.copy())
        return x
