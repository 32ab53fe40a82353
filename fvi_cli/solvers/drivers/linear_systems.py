"""Direct solvers for a policy's value: (I - beta P) v = r.

With weights that are nonnegative and sum to 1 the matrix is diagonally dominant, and so regular. With other weights it
may be singular. LAPACK says so, and then the result here is None. SuperLU may crash instead, so it never gets those.
"""

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.solvers.operators.base import Chain, Rows


def _row_of_each_entry(rows: Rows) -> Array:
    return np.repeat(np.arange(len(rows.indptr) - 1, dtype=np.int32), np.diff(rows.indptr))


def bandwidths(rows: Rows) -> tuple[int, int]:
    """How far below and above the diagonal the entries reach."""
    offsets = rows.indices - _row_of_each_entry(rows)
    return max(-int(offsets.min()), 0), max(int(offsets.max()), 0)


def _if_finite(values: Array) -> Array | None:
    return values if np.isfinite(values).all() else None


def dense(chain: Chain, rows: Rows, beta: float) -> Array | None:
    count = len(chain.rewards)
    cells = _row_of_each_entry(rows).astype(np.intp) * count + rows.indices
    moves: Array = np.bincount(cells, rows.data, count * count)
    if len(chain.exogenous) > 1:
        moves = chain.exogenous.T @ moves.reshape(count, len(chain.exogenous), -1)
    try:
        return _if_finite(np.linalg.solve(np.eye(count) - beta * moves.reshape(count, count), chain.rewards))
    except np.linalg.LinAlgError:
        return None


def banded(chain: Chain, rows: Rows, beta: float, below: int, above: int) -> Array | None:
    """For a chain with no exogenous part, whose moves reach `below` and `above` states at most."""
    if chain.solve_banded:
        return _if_finite(chain.solve_banded(rows, below, above, chain.rewards))
    count = len(chain.rewards)
    # LAPACK keeps entry (i, j) at place below + above + i - j of column j. The first `below` places are for pivoting.
    height = 2 * below + above + 1
    diagonal = below + above
    cells = rows.indices.astype(np.intp) * (height - 1) + _row_of_each_entry(rows) + diagonal
    band = np.bincount(cells, -beta * rows.data, count * height).reshape(count, height)
    band[:, diagonal] += 1
    dgbsv = library("scipy.linalg.lapack").dgbsv
    _, _, values, status = dgbsv(below, above, band.T, chain.rewards, overwrite_ab=True)
    return _if_finite(values) if status == 0 else None


def sparse_lu(chain: Chain, rows: Rows, beta: float) -> Array | None:
    """The weights must be nonnegative and sum to 1, and beta must be below 1."""
    sparse = library("scipy.sparse")
    system = sparse.csc_matrix(sparse.identity(len(chain.rewards)) - beta * chain.matrix(rows))
    return _if_finite(library("scipy.sparse.linalg").spsolve(system, chain.rewards))
