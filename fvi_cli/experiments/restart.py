"""Solving a model from the solution of one with other parameters."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array
from fvi_cli.errors import SolveError
from fvi_cli.model.model import Model
from fvi_cli.model.poles import poles
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.plan import Approximation, Plan
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve


def has_the_same_layout(model: Model, other: Model) -> bool:
    """Whether both have the same variables, and the finite ones as many values."""

    def layout(own: Model) -> list[tuple[str, int]]:
        finite = [(each.name, len(each)) for each in (*own.discrete, *own.choices)]
        return finite + [(each.name, bool(own.taste_scale)) for each in (*own.continuous, *own.controls)]

    return layout(model) == layout(other)


def _stretched(nodes: Nodes, old: Model, new: Model) -> Nodes:
    """The nodes at the same shares of the new ranges."""
    ranges = [(before.range, after.range) for before, after in zip(old.continuous, new.continuous)]
    if all(before == after for before, after in ranges) or not (nodes.is_grid or nodes.scattered is not None):
        return nodes
    columns: list[Array] = [np.interp(x, *ends) for x, ends in zip(nodes.axes or nodes.points.T, ranges)]
    return Nodes(tuple(columns)) if nodes.is_grid else Nodes(scattered=np.column_stack(columns))


def approximation_like(model: Model, approximation: Approximation, old: Model) -> Approximation:
    """The one that served the `old` model, for this one. A pole's power follows the parameters."""
    shapes = {(pole.axis, pole.end): pole for pole in poles(model)} if approximation.poles else {}
    kept = [pole for pole in approximation.poles if (pole.axis, pole.end) in shapes]
    own = tuple(pole._replace(power=shapes[pole.axis, pole.end].power) for pole in kept)
    nodes = _stretched(approximation.nodes, old, model)
    return replace(approximation, nodes=nodes, poles=own, fallback=None, extends=model.extends)


def _transplanted(start: Solution, model: Model, plan: Plan) -> Solution:
    """The same arrays, read as values and actions of this model, whose variables may have other values."""
    plan = replace(plan, approximation=approximation_like(model, start.plan.approximation, start.model))
    actions = start.actions.copy()
    for column, (before, after) in enumerate(zip(start.model.choices, model.choices)):
        is_known = ~np.isnan(actions[:, column])
        actions[is_known, column] = after.values[before.nearest(actions[is_known, column])]
    operator = build_operator(model, plan.with_settings(engine="array"), searches=False)
    return replace(start, operator=operator, plan=plan, actions=actions)


def solve_from(model: Model, plan: Plan, start: Solution, approximation: Approximation | None = None) -> Solution:
    """On the start's nodes, or on those of this approximation for the start's model. The layouts must be the same."""
    if model.continuous and not plan.approximation.self_approximating:
        like = approximation_like(model, approximation or start.plan.approximation, start.model)
        plan = replace(plan, approximation=like)
    is_discounted = not (plan.horizon or start.plan.horizon or plan.is_undiscounted or start.plan.is_undiscounted)
    if not is_discounted or plan.approximation.self_approximating:
        return solve(model, plan)
    with suppress(SolveError):  # A start that is far off can lead astray where none would not.
        solution = solve(model, plan, _transplanted(start, model, plan) if model.continuous else start)
        if solution.status != "not_converged":
            return solution
    return solve(model, plan)
