"""Solvers for a policy's value: (I - beta P) v = r. Every criterion and driver gets them from here.

With weights that are nonnegative and sum to 1 the matrix is diagonally dominant, and so regular. With other weights it
may be singular. LAPACK says so, and then the result here is None. SuperLU may crash instead, so it never gets those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import timings
from fvi_cli.arrays import Array, norm
from fvi_cli.clock import library
from fvi_cli.solvers.chain import Chain, Rows

_LARGEST_DENSE = 3000  # states
_LARGEST_DENSE_SPLINE = 450  # With more, a Krylov method is faster.
_LARGEST_WITH_DENSE_ROWS = 6000
_SMALLEST_BANDED = 300  # states; below that, a dense solve is as fast
_LARGEST_BAND = 40_000_000  # entries
_LARGEST_ANY_SPARSE = 20_000  # states. With more, the factors fill in unless the rows are short:
_SHORT_ROW = 5
_KRYLOV_STEPS = 150
_CHEAP_TO_FACTORISE = 600  # states, whatever the moves are
_KRYLOV_AIM = 1e-12  # relative residuals
_KRYLOV_ENOUGH = 1e-5  # Callers solve again for what is left.


class Way(NamedTuple):
    name: str
    seconds: float
    solve: Callable[[], Array | None]


def direct_ways(chain: Chain) -> list[Way]:
    """The direct solvers that fit this chain, each with about how long it would take."""
    if chain.rows is None:
        return []
    count = len(chain.rewards)
    if chain.fit:
        most = _LARGEST_WITH_DENSE_ROWS if chain.fit.at_nodes else _LARGEST_DENSE_SPLINE
        return [Way("dense", 0.0, partial(dense, chain, chain.rows()))] if count <= most else []
    rows = chain.rows()
    ways = []
    if count <= _LARGEST_DENSE:
        seconds = timings.DENSE_SOLVE_CUBED * count**3 + timings.DENSE_SOLVE_SQUARED * count**2
        ways.append(Way("dense", seconds, partial(dense, chain, rows)))
    if len(chain.exogenous) == 1 and count > _SMALLEST_BANDED:
        below, above = _bandwidths(rows)
        if count * (2 * below + above + 1) <= _LARGEST_BAND:
            operations = (below + 8) * (below + above + 8)  # for each row; a short loop costs as much as one of 8
            seconds = count * (timings.BANDED_ROW + timings.BANDED_OPERATION * operations)
            ways.append(Way("banded", seconds, partial(banded, chain, rows, below, above)))
    return ways


def _row_of_each_entry(rows: Rows) -> Array:
    return np.repeat(np.arange(len(rows.indptr) - 1, dtype=np.int32), np.diff(rows.indptr))


def _bandwidths(rows: Rows) -> tuple[int, int]:
    """How far below and above the diagonal the entries reach."""
    offsets = rows.indices - _row_of_each_entry(rows)
    return max(-int(offsets.min()), 0), max(int(offsets.max()), 0)


def _if_finite(values: Array) -> Array | None:
    return values if np.isfinite(values).all() else None


def _dense_rows(chain: Chain, rows: Rows) -> Array:
    count = len(chain.rewards)
    cells = _row_of_each_entry(rows).astype(np.intp) * count + rows.indices
    moves: Array = np.bincount(cells, rows.data, count * count)
    if len(chain.exogenous) > 1:
        moves = chain.exogenous.T @ moves.reshape(count, len(chain.exogenous), -1)
    return moves.reshape(count, count)


def dense_moves(chain: Chain) -> Array:
    """P, for a chain that has rows."""
    assert chain.rows is not None
    moves = _dense_rows(chain, chain.rows())
    if chain.fit is None:
        return moves
    return moves @ chain.fit.coefficients(np.eye(len(moves)).ravel()).reshape(moves.shape).T


def dense(chain: Chain, rows: Rows) -> Array | None:
    count = len(chain.rewards)
    # For polynomials the unknowns are the coefficients, which spares a product of two large matrices.
    at_nodes = chain.fit.at_nodes() if chain.fit and chain.fit.at_nodes else None
    system = dense_moves(chain) if chain.fit and at_nodes is None else _dense_rows(chain, rows)
    system *= -chain.discount
    system += np.eye(count) if at_nodes is None else at_nodes
    try:
        solved = np.linalg.solve(system, chain.rewards)
    except np.linalg.LinAlgError:
        return None
    return _if_finite(solved if at_nodes is None else at_nodes @ solved)


def banded(chain: Chain, rows: Rows, below: int, above: int) -> Array | None:
    """For a chain with no exogenous part, whose moves reach `below` and `above` states at most."""
    if chain.solve_banded:
        return _if_finite(chain.solve_banded(rows, chain.discount, below, above, chain.rewards))
    count = len(chain.rewards)
    # LAPACK keeps entry (i, j) at place below + above + i - j of column j. The first `below` places are for pivoting.
    height = 2 * below + above + 1
    diagonal = below + above
    cells = rows.indices.astype(np.intp) * (height - 1) + _row_of_each_entry(rows) + diagonal
    band = np.bincount(cells, -chain.discount * rows.data, count * height).reshape(count, height)
    band[:, diagonal] += 1
    dgbsv = library("scipy.linalg.lapack").dgbsv
    _, _, values, status = dgbsv(below, above, band.T, chain.rewards, overwrite_ab=True)
    return _if_finite(values) if status == 0 else None


def sparse_lu(chain: Chain) -> Array | None:
    """None if the factorisation would be too dear, or the matrix might be singular."""
    if chain.rows is None or not chain.averages or chain.may_be_singular or chain.fit:
        return None
    rows = chain.rows()
    count = len(chain.rewards)
    if count > _LARGEST_ANY_SPARSE and len(rows.data) > _SHORT_ROW * count:
        return None
    sparse = library("scipy.sparse")
    system = sparse.csc_matrix(sparse.identity(count) - chain.discount * chain.matrix(rows))
    return _if_finite(SparseSolver(tries_krylov=False).solve(system, chain.rewards))


def _bicgstab(
    system: Any, right: Array, relative_residual: float, start: Array | None = None, most: int = _KRYLOV_STEPS
) -> Array:
    scale = norm(right)  # scipy's test for a breakdown is absolute, so it gets a right side of size 1.
    method = library("scipy.sparse.linalg").bicgstab
    found, _ = method(system, right / scale, start, rtol=relative_residual, maxiter=most)
    return scale * found


def krylov_correction(chain: Chain, residual: Array, target: float) -> Array:
    """The correction that removes this residual down to about `target`, if the method converges. The caller checks."""
    count = len(residual)
    as_operator = library("scipy.sparse.linalg").LinearOperator
    system = as_operator((count, count), lambda x: x - chain.discount * chain.apply(x), dtype=float)
    return _bicgstab(system, residual, target / norm(residual) / 10)


def with_gains(system: Any, anchors: Array) -> Any:
    """The matrix of g + (I - beta P) h = r, from that of I - beta P.

    The relative value h is fixed at 0 in one state of each recurrent class, so that state's column is free to stand
    for the class's gain g. `anchors` has that state for each row.
    """
    sparse = library("scipy.sparse")
    count = len(anchors)
    is_free = np.ones(count)
    is_free[anchors] = 0.0
    of_gains = sparse.csr_array((np.ones(count), (np.arange(count), anchors)), shape=(count, count))
    return sparse.csr_array(system @ sparse.diags(is_free) + of_gains)


class SparseSolver:
    """For a scipy matrix. Tries a Krylov method first, and falls back on sparse LU.

    The Krylov method converges quickly for a chain that mixes fast, whose LU factors would fill in. Once it has failed,
    later systems go straight to LU, since the next policy's chain is likely to mix slowly too.
    """

    def __init__(self, tries_krylov: bool = True, krylov_steps: int = _KRYLOV_STEPS) -> None:
        self._krylov_steps = krylov_steps
        self._tries_krylov = tries_krylov
        self._factorised: Any = None
        self._factors: Any = None
        self.name = ""

    def solve(self, matrix: Any, right: Array) -> Array:
        """NaN if the matrix is singular in double precision."""
        if not right.any():
            return np.zeros(len(right))
        if len(right) > _CHEAP_TO_FACTORISE and self._tries_krylov:
            # A right side with few entries breaks the method down at once, unless it starts from something else.
            start = np.random.default_rng(0).random(len(right))
            found = _bicgstab(matrix, right, _KRYLOV_AIM, start, self._krylov_steps)
            if norm(matrix @ found - right) < _KRYLOV_ENOUGH * norm(right):
                self.name = "BiCGSTAB"
                return found
            self._tries_krylov = False
        self.name = "sparse LU"
        if matrix is not self._factorised:
            self._factors = None  # This frees them before the next are made.
            self._factorised = None
            try:
                self._factors = library("scipy.sparse.linalg").splu(matrix.tocsc())
            except RuntimeError:
                return np.full(len(right), np.nan)
            self._factorised = matrix
        return self._factors.solve(right)
