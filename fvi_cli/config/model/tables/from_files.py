"""A table from an .npz or a .mat file, and a table as the arrays of an .npz file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.tables.entries import Entries, PlaceOf
from fvi_cli.config.model.tables.from_arrays import PerAction, SparseRows, array_entries, listed_pairs, pair_entries
from fvi_cli.config.model.tables.from_python import as_numbers
from fvi_cli.config.model.tables.order import with_next_states_last
from fvi_cli.config.reading.array_files import read_arrays
from fvi_cli.config.reading.matlab_file import HOW_TO_SAVE, read_matlab
from fvi_cli.errors import Fault, InputError

_LAYOUTS = "save R and Q; or R, s_indices, a_indices and Q's CSR arrays data, indices and indptr"
_LISTED_NAMES = 16  # about as many as fit on a line or two


@contextmanager
def _faults_in(path: Path) -> Iterator[PlaceOf]:
    """Faults that have no place get this file."""
    try:
        yield lambda state, action: Fault("", file=str(path))
    except InputError as error:
        faults = [fault if fault.key or fault.file else fault._replace(file=str(path)) for fault in error.faults]
        raise InputError(faults=faults) from None


def _contents(names: Sequence[str]) -> str:
    listed = [f"{name!r:.40}" for name in names[:_LISTED_NAMES]]
    if len(names) > _LISTED_NAMES:
        listed.append("...")
    return f"the file holds {', '.join(listed) or 'nothing'}"


class _Archive:
    """The arrays of one file. Each can be taken once, so that an array is freed when it has been converted."""

    def __init__(self, path: Path) -> None:
        self.arrays = read_arrays(path)
        self.names = list(self.arrays)

    def take_numbers(self, name: str, dimensions: tuple[int, ...] = (1,)) -> Array:
        array = self._take(name, dimensions, dtype_kinds="iufb", what="numbers")
        return np.asarray(array, float)

    def take_indices(self, name: str) -> Array:
        array = self._take(name, dimensions=(1,), dtype_kinds="iu", what="integers")
        if array.dtype in (np.int32, np.int64):
            return array
        return array.astype(np.int64)

    def _take(self, name: str, dimensions: tuple[int, ...], dtype_kinds: str, what: str) -> Array:
        array = self.arrays.pop(name, None)
        if array is None:
            raise InputError(f"there is no array '{name}'; {_contents(self.names)}", _LAYOUTS)
        if array.dtype.kind not in dtype_kinds or array.ndim not in dimensions or not array.size:
            counts = " or ".join(map(str, dimensions))
            raise InputError(f"'{name}' must be an array of {what} in {counts} dimension(s)", _LAYOUTS)
        return array


def npz_entries(path: Path, section: TableSection, early_reading: bool) -> Entries:
    with _faults_in(path) as place_of:
        archive = _Archive(path)
        name = "P" if "P" in archive.arrays and "Q" not in archive.arrays else "Q"
        listed = None
        if "s_indices" in archive.arrays:
            listed = (archive.take_indices("s_indices"), archive.take_indices("a_indices"))
            if "Q" not in archive.arrays and "indptr" in archive.arrays:
                return _from_csr(archive, section, listed, place_of)
        rewards = archive.take_numbers("R", dimensions=(1, 2, 3))
        probabilities = archive.take_numbers(name, dimensions=(2, 3))
        if not early_reading:
            probabilities, rewards = with_next_states_last(section, probabilities, rewards, bool(listed))
        return array_entries(section, probabilities, rewards, place_of, listed)


def _from_csr(archive: _Archive, section: TableSection, listed: tuple[Array, Array], place_of: PlaceOf) -> Entries:
    if section.order:
        raise InputError("these arrays have a row for each pair", "remove it", "model.table.order")
    per_transition = "R" not in archive.arrays and "move_rewards" in archive.arrays
    rewards = archive.take_numbers("move_rewards" if per_transition else "R")
    rows = SparseRows(archive.take_indices("indptr"), archive.take_indices("indices"), archive.take_numbers("data"))
    count = len(rows.indptr) - 1
    if not count == len(listed[0]) == len(listed[1]) or len(rewards) != (len(rows.data) if per_transition else count):
        raise InputError("R, s_indices, a_indices and Q differ in their number of rows", _LAYOUTS)
    if not _is_consistent(rows):
        raise InputError("indptr, indices and data are not a CSR matrix", _LAYOUTS)
    reached = min(int(rows.indices.max()) + 1, limits.NODES) if section.final_states else 0
    entries = pair_entries(section, listed_pairs(section, *listed, reached), rows, rewards, place_of)
    entries.per_transition = per_transition
    if "move_done" in archive.arrays:
        entries.done = archive.take_numbers("move_done") != 0
        if len(entries.done) != len(rows.data):
            raise InputError("move_done and data differ in their length", "give both one entry for each move")
    if "final_rewards" in archive.arrays:
        entries.state_rewards = archive.take_numbers("final_rewards")
        if len(entries.state_rewards) != len(entries.state):
            raise InputError("final_rewards and the states differ in their number", "give one for each state")
    return entries


def _is_consistent(matrix: SparseRows) -> bool:
    """Whether the row pointers rise from 0 to the number of entries."""
    indptr = matrix.indptr
    if indptr[0] != 0 or not indptr[-1] == len(matrix.indices) == len(matrix.data):
        return False
    return not (indptr[1:] < indptr[:-1]).any()


def as_npz_arrays(entries: Entries, sign: int) -> dict[str, Array]:
    """What `npz_entries` reads back as the same table. `to_table` has given the rewards this sign."""
    arrays = {
        "move_rewards" if entries.per_transition else "R": entries.rewards if sign > 0 else -entries.rewards,
        "s_indices": entries.owners,
        "a_indices": entries.choices,
        "indptr": entries.indptr,
        "indices": entries.indices,
        "data": entries.data,
    }
    if entries.done is not None:
        arrays["move_done"] = entries.done
    if entries.final_rewards.any():
        arrays["final_rewards"] = sign * entries.final_rewards
    return arrays


def _matlab_variable(value: Any, name: str) -> Any:
    if isinstance(value, list) and value:  # a cell array
        return PerAction(as_numbers(cell, name) for cell in value)
    return as_numbers(value, name)


def mat_entries(path: Path, section: TableSection, early_reading: bool) -> Entries:
    with _faults_in(path) as place_of:
        found, names = read_matlab(path, ("P", "Q", "R"))
        if "R" not in found or len(found) != 2:
            raise InputError(f"it must hold R, and one of P and Q; {_contents(names)}", HOW_TO_SAVE)
        rewards = _matlab_variable(found.pop("R"), "R")
        name, probabilities = found.popitem()
        probabilities = _matlab_variable(probabilities, name)
        if not early_reading:
            probabilities, rewards = with_next_states_last(section, probabilities, rewards, is_listed=False)
        return array_entries(section, probabilities, rewards, place_of, listed=None)
