"""What the two criteria return."""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array


class Proof(NamedTuple):
    """At every state, computed - below <= the policy's value <= the optimal value <= computed + above.

    `loops` are the rows that a path may repeat for ever, and `labels` has each state's end component. The bounds assume
    that those rows never leave their component, and for a total that they earn exactly 0.
    error_bounds/certificates/loops.py checks this against the model's formulas.
    """

    above: float
    below: float
    loops: Array = np.empty(0, np.intp)
    labels: Array = np.empty(0, np.intp)

    @property
    def gap(self) -> float:
        return max(self.above, self.below)


class Answer(NamedTuple):
    """A solution, with arrays over the states of a closed table. It is `finished` unless the iterations ran out."""

    values: Array
    policy: Array
    proof: Proof
    iterations: int
    method: str
    finished: bool
    bias: Array | None = None
    has_compiled: bool = False


class NoTotal(Exception):
    """The total reward from this state of the table is not a number. `sign` is 1 or -1 if it is infinite, or else 0.

    For -1, `endless` marks every state from which that is so.
    """

    def __init__(self, state: int, sign: int, endless: Array | None = None) -> None:
        super().__init__()
        self.state = state
        self.sign = sign
        self.endless = endless
