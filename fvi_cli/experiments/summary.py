"""A run as plain data: what `--format json` prints, and what every table is made from."""

import math
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.load import Problem
from fvi_cli.config.model.checks import rescaled_probabilities
from fvi_cli.error_bounds.assess import Certified, all_bounds
from fvi_cli.error_bounds.measures.actual import Actual
from fvi_cli.error_bounds.measures.outside import outside
from fvi_cli.error_bounds.records import Bound, best
from fvi_cli.model.model import regroup
from fvi_cli.model.shape import leaving_states
from fvi_cli.model.variables import base_name
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.plan import DEFAULT_TOLERANCE
from fvi_cli.solvers.policy_table import nodes_of
from fvi_cli.solvers.solution import Solution

FORMAT = 1
_NEGLIGIBLE, _FEW_POINTS = 1e-9, 10


def plain(value: Any) -> Any:
    """The value as strict JSON can hold it."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Enum):
        return value.value
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return (value + 0.0 if math.isfinite(value) else None) if isinstance(value, float) else value


def failure(message: str) -> dict[str, Any]:
    """The summary of a run that has no answer."""
    nothing: dict[str, Any] = {
        "iterations": None,
        "solve_seconds": None,
        "outside": None,
        "points": [],
        "bounds": [],
        "warnings": [],
    }
    return {"format": FORMAT, "status": "failed", "message": message, **nothing}


def _method(solution: Solution) -> dict[str, Any]:
    model, plan, operator = solution.model, solution.plan, solution.operator
    integration = plan.integration
    shown: dict[str, Any] = {}
    if model.continuous:
        shown["approximator"] = {"method": plan.approximation.method, "nodes": list(nodes_of(operator).shape)}
        shown["approximator"] |= dict(plan.approximation.options) | {"nonexpansive": operator.averages}
    if model.shocks or isinstance(operator, RandomOperator):
        counted = integration.uses_nodes(model)
        shown["integration"] = {"method": integration.method, "nodes": integration.nodes if counted else None}
    tolerance = None if plan.settings.iterations else plan.settings.tolerance or DEFAULT_TOLERANCE
    solver = {"method": solution.method, "engine": operator.engine, "tolerance": tolerance, "stop": plan.settings.stop}
    return shown | {"solver": solver, "states": operator.size, "seed": integration.seed}


def _points(certified: Certified, states: Array, error: Bound | None, actual: Actual | None) -> list[dict[str, Any]]:
    solution, certificate = certified.solution, certified.certificate
    model, later, values = solution.model, solution.continuation(), solution.value_at(states)
    if model.is_finite or later is None:
        actions = certified.table(solution.plan.horizon or 1)(states)
    else:
        near = (
            None
            if isinstance(solution.operator, RandomOperator)
            else certified.table(solution.plan.horizon or 1)(states)
        )
        actions = solution.operator.greedy(later, states, near)[1]
    ends = np.full((2, len(states)), np.nan)
    if error and certificate:
        ends = values + np.array([[-1], [1]]) * error.value
        if error.name == "residual":
            ends = certificate.centre(states) + np.array([[certificate.low], [certificate.high]])
        ends = np.nextafter(ends, [[-np.inf], [np.inf]])
        if solution.operator.exact:  # Widening costs next to nothing here, and spares the reader a puzzle.
            ends = np.array([np.minimum(ends[0], values), np.maximum(ends[1], values)])
    lower, upper = ends if model.sign > 0 else -ends[::-1]
    definitions = {name: model.at(formula, states, actions) for name, formula in model.definitions.items()}
    truth = actual.true_values if actual else None
    return [
        {
            "state": model.named(model.states, states[i]),
            "value": model.sign * values[i],
            "action": model.named(model.actions, actions[i]) if not np.isnan(actions[i]).any() else {},
            "lower": lower[i],
            "upper": upper[i],
            "kind": error and error.kind,
            "definitions": regroup({name: column[i] for name, column in definitions.items()}),
            "true_value": None if truth is None else model.sign * truth[i],
        }
        for i in range(len(states))
    ]


def _record(bound: Bound) -> dict[str, Any]:
    always = {key: getattr(bound, key) for key in ("name", "source", "quantity", "value", "kind", "actual")}
    others = {key: found for key in ("policy", "reason", "note", "subject", "minor") if (found := getattr(bound, key))}
    if bound.terms:
        others["terms"] = {term.name: term.size for term in bound.terms}
        others["term_kinds"] = {term.name: term.kind for term in bound.terms}
    return always | others | dict(bound.details)


def _warnings(solution: Solution, leaving: float, extras: dict[str, Any]) -> list[str]:
    model, operator, found = solution.model, solution.operator, list(solution.warnings)
    if leaving > _NEGLIGIBLE:
        names = dict.fromkeys(base_name(s.name) for s in leaving_states(model))
        found.append(
            f"the next {' or '.join(names)} leaves its range with probability up to {leaving:.2g} in one step. "
            "It is moved to the nearest edge, which changes the model; keep the edge far from the states that matter"
        )
    if (dead := np.isneginf(solution.values)).any():
        place = model.describe(operator.states[dead.argmax()])
        found.append(
            f"no policy has a finite value at {dead.sum():,} node(s), such as {place}; keep the range clear of them"
        )
    if model.misjudged_tie:
        found.append(
            f"rounding decides a condition wrongly at {model.misjudged_tie}; write it so that fewer digits cancel"
        )
    if not operator.averages:
        found.append(
            f"{solution.plan.approximation.method} as set here can expand errors, so convergence is not guaranteed"
        )
    if isinstance(operator, RandomOperator):
        size = extras["effective_sample_size"] = operator.effective_size
        if size < min(_FEW_POINTS, len(operator.points) / 2):
            found.append(
                f"the effective sample size has collapsed to {size:.2g} of {len(operator.points):,} points: the "
                "densities are too peaked for so few. Do not trust the values or their estimated bounds"
            )
    return found


def _rescaled_rows(solution: Solution, earlier: list[str]) -> list[str]:
    """Warnings of probabilities that are a little off 1 under the policy, where loading the model missed them."""
    if not solution.model.probability_sums:
        return []
    found = rescaled_probabilities(solution.model, solution.operator.states, solution.actions)
    return [warning for key, warning in found.items() if not any(known.startswith(key) for known in earlier)]


def summarise(
    problem: Problem, certified: Certified, rounds: list[dict[str, Any]], every_bound: bool
) -> dict[str, Any]:
    solution, certificate = certified.solution, certified.certificate
    model = solution.model
    extras: dict[str, Any] = {}
    bounds, actual = all_bounds(certified, problem.states, problem.options, every_bound)
    with np.errstate(all="ignore"):
        leaving, points = outside(solution), _points(certified, problem.states, best(bounds, "value_error"), actual)
    warnings = [*problem.warnings, *_warnings(solution, leaving, extras)]
    warnings += _rescaled_rows(solution, warnings)
    if certificate:
        largest = certificate.largest_term
        extras["dominant"] = {"term": largest.name, "size": largest.size, "advice": largest.remedy}
    if actual:
        extras["actual"] = {"against": actual.against, "policy_error_l2": actual.policy_l2}
    if solution.levels:
        extras["levels"] = [level._asdict() for level in solution.levels]
        if isinstance(solution.operator, RandomOperator) and model.recursion.discount:
            extras["level_step_limit"] = math.log(5) / -math.log(model.recursion.discount)  # Rust's Lemma 4.1
    ranked = {q: best(bounds, q) for q in ("fixed_point_gap", "value_error", "sampling_error")}
    ranked |= {q: best(bounds, q, "table") or best(bounds, q) for q in ("value_loss", "policy_error")}
    summary = {
        "format": FORMAT,
        "status": solution.status,
        "message": solution.message if solution.status == "not_converged" else None,
        "model": model.name,
        "objective": "maximize" if model.sign > 0 else "minimize",
        "parameters": model.parameters,
        "discount": model.recursion.discount,
        "horizon": solution.plan.horizon,
        "method": _method(solution),
        "iterations": solution.iterations,
        "solve_seconds": solution.seconds,
        "outside": leaving,
        "points": points,
        "bounds": [_record(bound) for bound in bounds],
        "best": {quantity: _record(bound) for quantity, bound in ranked.items() if bound},
        "all_bounds": every_bound,
        "warnings": warnings,
    }
    return plain(summary | extras | ({"rounds": rounds} if rounds else {}))
