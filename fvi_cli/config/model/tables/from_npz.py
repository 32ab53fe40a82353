"""A table from an .npz file, in either of the layouts of QuantEcon's DiscreteDP.

The dense layout has R[state, action] and Q[state, action, next state]. The other has a row of R and of Q for each
allowed pair, which s_indices and a_indices name.
"""

from pathlib import Path

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.tables.entries import Entries, PlaceOf
from fvi_cli.config.model.tables.indexed import SparseRows, dense_entries, indexed_variable, sparse_rows
from fvi_cli.config.reading.npz_file import read_arrays
from fvi_cli.config.reading.text import file_error
from fvi_cli.errors import Fault

_LAYOUTS = "save R and Q; or R, s_indices, a_indices and Q's CSR arrays data, indices and indptr"


class _Archive:
    """The arrays of one file. Each can be taken once, so that an array is freed when it has been converted."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.arrays = read_arrays(path)

    def take_numbers(self, name: str, dimensions: int) -> Array:
        array = self._take(name, dimensions, dtype_kinds="iufb", what="numbers")
        return np.asarray(array, float)

    def take_indices(self, name: str) -> Array:
        array = self._take(name, dimensions=1, dtype_kinds="iu", what="integers")
        if array.dtype in (np.int32, np.int64):
            return array
        return array.astype(np.int64)

    def _take(self, name: str, dimensions: int, dtype_kinds: str, what: str) -> Array:
        array = self.arrays.pop(name, None)
        if array is None or array.dtype.kind not in dtype_kinds or array.ndim != dimensions or not array.size:
            raise file_error(self.path, f"'{name}' must be an array of {what} in {dimensions} dimension(s)", _LAYOUTS)
        return array


def npz_entries(path: Path, section: TableSection) -> Entries:
    def place_of(state: int, action: int | None) -> Fault:
        return Fault("", file=str(path))

    archive = _Archive(path)
    if "s_indices" in archive.arrays:
        return _from_pairs(archive, section, place_of)
    rewards = archive.take_numbers("R", dimensions=2)
    probabilities = archive.take_numbers("Q", dimensions=3)
    if probabilities.shape != (*rewards.shape, len(rewards)):
        cause = f"R has the shape {rewards.shape} and Q {probabilities.shape}"
        raise file_error(path, cause, "make Q [state][action][next]")
    return dense_entries(section, rewards, probabilities, place_of)


def _from_pairs(archive: _Archive, section: TableSection, place_of: PlaceOf) -> Entries:
    path = archive.path
    rewards = archive.take_numbers("R", dimensions=1)
    owners = archive.take_indices("s_indices")
    choices = archive.take_indices("a_indices")
    matrix = _take_matrix(archive)
    if not len(rewards) == len(owners) == len(choices) == len(matrix.indptr) - 1:
        raise file_error(path, "R, s_indices, a_indices and Q differ in their number of rows", _LAYOUTS)
    if not _is_consistent(matrix):
        raise file_error(path, "indptr, indices and data are not a CSR matrix", _LAYOUTS)
    _check_range(path, "s_indices", owners)
    _check_range(path, "a_indices", choices)
    return Entries(
        state=indexed_variable("state", section.states, int(owners.max()) + 1),
        action=indexed_variable("action", section.actions, int(choices.max()) + 1),
        owners=owners,
        choices=choices,
        rewards=rewards,
        indptr=matrix.indptr,
        indices=matrix.indices,
        data=matrix.data,
        place_of=place_of,
    )


def _take_matrix(archive: _Archive) -> SparseRows:
    if "Q" in archive.arrays:
        return sparse_rows(archive.take_numbers("Q", dimensions=2))
    return SparseRows(
        indptr=archive.take_indices("indptr"),
        indices=archive.take_indices("indices"),
        data=archive.take_numbers("data", dimensions=1),
    )


def _is_consistent(matrix: SparseRows) -> bool:
    """Whether the row pointers rise from 0 to the number of entries."""
    indptr = matrix.indptr
    if indptr[0] != 0 or not indptr[-1] == len(matrix.indices) == len(matrix.data):
        return False
    return not (indptr[1:] < indptr[:-1]).any()


def _check_range(path: Path, name: str, indices: Array) -> None:
    if indices.min() < 0 or indices.max() >= limits.NODES:
        outside = (indices < 0) | (indices >= limits.NODES)
        row = int(outside.argmax())
        raise file_error(path, f"row {row}: {name} is {indices[row]}, which is out of range", "count from 0")
