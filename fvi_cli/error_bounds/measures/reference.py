"""A much finer solution, to stand in for the truth where the model has no closed form."""

from dataclasses import replace

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.error_bounds.checking import finer_operator, linear_engine
from fvi_cli.errors import InputError, SolveError
from fvi_cli.integration.checking_rules import finer
from fvi_cli.integration.rules import Integration
from fvi_cli.solvers.drivers.backward import backward
from fvi_cli.solvers.drivers.discounted import iterate
from fvi_cli.solvers.drivers.levels import GridLevel
from fvi_cli.solvers.drivers.multigrid import multigrid
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.tastes import with_tastes
from fvi_cli.solvers.plan import Approximation, Plan, Settings
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

BUDGET_SECONDS = 6.0  # of the array engine
_REFINEMENT = 9  # times the solver's nodes,
_FEWEST_NODES = 4000  # and at least this many, as the budget allows
_SMOOTH_REFINEMENT = 5
_LEAST_SMOOTH_REFINEMENT = 2
_SMOOTH_BUDGET_SECONDS = 30.0
_MOST_NODES = 1_000_000
_STEPS = 10  # about how many an infinite horizon takes
_LONGEST_HORIZON = 100_000
_MOST_KEPT_VALUES = 20_000_000

_MOST_GRID_DIMENSIONS = 3
# Scattered nodes say nothing of where a grid's should be. They get an even grid:
_MOST_SCATTERED_DIMENSIONS = 2
_MOST_SCATTERED_NODES = 250
_SCATTERED_REFINEMENT = 4


def _base_grid(solution: Solution) -> Nodes:
    nodes = solution.operator.nodes
    if nodes.is_grid:
        return nodes
    count = round(min(nodes.count, _MOST_SCATTERED_NODES) ** (1 / nodes.dimension)) + 1
    return Nodes(tuple(np.linspace(state.low, state.high, count) for state in solution.model.continuous))


def fine_operator(solution: Solution, refinement: int, fewest: int, steps: float, seconds: float) -> Operator | None:
    """Linear interpolation on `refinement` times the nodes, and `fewest` at least, with a finer rule.

    It has fewer if `steps` would take the array engine over `seconds`. It is None if that leaves no refinement at all.
    """
    model = solution.model
    operator = solution.operator
    is_grid = operator.nodes.is_grid
    if operator.exact:
        return operator
    if model.is_finite:
        return finer_operator(solution, steps * operator.size)
    if model.extends or len(model.continuous) > (_MOST_GRID_DIMENSIONS if is_grid else _MOST_SCATTERED_DIMENSIONS):
        return None
    # Under Rust's operator the plan's integration counts the nodes, and says nothing of a rule for the shocks.
    used = Integration("sobol", 256) if operator.self_approximating else solution.plan.integration
    rule = finer(model, used)
    nodes = Nodes()
    if model.continuous:
        base = _base_grid(solution)
        seconds_each = steps * FittedOperator(model, Linear(base), rule, scan=operator.scan).seconds_per_state()
        affordable = min(seconds / seconds_each, _MOST_NODES) / model.finite_state_count / base.count
        wanted = max(refinement, fewest / base.count) if is_grid else _SCATTERED_REFINEMENT
        parts = int(min(wanted, affordable) ** (1 / base.dimension) + 1e-9)
        if parts < 2:
            return None
        nodes = base.subdivided(parts)
    work = steps * model.finite_state_count * nodes.count
    return with_tastes(FittedOperator(model, Linear(nodes), rule, linear_engine(solution), work, operator.scan))


def _smooth_reference(solution: Solution) -> Solution | None:
    """By the same approximator, as no affordable number of linear nodes would be more accurate than the run itself."""
    plan = solution.plan
    operator = solution.operator
    approximation = plan.approximation
    seconds = operator.size * operator.seconds_per_state() * (plan.horizon or _STEPS)
    growth = min(_SMOOTH_REFINEMENT, _SMOOTH_BUDGET_SECONDS / seconds)
    most = min(growth * approximation.nodes.count, approximation.scheme.most_refined_nodes)
    nodes = approximation.scheme.finer(approximation.nodes, most) if growth >= _LEAST_SMOOTH_REFINEMENT else None
    if nodes is None or nodes is approximation.nodes:
        return None
    finer_plan = replace(
        plan, approximation=approximation.on(nodes), accuracy=None, settings=Settings(post_decision=True)
    )
    if plan.integration.method == "quadrature":
        finer_plan = finer_plan.with_draws(plan.integration.nodes + 1 + plan.integration.nodes // 4)
    try:
        found = solve(solution.model, finer_plan, solution)
    except (InputError, SolveError):
        return None
    return found if found.status == "converged" else None


def reference_solution(solution: Solution) -> Solution | None:
    """None where it would take too long, or fails."""
    horizon = solution.plan.horizon
    if horizon and (horizon > _LONGEST_HORIZON or horizon * solution.operator.size > _MOST_KEPT_VALUES):
        return None
    if solution.operator.is_smooth:
        return _smooth_reference(solution)
    operator = fine_operator(solution, _REFINEMENT, _FEWEST_NODES, horizon or _STEPS, BUDGET_SECONDS)
    if operator is None:
        return None
    plan = Plan(Approximation(nodes=operator.nodes), solution.plan.integration, horizon=horizon)
    try:
        if horizon:
            return backward(operator, plan, keep_values=True)
        if not solution.model.continuous:  # The nodes are the same, so only a tighter tolerance makes it better.
            plan = plan.with_settings(method="policy_iteration", tolerance=1e-13, lenient=True)
            return iterate(operator, plan, solution.values)
        found = multigrid([GridLevel(operator, plan)], solution)
    except SolveError:
        return None
    return found if found.status == "converged" else None
