"""Where a finite Markov chain spends its time, by sparse linear solves. Iterating is slow wherever wealth persists."""

from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.errors import SolveError
from fvi_cli.solvers.linear_systems import SparseSolver

_LEAK = 1e-9  # A row that lacks more than this of 1 can end.
_GUESSING_STEPS = 12
_LIGHT_ANCHOR = 1e-6  # of the largest mass. Masses that are measured against a lighter state lose their digits.
_CHEAP_TO_FACTORISE = 30_000  # entries. With more, the factors fill in, since a move passes many nodes.
_KRYLOV_STEPS = 2000  # Wealth mixes slowly, so it takes some hundreds.
_MOST_REFINEMENTS = 4
_RESIDUAL = 1e-12


class LongRun(NamedTuple):
    masses: Array
    classes: int  # closed sets of states, each of which has a stationary distribution of its own
    is_stationary: bool  # If not, every path ends, and the masses are the shares of all periods before that.


def _visits(within: Any, entries: Array) -> Array:
    """The expected visits to some states that are left in the end, from what `entries` puts into them."""
    sparse = library("scipy.sparse")
    system = sparse.csc_array(sparse.identity(len(entries)) - within.T)
    solver = SparseSolver(tries_krylov=within.nnz > _CHEAP_TO_FACTORISE, krylov_steps=_KRYLOV_STEPS)
    found = solver.solve(system, entries)
    for _ in range(_MOST_REFINEMENTS):
        residual = entries - system @ found
        if not np.abs(residual).sum() > _RESIDUAL * np.abs(found).sum():
            break
        found = found + solver.solve(system, residual)
    if not np.isfinite(found).all():
        raise SolveError("the policy's moves are too rare for a stationary distribution in double precision")
    return np.maximum(found, 0.0)


def _of_one_class(moves: Any) -> Array:
    """Each state's mass is in proportion to its visits between two returns to one `anchor` state."""
    count = moves.shape[0]
    masses = np.full(count, 1 / count)
    if count == 1:
        return masses
    for _ in range(_GUESSING_STEPS):
        masses = (masses + masses @ moves) / 2
    for _ in range(2):
        anchor = int(masses.argmax())
        others = np.delete(np.arange(count), anchor)
        entries = moves[[anchor]].toarray()[0, others]
        masses = np.insert(_visits(moves[others][:, others], entries), anchor, 1.0)
        if masses.max() * _LIGHT_ANCHOR < 1:
            break
    return masses / masses.sum()


def long_run(moves: Any, start: Array) -> LongRun:
    """`moves` is a scipy matrix whose rows sum to 1, less the chance of ending. The result is for paths that go on."""
    moves = moves.tocsr()
    moves.eliminate_zeros()
    count, labels = library("scipy.sparse.csgraph").connected_components(moves, connection="strong")
    sources = np.repeat(labels, np.diff(moves.indptr))
    is_closed = np.ones(count, bool)
    is_closed[sources[sources != labels[moves.indices]]] = False
    is_closed[labels[np.ravel(moves.sum(axis=1)) < 1 - _LEAK]] = False
    is_transient = ~is_closed[labels]
    arrivals = start.copy()
    if is_closed.sum() == 1 and np.ravel(moves.sum(axis=1)).min() >= 1 - _LEAK:  # All paths come to it.
        arrivals = 1.0 * ~is_transient
    elif start[is_transient].any():
        visits = np.zeros(len(start))
        visits[is_transient] = _visits(moves[is_transient][:, is_transient], start[is_transient])
        arrivals += visits @ moves
        if not arrivals[~is_transient].sum() > _LEAK:
            return LongRun(visits / visits.sum(), int(is_closed.sum()), is_stationary=False)
    shares = np.bincount(labels, arrivals, count) * is_closed
    masses = np.zeros(len(start))
    sizes = np.bincount(labels)
    is_absorbing = (sizes == 1)[labels]
    masses[is_absorbing] = shares[labels[is_absorbing]]
    for label in np.flatnonzero((shares > 0) & (sizes > 1)):
        members = np.flatnonzero(labels == label)
        masses[members] = shares[label] * _of_one_class(moves[members][:, members])
    return LongRun(masses / masses.sum(), int(is_closed.sum()), is_stationary=True)
