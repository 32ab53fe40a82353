"""A solution as the arrays and the details of a run folder, and back. docs/experiments.md lists them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array
from fvi_cli.config.load import Problem
from fvi_cli.experiments.solved import Solved
from fvi_cli.integration.rule import Rule
from fvi_cli.model.dead_ends import DeadEnds
from fvi_cli.model.model import Model
from fvi_cli.model.poles import Pole
from fvi_cli.model.variables import Continuous
from fvi_cli.solvers.dead_ends import without_dead_ends
from fvi_cli.solvers.mixed_actions import row_width
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.plan import AVERAGE, Plan
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Level, Solution, Stages

Arrays = Mapping[str, Array]


def _numbered(prefix: str, axes: tuple[Array, ...]) -> dict[str, Array]:
    return {f"{prefix}{j}": axis for j, axis in enumerate(axes)}


def _in_order(prefix: str, arrays: Arrays) -> tuple[Array, ...]:
    count = sum(name.startswith(prefix) for name in arrays)
    return tuple(arrays[f"{prefix}{j}"] for j in range(count))


def _table_arrays(done: Solved) -> dict[str, Array]:
    """The certificate's policy tables, where they are not just the solver's actions. Periods may share one."""
    solution = done.solution
    first = done.table(solution.first)
    if first.actions is solution.actions_with(solution.first):
        return {}
    tables = [done.table(remaining) for remaining in range(1, solution.first + 1)]
    numbers = {table: number for number, table in enumerate(dict.fromkeys(tables))}
    return {
        "table_actions": np.array([table.actions for table in numbers]),
        "table_of_period": np.array([numbers[table] for table in tables]),
        "table_is_unbroken": np.array(first.unbroken),
        **_numbered("table_axis_", first.nodes.axes),
    }


def to_arrays(done: Solved) -> dict[str, Array]:
    solution = done.solution
    operator = solution.operator
    arrays = {"values": solution.values, "actions": solution.actions, "steps": np.array(solution.steps)}
    # These are the plan's axes, from which an approximator that places its own nodes does so again.
    arrays |= _numbered("axis_", solution.plan.approximation.nodes.axes)
    arrays |= _table_arrays(done)
    if operator.nodes.scattered is not None:
        arrays["points"] = operator.nodes.scattered
    arrays["draws"] = np.array(list(operator.rule.points.values())).reshape(-1, len(operator.rule))
    arrays["weights"] = operator.rule.weights
    if solution.bias is not None:
        arrays["bias"] = solution.bias
    if solution.model.dead_ends and solution.model.observed:
        arrays["unsolved_states"] = solution.model.dead_ends.is_unknown
    elif solution.model.dead_ends:
        arrays["dead_states"] = solution.model.dead_ends.is_dead[0]
    if solution.stages:
        arrays["stage_values"] = np.array(solution.stages.values)
        arrays["stage_starts"] = np.array(solution.stages.starts)
        arrays["stage_actions"] = np.array(solution.stages.actions)
    return arrays


def to_details(solution: Solution) -> dict[str, Any]:
    """What is not an array. `accuracy` may have changed the plan since the config made it."""
    plan = solution.plan
    stages = solution.stages
    keys = ("status", "iterations", "gap", "method", "message", "seconds", "levels", "warnings")
    return {key: getattr(solution, key) for key in keys} | {
        "approximator": plan.approximation.method,
        "options": plan.approximation.options,
        "poles": plan.approximation.poles,
        "integration_method": plan.integration.method,
        "integration_nodes": plan.integration.nodes,
        "shocks": list(solution.operator.rule.points),
        "tolerance": plan.settings.tolerance,
        "used_tolerance": solution.used_tolerance,
        "stages": [stages.last, stages.cycle] if stages else None,
    }


def _onto_the_range(state: Continuous, x: Array) -> Array:
    """Saved coordinates, whose least and greatest become the ends of the range as this version computes them.

    The version that saved them may have rounded an end's formula differently. The compiled kernels do not check their
    indices, so the two must agree exactly.
    """
    if not np.allclose([x.min(), x.max()], state.range, rtol=0, atol=state.rounding):
        raise ValueError("its nodes do not fit its model")
    return np.select([x == x.min(), x == x.max()], list(state.range), x)


def _saved_nodes(model: Model, axes: tuple[Array, ...], scattered: Array | None = None) -> Nodes:
    columns = axes if scattered is None else tuple(scattered.T)
    columns = tuple(_onto_the_range(state, x) for state, x in zip(model.continuous, columns, strict=True))
    if scattered is not None:
        return Nodes(scattered=np.column_stack(columns))
    if any(not (np.diff(axis) > 0).all() for axis in columns):
        raise ValueError("its nodes do not rise")
    return Nodes(columns)


def _plan(problem: Problem, details: dict[str, Any], arrays: Arrays) -> Plan:
    plan = problem.plan
    nodes = Nodes()
    if not plan.approximation.self_approximating:
        nodes = _saved_nodes(problem.model, _in_order("axis_", arrays), arrays.get("points"))
    poles = tuple(Pole(*fields) for fields in details.get("poles", ()))
    scheme = details.get("approximator", plan.approximation.method)  # The config may have left it open.
    approximation = replace(plan.approximation, method=scheme, nodes=nodes, options=details["options"], poles=poles)
    plan = replace(plan, approximation=replace(approximation, fallback=None))
    method = details.get("integration_method", plan.integration.method)
    plan = replace(plan, integration=replace(plan.integration, method=method))
    return plan.with_draws(int(details["integration_nodes"])).with_settings(tolerance=details["tolerance"])


def _stages(details: dict[str, Any], arrays: Arrays) -> Stages | None:
    if not details["stages"]:
        return None
    last, cycle = details["stages"]
    starts = arrays["stage_starts"].tolist()
    return Stages(list(arrays["stage_values"]), starts, list(arrays["stage_actions"]), last, cycle)


def _check_shapes(solution: Solution) -> None:
    values = [solution.values]
    actions = [solution.actions]
    if solution.bias is not None:
        values.append(solution.bias)
    if solution.stages:
        values += solution.stages.values
        actions += solution.stages.actions
    size = solution.operator.size
    width = row_width(solution.model)
    if any(each.shape != (size,) for each in values) or any(each.shape != (size, width) for each in actions):
        raise ValueError("its arrays do not fit its model")


def _as_solved(problem: Problem, arrays: Arrays) -> Model:
    if "unsolved_states" in arrays:  # They follow from the report states of the solve, and the run may get others.
        is_unknown = arrays["unsolved_states"].astype(bool)
        return replace(problem.model, dead_ends=DeadEnds(np.zeros_like(is_unknown), is_unknown))
    if "dead_states" not in arrays:
        return problem.model
    return without_dead_ends(problem.model, problem.plan, arrays["dead_states"])


def to_solution(problem: Problem, details: dict[str, Any], arrays: Arrays, may_compile: bool) -> Solution:
    """Raises `ValueError`, `KeyError` and their like if the parts do not fit together."""
    plan = _plan(problem, details, arrays)
    if arrays["draws"].shape[1:] != arrays["weights"].shape:
        raise ValueError("its draws do not fit their weights")
    rule = Rule(dict(zip(details["shocks"], arrays["draws"])), arrays["weights"])
    building_plan = plan if may_compile else plan.with_settings(engine="array")
    solution = Solution(
        build_operator(_as_solved(problem, arrays), building_plan, rule, arrays.get("points")),
        plan,
        arrays["values"].astype(float),
        arrays["actions"].astype(float),
        status=details["status"],
        iterations=details["iterations"],
        gap=np.inf if details["gap"] is None else float(details["gap"]),
        method=details["method"],
        message=details["message"],
        seconds=details["seconds"],
        tolerance=details.get("used_tolerance"),
        steps=tuple(arrays["steps"].tolist()),
        levels=tuple(Level(*level) for level in details["levels"]),
        stages=_stages(details, arrays),
        warnings=tuple(details["warnings"]),
        bias=arrays["bias"].astype(float) if plan.criterion == AVERAGE else None,
    )
    _check_shapes(solution)
    return solution


def to_tables(solution: Solution, arrays: Arrays) -> Callable[[int], PolicyTable]:
    """The policy table of each period, by how many remain."""
    if "table_actions" not in arrays:
        return solution.table_with
    nodes = _saved_nodes(solution.model, _in_order("table_axis_", arrays))
    is_unbroken = bool(arrays.get("table_is_unbroken", True))
    distinct = [PolicyTable(solution.model, nodes, actions, is_unbroken) for actions in arrays["table_actions"]]
    tables = [distinct[number] for number in arrays["table_of_period"]]

    def table(remaining: int) -> PolicyTable:
        found = tables[min(remaining, len(tables)) - 1]
        if solution.model.uses_period:  # The actions' limits may depend on it.
            return replace(found, model=solution.model.in_period(solution.period_with(remaining)))
        return found

    return table
