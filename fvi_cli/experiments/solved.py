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

    def actions(self, states: Array, period: int = 0) -> Array:
        """The policy's actions at these states. Periods count from 0."""
        horizon = self.solution.plan.horizon
        if horizon and not 0 <= period < horizon:
            raise ValueError(f"period must be from 0 to {horizon - 1}")
        remaining = horizon - period if horizon else 1
        return self.solution.act(self.table(remaining), remaining, states)
