"""The one rule for rows of probabilities, wherever they stand."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks
from fvi_cli.errors import Fault, InputError

# How far a row's sum may be from 1:
SILENT = 1e-9  # with no warning, since arithmetic explains it
TOLERATED = 0.005  # with a warning, since typing 0.333 for 1/3 explains it

_SUM_ROUNDING = 1e-12  # lets a row pass that is off by exactly TOLERATED
_MOST_WARNINGS = 5  # Further rows are only counted.
_BLOCK_ROWS = 1 << 16  # keeps the temporaries of a large table small

# From a row's index to a fault that holds its place, and its name as the cause
RowNamer = Callable[[int], Fault]


class _RowSum(NamedTuple):
    row: int
    total: float


def rescale(indptr: Array, data: Array, name_row: RowNamer, warnings: list[str]) -> None:
    """Make each row of a sparse matrix sum to 1, in place. Warn of rows slightly off, and refuse worse ones."""
    faults: list[Fault] = []
    inexact: list[_RowSum] = []
    for rows in blocks(len(indptr) - 1, size=_BLOCK_ROWS):
        edges = indptr[rows.start : rows.stop + 1]
        entries = data[edges[0] : edges[-1]]
        lengths = np.diff(edges)
        sums = _row_sums(entries, edges, lengths)
        distances = np.abs(sums - 1)

        for position in np.flatnonzero(~(entries >= 0))[: InputError.SHOWN]:
            row = np.searchsorted(edges, edges[0] + position, side="right") - 1
            faults.append(_not_a_probability(name_row(rows.start + int(row)), entries[position]))
        for row in np.flatnonzero(distances > TOLERATED + _SUM_ROUNDING)[: InputError.SHOWN]:
            named = name_row(rows.start + int(row))
            cause = _sum_in_words(named, sums[row])
            faults.append(named._replace(cause=cause, fix="correct them so that they sum to 1"))
        for row in np.flatnonzero(distances > SILENT):
            inexact.append(_RowSum(rows.start + int(row), sums[row]))

        # Where the sums are off by their own rounding only, dividing would disturb the entries for nothing.
        if not faults and (distances > EPS * lengths / 2).any():
            entries /= np.repeat(sums, lengths)
    if faults:
        raise InputError(faults=faults)
    warnings += _warnings_about(inexact, name_row)


def rescaled(rows: Array, name_row: RowNamer, warnings: list[str]) -> Array:
    """A copy of a dense matrix, after `rescale`."""
    row_count, width = rows.shape
    data = np.array(rows, float).ravel()
    rescale(np.arange(row_count + 1) * width, data, name_row, warnings)
    return data.reshape(rows.shape)


def _row_sums(entries: Array, edges: Array, lengths: Array) -> Array:
    # For an empty row, reduceat gives the entry after it. The appended 0 makes sure that there is one.
    with np.errstate(all="ignore"):
        sums = np.add.reduceat(np.append(entries, 0.0), edges[:-1] - edges[0])
    return np.where(lengths > 0, sums, 0.0)


def _not_a_probability(named: Fault, entry: float) -> Fault:
    cause = f"{named.cause} has the probability {entry:g}, which is negative or not a number"
    return named._replace(cause=cause, fix="use probabilities from 0 to 1")


def _sum_in_words(named: Fault, total: float) -> str:
    return f"the probabilities of {named.cause} sum to {total:.10g}, not 1"


def _warnings_about(inexact: list[_RowSum], name_row: RowNamer) -> list[str]:
    warnings = [f"{_sum_in_words(name_row(row), total)}; they were rescaled" for row, total in inexact[:_MOST_WARNINGS]]
    if len(inexact) > _MOST_WARNINGS:
        warnings.append(f"{len(inexact) - _MOST_WARNINGS:,} more rows of probabilities were rescaled to sum to 1")
    return warnings
