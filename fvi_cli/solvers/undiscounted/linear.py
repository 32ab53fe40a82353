"""Solving a policy's linear system, which no discount keeps well conditioned."""

from typing import Any

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.clock import library
from fvi_cli.model.table import Table

_SMALL = 600  # states, for which factorising is cheap whatever the moves are
_KRYLOV_STEPS = 100
_KRYLOV_AIM = 1e-12  # relative residuals
_KRYLOV_ENOUGH = 1e-5  # Callers solve again for what is left.


def generator(chain: Table) -> Any:
    """I - P, for a table with one row for each state.

    The diagonal is summed from the moves to other states, so no digits cancel where those are rare. It is a few
    roundings larger, which keeps the matrix regular even for a policy that all but never ends. A state that never moves
    gets 1.
    """
    sparse = library("scipy.sparse")
    elsewhere = np.where(chain.indices == chain.per_entry(chain.owners), 0.0, chain.data)
    moves = sparse.csr_array((elsewhere, chain.indices, chain.indptr), shape=(chain.states, chain.states))
    leaving = chain.row_sums(elsewhere)
    return sparse.csr_array(sparse.diags(np.where(leaving > 0, leaving * (1 + 2 * EPS), 1.0)) - moves)


class LinearSolver:
    """A Krylov method suits chains that mix fast, whose factors would fill in. The others are factorised.

    It remembers which kind it has met.
    """

    def __init__(self) -> None:
        self._mixes_slowly = False
        self._factorised: Any = None
        self._factors: Any = None
        self.name = ""

    def solve(self, matrix: Any, right: Array) -> Array:
        """NaN if the matrix is singular in double precision."""
        if not right.any():
            return np.zeros(len(right))
        if len(right) > _SMALL and not self._mixes_slowly:
            found = self._by_krylov(matrix, right)
            if found is not None:
                self.name = "BiCGSTAB"
                return found
            self._mixes_slowly = True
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

    @staticmethod
    def _by_krylov(matrix: Any, right: Array) -> Array | None:
        bicgstab = library("scipy.sparse.linalg").bicgstab
        scale = norm(right)  # scipy's test for a breakdown is absolute.
        # A right side with few entries breaks the method down at once, unless it starts from something else.
        start = np.random.default_rng(0).random(len(right))
        found, _ = bicgstab(matrix, right / scale, start, rtol=_KRYLOV_AIM, maxiter=_KRYLOV_STEPS)
        if norm(matrix @ found - right / scale) < _KRYLOV_ENOUGH:
            return scale * found
        return None
