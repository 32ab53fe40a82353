"""What a solver returns."""

from bisect import bisect_right
from dataclasses import dataclass, field
from typing import NamedTuple

from fvi_cli.arrays import Array
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.plan import Plan


@dataclass(frozen=True, eq=False)
class Stages:
    """Backward induction's record, by the number of periods that remain.

    `values[n]` is V^n; it is kept only where bounds need it. `actions[i]` holds from `starts[i]` periods on. Past
    `last`, the final `cycle` decision rules repeat, as in Hinderer's Theorem 6.1.
    """

    values: list[Array]
    starts: list[int]
    actions: list[Array]
    last: int
    cycle: int = 0

    def actions_at(self, remaining: int) -> Array:
        if remaining > self.last:
            remaining = self.last - self.cycle + 1 + (remaining - self.last - 1) % self.cycle
        return self.actions[bisect_right(self.starts, remaining) - 1]


class Level(NamedTuple):
    """One level of a coarse-to-fine solve. `change` is how far its values ended from the level before."""

    nodes: int
    steps: int
    change: float | None


@dataclass(frozen=True, eq=False)
class Solution:
    """Values and actions at the operator's nodes; with a horizon, those of the first period.

    `status` is converged, stopped or not_converged, which `message` explains. `gap` bounds the distance from the
    values to those of the discretised problem, as far as the maximiser could see. `steps` holds each step's sup norm.
    """

    operator: Operator
    plan: Plan
    values: Array
    actions: Array
    status: str
    iterations: int
    gap: float
    method: str
    message: str = ""
    seconds: float = 0.0
    steps: tuple[float, ...] = ()
    levels: tuple[Level, ...] = ()
    stages: Stages | None = None
    warnings: tuple[str, ...] = field(default=())

    @property
    def model(self) -> Model:
        return self.operator.stated or self.operator.model

    def values_with(self, remaining: int) -> Array:
        """The values at the nodes with this many periods to go. Without a horizon there is one set."""
        return self.stages.values[remaining] if self.stages and remaining != self.plan.horizon else self.values

    def continuation(self, remaining: int | None = None) -> Array | None:
        """The values that a period's actions are greedy for, if they were kept. The default is the first period."""
        if self.stages is None:
            return self.values
        return self.stages.values[(remaining or self.stages.last) - 1] if self.stages.values else None

    def value_at(self, states: Array, remaining: int | None = None) -> Array:
        remaining = self.plan.horizon or 0 if remaining is None else remaining
        if isinstance(self.operator, RandomOperator) and self.stages:  # Its value at a new state is one more step.
            remaining -= 1
        return self.operator.value_at(self.values_with(remaining), states)
