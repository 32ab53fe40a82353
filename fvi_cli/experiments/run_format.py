"""A run as the files of its folder, and back. docs/experiments.md describes format 1."""

import io
import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array
from fvi_cli.config.load import Override, Problem, build_problem, resolve
from fvi_cli.config.model.tables.build import read_arrays
from fvi_cli.config.reading.document import Document, as_text
from fvi_cli.config.reading.text import file_error
from fvi_cli.error_bounds.certificates.checking import stage_table
from fvi_cli.errors import InputError
from fvi_cli.experiments.run_record import RECORD, file_digest, read_run_record
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.summary import FORMAT, plain
from fvi_cli.integration.rule import Rule
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Level, Solution, Stages
from fvi_cli.version import __version__, installed_version

ARRAYS = "solution.npz"


def data_name(path: Path) -> str:
    """The name of a model's data file inside a run folder."""
    return "table.npz" if path.suffix.lower() == ".npz" else "table.csv"


def portable_config(problem: Problem) -> dict[str, Any]:
    if problem.data_file is None:
        return problem.config
    model = problem.config["model"]
    return problem.config | {"model": model | {"table": model["table"] | {"file": data_name(problem.data_file)}}}


@cache
def _versions() -> dict[str, str | None]:
    libraries = {name: installed_version(name) for name in ("numpy", "scipy", "numba")}
    return {"fvi": __version__, "python": platform.python_version(), **libraries}


def _own_tables(done: Solved) -> dict[str, Array]:
    """The certificate's policy tables, where they are not just the solver's actions."""
    solution, horizon = done.solution, done.solution.plan.horizon
    first = done.table(horizon or 1)
    if first.actions is stage_table(solution, horizon or 1).actions:
        return {}
    tables = [done.table(remaining) for remaining in range(1, (horizon or 1) + 1)]
    distinct = {table: i for i, table in enumerate(dict.fromkeys(tables))}
    arrays = {"table_actions": np.array([table.actions for table in distinct])}
    arrays["table_of_period"] = np.array([distinct[table] for table in tables])
    return arrays | {f"table_axis_{j}": axis for j, axis in enumerate(first.nodes.axes)}


def to_files(done: Solved) -> dict[str, bytes]:
    solution, plan, operator = done.solution, done.solution.plan, done.solution.operator
    nodes, stages = plan.approximation.nodes, solution.stages
    arrays: dict[str, Any] = {"values": solution.values, "actions": solution.actions, "steps": np.array(solution.steps)}
    arrays |= {f"axis_{j}": axis for j, axis in enumerate(nodes.axes)} | _own_tables(done)
    scattered = operator.points if isinstance(operator, RandomOperator) else nodes.scattered
    arrays |= {} if scattered is None else {"points": scattered}
    rule = operator.rule
    arrays |= {"draws": np.array(list(rule.points.values())).reshape(-1, len(rule)), "weights": rule.weights}
    if stages:
        arrays |= {"stage_values": np.array(stages.values), "stage_starts": np.array(stages.starts)}
        arrays["stage_actions"] = np.array(stages.actions)
    details = {
        key: getattr(solution, key)
        for key in ("status", "iterations", "gap", "method", "message", "seconds", "levels", "warnings")
    }
    details |= {
        "options": plan.approximation.options,
        "integration_nodes": plan.integration.nodes,
        "shocks": list(rule.points),
    }
    details |= {"tolerance": plan.settings.tolerance, "stages": stages and [stages.last, stages.cycle]}
    record = {
        "format": FORMAT,
        "versions": _versions(),
        "seed": plan.integration.seed,
        "config": portable_config(done.problem),
        "solution": details,
        "summary": done.summary,
    }
    data_file = done.problem.data_file
    if data_file:
        record["digests"] = {data_name(data_file): file_digest(data_file)}
    np.savez(buffer := io.BytesIO(), **arrays)
    return {ARRAYS: buffer.getvalue(), RECORD: json.dumps(plain(record), indent=1, allow_nan=False).encode()}


def _numbered(arrays: Mapping[str, Array], prefix: str) -> tuple[Array, ...]:
    return tuple(arrays[f"{prefix}{j}"] for j in range(sum(name.startswith(prefix) for name in arrays)))


def _solution(problem: Problem, details: dict[str, Any], arrays: dict[str, Array], may_compile: bool) -> Solution:
    plan, own_points = problem.plan, problem.plan.approximation.method == "self"
    nodes = Nodes(_numbered(arrays, "axis_"), None if own_points else arrays.get("points"))
    plan = replace(
        plan,
        approximation=replace(plan.approximation, nodes=nodes, options=details["options"]),
        integration=replace(plan.integration, nodes=int(details["integration_nodes"])),
        settings=replace(plan.settings, tolerance=details["tolerance"]),
    )
    rule = Rule(dict(zip(details["shocks"], arrays["draws"])), arrays["weights"])
    model, built = (
        problem.model,
        plan if may_compile else replace(plan, settings=replace(plan.settings, engine="array")),
    )
    # The compiled kernels do not check their indices, so what they will be given is checked here.
    ranges = np.array([state.range for state in model.continuous]).reshape(-1, 2)
    spans = own_points or np.array_equal(
        np.column_stack((nodes.low, nodes.extent)), np.column_stack((ranges[:, 0], np.diff(ranges)))
    )
    if (
        not spans
        or any(not (np.diff(axis) > 0).all() for axis in nodes.axes)
        or arrays["draws"].shape[1:] != rule.weights.shape
    ):
        raise ValueError("its nodes or draws do not fit its model")
    operator = build_operator(model, built, rule, arrays.get("points") if own_points else None)
    stages = details["stages"] and Stages(
        list(arrays["stage_values"]), arrays["stage_starts"].tolist(), list(arrays["stage_actions"]), *details["stages"]
    )
    values, actions = (
        [arrays["values"], *(stages.values if stages else [])],
        [arrays["actions"], *(stages.actions if stages else [])],
    )
    if {x.shape for x in values} != {(operator.size,)} or {x.shape for x in actions} != {
        (operator.size, len(model.actions))
    }:
        raise ValueError("its arrays do not fit its model")
    return Solution(
        operator,
        plan,
        arrays["values"].astype(float),
        arrays["actions"].astype(float),
        **{key: details[key] for key in ("status", "iterations", "method", "message", "seconds")},
        gap=np.inf if details["gap"] is None else float(details["gap"]),
        steps=tuple(arrays["steps"].tolist()),
        levels=tuple(Level(*level) for level in details["levels"]),
        stages=stages,
        warnings=tuple(details["warnings"]),
    )


def read_run(folder: Path, overrides: Sequence[Override] = (), may_compile: bool = False) -> Solved:
    """A saved run. Only with `may_compile` may it load the compiled engine."""
    record, arrays = read_run_record(folder), read_arrays(folder / ARRAYS)
    for key, _, place in overrides:
        if key.partition(".")[0] not in ("report", "bounds"):
            raise file_error(
                place[0], "a saved run is already solved", "set only report and bounds, or give the config"
            )
    try:
        problem = build_problem(resolve(Document(as_text(record["config"]), str(folder / RECORD), folder), overrides))
        solution = _solution(problem, record["solution"], arrays, may_compile)
        nodes, summary = Nodes(_numbered(arrays, "table_axis_")), dict(record["summary"])
        own = [PolicyTable(problem.model, nodes, actions, unbroken=True) for actions in arrays.get("table_actions", ())]
        tables = [own[i] for i in arrays.get("table_of_period", ())]
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise file_error(folder, f"the run is damaged ({error})", "solve its config again") from None
    return Solved(
        summary, problem, solution, lambda n: tables[min(n, len(tables)) - 1] if tables else stage_table(solution, n)
    )
