"""Coarse-to-fine solving: each level has about four times the nodes of the last, and starts from its answer.

For Rust's operator this is his random multigrid (4.5), with fresh points at each level and successive approximation.
"""

import math
from dataclasses import replace

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array, norm, respaced, span
from fvi_cli.errors import InputError, SolveError
from fvi_cli.formulas.tree import variable
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.solvers.drivers.discounted import iterate
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.engines.choice import like
from fvi_cli.solvers.failures import check_initial
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.build import build_operator, random_operator
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.plan import DEFAULT_TOLERANCE, Plan
from fvi_cli.solvers.policy_table import PolicyTable, nodes_of
from fvi_cli.solvers.solution import Level, Solution

_FEWEST_POINTS, _FEWEST_NODES = 32, 12


def initial_values(operator: Operator, plan: Plan) -> Array:
    initial = plan.settings.initial
    if initial is None:
        return np.zeros(operator.size)
    check_initial(operator.model, initial, operator.states)
    return np.array(operator.model.at(initial, operator.states), float)


def _coarser(model: Model, operator: Operator, plan: Plan, forced: bool) -> tuple[Model, Operator, Plan] | None:
    """The next level down, if there is one that is worth solving."""
    settings = replace(plan.settings, engine=like(operator.engine), max_iterations=None)
    if isinstance(operator, RandomOperator):
        count = plan.integration.nodes // (4 if forced else 16)
        plan = replace(plan, integration=replace(plan.integration, nodes=count), settings=settings)
        enough = count >= _FEWEST_POINTS if forced else operator.averages and count >= 4 * _FEWEST_POINTS
        return (model, random_operator(model, plan, (plan.integration.seed, count)), plan) if enough else None
    if not isinstance(operator, FittedOperator) or (not forced and operator.size * len(operator.rule) < 800):
        return None
    if model.is_finite:
        if (thinned := _thinned(model)) is None:
            return None
        return thinned, FittedOperator(thinned, operator.approximator, operator.rule, like(operator.engine)), plan
    nodes, options = plan.approximation.nodes, dict(plan.approximation.options)
    long = [count >= 4 * _FEWEST_NODES for count in nodes.shape]
    if nodes.scattered is not None or not any(long) or not (operator.averages or forced):
        return None
    factor = (4 if forced else 8) if sum(long) == 1 else (2 if forced else 4)
    axes = [respaced(x, max(_FEWEST_NODES, len(x) // factor)) if cut else x for x, cut in zip(nodes.axes, long)]
    options |= {"bandwidth": options["bandwidth"] * factor} if "bandwidth" in options else {}
    approximation = replace(plan.approximation, nodes=Nodes(tuple(axes)), options=options)
    plan = replace(plan, approximation=approximation, settings=settings)
    rule: Rule | None = None if plan.integration.method == "cells" else operator.rule
    return model, build_operator(model, plan, rule), plan


def _thinned(model: Model) -> Model | None:
    """For one long finite state whose next value is the action: the same model on every eighth value."""
    if len(model.finite) != 1 or len(model.choices) != 1:
        return None
    state, action = model.finite[0], model.choices[0]
    follows = model.transition[state.name] is variable(action.name) and np.array_equal(state.values, action.values)
    if not follows or state.labels or len(state) < 400:
        return None
    values = state.values[::8]
    return replace(model, finite=(replace(state, values=values),), choices=(replace(action, values=values),))


def carry(coarse: Solution, operator: Operator, plan: Plan) -> tuple[Array, Array | None]:
    """Values and a policy for the operator's nodes, from a solution on other nodes."""
    model, states = operator.model, operator.states
    if isinstance(operator, RandomOperator):
        v, actions = coarse.operator.greedy(coarse.values, states)
        if plan.settings.method != "auto":
            return v, None
    elif model.is_finite:
        old, new = coarse.model.finite[0].values, model.finite[0].values
        v, actions = (
            np.concatenate([np.interp(new, old, row) for row in x.reshape(-1, len(old))])
            for x in (coarse.values, coarse.actions)
        )
        actions = model.choices[0].values[model.choices[0].nearest(actions)][:, None]
    else:
        v = coarse.operator.value_at(coarse.values, states)
        actions = PolicyTable(model, nodes_of(coarse.operator), coarse.actions, unbroken=True)(states)
    if not np.isfinite(v).all():  # A coarse cell beside a dead node is dead all over; a fine one need not be.
        return np.where(np.isfinite(v), v, v[np.isfinite(v)].min()), None
    policy = operator.encode(actions)
    if model.controls:
        # The coarse policy is off by a small share of the distance between its neighbouring actions.
        moves = np.abs(np.gradient(actions[:, len(model.choices) :], axis=0)) if len(actions) > 1 else 0.0
        policy[:, len(model.actions) :] = moves + 1e-6 * np.abs(actions[:, len(model.choices) :])
    with np.errstate(all="ignore"):
        chain = operator.chain(policy)
    if np.isfinite(chain.rewards).all() and operator.averages and plan.settings.method != "value_iteration":
        # Interpolated values have kinks that mislead a search. The value of the interpolated policy does not.
        target = max(
            1e-9 * span(v), 0.1 * (plan.settings.tolerance or DEFAULT_TOLERANCE) * (1 - model.recursion.discount)
        )
        v = Evaluator("auto", model.recursion.discount, True).sweep(chain, v, target, 48)[0]
    return v, policy


def levels_for(model: Model, operator: Operator, plan: Plan) -> list[tuple[Operator, Plan]]:
    """The operators from the coarsest to the given one. Building them is kept apart, as it may compile."""
    settings, found = plan.settings, [(operator, plan)]
    forced = settings.method == "multigrid"
    if forced or (settings.method == "auto" and not settings.iterations and settings.stop != "change"):
        while lower := _coarser(model, *found[0], forced):
            model = lower[0]
            found.insert(0, lower[1:])
    return found


def _level_plan(operator: Operator, plan: Plan, v: Array, last: bool) -> Plan:
    settings, beta = plan.settings, operator.model.recursion.discount
    random = isinstance(operator, RandomOperator)
    if settings.method == "multigrid":
        settings = replace(settings, method="value_iteration" if random else "auto")
    if not last:
        scale = span(v[np.isfinite(v)]) or 1.0
        rough = 0.1 * scale / math.sqrt(operator.size) if random else 1e-3 * scale / operator.size
        settings = replace(settings, tolerance=max(rough, settings.tolerance or 0), iterations=None, stop="bound")
        settings = replace(settings, max_iterations=None if random else 50)
        if random and settings.sampling_constant and beta:
            change = settings.sampling_constant / (math.sqrt(operator.size) * beta * (1 - beta))  # Rust's (4.8)
            settings = replace(settings, tolerance=change, stop="change")
    return replace(plan, settings=settings)


def multigrid(levels: list[tuple[Operator, Plan]], previous: Solution | None = None) -> Solution:
    table: list[Level] = []
    for operator, plan in levels:
        last = operator is levels[-1][0]
        v, policy = carry(previous, operator, plan) if previous else (initial_values(operator, plan), None)
        try:
            solution = iterate(operator, _level_plan(operator, plan, v, last), v, policy)
        except (InputError, SolveError):
            if last:
                raise
            continue  # A coarse level can fail where the fine one does not; if both do, the fine one says why.
        alive = np.isfinite(solution.values)
        table.append(
            Level(operator.size, solution.iterations, norm(solution.values[alive] - v[alive]) if previous else None)
        )
        previous = solution
    method = f"multigrid ({solution.method})" if plan.settings.method == "multigrid" else solution.method
    return replace(solution, plan=plan, method=method, levels=tuple(table) if len(table) > 1 else ())
