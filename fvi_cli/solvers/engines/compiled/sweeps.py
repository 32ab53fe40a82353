"""Gauss and Seidel's sweep over a table: each state's new value is used by the states after it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.model.table import Table
from fvi_cli.solvers.engines.compiled.loader import load
from fvi_cli.solvers.engines.compiled.source import PREAMBLE, copied, entry_point
from fvi_cli.solvers.engines.compiled.table_kernels import pointers

Sweep = Callable[[Array, int, int], float]  # It updates v[start:stop] in place, and returns the largest change.


def sweep(arrays: Any, pairs: Any, start: int, stop: int, change: Array) -> None:
    indptr, indices, data = pointers(arrays)
    first, rewards, v = pointers(pairs)
    largest = 0.0
    for state in range(start, stop):
        best = -np.inf
        for row in range(first[state], first[state + 1]):
            value = rewards[row]
            for entry in range(indptr[row], indptr[row + 1]):
                value += data[entry] * v[indices[entry]]
            best = max(best, value)
        largest = max(largest, abs(best - v[state]))
        v[state] = best
    change[0] = largest


def sweep_source() -> str:
    types = "Tuple((i8[::1], i4[::1], f8[::1])), Tuple((i8[::1], f8[::1], f8[::1])), i8, i8, f8[::1]"
    return PREAMBLE + copied(pointers) + entry_point(sweep, types)


def compiled_sweep(table: Table) -> Sweep:
    kernel = load(sweep_source())
    arrays = (np.asarray(table.indptr, np.int64), np.asarray(table.indices, np.int32), table.data)
    first = np.asarray(table.first, np.int64)
    change = np.zeros(1)

    def run(v: Array, start: int, stop: int) -> float:
        kernel.sweep(arrays, (first, table.rewards, v), start, stop, change)
        return float(change[0])

    return run
