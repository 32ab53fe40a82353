"""Where paths from the report's states go. Errors in places that they never reach do not matter to the report."""

from functools import cache
from typing import NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.config.load import Problem
from fvi_cli.experiments.paths import draw_paths
from fvi_cli.experiments.solved import Solved
from fvi_cli.solvers.solution import Solution

_PATHS = 96
_MOST_PERIODS = 80


class Visits(NamedTuple):
    """A row for each state on a path. The weights add up to about the discounted number of periods."""

    states: Array
    actions: Array
    periods: Array
    weights: Array


def visits(problem: Problem, solution: Solution) -> Visits:
    """Raises `SolveError` if a path meets a state with no finite reward."""
    done = Solved({}, problem, solution, cache(solution.table_with))
    horizon = solution.plan.horizon
    numbers = np.array([period or 0 for period in problem.periods])
    parts = []
    for first in np.unique(numbers).tolist():
        count = max(_PATHS * int((numbers == first).sum()) // len(numbers), 1)
        starts = np.resize(problem.states[numbers == first], (count, problem.states.shape[1]))
        length = min(horizon - first, _MOST_PERIODS) if horizon else _MOST_PERIODS
        with progress.listening(None), np.errstate(all="ignore"):
            paths = draw_paths(done, starts, first, count, length, np.random.default_rng(0))
        weights = paths.weights[:-1] / _PATHS
        if not horizon:  # The later half stands for all the periods that follow too.
            later_half = weights[length // 2 :]
            rest = paths.weights[-1].sum() / _PATHS * solution.model.recursion.effective_periods()
            later_half += rest / later_half.size
        alive = paths.alive[:-1]
        periods = np.broadcast_to(first + np.arange(length)[:, None], alive.shape)
        parts.append(Visits(paths.states[:-1][alive], paths.actions[alive], periods[alive], weights[alive]))
    return Visits(*map(np.concatenate, zip(*parts)))
