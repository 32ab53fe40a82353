"""The long-run average reward.

For any h, the best average lies between the least and the greatest of T h - h (Odoni 1969). Where it differs between
states, that holds within each end component, and a path's average is that of the component in which it stays.
"""

import math
from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm, span
from fvi_cli.model.table import Table
from fvi_cli.solvers.chain import Chain
from fvi_cli.solvers.operators.base import Operator, Step
from fvi_cli.solvers.plan import Settings
from fvi_cli.solvers.undiscounted import gains
from fvi_cli.solvers.undiscounted.ceilings import Ceilings
from fvi_cli.solvers.undiscounted.closed import best_rows, negated_chain
from fvi_cli.solvers.undiscounted.graph import end_components
from fvi_cli.solvers.undiscounted.merging import by_group
from fvi_cli.solvers.undiscounted.results import Answer, Proof

_MOST_POLICIES = 1000
_MOST_STEPS = 100_000  # of value iteration
_WORTH_SWEEPING = 20_000  # entries. A smaller table is solved exactly at once.
_SWEEPS = 64  # for each policy
_CHECK_EVERY = 2  # sweeps
_PATIENCE = 0.02  # A policy's residual is reduced to this share of the step's.
_STEP_GAIN = 0.5  # Sweeps give way to exact solves once steps leave more than this share of the span,
_SLOW_STEPS = 3  # this many times.


def _ceiling(table: Table, gain: Array, bias: Array, left_out: float, settings: Settings) -> Proof:
    """Only `above` and the loops of the proof are set."""
    rows = gains.gain_ceilings(table, bias, left_out)
    above = float(rows.max() - gain.min())
    if above <= settings.tolerance_or_default or span(gain) == 0:
        return Proof(above, 0.0)
    components = end_components(table, np.arange(len(rows)))
    by_state = np.full(table.states, -np.inf)
    np.maximum.at(by_state, table.owners[components.rows], rows[components.rows])
    stop_rewards = by_group(components.labels, by_state)[components.labels]
    errors = table.errors and table.errors._replace(reward=np.zeros(len(rows)))
    unpaid = replace(table, rewards=np.zeros(len(rows)), errors=errors)
    ceilings = Ceilings(unpaid, gain, components, stop_rewards, left_out, settings.engine)
    excess = float(ceilings.excess(settings.tolerance_or_default).max())
    return Proof(min(above, excess), 0.0, components.rows, components.labels)


def prove_average(table: Table, gain: Array, bias: Array, policy: Array, left_out: float, settings: Settings) -> Proof:
    best = _ceiling(table, gain, bias, left_out, settings)
    own = _ceiling(negated_chain(table, policy), -gain, -bias, left_out, settings)
    noise = EPS * norm(gain)
    if len(own.loops) and not len(best.loops):  # Each of the policy's closed classes lies within an end component.
        best = Proof(best.above, 0.0, policy[own.loops], own.labels)
    return best._replace(above=best.above + noise, below=own.above + noise)


def _swept(chain: Chain, h: Array, target: float) -> Array:
    """The relative values after some steps of the policy."""
    for count in range(1, _SWEEPS + 1):
        previous = h
        h = chain.step(h)
        if count % _CHECK_EVERY == 0 and span(h - previous) <= target:
            break
    return h - h[0]


def _long_run_mean(chain: Chain, h: Array, precision: float, most: int, pauses: bool) -> float | None:
    """None if it differs between states, or takes too long to settle."""
    for count in range(most):
        if count % _CHECK_EVERY == 0 and span(h) <= precision:
            return float(h.max() + h.min()) / 2
        h = (h + chain.apply(h)) / 2 if pauses else chain.apply(h)
    return None


class _RelativeValues:
    """Iteration on h alone, which needs one gain for all states. The operator's table must lose no probability."""

    def __init__(self, operator: Operator, settings: Settings) -> None:
        self.operator = operator
        self.tolerance = settings.tolerance_or_default
        self.h = np.zeros(operator.size)
        self.step: Step = operator.improve(self.h)
        self.iterations = 1

    @property
    def width(self) -> float:
        return span(self.step.values - self.h)

    @property
    def is_settled(self) -> bool:
        return self.width <= max(self.tolerance, 8 * EPS * norm(self.step.values))

    def _go_to(self, h: Array) -> None:
        self.h = h
        self.step = self.operator.improve(h, self.step.policy)
        self.iterations += 1
        progress.report(f"{len(h):,} states, iteration {self.iterations}")

    def iterate_values(self, most: int) -> None:
        """Pausing half the time changes no gain, and keeps a periodic chain from oscillating."""
        while self.iterations < most and not self.is_settled:
            h = (self.h + self.step.values) / 2
            self._go_to(h - h[0])

    def iterate_with_sweeps(self, most: int) -> None:
        slow_steps = 0
        while self.iterations < most and not self.is_settled and slow_steps < _SLOW_STEPS:
            width = self.width
            target = max(_PATIENCE * width, self.tolerance / 4)
            h = _swept(self.operator.temporary_chain(self.step.policy), self.step.values, target)
            self._go_to(h)
            slow_steps += not self.width < _STEP_GAIN * width

    def answer(self, method: str, most_sweeps: int) -> Answer:
        """It has no bias if the policy's long run does not settle on one mean."""
        change = self.step.values - self.h
        gain = (change.max() + change.min()) / 2
        gap = span(change) / 2 + self.operator.rounding(self.h, self.step) + EPS * norm(self.h)
        chain = self.operator.temporary_chain(self.step.policy)
        precision = max(self.tolerance, 64 * EPS * norm(self.h))
        mean = _long_run_mean(chain, self.h, precision, most_sweeps, pauses=method == "value_iteration")
        bias = None if mean is None else self.h - mean
        values = np.full(len(change), gain)
        return Answer(values, self.step.policy, Proof(gap, gap), self.iterations, method, self.is_settled, bias)


def by_relative_values(operator: Operator, settings: Settings) -> tuple[Answer | None, Array | None]:
    """The answer if iterating on h finds it, and otherwise perhaps a policy for `by_policy_iteration` to start from."""
    assert operator.table is not None
    if settings.method == "value_iteration":
        iteration = _RelativeValues(operator, settings)
        iteration.iterate_values(settings.max_iterations or _MOST_STEPS)
        answer = iteration.answer("value_iteration", _MOST_STEPS if iteration.is_settled else 0)
        if answer.bias is None:
            answer = answer._replace(bias=iteration.h, finished=False)
        return answer, None
    if settings.method != "auto" or len(operator.table.data) < _WORTH_SWEEPING:
        return None, None
    iteration = _RelativeValues(operator, settings)
    iteration.iterate_with_sweeps(settings.max_iterations or _MOST_POLICIES)
    if iteration.is_settled:
        answer = iteration.answer("modified_policy_iteration", 4 * _SWEEPS)
        if answer.bias is not None:
            return answer, None
    return None, iteration.step.policy


def by_policy_iteration(table: Table, start: Array | None, left_out: float, settings: Settings) -> Answer:
    if start is None:
        start = best_rows(table, table.rewards)
    found = gains.iterate_policies(table, start, settings.max_iterations or _MOST_POLICIES)
    proof = Proof(math.inf, math.inf)
    if np.isfinite(found.bias).all():
        proof = prove_average(table, found.gain, found.bias, found.policy, left_out, settings)
    return Answer(found.gain, found.policy, proof, found.iterations, "policy_iteration", found.converged, found.bias)
