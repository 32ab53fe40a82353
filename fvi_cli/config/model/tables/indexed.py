"""What inline tables and .npz files share: arrays in which states and actions are indices, with optional labels."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.tables.entries import Entries, PlaceOf, labelled
from fvi_cli.errors import InputError
from fvi_cli.model.variables import Finite


class SparseRows(NamedTuple):
    """A CSR matrix, in scipy's names."""

    indptr: Array
    indices: Array
    data: Array


def sparse_rows(matrix: Array) -> SparseRows:
    rows, columns = np.nonzero(matrix)
    indptr = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return SparseRows(indptr, indices=columns, data=np.asarray(matrix[rows, columns], float))


def indexed_variable(name: str, labels: Sequence[str] | None, count: int) -> Finite:
    """The table's "state" or "action". Without labels, its values count from 0."""
    if labels is None:
        return Finite(name, np.arange(count, dtype=float))
    key = f"model.table.{name}s"
    if len(labels) != count:
        raise InputError(f"there are {len(labels)} labels for {count} {name}s", "give one for each", key)
    variable = labelled(name, labels)
    if len(np.unique(variable.values)) < count or len(set(labels)) < count:
        commonest, _ = Counter(labels).most_common(1)[0]
        raise InputError(f"a label is repeated, such as '{commonest}'", "list each once", key)
    return variable


def dense_entries(section: TableSection, rewards: Array, probabilities: Array, place_of: PlaceOf) -> Entries:
    """From rewards[state, action] and probabilities[state, action, next state]."""
    state_count, action_count = rewards.shape
    state = indexed_variable("state", section.states, state_count)
    action = indexed_variable("action", section.actions, action_count)
    owners, choices = np.divmod(np.arange(rewards.size), action_count)
    matrix = sparse_rows(probabilities.reshape(-1, state_count))
    return Entries(
        state=state,
        action=action,
        owners=owners,
        choices=choices,
        rewards=rewards.ravel(),
        indptr=matrix.indptr,
        indices=matrix.indices,
        data=matrix.data,
        place_of=place_of,
    )
