"""Merging groups of states into single ones, which turns a problem into a shortest path problem.

A merged state has the rows of all its members that can leave it. Each is repeated until it does leave, so it has no
move to itself. It may also *stop*, for a reward. That leads to the last state, the *sink*, whose row has no weight.
"""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.model.table import PairErrors, Table, starts, take_rows
from fvi_cli.solvers.undiscounted.closed import reward_errors
from fvi_cli.solvers.undiscounted.graph import Components, approaching, distances

STOP = -1  # as a row's origin
_BLOCK_ENTRIES = 1 << 19


class Merged(NamedTuple):
    table: Table
    labels: Array  # each state's merged state
    origins: Array  # for each row, the row of the original table that it came from, or STOP


def leaving_chances(table: Table, labels: Array) -> Array:
    """For each row, its probability of moving to a state with another label."""
    return table.row_sums(table.data * table.crossings(labels))


def by_group(labels: Array, x: Array) -> Array:
    """The largest x of each label."""
    largest = np.full(labels.max() + 1, -np.inf)
    np.maximum.at(largest, labels, x)
    return largest


def merge(table: Table, labels: Array, stop_rewards: Array) -> Merged:
    """`labels` count from 0. `stop_rewards` has one for each state, which is minus infinity if it cannot stop."""
    chances = leaving_chances(table, labels)
    rows = np.flatnonzero(chances)
    stops = by_group(labels, stop_rewards)
    stopping = np.flatnonzero(stops > -np.inf)
    sink = len(stops)

    # The new rows come in three runs, and are then sorted: those that stop, those that leave, and the sink's.
    owners = np.concatenate((stopping, labels[table.owners[rows]], [sink]))
    origins = np.concatenate((np.full(len(stopping), STOP), rows, [STOP]))
    rewards = np.concatenate((stops[stopping], table.rewards[rows] / chances[rows], [0.0]))
    errors = np.concatenate((np.zeros(len(stopping)), reward_errors(table)[rows] / chances[rows], [0.0]))
    order = np.argsort(owners, kind="stable")
    owners = owners[order]
    origins = origins[order]
    indptr, indices, data = _entries(table, labels.astype(np.int32), chances, origins, sink)
    data[-1] = 0.0
    merged = Table(
        first=starts(owners, sink + 1),
        actions=np.zeros(len(order), np.int8),
        rewards=rewards[order],
        indptr=indptr,
        indices=indices,
        data=data,
        errors=PairErrors.of_rewards(errors[order]),
        additions=2 * (table.additions + table.widest),
    )
    return Merged(merged, labels, origins)


def _entries(table: Table, labels: Array, chances: Array, origins: Array, sink: int) -> tuple[Array, Array, Array]:
    """The sparse rows with these origins. Blocks keep the temporaries small."""
    lengths = []
    indices = []
    data = []
    for block in np.array_split(origins, len(table.data) // _BLOCK_ENTRIES + 1):
        rows = np.maximum(block, 0)
        indptr, entries = take_rows(table.indptr, rows)
        counts = np.diff(indptr)
        targets = labels[table.indices[entries]]
        is_kept = targets != np.repeat(labels[table.owners[rows]], counts)
        weights = table.data[entries] / np.repeat(np.where(block == STOP, 1.0, chances[rows]), counts)
        # A row that stops has borrowed the first row's entries. One of them becomes its move to the sink.
        is_kept[np.repeat(block == STOP, counts)] = False
        to_sink = indptr[:-1][block == STOP]
        is_kept[to_sink] = True
        targets[to_sink] = sink
        weights[to_sink] = 1.0
        lengths.append(np.diff(np.append(0, np.cumsum(is_kept))[indptr]))
        indices.append(targets[is_kept])
        data.append(weights[is_kept])
    return np.append(0, np.cumsum(np.concatenate(lengths))), np.concatenate(indices), np.concatenate(data)


def unmerged_policy(table: Table, components: Components, merged: Merged, policy: Array) -> Array:
    """The first table's rows that attain a merged policy, where the groups were its end components.

    In a component that stops, any row of its own will do. In another, all states head for the one whose row leaves.
    """
    chosen = merged.origins[policy[merged.labels]]
    is_own = (chosen != STOP) & (table.owners[chosen] == np.arange(table.states))
    if is_own.all():
        return chosen
    is_kept = np.zeros(len(table.rewards), bool)
    is_kept[components.rows] = True
    is_kept[chosen[is_own]] = True
    rows = np.flatnonzero(is_kept)
    inside = table.only(rows)
    distance = distances(inside, np.flatnonzero(is_own | (chosen == STOP)))
    return np.where(is_own, chosen, rows[approaching(inside, distance)])
