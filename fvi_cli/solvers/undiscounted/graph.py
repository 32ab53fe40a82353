"""What follows from which moves are possible, whatever their probabilities.

An *end component* is a set of states, with some of their rows, that a policy can stay in for ever while it visits
every one of them (de Alfaro 1997). In the long run every path is in one.
"""

from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.model.table import Table, take_rows
from fvi_cli.solvers.undiscounted.closed import drift

_LONGEST_MOVE = 1e6  # With longer ones, adding a short move might not change a distance.


def state_graph(table: Table) -> Any:
    """A sparse matrix that sums, for each state, the probabilities of all its rows."""
    arrays = (table.data, table.indices, table.indptr[table.first])
    graph = library("scipy.sparse").csr_array(arrays, shape=(table.states, table.states), copy=True)
    graph.indices = graph.indices.astype(np.int32, copy=False)  # scipy's graph routines take no other.
    graph.indptr = graph.indptr.astype(np.int32, copy=False)
    graph.sum_duplicates()
    return graph


def strong_components(graph: Any) -> Array:
    """A label for each state, which it shares with those that it can reach and be reached from."""
    _, labels = library("scipy.sparse.csgraph").connected_components(graph, connection="strong")
    return labels


def leaves(table: Table, labels: Array) -> Array:
    """For each row, whether it can move to a state with another label."""
    return np.logical_or.reduceat(table.crossings(labels), table.indptr[:-1])


def transient_states(chain: Table, classes: Array) -> Array:
    """For each state of a chain, whether its strong component can be left."""
    open_classes = classes[leaves(chain, classes)]
    return np.isin(classes, open_classes)


class Components(NamedTuple):
    """The largest end components. A state that is in none has a label of its own, and is no `member`."""

    labels: Array
    member: Array
    rows: Array  # those that stay in their component, in order


def _without_dead_ends(table: Table, kept: Array) -> Array:
    """Drop each kept row that can lead to another state from which no kept row moves on, until none is left.

    A path could never return from there, so the row is in no end component. Computing the strong components again would
    find that too, but would need one pass for each state of a long line.
    """
    moves_on = kept & leaves(table, np.arange(table.states, dtype=np.int32))
    ways_on = np.bincount(table.owners[moves_on], minlength=table.states)
    arrays = (np.ones(len(table.data), np.int8), table.indices, table.indptr)
    into = library("scipy.sparse").csr_array(arrays, shape=(len(kept), table.states)).tocsc()
    dead_ends = np.flatnonzero(ways_on == 0)
    while len(dead_ends):
        _, entries = take_rows(into.indptr, dead_ends)
        rows = np.sort(into.indices[entries])
        rows = rows[moves_on[rows] & (np.diff(rows, prepend=-1) > 0)]
        moves_on[rows] = False
        kept[rows] = False
        owners, losses = np.unique(table.owners[rows], return_counts=True)
        ways_on[owners] -= losses
        dead_ends = owners[ways_on[owners] == 0]
    return kept


def end_components(table: Table, rows: Array) -> Components:
    """The maximal end components that use only these rows."""
    labels = np.arange(table.states)
    while len(rows):
        part = table if len(rows) == len(table.rewards) else table.only(rows)
        labels = strong_components(state_graph(part))
        stays = ~leaves(part, labels)
        if stays.all():
            break
        rows = rows[_without_dead_ends(part, stays)]
        labels = np.arange(table.states)
    member = np.zeros(table.states, bool)
    member[table.owners[rows]] = True
    return Components(labels, member, rows)


def distances(table: Table, targets: Array) -> Array:
    """The length of the shortest path from each state to a target, or infinity.

    A move of probability p has length 1/p.
    """
    backward = state_graph(table).T.tocsr()
    backward.data = 1 / np.clip(backward.data, 1 / _LONGEST_MOVE, 1.0)
    return library("scipy.sparse.csgraph").dijkstra(backward, indices=targets, min_only=True)


def never_sure_to_arrive(table: Table, targets: Array) -> Array:
    """For each state, whether every policy has some chance of never coming to a target."""
    is_lost = np.ones(table.states, bool)
    rows = np.arange(len(table.rewards))
    while len(targets):
        part = table.only(rows)
        is_lost = np.isinf(distances(part, targets))
        is_risky = np.logical_or.reduceat(is_lost[part.indices], part.indptr[:-1])
        if not is_risky.any():
            break
        rows = rows[~is_risky]
    return is_lost


def approaching(table: Table, distance: Array) -> Array:
    """For each state, a row that can bring it nearer to the targets, if it has one.

    Such a policy arrives with probability 1. Among those rows it takes the one with the least mean next distance. Every
    state must have a row and a finite distance.
    """
    nearest = np.minimum.reduceat(distance.take(table.indices), table.indptr[:-1])
    can_approach = nearest < distance.take(table.owners)
    return table.best_rows(np.where(can_approach, -drift(table, distance).mean, -np.inf))


def reaches(table: Table, target: int) -> Array:
    """Whether each state has a path to the target."""
    backward = state_graph(table).T.tocsr()
    found = library("scipy.sparse.csgraph").breadth_first_order(backward, target, return_predecessors=False)
    reached = np.zeros(table.states, bool)
    reached[found] = True
    return reached
