"""What the iterations need from a discretised problem.

With v the values at the nodes, T v = max over a of r(x, a) + beta E v(x'), and T_pi v is the same under the policy
pi. A node from which no policy earns a finite value holds minus infinity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.clock import library
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model


class Step(NamedTuple):
    """T v, and a policy that attains it in the operator's own encoding. `globally` means that the search was global."""

    values: Array
    policy: Array
    globally: bool = True


class Rows(NamedTuple):
    """A sparse matrix in compressed rows. No row is empty, and a column may repeat within one."""

    indptr: Array
    indices: Array
    data: Array

    def to_scipy(self, columns: int) -> Any:
        csr_array = library("scipy.sparse").csr_array
        return csr_array((self.data, self.indices, self.indptr), shape=(len(self.indptr) - 1, columns))

    def multiplier(self, columns: int, eager: bool = False) -> Callable[[Array], Array]:
        if len(self.data) > (1000 if eager else 60_000):  # For a small job, importing scipy costs more than it saves.
            return self.to_scipy(columns).__matmul__
        return lambda v: np.add.reduceat(self.data * v.take(self.indices), self.indptr[:-1])


@dataclass(frozen=True, eq=False)
class Chain:
    """A fixed policy: T_pi v = rewards + beta P v, where P v = mean(mix(v)).

    `mix` takes the mean over the exogenous chains, whose matrix is `exogenous`. `rows` is `mean` as a matrix.
    """

    rewards: Array
    mean: Callable[[Array], Array]
    exogenous: Array
    seconds: float  # about how long `mean` takes
    rows: Callable[[], Rows] | None = None
    solve_banded: Callable[[Rows, int, int, Array], Array] | None = None  # an engine's own, for LAPACK's

    def apply(self, v: Array) -> Array:
        return self.mean(mix(self.exogenous, v))

    def matrix(self, rows: Rows) -> Any:
        """P as a scipy matrix, from this chain's rows."""
        sparse = library("scipy.sparse")
        count = len(self.rewards)
        return rows.to_scipy(count) @ sparse.kron(self.exogenous, sparse.identity(count // len(self.exogenous)))


def mix(exogenous: Array, v: Array) -> Array:
    """For each exogenous state today, the mean over tomorrow's."""
    return v if len(exogenous) == 1 else (exogenous @ v.reshape(len(exogenous), -1)).ravel()


class Operator:
    model: Model
    stated: Model | None = None  # the user's model, where `model` restates it for an integration scheme
    size: int
    engine: str
    rule: Rule
    averages = True  # next-period weights are nonnegative and sum to 1
    exact = False  # nothing is approximated: the states and actions are finite and the shocks are summed
    patience = 1e-4  # how far to reduce a policy's residual before the next maximisation is worth its cost

    @cached_property
    def states(self) -> Array:
        """The nodes, one a row."""
        raise NotImplementedError

    @property
    def modulus(self) -> float:
        """By how much T is known or taken to contract."""
        return self.model.recursion.discount

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        """T v to within `slack`. A tie keeps the action of `policy`, which also starts any search."""
        raise NotImplementedError

    def chain(self, policy: Array) -> Chain:
        raise NotImplementedError

    def fleeting_chain(self, policy: Array) -> Chain:
        """A `chain` that holds only until the next call of this method or of `improve`."""
        return self.chain(policy)

    def actions(self, policy: Array) -> Array:
        """The policy as rows of actions."""
        return policy[:, : len(self.model.actions)]

    def encode(self, actions: Array) -> Array:
        """The inverse of `actions`."""
        return actions

    def value_at(self, v: Array, states: Array) -> Array:
        return v[self.model.finite_index(states)]

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        """T v at any states, and the actions that attain it. `near` are actions from which a search may start."""
        raise NotImplementedError

    def polish(
        self, v: Array, states: Array, near: Array, slack: float = 0.0, globally: bool = False
    ) -> tuple[Array, Array]:
        """A cheaper `greedy`: good to `slack`, and unless `globally`, only as good as the peak that `near` is on."""
        return self.greedy(v, states, near)

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        """The reward plus the discounted mean of v, for given actions."""
        raise NotImplementedError

    def discard(self, v: Array, step: Step, margin: float) -> None:
        """A chance to drop, for the steps of this iteration, the actions that fall short of T v by over `margin`."""

    def restore(self) -> None:
        """The iteration is over: bring back the actions that `discard` dropped, and free what was kept for it."""

    @property
    def terms(self) -> int:
        """The most terms in one mean."""
        raise NotImplementedError

    def rounding(self, v: Array, step: Step) -> float:
        """A bound on the rounding error in the step's values, the inputs' own conversion to binary included."""
        sizes = [norm(x[np.isfinite(x)]) for x in (v, step.values)]
        return EPS * ((self.terms + 3) * self.model.recursion.discount * sizes[0] + 2 * sizes[1])
