"""The expected total reward of a closed table.

A path *rests* once it stays for ever among rows that earn nothing. Each end component of such rows becomes one state
that may stop. If every other way of going on for ever loses, what is left is a shortest path problem.
"""

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model.table import Table
from fvi_cli.solvers.plan import Settings
from fvi_cli.solvers.undiscounted import gains
from fvi_cli.solvers.undiscounted.ceilings import Supersolutions
from fvi_cli.solvers.undiscounted.closed import negated_chain, reward_errors
from fvi_cli.solvers.undiscounted.graph import Components, distances, end_components, leaves, never_sure_to_arrive
from fvi_cli.solvers.undiscounted.merging import Merged, by_group, merge, unmerged_policy
from fvi_cli.solvers.undiscounted.results import Answer, NoTotal, Proof
from fvi_cli.solvers.undiscounted.shortest_path import ShortestPath, most_policies

_MOST_STEPS = 1_000_000  # of value iteration
_STEP_SHARE = 0.01  # Value iteration first aims at a step of this share of the tolerance, divided by a path's length.
_SMALLER_STEPS = 1e-3  # If the proof is then too wide, they are reduced by this factor.


def resting_components(table: Table) -> Components:
    """The end components whose rewards are all 0, to within rounding."""
    return end_components(table, np.flatnonzero(np.abs(table.rewards) <= reward_errors(table)))


def _stop_rewards(resting: Components) -> Array:
    return np.where(resting.member, 0.0, -np.inf)


def _refuse_endless_gains(table: Table, resting: Components, merged: Merged) -> None:
    """Raise `NoTotal` unless every end component but the resting ones has a negative average reward."""
    earns = table.rewards > reward_errors(table)
    if not earns.any():
        return
    earns_while_resting = earns & ~leaves(table, resting.labels)
    if earns_while_resting.any():
        raise NoTotal(int(table.owners[earns_while_resting.argmax()]), 1)
    whole = merged.table
    components = end_components(whole, np.arange(len(whole.rewards) - 1))
    if not (whole.rewards[components.rows] > 0).any():
        return

    members, inside, labels, found = gains.solve_components(whole, components, None, most_policies(whole))
    most_gains = by_group(labels[inside.owners], gains.gain_upper_bounds(inside, found.bias, left_out=0.0))
    may_gain = ~(most_gains[labels] < 0)
    if may_gain.any():
        least_gains = -by_group(
            labels, gains.gain_upper_bounds(negated_chain(inside, found.policy), -found.bias, left_out=0.0)
        )
        surely_gains = least_gains[labels] > 0
        culprits = surely_gains if surely_gains.any() else may_gain
        state = (merged.labels == members[culprits.argmax()]).argmax()
        raise NoTotal(int(state), int(surely_gains.any()))


def _numbered_outward(labels: Array, distance: Array) -> Array:
    """The same groups, numbered by their distance from a resting state."""
    order = np.argsort(by_group(labels, distance), kind="stable")
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return ranks[labels]


def as_shortest_path(table: Table) -> tuple[Components, Merged]:
    """The resting components, and the problem with each merged into one state. Raises `NoTotal` if it has no total."""
    resting = resting_components(table)
    distance = np.full(table.states, np.inf)
    if resting.member.any():
        distance = distances(table, np.flatnonzero(resting.member))
    resting = resting._replace(labels=_numbered_outward(resting.labels, distance))
    merged = merge(table, resting.labels, _stop_rewards(resting))
    _refuse_endless_gains(table, resting, merged)
    if np.isinf(distance).any():
        raise NoTotal(int(np.isinf(distance).argmax()), -1, never_sure_to_arrive(table, np.flatnonzero(resting.member)))
    return resting, merged


def prove_total(
    table: Table, resting: Components, values: Array, policy: Array, left_out: float, settings: Settings
) -> Proof:
    """Bound the optimal total from above and the policy's from below. The table must have passed `as_shortest_path`."""
    enough = settings.tolerance_or_default
    best = Supersolutions(table, values, resting, _stop_rewards(resting), left_out, settings.engine)
    above = float(best.excess(enough).max())

    chain = negated_chain(table, policy)
    classes = end_components(chain, np.arange(chain.states))
    below = np.inf
    if np.isin(policy[classes.rows], resting.rows).all():  # Otherwise the policy may lose for ever.
        own = Supersolutions(chain, -values, classes, _stop_rewards(classes), left_out, settings.engine)
        below = float(own.excess(enough).max())
    return Proof(above, below, resting.rows, resting.labels)


class _Solver:
    def __init__(self, table: Table, left_out: float, settings: Settings) -> None:
        self.table = table
        self.left_out = left_out
        self.settings = settings
        self.resting, self.merged = as_shortest_path(table)
        self.path = ShortestPath(self.merged.table, settings.engine)
        self.first_target = _STEP_SHARE * settings.tolerance_or_default / min(self.path.distance.max(), table.states)

    def _answer(self, method: str, finished: bool) -> Answer:
        path = self.path
        values = path.values[self.merged.labels]
        policy = unmerged_policy(self.table, self.resting, self.merged, path.policy)
        proof = prove_total(self.table, self.resting, values, policy, self.left_out, self.settings)
        if path.ways:
            method += f" ({', '.join(path.ways)})"
        return Answer(values, policy, proof, path.iterations, method, finished, has_compiled=path.has_compiled)

    def _is_enough(self, answer: Answer) -> bool:
        return answer.proof.gap <= self.settings.tolerance_or_default

    def by_value_iteration(self) -> Answer:
        """A small step proves nothing here, so the iteration goes on until the proof is narrow enough."""
        most = self.settings.max_iterations or _MOST_STEPS
        target = self.first_target
        while True:
            finished = self.path.iterate_values(most - self.path.iterations, target)
            answer = self._answer("value_iteration", finished)
            if self._is_enough(answer) or not finished or target < EPS * norm(answer.values) or not answer.values.any():
                return answer
            target *= _SMALLER_STEPS

    def by_policy_iteration(self, may_sweep: bool) -> Answer:
        path = self.path
        if may_sweep and path.sweep(self.first_target, from_below=True):
            answer = self._answer("value_iteration", finished=True)
            if self._is_enough(answer):
                return answer
        finished = path.iterate_policies(self.settings.max_iterations or most_policies(path.table))
        return self._answer("policy_iteration", finished)


def solve_total(table: Table, left_out: float, settings: Settings) -> Answer:
    solver = _Solver(table, left_out, settings)
    if settings.method == "value_iteration":
        return solver.by_value_iteration()
    return solver.by_policy_iteration(may_sweep=settings.method == "auto")
