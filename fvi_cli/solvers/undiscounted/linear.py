"""The matrix of a policy's linear system (I - P) v = r, which may be very ill conditioned with no discount."""

from typing import Any

import numpy as np

from fvi_cli.arrays import EPS
from fvi_cli.clock import library
from fvi_cli.model.table import Table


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
