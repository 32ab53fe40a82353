"""What the certificates share: the states and operators that they check with, and naming the sources of error."""

from collections.abc import Mapping

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array, spread, subdivide
from fvi_cli.error_bounds.records import Kind, Term, Terms
from fvi_cli.integration.checking_rules import finer
from fvi_cli.integration.rules import Integration
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.build import finite_operator
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.policy_table import PolicyTable, nodes_of
from fvi_cli.solvers.solution import Solution

REMEDIES = {
    "nodes": "raise approximator.nodes, change their spacing, or set accuracy",
    "integration": "raise integration.nodes; quadrature suits a smooth integrand, and sobol one with kinks",
    "iteration": "lower solver.tolerance, or allow more iterations",
    "enclosure": "this is the proof's own slack in the integral and the maximum; use fewer shocks",
    "rounding": "rescale the reward and the states, or accept the limit of double precision",
    "extrapolation": "ask for a smaller accuracy",
}


def checking_engine(solution: Solution) -> str:
    """The engine for a check: the solver's kernel if it can serve, and no new one unless that pays."""
    asked, operator = solution.plan.settings.engine, solution.operator
    if isinstance(operator, FittedOperator) and operator.engine == "compiled" and operator.approximator.multilinear:
        return "inherited"
    return "repeatable" if asked == "compiled" else asked


def finer_operator(solution: Solution, work: float) -> Operator:
    """The solver's operator with a finer and independent rule. `work` counts the maximisations at one state ahead."""
    model, operator, used = solution.model, solution.operator, solution.plan.integration
    if model.is_finite:
        exact = Integration().is_exact(model)
        return finite_operator(model, finer(model, used), checking_engine(solution), work / operator.size, exact)
    assert isinstance(operator, FittedOperator)
    rule = finer(model, used, rough=not operator.approximator.continuous)
    engine = "inherited" if operator.engine == "compiled" and model is operator.model else solution.plan.settings.engine
    return FittedOperator(model, operator.approximator, rule, engine, work, operator.scan)


def checked_periods(solution: Solution) -> list[int]:
    """The periods at which an estimate samples the residual. Those between take their neighbours' worst."""
    horizon = solution.plan.horizon
    return sorted({*np.geomspace(1, horizon, 8).round().astype(int).tolist()}) if horizon else [0]


def nearest_checks(periods: list[int], remaining: int) -> slice:
    """Among the checked periods, this one or else its two neighbours."""
    after = int(np.searchsorted(periods, remaining))
    return slice(after - (periods[after] != remaining), after + 1)


def stage_table(solution: Solution, remaining: int) -> PolicyTable:
    """The solver's actions at its own nodes."""
    actions = solution.stages.actions_at(remaining) if solution.stages else solution.actions
    return PolicyTable(solution.model, nodes_of(solution.operator), actions)


def sample_states(solution: Solution, most: int, seed: int = 0) -> Array:
    """States at and between the nodes: every cell several times over if `most` allows, and otherwise random cells."""
    model, nodes, rng = solution.model, nodes_of(solution.operator), np.random.default_rng((seed, 3))
    if not model.continuous:
        return solution.operator.states[spread(solution.operator.size, most)]
    parts = int((most / solution.operator.size) ** (1 / nodes.dimension)) if nodes.axes else 0
    if parts >= 2:
        return model.grid(Nodes(tuple(subdivide(axis, min(parts // 2 * 2, 16)) for axis in nodes.axes)).points)
    states = model.sample_states(most, rng)
    for j, axis in enumerate(nodes.axes, len(model.discrete)):
        # After the quarter on the boundary come cell centres, nodes, and points anywhere in a cell.
        count = most - most // 4
        shares = np.select([np.arange(count) % 3 == 0, np.arange(count) % 3 == 1], [0.5, 0.0], rng.random(count))
        states[most // 4 :, j] = np.interp(rng.integers(len(axis) - 1, size=count) + shares, np.arange(len(axis)), axis)
    return states


def term(name: str, size: float, kind: Kind) -> Term:
    """One of a certificate's terms, with its remedy."""
    return Term(name, size, kind, REMEDIES[name])


def attribute(solution: Solution, sizes: Mapping[str, float], kind: Kind, offset: float = 0.0) -> Terms:
    """A certificate's terms, all of one kind, from the sizes that it found.

    The size "at nodes" is split among the solver's unfinished iteration, its approximator and its rule. `offset` is
    how far the approximator is from the certified function.
    """
    model = solution.model
    found = {name: max(size, 0.0) for name, size in sizes.items()}
    unexplained = found.pop("at nodes")
    found["iteration"] = min(unexplained, solution.gap)
    unexplained -= found["iteration"]
    by_approximator = unexplained
    if model.shocks:
        periods = 1 / (1 - model.recursion.discount) if model.recursion.discount < 1 else solution.plan.horizon or 1
        by_approximator = min(unexplained, offset * periods)
        found["integration"] = found.get("integration", 0.0) + unexplained - by_approximator
    else:
        found.pop("integration", None)
    if model.continuous:
        found["nodes"] = found.get("nodes", 0.0) + offset + by_approximator
    else:
        found.pop("nodes", None)
    return tuple(term(name, found[name], kind) for name in REMEDIES if name in found)
