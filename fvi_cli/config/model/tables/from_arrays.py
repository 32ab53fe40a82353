"""A table from arrays in which states and actions are indices, in the layouts of QuantEcon and the MDP toolboxes.

The probabilities are one array of three dimensions, a matrix for each action, or a matrix with a row for each pair.
The rewards are by state, by pair, or by move and then laid out like the probabilities.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.tables.entries import Entries, PlaceOf, labelled
from fvi_cli.config.model.tables.order import fits, in_default_order, order_of, other_order, sums_to_one, written
from fvi_cli.config.reading.held_arrays import is_sparse
from fvi_cli.errors import InputError
from fvi_cli.model.variables import Finite

# A sparse matrix or an index can declare a size that nothing in the file fills. So many empty rows are allocated all
# the same, so that those at fault can be named.
_MOST_EMPTY_ROWS = 1_000_000


class SparseRows(NamedTuple):
    """A CSR matrix, in scipy's names."""

    indptr: Array
    indices: Array
    data: Array


class Pairs(NamedTuple):
    """Each row's state and action, and how many there are of both."""

    owners: Array
    choices: Array
    states: int
    actions: int


class PerAction(list[Any]):
    """A matrix for each action, whose rows are the states and whose columns are the next ones, or the reverse."""


def _sparse_rows(matrix: Any) -> SparseRows:
    """A copy, since the rows are rescaled in place."""
    if is_sparse(matrix):
        own = matrix.tocsr(copy=True)
        return SparseRows(own.indptr, own.indices, own.data.astype(float, copy=False))
    is_entry = matrix != 0
    columns = np.broadcast_to(np.arange(matrix.shape[-1], dtype=np.int32), matrix.shape)[is_entry]
    indptr = np.append(0, np.cumsum(np.count_nonzero(is_entry, axis=-1)))
    return SparseRows(indptr, columns, matrix[is_entry].astype(float, copy=False))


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


def _every_pair(states: int, actions: int, action_first: bool = False) -> Pairs:
    if action_first:
        choices, owners = np.divmod(np.arange(states * actions), states)
    else:
        owners, choices = np.divmod(np.arange(states * actions), actions)
    return Pairs(owners, choices, states, actions)


def listed_pairs(section: TableSection, owners: Array, choices: Array, states: int = 0) -> Pairs:
    """From QuantEcon's s_indices and a_indices. There are at least so many `states`."""
    for name, indices in (("s_indices", owners), ("a_indices", choices)):
        if indices.min() < 0 or indices.max() >= limits.NODES:
            row = int(((indices < 0) | (indices >= limits.NODES)).argmax())
            raise InputError(f"row {row}: {name} is {indices[row]}, which is out of range", "count from 0")
    states = max(states, int(owners.max()) + 1, len(section.states or ()) if section.final_states else 0)
    if states > len(owners) + len(section.final_states or ()) + _MOST_EMPTY_ROWS:
        cause = f"the indices make {states:,} states, but there are only {len(owners):,} rows"
        raise InputError(cause, "number the states from 0 with no gaps")
    return Pairs(owners, choices, states, max(int(choices.max()) + 1, len(section.actions or ())))


def pair_entries(section: TableSection, pairs: Pairs, rows: SparseRows, rewards: Array, place_of: PlaceOf) -> Entries:
    """With one reward for each row."""
    state = indexed_variable("state", section.states, pairs.states)
    action = indexed_variable("action", section.actions, pairs.actions)
    return Entries(state, action, pairs.owners, pairs.choices, rewards, *rows, place_of)


def _stacked(section: TableSection, matrices: PerAction, what: str) -> Any:
    """One sparse matrix, with the first action's rows first."""
    size = matrices[0].shape[0]
    for action, matrix in enumerate(matrices):
        if matrix.shape != (size, size):
            cause = f"the {what} of action {action} have the shape {matrix.shape}, not {(size, size)}"
            raise InputError(cause, "give each action a matrix of states by next states")
    order = order_of(section)
    is_transposed = order.index("next_state") < order.index("state")
    sparse = library("scipy.sparse")
    return sparse.vstack([sparse.csr_array(matrix.T if is_transposed else matrix) for matrix in matrices], "csr")


def _matrices(array: Any) -> list[Any]:
    return array if isinstance(array, PerAction) else [array]


def _refuse_hollow(probabilities: Any, rewards: Any) -> None:
    """Each pair needs a probability, or a reward that rules it out. A shape with far more is not allocated."""
    matrices = _matrices(probabilities)
    stored = sum(matrix.size for matrix in (*matrices, *_matrices(rewards)))  # A sparse size counts what is stored.
    if sum(max(matrix.shape) for matrix in matrices) > stored + _MOST_EMPTY_ROWS:
        shape = max((matrix.shape for matrix in matrices), key=max)
        cause = f"the probabilities declare the shape {shape}, but the table holds only {stored:,} numbers"
        raise InputError(cause, "correct the shape of the sparse matrix")


def _refuse_transposed(section: TableSection, matrix: Any) -> None:
    """Of the one matrix of a table with one action."""
    order = ("state", "next_state")
    if not sums_to_one(matrix, order) and sums_to_one(matrix.T, order):
        is_transposed = order_of(section).index("next_state") < order_of(section).index("state")
        other = ("state", "next_state", "action") if is_transposed else ("next_state", "state", "action")
        cause = f"as {written(order_of(section))}, the rows of the probabilities do not sum to 1"
        raise InputError(cause, f"they would fit order: {written(other)}; add that under table")


def _refuse_misfit(section: TableSection, probabilities: Array, reward_shape: tuple[int, ...]) -> None:
    order = order_of(section)
    shape = probabilities.shape
    if fits(shape, order, reward_shape) and sums_to_one(probabilities, order):
        return
    fix = other_order(shape, order, reward_shape, probabilities)
    if fits(shape, order, reward_shape):
        if fix:
            raise InputError(f"as {written(order)}, the rows of the probabilities do not sum to 1", fix)
        return  # The rows at fault are named later.
    fix = fix or other_order(shape, order, reward_shape, None)
    cause = f"the probabilities have the shape {shape} and the rewards {reward_shape}"
    raise InputError(cause, fix or f"make the probabilities {written(order)}, and the rewards [state, action]")


def _by_row(rewards: Any, pairs: Pairs) -> Array | None:
    """None unless the rewards are by state or by pair."""
    if rewards.shape == (pairs.states, pairs.actions):
        dense = rewards.toarray() if is_sparse(rewards) else rewards
        return dense[pairs.owners, pairs.choices]
    if is_sparse(rewards) or rewards.ndim > 2 or rewards.size != max(rewards.shape):
        return None
    if rewards.size == len(pairs.owners):
        return rewards.flatten()
    if rewards.size == pairs.states:
        return rewards.ravel()[pairs.owners]
    return None


def _by_state(rewards: Any, pairs: Pairs) -> Array | None:
    """Of rewards that `_by_row` can read: each state's, if that is how they are given."""
    if math.prod(rewards.shape) != pairs.states:
        return None
    if len(pairs.owners) == pairs.states and (pairs.owners != np.arange(pairs.states)).any():
        return None  # They are by pair, and the pairs happen to be as many as the states.
    dense = rewards.toarray() if is_sparse(rewards) else rewards
    return dense.astype(float).ravel()


def _by_move(section: TableSection, rewards: Any, pairs: Pairs, rows: SparseRows, is_per_action: bool) -> Array:
    row_of_entry = np.repeat(np.arange(len(pairs.owners)), np.diff(rows.indptr))
    owners = pairs.owners[row_of_entry]
    choices = pairs.choices[row_of_entry]
    if isinstance(rewards, PerAction):
        shape = (rewards[0].shape[0], len(rewards), rewards[0].shape[-1])
        if shape == (pairs.states, pairs.actions, pairs.states):
            return _stacked(section, rewards, "rewards")[choices * pairs.states + owners, rows.indices]
    else:
        shape = rewards.shape
        if rewards.ndim == 3:
            order = ("action", "state", "next_state") if is_per_action and not section.order else order_of(section)
            moves = in_default_order(rewards, order)
            if moves.shape == (pairs.states, pairs.actions, pairs.states):
                return moves[owners, choices, rows.indices]
        elif shape == (len(pairs.owners), pairs.states):
            matrix = library("scipy.sparse").csr_array(rewards) if is_sparse(rewards) else rewards
            return matrix[row_of_entry, rows.indices]
    cause = f"the rewards have the shape {shape}, for {pairs.states:,} states and {pairs.actions:,} actions"
    if shape == (pairs.actions, pairs.states):
        raise InputError(cause, "transpose them, as two-dimensional rewards are always [state, action]")
    raise InputError(cause, "give them by state, as [state, action], or laid out like the probabilities")


def _rows_by_pair(section: TableSection, matrix: Any, listed: tuple[Array, Array] | None) -> Pairs:
    count, states = matrix.shape
    if listed:
        if not count == len(listed[0]) == len(listed[1]):
            raise InputError("s_indices, a_indices and the probabilities differ in their number of rows", "match them")
        return listed_pairs(section, *listed, states)
    if count % states:
        fix = "give a row for each state and action, or say whose each is with s_indices and a_indices"
        raise InputError(f"the probabilities have the shape {matrix.shape}", fix)
    order = order_of(section)
    return _every_pair(states, count // states, action_first=order.index("action") < order.index("state"))


def array_entries(
    section: TableSection, probabilities: Any, rewards: Any, place_of: PlaceOf, listed: tuple[Array, Array] | None
) -> Entries:
    """Both are arrays of floats, sparse matrices or `PerAction`. `listed` has any s_indices and a_indices."""
    _refuse_hollow(probabilities, rewards)
    is_per_action = isinstance(probabilities, PerAction)
    if listed and (is_per_action or probabilities.ndim != 2):
        raise InputError("s_indices and a_indices need probabilities with a row for each pair", "remove them")
    if is_per_action:
        pairs = _every_pair(probabilities[0].shape[0], len(probabilities), action_first=True)
        matrix = _stacked(section, probabilities, "probabilities")
    elif probabilities.ndim == 3:
        _refuse_misfit(section, probabilities, getattr(rewards, "shape", probabilities.shape))
        matrix = in_default_order(probabilities, order_of(section))
        pairs = _every_pair(*matrix.shape[:2])
    elif probabilities.ndim == 2:
        matrix = probabilities
        pairs = _rows_by_pair(section, matrix, listed)
        if pairs.actions == 1 and not listed and not section.final_states:
            _refuse_transposed(section, matrix)
    else:
        cause = f"the probabilities have the shape {probabilities.shape}"
        raise InputError(cause, f"make them {written(order_of(section))}")

    entries = _with_rewards(section, pairs, matrix, rewards, place_of, is_per_action)
    is_stacked = not (is_per_action or listed or section.order) and matrix.ndim == 2
    if is_stacked and min(pairs.states, pairs.actions) > 1:  # Its shape would fit the other way too.
        entries.warnings.append(
            "the rows of the probabilities were read state by state; set 'order' to say which is meant"
        )
    return entries


def _with_rewards(
    section: TableSection, pairs: Pairs, matrix: Any, rewards: Any, place_of: PlaceOf, is_per_action: bool
) -> Entries:
    rows = _sparse_rows(matrix)
    by_row = None if isinstance(rewards, PerAction) else _by_row(rewards, pairs)
    if by_row is not None:
        entries = pair_entries(section, pairs, rows, by_row.astype(float, copy=False), place_of)
        entries.state_rewards = _by_state(rewards, pairs)
        return entries
    by_move = np.asarray(_by_move(section, rewards, pairs, rows, is_per_action), float).ravel()
    entries = pair_entries(section, pairs, rows, by_move, place_of)
    entries.per_transition = True
    is_empty = np.diff(rows.indptr) == 0
    if is_empty.any() and matrix.ndim == 3 and isinstance(rewards, np.ndarray) and rewards.ndim == 3:
        # A forbidden pair may have no move to carry its infinite reward.
        is_forbidden = np.isinf(in_default_order(rewards, order_of(section))).all(axis=-1).ravel()
        entries.keep(np.flatnonzero(~(is_empty & is_forbidden)))
    return entries
