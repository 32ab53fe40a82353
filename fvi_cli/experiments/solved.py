"""What a finished run consists of. Saving, simulating and reporting need no more than this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fvi_cli.arrays import Array
from fvi_cli.config.load import Problem
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Solved:
    summary: dict[str, Any]
    problem: Problem
    solution: Solution
    table: Callable[[int], PolicyTable]  # of the periods that remain

    def remaining_in(self, period: int) -> int:
        """How many periods remain in this one, which counts from 0."""
        horizon = self.solution.plan.horizon
        if not horizon:
            return 1
        if not 0 <= period < horizon:
            raise ValueError(f"period must be from 0 to {horizon - 1}")
        return horizon - period

    def actions(self, states: Array, period: int = 0) -> Array:
        """The policy's actions at these states."""
        remaining = self.remaining_in(period)
        return self.solution.act(self.table(remaining), remaining, states)
