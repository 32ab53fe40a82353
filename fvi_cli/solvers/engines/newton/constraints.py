"""The conditions under `feasible`: finding a point that meets them, and the best point where one of them binds."""

from functools import lru_cache

import numpy as np

from fvi_cli.approximation.base import Jet
from fvi_cli.arrays import EPS, Array
from fvi_cli.formulas.evaluate import Program, program
from fvi_cli.formulas.tree import Node, apply, fold, variable
from fvi_cli.solvers.engines.newton.ascent import Ascent, Function, ascend
from fvi_cli.solvers.engines.newton.derivatives import jet_of
from fvi_cli.solvers.engines.newton.objective import Pairs

_WANTED = variable("(wanted margin)")
_WANTED_SHARES = (1e-1, 1e-3, 1e-6, 1e-10)  # of the largest margin's size at the start
_PARTS_OF_THE_WAY = 4.0 ** np.arange(-16, 0)
_BARRIER_WEIGHTS = 10.0 ** -np.arange(2, 15, 2)  # as shares of how much the objective varies
_STEP_INSIDE = 1e-3  # of the way to a point that is well inside


@lru_cache(maxsize=8)
def _shortfall(margins: tuple[Node, ...], shares: tuple[str, ...]) -> Program:
    """Minus the sum of the squares of what each margin lacks."""
    squares = [apply("min", margin - _WANTED, 0) ** 2 for margin in margins]
    return Program(jet_of(-fold("add", squares), shares).rows())


@lru_cache(maxsize=8)
def _barrier(margins: tuple[Node, ...], shares: tuple[str, ...]) -> Program:
    return Program(jet_of(fold("add", [apply("log", margin) for margin in margins]), shares).rows())


def _margins_at(pairs: Pairs, rows: Array, shares: Array) -> Array:
    found = program(*pairs.formulas.margins)(pairs.variables(rows, shares))
    return np.array([np.broadcast_to(np.ravel(margin), len(rows)) for margin in found])


def feasible_shares(pairs: Pairs, rows: Array) -> Array:
    """Shares at which every margin is positive, where such are found. It asks for ever smaller margins."""
    shortfall = _shortfall(tuple(pairs.formulas.margins), tuple(pairs.formulas.shares))
    shares = np.full((pairs.count, len(rows)), 0.5)
    sizes = np.abs(_margins_at(pairs, rows, shares)).max(axis=0) + EPS
    wanted = np.zeros(len(pairs.choices))

    def function(own_rows: Array, own_shares: Array) -> Jet:
        values = pairs.variables(own_rows, own_shares) | {_WANTED.name: wanted[own_rows, None]}
        return pairs.as_jet(shortfall(values), len(own_rows))

    for share in _WANTED_SHARES:
        pending = np.flatnonzero(~(_margins_at(pairs, rows, shares).min(axis=0) > 0))
        if not len(pending):
            break
        wanted[rows] = share * sizes
        negligible = (EPS * sizes[pending].min()) ** 2
        shares[:, pending] = ascend(function, rows[pending], shares[:, pending], negligible).polished
    # A reward is often infinite at the actions' limits, so go back towards the middle as far as the margins allow.
    centred = shares
    for part in _PARTS_OF_THE_WAY:
        trial = shares + part * (0.5 - shares)
        centred = np.where(_margins_at(pairs, rows, trial + part * (0.5 - shares)).min(axis=0) > 0, trial, centred)
    return centred


def along_constraints(objective: Function, pairs: Pairs, rows: Array, start: Array, slack: float) -> Ascent:
    """The interior point method: add a weight times the margins' logarithms, and let that weight fall."""
    barrier = _barrier(tuple(pairs.formulas.margins), tuple(pairs.formulas.shares))
    shares = start + _STEP_INSIDE * (feasible_shares(pairs, rows) - start)
    variation = np.abs(objective(rows, shares).gradient).sum(axis=0)
    weights = np.zeros(len(pairs.choices))

    def function(own_rows: Array, own_shares: Array) -> Jet:
        added = pairs.as_jet(barrier(pairs.variables(own_rows, own_shares)), len(own_rows))
        return Jet(*(own + weights[own_rows] * more for own, more in zip(objective(own_rows, own_shares), added)))

    for weight in _BARRIER_WEIGHTS:
        weights[rows] = weight * variation
        found = ascend(function, rows, shares, slack / 10)
        shares = found.shares
        if not (weights > slack).any():
            break
    return found
