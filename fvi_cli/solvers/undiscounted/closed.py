"""Making a table *closed*, so that every row sums to 1, and bounding the rounding in its Bellman residuals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks, span
from fvi_cli.model.table import PairErrors, Table

FAINT = 1e-250  # A move that is no likelier than this is dropped, since some distributions write such numbers for 0.
_BLOCK_ENTRIES = 1 << 17
_FURTHER_ROUNDINGS = 8  # beside one for each term: converting, rescaling, subtracting and multiplying


def closed(table: Table) -> Table:
    """The table without its impossible moves. If its rows can end, they lead to one more state, which earns nothing."""
    if table.ending is not None:
        table = _with_an_end(table, np.maximum(table.ending, 0.0))
    is_possible = table.data > FAINT
    if is_possible.all():
        return table
    indptr = np.append(0, np.cumsum(np.add.reduceat(is_possible, table.indptr[:-1], dtype=np.int64)))
    return replace(table, indptr=indptr, indices=table.indices[is_possible], data=table.data[is_possible])


def is_faint(table: Table) -> Array:
    """For each row, whether `closed` leaves out a move of it that is possible."""
    found = np.logical_or.reduceat((table.data > 0) & (table.data <= FAINT), table.indptr[:-1])
    if table.ending is not None:
        found |= (table.ending > 0) & (table.ending <= FAINT)
    return found


def _with_an_end(table: Table, ending: Array) -> Table:
    rows = np.flatnonzero(ending)
    places = np.append(table.indptr[rows + 1], len(table.data))
    indptr = table.indptr + np.append(0, np.cumsum(ending > 0))
    errors = None
    if table.errors:
        errors = PairErrors(*(np.append(each, 0.0) for each in table.errors))
    return Table(
        first=np.append(table.first, table.first[-1] + 1),
        actions=np.append(table.actions, 0),
        rewards=np.append(table.rewards, 0.0),
        indptr=np.append(indptr, indptr[-1] + 1),
        indices=np.insert(table.indices, places, table.states),
        data=np.insert(table.data, places, np.append(ending[rows], 1.0)),
        errors=errors,
        additions=table.additions + table.widest,
    )


def precision(table: Table) -> float:
    """The relative error of a probability, and of a sum of products with a row's probabilities."""
    return EPS * (2 * table.widest + table.additions + _FURTHER_ROUNDINGS)


def reward_errors(table: Table) -> Array:
    errors = precision(table) * np.abs(table.rewards)
    if table.errors:
        errors += table.errors.reward
    return errors


class Drift(NamedTuple):
    """For each row: the mean of v(next state) - v(state), and of its absolute value."""

    mean: Array
    size: Array


def drift(table: Table, v: Array, ignoring: float = 0.0) -> Drift:
    """P v - v for each row, summed from the differences v(next state) - v(state).

    The rounding error is then relative to those differences, and not to v. Differences up to `ignoring` count as 0.
    """
    count = len(table.rewards)
    found = Drift(np.empty(count), np.empty(count))
    for rows in blocks(count, len(table.data) // count, _BLOCK_ENTRIES):
        edges = table.indptr[rows.start : rows.stop + 1]
        entries = slice(edges[0], edges[-1])
        terms = v.take(table.indices[entries]) - np.repeat(v.take(table.owners[rows]), np.diff(edges))
        if ignoring:
            terms[np.abs(terms) <= ignoring] = 0.0
        terms *= table.data[entries]
        found.mean[rows] = np.add.reduceat(terms, edges[:-1] - edges[0])
        found.size[rows] = np.add.reduceat(np.abs(terms), edges[:-1] - edges[0])
    return found


def misplacement(table: Table, v: Array, left_out: float) -> Array:
    """For each row, a bound on how far the errors in its probabilities can move the mean of v.

    Probability that is misplaced among the row's listed successors is multiplied by the range of v over those and the
    state itself. Only what may belong to a state that is not listed is multiplied by the span of all of v. Otherwise
    every row of a long queue would be charged for the difference in value between the queue's two ends.
    """
    errors = table.errors
    if errors is None or not errors.probability.any():
        return np.full(len(table.rewards), left_out * span(v))
    successors = v.take(table.indices)
    own = v.take(table.owners)
    above = np.maximum.reduceat(successors, table.indptr[:-1]) - own
    below = own - np.minimum.reduceat(successors, table.indptr[:-1])
    reach = np.maximum(above, 0.0) + np.maximum(below, 0.0)
    return errors.probability * reach + (errors.unlisted + left_out) * span(v)


def negated_chain(table: Table, policy: Array) -> Table:
    """The policy's rows, with rewards of the opposite sign. An upper bound for it is a lower bound for the policy."""
    chain = table.only(policy)
    return replace(chain, rewards=-chain.rewards)
