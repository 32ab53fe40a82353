"""The operators, periods and states with which certificates, papers and measures check a solution."""

import numpy as np

from fvi_cli.arrays import Array, spread
from fvi_cli.integration.checking_rules import finer
from fvi_cli.integration.rules import Integration
from fvi_cli.solvers.engines.choice import for_checking
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.build import finite_operator
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.tabulated_mean import TabulatedScanOperator, pays
from fvi_cli.solvers.operators.tastes import with_tastes
from fvi_cli.solvers.solution import Solution

_CHECKED_PERIODS = 8
_CHECKED_CHANGING_PERIODS = 100
_MOST_PARTS = 16  # into which a sample cuts each cell


def linear_engine(solution: Solution) -> str:
    """The request for a check that interpolates linearly."""
    operator = solution.operator
    same_kernel = operator.approximator is not None and operator.approximator.multilinear
    return for_checking(solution.plan.settings.engine, operator.engine, same_kernel)


def finer_operator(solution: Solution, work: float) -> Operator:
    """The solver's operator with a finer and independent rule. `work` counts the maximisations at one state ahead."""
    model = solution.model
    operator = solution.operator
    used = solution.plan.integration
    if model.is_finite:
        exact = Integration().is_exact(model)
        return finite_operator(
            model,
            finer(model, used),
            linear_engine(solution),
            work / operator.size,
            exact,
            solution.plan.is_undiscounted,
        )
    approximator = operator.approximator
    assert approximator is not None
    rule = finer(model, used, rough=not approximator.continuous)
    engine = for_checking(solution.plan.settings.engine, operator.engine, same_kernel=model is operator.model)
    settings = solution.plan.settings
    may_tabulate = (settings.post_decision or solution.has_smooth_policy) and approximator.nodes.is_grid
    kind = (
        TabulatedScanOperator
        if may_tabulate and not approximator.is_smooth and pays(model, rule, approximator)
        else FittedOperator
    )
    return with_tastes(kind(model, approximator, rule, engine, work, operator.scan))


def checked_periods(solution: Solution) -> list[int]:
    """The periods at which an estimate samples the residual, by how many remain. Values change most near the end."""
    if solution.model.uses_period:  # No period can stand for another.
        return (1 + spread(solution.first, _CHECKED_CHANGING_PERIODS)).tolist()
    return sorted(set(np.geomspace(1, solution.first, _CHECKED_PERIODS).round().astype(int).tolist()))


def sample_states(solution: Solution, most: int, seed: int = 0) -> Array:
    """States at and between the nodes: every cell several times over if `most` allows, and otherwise random cells."""
    model = solution.model
    operator = solution.operator
    nodes = operator.nodes
    if not model.continuous:
        return operator.states[spread(operator.size, most)]
    parts = int((most / operator.size) ** (1 / nodes.dimension))
    if nodes.is_grid and parts >= 2:
        parts = min(parts // 2 * 2, _MOST_PARTS)  # an even number, to include each cell's centre
        return model.grid(nodes.subdivided(parts).points)
    rng = np.random.default_rng((seed, 3))
    states = model.sample_states(most, rng)
    # The first quarter are on the boundary. The rest take turns: a cell's centre, a node, anywhere in a cell.
    inner = model.coordinates(states)[most // 4 :]
    turns = np.arange(len(inner)) % 3
    for j, axis in enumerate(nodes.axes):
        shares = np.select([turns == 0, turns == 1], [0.5, 0.0], rng.random(len(inner)))
        cells = rng.integers(len(axis) - 1, size=len(inner))
        inner[:, j] = np.interp(cells + shares, np.arange(len(axis)), axis)
    return states
