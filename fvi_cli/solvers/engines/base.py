"""The seam between the two engines: the best action at some states, and the mean of v after them.

`v` is always mixed over the exogenous chains and holds DEAD for minus infinity. A NaN result marks a state at which
a formula failed; the action returned there is the one at fault.
"""

from typing import NamedTuple, Protocol

from fvi_cli.arrays import Array
from fvi_cli.solvers.engines.staging import Sites


class Effort(NamedTuple):
    """How hard to search each continuous action: to within `slack`, with `rounds` scans of `scan` points."""

    slack: float
    scan: int
    rounds: int


class Engine(Protocol):
    def best(self, v: Array, sites: Sites, policy: Array, effort: Effort) -> tuple[Array, Array]:
        """The maxima and their policy. A policy's row holds the actions, then a stride for each continuous one.

        The search starts from `policy`, whose rows are NaN where there is nothing to start from.
        """

    def choose(self, later: Array, sites: Sites, start: Array, concave: bool) -> tuple[Array, Array]:
        """The maxima of reward + later[exogenous state, choice], and their choices. `start` is -1 where unknown.

        With `concave`, the reward is concave in one rising finite action, and the search may stop where the concave
        hull of `later` proves that nothing better is left.
        """

    def reward(self, sites: Sites, actions: Array) -> Array: ...

    def mean(self, v: Array, sites: Sites, actions: Array) -> Array: ...
