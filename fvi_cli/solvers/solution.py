"""What a solver returns.

With a horizon, periods are counted by how many *remain*: the first period has `horizon` remaining and the last has 1,
and the terminal value has 0. Without a horizon every period is alike, and that number is ignored.
"""

from bisect import bisect_right
from dataclasses import dataclass
from typing import NamedTuple

from fvi_cli.arrays import Array
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.plan import ENDOGENOUS_GRID, Plan
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.undiscounted.results import Proof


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
    gaps: tuple[float, ...] = ()  # of the kept values; they are not saved

    def actions_at(self, remaining: int) -> Array:
        if remaining > self.last:
            first_of_cycle = self.last - self.cycle + 1
            remaining = first_of_cycle + (remaining - first_of_cycle) % self.cycle
        return self.actions[bisect_right(self.starts, remaining) - 1]


class Level(NamedTuple):
    """One level of a coarse-to-fine solve. `change` is how far its values ended from the level before."""

    nodes: int
    steps: int
    change: float | None


@dataclass(frozen=True, eq=False)
class Solution:
    """Values and actions at the operator's nodes; with a horizon, all three are those of the first period.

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
    tolerance: float | None = None  # where the driver has fitted the plan's to the values' scale
    steps: tuple[float, ...] = ()
    levels: tuple[Level, ...] = ()
    stages: Stages | None = None
    warnings: tuple[str, ...] = ()
    bias: Array | None = None  # under the average criterion, where `values` are the averages
    proof: Proof | None = None  # with no discount, where the driver needs one to know when to stop

    @property
    def model(self) -> Model:
        return self.operator.stated or self.operator.model

    @property
    def first(self) -> int:
        """The periods that remain in the first one."""
        return self.plan.horizon or 1

    @property
    def used_tolerance(self) -> float:
        return self.tolerance or self.plan.settings.tolerance_or_default

    @property
    def has_smooth_policy(self) -> bool:
        """Whether its actions solve a first-order condition. Those beat a search on the interpolated values."""
        return self.method == ENDOGENOUS_GRID

    def period_with(self, remaining: int) -> int:
        """The period's number, from 0."""
        if not self.plan.horizon:
            return 0
        return self.plan.horizon - remaining

    def operator_with(self, remaining: int) -> Operator:
        return self.operator.in_period(self.period_with(remaining))

    def knows_values_with(self, remaining: int) -> bool:
        return self.stages is None or bool(self.stages.values) or remaining == self.plan.horizon

    def values_with(self, remaining: int) -> Array:
        if self.stages is None or remaining == self.plan.horizon:
            return self.values
        return self.stages.values[remaining]

    def continuation(self, remaining: int) -> Array | None:
        """The values that a period's actions are greedy for, if they were kept."""
        if not self.knows_values_with(remaining - 1):
            return None
        return self.values_with(remaining - 1)

    def actions_with(self, remaining: int) -> Array:
        if self.stages is None:
            return self.actions
        return self.stages.actions_at(remaining)

    def table_with(self, remaining: int) -> PolicyTable:
        """The solver's actions at its own nodes."""
        model = self.model.in_period(self.period_with(remaining))
        operator = self.operator
        smooth = operator.approximator if operator.is_smooth or model.extends else None
        return PolicyTable(model, operator.nodes, self.actions_with(remaining), self.has_smooth_policy, smooth)

    def act(self, table: PolicyTable, remaining: int, states: Array) -> Array:
        """The actions that the policy takes at any states, given that period's table."""
        return self.operator_with(remaining).act(table, self.continuation(remaining), states)

    def best_actions(self, table: PolicyTable, remaining: int, states: Array, globally: bool = True) -> Array:
        """The greedy actions, from a search at these very states, unless the table's are better."""
        later = self.continuation(remaining)
        if self.has_smooth_policy or self.model.observed:
            return self.act(table, remaining, states)
        if self.model.is_finite or later is None:
            return table(states)
        operator = self.operator_with(remaining)
        if globally:
            return operator.greedy(later, states, near=table(states))[1]
        return operator.polish(later, states, table(states))[1]

    def value_at(self, states: Array, remaining: int | None = None) -> Array:
        """The computed value at any states; by default, the first period's."""
        if remaining is None:
            remaining = self.first
        if self.operator.self_approximating:  # Its value at a new state is one more step.
            return self.operator_with(remaining).value_at(self.values_with(remaining - 1), states)
        return self.operator.value_at(self.values_with(remaining), states)
