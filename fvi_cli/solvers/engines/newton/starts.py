"""Actions to start from, which an operator asks for whichever search it uses."""

from functools import lru_cache, partial

import numpy as np

from fvi_cli.approximation.base import Jet
from fvi_cli.arrays import Array
from fvi_cli.formulas.evaluate import Program
from fvi_cli.formulas.tree import Node, fold, variable
from fvi_cli.solvers.engines.array.means import Means
from fvi_cli.solvers.engines.newton.ascent import ascend
from fvi_cli.solvers.engines.newton.constraints import feasible_shares
from fvi_cli.solvers.engines.newton.derivatives import derivatives, jet_of
from fvi_cli.solvers.engines.newton.objective import Pairs
from fvi_cli.solvers.engines.staging import Prepared

_CLOSE_ENOUGH = 1e-12  # squared distance, in shares of the states' ranges
_REWARD_WEIGHTS = (1e-2, 1e-4)  # over its slope at the start
_REWARD_PRECISION = 1e-4


def _pairs(means: Means, prepared: Prepared, choices: Array) -> Pairs | None:
    formulas = derivatives(means.staged)
    if formulas is None:
        return None
    return Pairs(means, formulas, prepared, np.tile(choices, (len(prepared.terms), 1)))


def feasible_actions(means: Means, prepared: Prepared, choices: Array) -> Array | None:
    """With these finite actions, continuous ones that meet `feasible` if any are found. None if it cannot look."""
    pairs = _pairs(means, prepared, choices)
    if pairs is None or not pairs.formulas.margins:
        return None
    rows = np.arange(len(prepared.terms))
    return pairs.actions(rows, feasible_shares(pairs, rows))


def _wanted(axis: int) -> Node:
    return variable(f"(wanted state {axis})")


@lru_cache(maxsize=8)
def _closeness(misses: tuple[Node, ...], shares: tuple[str, ...]) -> Program:
    return Program(jet_of(-fold("add", [miss**2 for miss in misses]), shares).rows())


def staying_put(means: Means, prepared: Prepared, points: Array) -> Array | None:
    """The best actions among those that keep the continuous states nearest to these points, the present ones.

    It is a penalty method: the reward is added to minus the squared distance, with a weight that falls.
    """
    model = means.model
    pairs = _pairs(means, prepared, model.choice_rows[0])
    if pairs is None or not pairs.formulas.steered:
        return None
    formulas = pairs.formulas
    misses = [
        (move - _wanted(axis)) / model.continuous[axis].range.width
        for axis, move in zip(formulas.steered, formulas.moves)
    ]
    closeness = _closeness(tuple(misses), tuple(formulas.shares))
    weights = np.zeros(len(points))

    def mean_jet(program: Program, rows: Array, shares: Array) -> Jet:
        wanted = {_wanted(axis).name: points[rows, axis, None] for axis in formulas.steered}
        found = program(pairs.variables(rows, shares) | wanted)
        return pairs.as_jet([model.continuation.expectation(row, means.staged.weights) for row in found], len(rows))

    def penalised(rows: Array, shares: Array) -> Jet:
        parts = zip(mean_jet(closeness, rows, shares), mean_jet(formulas.payoff, rows, shares))
        return Jet(*(near + weights[rows] * reward for near, reward in parts))

    every = np.arange(len(points))
    middle = np.full((pairs.count, len(points)), 0.5)
    shares = ascend(partial(mean_jet, closeness), every, middle, _CLOSE_ENOUGH).polished
    if pairs.count > len(misses):  # Some actions are still free, and may have been left at a useless limit.
        is_usable = np.isfinite(mean_jet(formulas.payoff, every, middle).value)
        shares = np.where(is_usable, middle, shares)
        slopes = np.abs(mean_jet(formulas.payoff, every, shares).gradient).sum(axis=0)
        for weight in _REWARD_WEIGHTS:
            weights[:] = np.nan_to_num(weight / slopes, posinf=0.0)
            shares = ascend(penalised, every, shares, weight * _REWARD_PRECISION).shares
    return pairs.actions(every, shares)
