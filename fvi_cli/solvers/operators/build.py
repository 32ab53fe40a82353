"""Choosing and building the operator for a model and a plan."""

import math

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import Array
from fvi_cli.integration.cells import cell_probabilities
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.sampling import Seed, unit_points
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.densities import edge_shares, place_points
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.operators.tabular import TableOperator, tabulate
from fvi_cli.solvers.plan import Plan

_LARGEST_TABULATION = 10_000_000


def expected_steps(model: Model, plan: Plan) -> float:
    """About how many maximisations over all nodes a run takes, its bounds included."""
    settings, forgetting = plan.settings, 18 / max(-math.log(model.recursion.discount or 1e-9), 1e-6)
    if plan.horizon:
        return min(plan.horizon, 100) if plan.accuracy and model.is_finite else plan.horizon
    if settings.iterations or settings.stop == "change":
        return settings.iterations or forgetting
    return min(forgetting, 150) if settings.method == "value_iteration" else 8


def finite_operator(model: Model, rule: Rule, engine: str, steps: float, exact: bool) -> Operator:
    """For finite states and actions: a table if it is small and saves work, and otherwise the formulas."""
    if model.table is not None:
        return TableOperator(model, model.table, engine, steps, rule, True)
    formulas = FittedOperator(model, Linear(Nodes()), rule)
    pairs = formulas.size * model.choice_count
    entries = pairs * formulas.staged.successors * model.exogenous_count
    if entries <= _LARGEST_TABULATION and (pairs <= 20_000 or not formulas.shared):
        return TableOperator(model, tabulate(formulas), engine, steps, rule, exact)
    return FittedOperator(model, formulas.approximator, rule, engine, steps * formulas.size, exact=exact)


def random_operator(model: Model, plan: Plan, seed: Seed, points: Array | None = None) -> RandomOperator:
    shares, integration = edge_shares(model), plan.integration
    if points is None:
        points = place_points(model, unit_points(integration.method, integration.nodes, len(shares), seed), shares)
    normalize = plan.approximation.options.get("normalize", True)
    return RandomOperator(model, points, shares, normalize, plan.settings.engine, min(expected_steps(model, plan), 40))


def build_operator(model: Model, plan: Plan, rule: Rule | None = None, points: Array | None = None) -> Operator:
    """`rule` and `points` replace the plan's own draws; a saved run brings them."""
    settings, steps = plan.settings, expected_steps(model, plan)
    if plan.approximation.method == "self":
        return random_operator(model, plan, plan.integration.seed, points)
    approximator, stated = plan.approximation.build(), model
    if plan.integration.method == "cells":
        model, rule = cell_probabilities(model, approximator.nodes.axes)
    rule = rule or plan.integration.rule(model)
    if model.is_finite:
        return finite_operator(model, rule, settings.engine, steps, plan.integration.is_exact(model))
    work = steps * model.finite_state_count * approximator.nodes.count
    operator = FittedOperator(model, approximator, rule, settings.engine, work, settings.scan)
    operator.stated = stated
    return operator
