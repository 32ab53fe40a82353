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
from fvi_cli.solvers.undiscounted.ceilings import Supersolutions
from fvi_cli.solvers.undiscounted.closed import negated_chain
from fvi_cli.solvers.undiscounted.graph import Components, end_components
from fvi_cli.solvers.undiscounted.merging import STOP, merge, unmerged_policy
from fvi_cli.solvers.undiscounted.results import Answer, Proof
from fvi_cli.solvers.undiscounted.shortest_path import ShortestPath, most_policies

_MOST_POLICIES = 200  # for sweeps, and for improving the bias
_MOST_STEPS = 100_000  # of value iteration
_WORTH_SWEEPING = 20_000  # entries. A smaller table is solved exactly at once.
_SWEEPS = 64  # for each policy
_MEAN_SWEEPS = 4 * _SWEEPS  # for the long-run mean of the last policy
_CHECK_EVERY = 2  # sweeps
_EVALUATION_SHARE = 0.02  # A policy is evaluated until its residual is this share of the Bellman residual.
_SLOW_RATIO = 0.5  # An iteration is slow if it leaves more than this share of the residual's span.
_SLOW_STEPS = 3  # After this many slow iterations, exact policy iteration takes over.
_CORRECTIONS = 2  # The first makes the bias optimal within each end component, and the second removes its rounding.
_FINEST_WIDTH = 8 * EPS  # Relative to the values. A smaller span of a step is only rounding.
_FINEST_MEAN = 64 * EPS  # Relative to h. Its long-run mean is not sought more closely.


def _bound_above(table: Table, gain: Array, bias: Array, left_out: float, settings: Settings) -> Proof:
    """Prove how far the optimal gain can be above `gain`. Only `above` and the loops of the proof are set.

    The first bound is Odoni's, the largest r + P h - h over all rows, with the bias for h. If that is too wide, it is
    taken within each end component, and a supersolution carries those bounds to the other states.

    The rewards r and r + P h - h have the same average under every policy. So where the latter are still too high, the
    problem with those rewards is solved, and its bias corrects h. The two are never added, since a small correction
    would be lost in the rounding of a large h.
    """
    enough = settings.tolerance_or_default
    rows = gains.gain_upper_bounds(table, bias, left_out)
    everywhere = float(rows.max() - gain.min())
    if everywhere <= enough:
        return Proof(everywhere, 0.0)
    components = end_components(table, np.arange(len(rows)))
    owners = table.owners[components.rows]
    for _ in range(_CORRECTIONS):
        if (rows[components.rows] - gain[owners]).max() <= enough / 2:
            break
        inside = gains.solve_components(
            replace(table, rewards=rows, errors=_without_rewards(table).errors), components, None, most_policies(table)
        )
        corrected = gains.gain_upper_bounds(inside.table, inside.found.bias, left_out)
        if np.isfinite(corrected).all():
            rows[components.rows] = corrected
    rows = rows[components.rows]
    above = float(rows.max() - gain.min())
    if above > enough:
        by_label = np.full(table.states, -np.inf)
        np.maximum.at(by_label, components.labels[owners], rows)
        search = Supersolutions(
            _without_rewards(table), gain, components, by_label[components.labels], left_out, settings.engine
        )
        above = min(above, float(search.excess(enough).max()))
    if not above < everywhere:
        return Proof(everywhere, 0.0)
    return Proof(above, 0.0, components.rows, components.labels)


def _without_rewards(table: Table) -> Table:
    nothing = np.zeros(len(table.rewards))
    return replace(table, rewards=nothing, errors=table.errors and table.errors._replace(reward=nothing))


def _with_the_policy(best: Proof, table: Table, found: gains.Gains, left_out: float, settings: Settings) -> Proof:
    """Complete the upper bound `best` with a lower bound on the gain of the policy that was found."""
    own = _bound_above(negated_chain(table, found.policy), -found.gain, -found.bias, left_out, settings)
    noise = EPS * norm(found.gain)
    if len(own.loops) and not len(best.loops):  # Otherwise the policy's closed classes lie within those loops.
        best = Proof(best.above, 0.0, found.policy[own.loops], own.labels)
    return best._replace(above=best.above + noise, below=own.above + noise)


def prove_average(table: Table, found: gains.Gains, left_out: float, settings: Settings) -> Proof:
    if not np.isfinite(found.bias).all():
        return Proof(math.inf, math.inf)
    best = _bound_above(table, found.gain, found.bias, left_out, settings)
    return _with_the_policy(best, table, found, left_out, settings)


def _swept(chain: Chain, h: Array, target: float) -> Array:
    """Apply the policy's operator to h until a step's span is below `target`, and shift the result to start at 0."""
    for count in range(1, _SWEEPS + 1):
        previous = h
        h = chain.step(h)
        if count % _CHECK_EVERY == 0 and span(h - previous) <= target:
            break
    return h - h[0]


def _long_run_mean(chain: Chain, h: Array, precision: float, most: int, pauses: bool) -> float | None:
    """The mean of h under the chain's stationary distribution, found by applying P repeatedly.

    It is None if the mean depends on the starting state, or takes too long to settle. With `pauses` the chain stays put
    half the time, which keeps its stationary distribution and makes it aperiodic.
    """
    for count in range(most):
        if count % _CHECK_EVERY == 0 and span(h) <= precision:
            return float(h.max() + h.min()) / 2
        h = (h + chain.apply(h)) / 2 if pauses else chain.apply(h)
    return None


class _RelativeValues:
    """Relative value iteration, which converges only if the optimal gain is the same from every state.

    The rows of the operator's table must sum to 1.
    """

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
        return self.width <= max(self.tolerance, _FINEST_WIDTH * norm(self.step.values))

    def _go_to(self, h: Array) -> None:
        self.h = h
        self.step = self.operator.improve(h, self.step.policy)
        self.iterations += 1
        progress.report(f"{len(h):,} states, iteration {self.iterations}")

    def iterate_values(self, most: int) -> None:
        """Average h with T h. This aperiodicity transformation keeps a periodic chain from oscillating."""
        while self.iterations < most and not self.is_settled:
            h = (self.h + self.step.values) / 2
            self._go_to(h - h[0])

    def iterate_with_sweeps(self, most: int) -> None:
        """Modified policy iteration, for as long as it shrinks the residual quickly."""
        slow_steps = 0
        while self.iterations < most and not self.is_settled and slow_steps < _SLOW_STEPS:
            width = self.width
            target = max(_EVALUATION_SHARE * width, self.tolerance / 4)
            h = _swept(self.operator.temporary_chain(self.step.policy), self.step.values, target)
            self._go_to(h)
            slow_steps += not self.width < _SLOW_RATIO * width

    def answer(self, method: str, most_sweeps: int) -> Answer:
        """The gain with Odoni's bounds. The bias is h less its stationary mean, or None if that mean was not found."""
        change = self.step.values - self.h
        gain = (change.max() + change.min()) / 2
        gap = span(change) / 2 + self.operator.rounding(self.h, self.step) + EPS * norm(self.h)
        chain = self.operator.temporary_chain(self.step.policy)
        precision = max(self.tolerance, _FINEST_MEAN * norm(self.h))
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
        answer = iteration.answer("modified_policy_iteration", _MEAN_SWEEPS)
        if answer.bias is not None:
            return answer, None
    return None, iteration.step.policy


def _heading_for_the_best(
    table: Table, components: Components, inside: gains.Inside, engine: str
) -> tuple[Array, Array]:
    """The optimal gain from each state, and a policy that attains it.

    A path's gain is that of the end component in which it stays. So this is a shortest path problem with no rewards on
    the way, in which stopping in a component pays that component's gain.
    """
    stop_rewards = np.full(table.states, -np.inf)
    stop_rewards[inside.members] = inside.found.gain
    # Measured from the least gain, all values are exactly 0 where there is only one.
    least = inside.found.gain.min()
    merged = merge(_without_rewards(table), components.labels, stop_rewards - least)
    path = ShortestPath(merged.table, engine)
    path.iterate_policies(most_policies(merged.table))
    policy = unmerged_policy(table, components, merged, path.policy)
    stays = (merged.origins[path.policy[merged.labels]] == STOP)[inside.members]
    policy[inside.members[stays]] = components.rows[inside.found.policy[stays]]
    return least + path.values[merged.labels], policy


def by_policy_iteration(table: Table, start: Array | None, left_out: float, settings: Settings) -> Answer:
    most = settings.max_iterations or most_policies(table)
    components = end_components(table, np.arange(len(table.rewards)))
    inside = gains.solve_components(table, components, start, most)
    found = inside.found
    if inside.table is table or not np.isfinite(found.gain).all():
        proof = prove_average(table, found, left_out, settings)
    else:
        gain, policy = _heading_for_the_best(table, components, inside, settings.engine)
        found = gains.with_the_best_bias(table, gain, policy, min(most, _MOST_POLICIES))
        proof = prove_average(table, found, left_out, settings)
        # Improving the bias may pick a row that loses a tiny amount of gain at each visit, and much in the long run.
        # The policy from before that improvement may then have the better proof.
        if not proof.gap <= settings.tolerance_or_default:
            plain = gains.evaluate(table, policy)._replace(gain=gain)
            plain_proof = prove_average(table, plain, left_out, settings)
            if not proof.gap <= plain_proof.gap:
                found = plain
                proof = plain_proof
    iterations = inside.found.iterations
    return Answer(found.gain, found.policy, proof, iterations, "policy_iteration", inside.found.converged, found.bias)
