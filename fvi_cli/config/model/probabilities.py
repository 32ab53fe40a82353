"""The one rule for rows of probabilities, wherever they stand."""

from collections.abc import Callable

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks
from fvi_cli.errors import Fault, InputError

SILENT, TOLERATED = 1e-9, 0.005
_NAMED = 5

Namer = Callable[[int], Fault]  # a row's index -> its name as `cause`, and where it stands


def rescale(indptr: Array, data: Array, name: Namer, warnings: list[str]) -> None:
    """Make each row of a sparse matrix sum to 1, in place. Warn of rows slightly off, and refuse worse ones."""
    faults, off = [], []
    for rows in blocks(len(indptr) - 1, size=1 << 16):
        edges = indptr[rows.start : rows.stop + 1]
        entries, lengths = data[edges[0] : edges[-1]], np.diff(edges)
        with np.errstate(all="ignore"):
            sums = np.where(lengths > 0, np.add.reduceat(np.append(entries, 0.0), edges[:-1] - edges[0]), 0.0)
        for at in np.flatnonzero(~(entries >= 0))[: InputError.SHOWN]:
            row = name(rows.start + int(np.searchsorted(edges, edges[0] + at, side="right")) - 1)
            cause = f"{row.cause} has the probability {entries[at]:g}, which is negative or not a number"
            faults.append(row._replace(cause=cause, fix="use probabilities from 0 to 1"))
        distance = np.abs(sums - 1)
        for at in np.flatnonzero(distance > TOLERATED + 1e-12)[: InputError.SHOWN]:
            row = name(rows.start + int(at))
            faults.append(row._replace(cause=_sums(row, sums[at]), fix="correct them so that they sum to 1"))
        off += [(rows.start + int(at), sums[at]) for at in np.flatnonzero(distance > SILENT)]
        if not faults and (distance > EPS * lengths / 2).any():
            entries /= np.repeat(sums, lengths)
    if faults:
        raise InputError(faults=faults)
    warnings += [f"{_sums(name(row), total)}; they were rescaled" for row, total in off[:_NAMED]]
    if len(off) > _NAMED:
        warnings.append(f"{len(off) - _NAMED:,} more rows of probabilities were rescaled to sum to 1")


def _sums(row: Fault, total: float) -> str:
    return f"the probabilities of {row.cause} sum to {total:.10g}, not 1"


def rescaled(rows: Array, name: Namer, warnings: list[str]) -> Array:
    """The same for a dense matrix."""
    data = np.array(rows, float).ravel()
    rescale(np.arange(len(rows) + 1) * rows.shape[1], data, name, warnings)
    return data.reshape(rows.shape)
