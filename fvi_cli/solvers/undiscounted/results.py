"""What the two criteria return."""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array


class Proof(NamedTuple):
    """At every state the best value is at most `above` over the computed one, and the policy's at most `below` under.

    That takes the `loops`, rows of the table, to lead nowhere but where the table says, and for a total to earn
    exactly nothing. `labels` has each state's loop.
    """

    above: float
    below: float
    loops: Array = np.empty(0, np.intp)
    labels: Array = np.empty(0, np.intp)

    @property
    def gap(self) -> float:
        return max(self.above, self.below)


class Answer(NamedTuple):
    """At each state of a closed table. It is `finished` unless the iterations ran out."""

    values: Array
    policy: Array
    proof: Proof
    iterations: int
    method: str
    finished: bool
    bias: Array | None = None
    has_compiled: bool = False


class NoTotal(Exception):
    """The total reward from this state of the table is not a number. `sign` is 1 or -1 if it is infinite, or else 0."""

    def __init__(self, state: int, sign: int) -> None:
        super().__init__()
        self.state = state
        self.sign = sign
