"""The estimated residual certificate, for any fitted model: equation (1) of docs/bounds.md with M and m sampled.

The sample lies at and between the nodes and then closes in on the worst states that it found. Its integration rule
is independent of the solver's and finer.
"""

import math

import numpy as np

from fvi_cli.arrays import EPS, Array, norm, span, spread
from fvi_cli.bounds.checking import (
    attribute,
    checked_periods,
    finer_operator,
    nearest_checks,
    sample_states,
    stage_table,
)
from fvi_cli.bounds.records import Certificate, Residuals
from fvi_cli.integration.rules import finer
from fvi_cli.solvers.fitted import FittedOperator
from fvi_cli.solvers.policy_table import feasible_actions, nodes_of
from fvi_cli.solvers.solution import Solution

_BUDGET = 0.6  # array engine seconds
_WORST, _CHILDREN = 4, 6


class Unbounded(Exception):
    """The residual is infinite. The message says why."""


class Sampled:
    def __init__(self, solution: Solution, report_states: Array) -> None:
        self.solution, self.operator, self.model = solution, solution.operator, solution.model
        assert isinstance(self.operator, FittedOperator)
        self.periods, approximator = checked_periods(solution), self.operator.approximator
        rule = finer(self.model, solution.plan.integration, not approximator.continuous)
        probe = FittedOperator(self.model, approximator, rule, scan=self.operator.scan)
        each = probe.seconds_per_state(1, solution.values) + self.operator.seconds_per_state(0)
        self.slack = 0.0  # of the searches: a small share of the residual, once that has been seen
        count = int(min(max(_BUDGET / each / len(self.periods), 200), 30_000))
        self.states = np.concatenate((sample_states(solution, count), report_states))
        searches = (len(self.states) + 4 * _WORST * _CHILDREN) * len(self.periods)
        self.check = finer_operator(solution, 2 * searches * each / probe.seconds_per_state())

    def _residual(self, remaining: int) -> tuple[float, float, float, float]:
        """The least residual of the table and of the greedy policy, the greatest, and the largest at the nodes."""
        solution, check, table = self.solution, self.check, stage_table(self.solution, remaining)
        later = solution.values_with(remaining - 1)

        def measure(states: Array) -> Array:
            v, actions = solution.value_at(states, remaining), feasible_actions(table, self.operator, later, states)
            if not np.isfinite(v).all():
                raise Unbounded(
                    f"the computed value is not finite at {self.model.describe(states[np.isfinite(v).argmin()])}"
                )
            tabled = check.follow(later, states, actions)
            self.slack = self.slack or 1e-4 * span(np.nan_to_num(tabled - v, neginf=0.0))
            top, near = check.polish(later, states, actions, self.slack, thorough=True)
            own = self.operator.polish(later, states, near, self.slack)[1]
            found = np.column_stack((tabled, check.follow(later, states, own), top + self.slack))
            return np.column_stack((found[:, :2], found.max(axis=1))) - v[:, None]

        states, rng, nodes = self.states, np.random.default_rng(5), nodes_of(self.operator)
        found = measure(states)
        for radius in (1.0, 0.3) if self.model.continuous else ():
            worst = np.concatenate([np.argsort(x)[:_WORST] for x in (found[:, 0], -found[:, 2])])
            children = np.repeat(states[worst], _CHILDREN, axis=0)
            x, cell = self.model.coordinates(children), nodes.extent * nodes.count ** (-1 / nodes.dimension)
            for j, axis in enumerate(nodes.axes):
                position = np.interp(x[:, j], axis, np.arange(len(axis))) + radius * rng.uniform(-1, 1, len(x))
                x[:, j] = np.interp(position, np.arange(len(axis)), axis)
            if not nodes.axes:
                x[:] = np.clip(x + radius * cell * rng.uniform(-1, 1, x.shape), nodes.low, nodes.low + nodes.extent)
            states, found = np.concatenate((states, children)), np.concatenate((found, measure(children)))
        rows = spread(self.operator.size, 128)
        at_nodes = (
            check.follow(later, self.operator.states[rows], table.actions[rows]) - solution.values_with(remaining)[rows]
        )
        return float(found[:, 0].min()), float(found[:, 1].min()), float(found[:, 2].max()), norm(at_nodes)

    def _totals(self) -> Array:
        beta, horizon = self.model.discount, self.solution.plan.horizon
        found = np.array([self._residual(int(remaining)) for remaining in self.periods])
        if not horizon:
            return found[0] / (1 - beta)
        missed = self.model.terminal_at(self.states) - self.solution.value_at(self.states, 0)
        total = np.array([missed.min(), missed.min(), missed.max(), 0.0])
        for remaining in range(1, horizon + 1):
            around = found[nearest_checks(self.periods, remaining)]
            total = beta * total + np.append(around[:, :2].min(axis=0), around[:, 2:].max(axis=0))
        return total

    def certificate(self, why_weaker: str) -> Certificate:
        solution, beta, horizon = self.solution, self.model.discount, self.solution.plan.horizon
        table_low, greedy_low, high, at_nodes = map(float, self._totals())
        if not math.isfinite(high - table_low - greedy_low):
            raise Unbounded("the policy can reach states whose computed value is not finite")
        noise = 64 * EPS * norm(solution.values) * (horizon or 1 / (1 - beta))
        low, high = max(table_low, greedy_low) - noise, high + noise
        terms = {"nodes": max(high - table_low, high, -low) - at_nodes, "at nodes": at_nodes, "rounding": noise}
        return Certificate(
            "estimated",
            solution.value_at,
            low,
            high,
            high - table_low + noise,
            lambda remaining: stage_table(solution, remaining),
            attribute(solution, terms),
            greedy_loss=high - greedy_low + noise,
            why_weaker=why_weaker,
        )

    def residuals(self, certificate: Certificate, report_states: Array) -> Residuals:
        operator, check, v, states = self.operator, self.check, self.solution.values, self.states
        stepped, actions = operator.polish(v, operator.states, self.solution.actions, self.slack)
        attained, top = (
            check.follow(v, operator.states, actions),
            check.polish(v, operator.states, actions, self.slack)[0],
        )
        between, near = check.polish(v, states, stage_table(self.solution, 0)(states), self.slack, thorough=True)
        own = operator.polish(v, states, near, self.slack)[1]
        return Residuals(
            step=norm(stepped - v),
            integral=norm(stepped - attained),
            maximiser=float(max((top - attained).max(), (between - check.follow(v, states, own)).max(), 0.0))
            + self.slack,
            fit_of_step=norm(between - operator.value_at(top, states)),
            fit_of_centre=norm(
                operator.value_at(v, states) - operator.value_at(operator.value_at(v, operator.states), states)
            ),
        )
