"""A fixed policy as a Markov chain with rewards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.model.continuation import mix

# Entries above which scipy's product is used. For a small job, importing scipy costs more than it saves.
_WORTH_IMPORTING_SCIPY = 60_000
_WORTH_CALLING_SCIPY = 1000


class Rows(NamedTuple):
    """A sparse matrix in compressed rows. No row is empty, and a column may repeat within one."""

    indptr: Array
    indices: Array
    data: Array

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        """From a square scipy matrix. An empty row gets an entry of 0 on the diagonal."""
        matrix = matrix.tocsr()
        is_empty = np.diff(matrix.indptr) == 0
        places = matrix.indptr[:-1][is_empty]
        indptr = matrix.indptr + np.append(0, np.cumsum(is_empty))
        return cls(
            indptr, np.insert(matrix.indices, places, np.flatnonzero(is_empty)), np.insert(matrix.data, places, 0.0)
        )

    def to_scipy(self, columns: int) -> Any:
        csr_array = library("scipy.sparse").csr_array
        return csr_array((self.data, self.indices, self.indptr), shape=(len(self.indptr) - 1, columns))

    def multiplier(self, columns: int, long_job: bool = False) -> Callable[[Array], Array]:
        """The product with a vector. In a `long_job` the time of an import does not count."""
        if len(self.data) == len(self.indptr) - 1:  # Each row has one entry, as where nothing is random.
            indices = self.indices.astype(np.intp)
            if (self.data == 1).all():
                return lambda v: v.take(indices)
            return lambda v: v.take(indices) * self.data
        threshold = _WORTH_CALLING_SCIPY if long_job else _WORTH_IMPORTING_SCIPY
        if len(self.data) > threshold:
            return self.to_scipy(columns).__matmul__
        return lambda v: np.add.reduceat(self.data * v.take(self.indices), self.indptr[:-1])


# From the rows, the discount, the reach below and above the diagonal, and the rewards
BandedSolver = Callable[[Rows, float, int, int, Array], Array]


class Fit(NamedTuple):
    """Of a smooth approximator: its `coefficients` for one set of values, or for several that are laid end to end.

    Polynomials also have the matrix that takes coefficients back to values `at_nodes`.
    """

    coefficients: Callable[[Array], Array]
    at_nodes: Callable[[], Array] | None = None


@dataclass(frozen=True, eq=False)
class Chain:
    """T_pi v = rewards + discount * P v, where P v = mean(mix(exogenous, v)).

    `rows` gives `mean` as a matrix, if that fits in memory. With `averages`, its rows are nonnegative. They sum to 1
    too, unless a discount that varies is part of them. With a `fit`, both take coefficients in place of v.
    """

    rewards: Array
    discount: float
    mean: Callable[[Array], Array]
    exogenous: Array
    seconds: float  # about how long `mean` takes
    rows: Callable[[], Rows] | None = None
    averages: bool = True
    sums_to_one: bool = True
    may_be_singular: bool = False  # I - discount * P, though the weights are nonnegative
    fit: Fit | None = None
    solve_banded: BandedSolver | None = None  # an engine's own, which needs no pivoting and takes half of LAPACK's time

    @property
    def passes_constants(self) -> bool:
        """Whether P v rises by exactly as much as a constant that is added to v."""
        return self.averages and self.sums_to_one

    def apply(self, v: Array) -> Array:
        """P v."""
        if self.fit:
            v = self.fit.coefficients(v)
        return self.mean(mix(self.exogenous, v))

    def step(self, v: Array) -> Array:
        """T_pi v."""
        stepped = self.apply(v)
        stepped *= self.discount  # in place, as this is the inner loop of policy evaluation
        stepped += self.rewards
        return stepped

    def matrix(self, rows: Rows) -> Any:
        """P as a scipy matrix, from this chain's rows."""
        sparse = library("scipy.sparse")
        count = len(self.rewards)
        return rows.to_scipy(count) @ sparse.kron(self.exogenous, sparse.identity(count // len(self.exogenous)))


def mixture(pairs: Chain, owners: Array, probabilities: Array) -> Chain:
    """The chain whose row for each state is the mean of that state's rows in `pairs`. Every state must have one."""
    firsts = np.append(0, np.cumsum(np.bincount(owners)))

    def averaged(x: Array) -> Array:
        return np.add.reduceat(probabilities * x, firsts[:-1])

    def rows() -> Rows:
        assert pairs.rows is not None
        each = pairs.rows()
        return Rows(each.indptr[firsts], each.indices, each.data * np.repeat(probabilities, np.diff(each.indptr)))

    return replace(
        pairs,
        rewards=averaged(np.where(probabilities > 0, pairs.rewards, 0.0)),
        mean=lambda mixed_values: averaged(pairs.mean(mixed_values)),
        rows=cache(rows) if pairs.rows else None,
        solve_banded=None,
    )
