"""The states of a finite model that have no finite value. solvers/dead_ends.py finds them."""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array


class DeadEnds(NamedTuple):
    """Masks over [period, state], with one row if all periods are alike. The last period is the terminal one."""

    is_dead: Array  # Every policy may come to a state with no action, or lose for ever. The value is minus infinity.
    is_unknown: Array  # No report state leads there, and the value is undefined or was not computed.
    is_sure: bool = True  # Every outcome of the shocks was tried.

    def in_period(self, period: int) -> "DeadEnds":
        row = min(period, len(self.is_dead) - 1)
        return self._replace(is_dead=self.is_dead[row], is_unknown=self.is_unknown[row])

    @property
    def is_excluded(self) -> Array:
        return self.is_dead | self.is_unknown

    def true_values(self, period: int, index: Array, values: Array) -> Array:
        """The values at the states with these indices, without the stand-ins that the solver saw."""
        own = self.in_period(period)
        return np.where(own.is_unknown[index], np.nan, np.where(own.is_dead[index], -np.inf, values))
