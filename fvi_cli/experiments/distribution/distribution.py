"""The distribution that a policy leads to, by the most accurate way that the solution allows.

A grid has a histogram. Polynomials have weights on their nodes that integrate any smooth function, though some are
negative. What is left is simulated.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array
from fvi_cli.config.load import Problem
from fvi_cli.errors import SolveError
from fvi_cli.experiments.distribution.samples import Mover, Sample
from fvi_cli.experiments.distribution.stationary import long_run
from fvi_cli.experiments.paths import draw_paths
from fvi_cli.experiments.solved import Solved
from fvi_cli.solvers.linear_systems import dense_moves
from fvi_cli.solvers.solution import Solution

_PARTS_OF_A_SPLINE_CELL = {1: 8, 2: 3}  # by the dimension. A lottery needs more nodes than a spline does.
_MOST_GRID_DIMENSIONS = 3
_MOST_MOVES = 60_000_000  # from all nodes, for a histogram
_MOST_EXACT_MOVES = 3_000_000  # With more, the histogram itself stands for the next states.
_NEGLIGIBLE_MASS = 1e-15
_PATHS = 2000
_BURN = 300
_PERIODS = 100


class Lagged(NamedTuple):
    """Two periods in a row: the row `origins` of one sample is followed by the row `targets` of the other."""

    before: Sample
    after: Sample
    origins: Array
    targets: Array
    weights: Array


class Distribution(NamedTuple):
    """A sample for each period of a horizon, and otherwise just one. The weights of those that have ended are gone."""

    samples: list[Sample]
    lagged: Callable[[], list[Lagged]]
    method: str
    classes: int = 1  # of stationary distributions
    paths: list[Array] | None = None  # If it is simulated: for each sample, each row's path.


def histogram_nodes(solution: Solution) -> Nodes | None:
    """None if the solution has no grid that a histogram could use."""
    operator = solution.operator
    nodes = operator.nodes
    if solution.model.observed:  # The policy at the nodes is not kept for every draw.
        return None
    if not solution.model.continuous:
        return nodes
    is_restated = solution.plan.integration.method == "cells"
    if not nodes.is_grid or nodes.dimension > _MOST_GRID_DIMENSIONS or solution.model.extends or is_restated:
        return None
    if operator.is_smooth:
        nodes = nodes.subdivided(_PARTS_OF_A_SPLINE_CELL.get(nodes.dimension, 1))
    moves = solution.model.finite_state_count * nodes.count * solution.model.exogenous_count * len(operator.rule)
    return nodes if moves <= _MOST_MOVES else None


def _lagged(mover: Mover, before: Sample) -> Lagged:
    moves = mover.moves(before)
    period = before.period + bool(mover.solution.plan.horizon)
    after, owners = mover.acting(moves.states, moves.weights, period)
    return Lagged(before, after, moves.origins[owners], np.arange(len(owners)), after.weights)


def _on_nodes(mover: Mover, masses: Array, period: int) -> Sample:
    held = masses > _NEGLIGIBLE_MASS * masses.max()
    return mover.acting(mover.states[held], masses[held], period)[0]


def _stationary_histogram(mover: Mover, start: Array, needs_actions: bool) -> Distribution:
    model = mover.model
    found = long_run(mover.matrix(), mover.histogram(start[None], np.ones(1)))
    on_nodes = _on_nodes(mover, found.masses, period=0)
    lagged = cache(lambda: [_lagged(mover, on_nodes)])
    sample = on_nodes
    is_small = len(on_nodes.weights) * mover.moves_of_a_state <= _MOST_EXACT_MOVES
    if model.continuous and found.is_stationary and is_small:
        if needs_actions:
            sample = lagged()[0].after
        else:
            moves = mover.moves(on_nodes)
            sample = Sample(moves.states, None, moves.weights)
    return Distribution([sample], lagged, "histogram" if model.continuous else "exact", found.classes)


def _histograms_by_period(mover: Mover, start: Array, first_period: int) -> Distribution:
    """Each period's exact next states are kept, and their histogram is what moves on."""
    horizon = mover.solution.first
    before, _ = mover.acting(start[None], np.ones(1), first_period)
    samples = [before]
    befores = []
    for period in range(first_period + 1, horizon):
        progress.report(f"the distribution in period {period:,}")
        moves = mover.moves(before)
        if not len(moves.weights):
            break
        befores.append(before)
        before = _on_nodes(mover, mover.histogram(moves.states, moves.weights), period)
        is_small = len(moves.weights) * (horizon - first_period) <= _MOST_EXACT_MOVES
        is_exact = is_small and mover.model.continuous
        samples.append(mover.acting(moves.states, moves.weights, period)[0] if is_exact else before)
    method = "histogram" if mover.model.continuous else "exact"
    return Distribution(samples, cache(lambda: [_lagged(mover, each) for each in befores]), method)


def _by_polynomials(solution: Solution) -> Distribution:
    """The weights w with w P = w, where P takes a function's values at the nodes to those of its mean next value."""
    operator = solution.operator
    moves = dense_moves(operator.chain(operator.encode(solution.actions)))
    count = len(moves)
    try:
        weights = np.linalg.solve((np.eye(count) - moves + 1 / count).T, np.full(count, 1 / count))
    except np.linalg.LinAlgError:
        raise SolveError("the policy has no stationary distribution\n  Fix: add a horizon") from None
    sample = Sample(operator.states, solution.actions, weights)

    def lagged() -> list[Lagged]:
        origins, targets = np.indices(moves.shape).reshape(2, -1)
        return [Lagged(sample, sample, origins, targets, (weights[:, None] * moves).ravel())]

    return Distribution([sample], lagged, "polynomials")


def _simulated(problem: Problem, solution: Solution) -> Distribution:
    """The draws depend on the seed alone, so a moment moves smoothly with the parameters."""
    horizon = solution.plan.horizon
    first = problem.periods[0] or 0
    burn = 0 if horizon or solution.model.can_end else _BURN
    length = horizon - first if horizon else _BURN + _PERIODS
    done = Solved({}, problem, solution, cache(solution.table_with))
    rng = np.random.default_rng((solution.plan.integration.seed, 11))
    drawn = draw_paths(done, problem.states[0], first, _PATHS, length, rng)
    steps = [step for step in range(burn, length) if drawn.alive[step].any()]
    paths = [np.flatnonzero(drawn.alive[step]) for step in steps]
    samples = [
        Sample(drawn.states[step, rows], drawn.actions[step, rows], np.ones(len(rows)), (first + step) * bool(horizon))
        for step, rows in zip(steps, paths)
    ]

    def lagged() -> list[Lagged]:
        return [
            Lagged(before, after, np.searchsorted(earlier, later), np.arange(len(later)), after.weights)
            for before, after, earlier, later in zip(samples, samples[1:], paths, paths[1:])
        ]

    return Distribution(samples, lagged, "simulated", paths=paths)


def distribution(
    problem: Problem, solution: Solution, needs_actions: bool = True, is_smooth: bool = False
) -> Distribution:
    """`is_smooth` says that only means of smooth functions are wanted."""
    model = solution.model
    start = problem.states[0]
    with np.errstate(all="ignore"):
        nodes = histogram_nodes(solution)
        if nodes is not None and solution.plan.horizon:
            return _histograms_by_period(Mover(solution, nodes), start, problem.periods[0] or 0)
        if nodes is not None:
            return _stationary_histogram(Mover(solution, nodes), start, needs_actions)
        has_polynomials = solution.operator.is_smooth and solution.plan.approximation.scheme.has_levels
        is_plain = not (solution.plan.horizon or model.departures)
        if is_smooth and has_polynomials and is_plain:
            return _by_polynomials(solution)
        return _simulated(problem, solution)
