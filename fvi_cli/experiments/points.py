"""The value, its interval and the action at each of the report's states."""

from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.choice import Certified
from fvi_cli.error_bounds.measures.actual import Actual
from fvi_cli.error_bounds.records import Bound
from fvi_cli.model.model import regroup


def _actions(certified: Certified, states: Array) -> Array:
    """The greedy actions, from a search at these very states."""
    solution = certified.solution
    tabled = certified.table(solution.first)(states)
    later = solution.continuation(solution.first)
    if solution.model.is_finite or later is None:
        return tabled
    _, actions = solution.operator.greedy(later, states, near=tabled)
    return actions


def _interval(certified: Certified, states: Array, values: Array, error: Bound | None) -> tuple[Array, Array]:
    """Around the true value, by the best bound on the value error; NaN if there is none."""
    certificate = certified.certificate
    if certificate is None or error is None or error.value is None:
        unknown = np.full(len(states), np.nan)
        return unknown, unknown
    lower = values - error.value
    upper = values + error.value
    if error.name == "residual":  # The certificate's own interval is lopsided, and so narrower.
        centre = certificate.centre(states)
        lower = centre + certificate.low
        upper = centre + certificate.high
    lower = np.nextafter(lower, -np.inf)
    upper = np.nextafter(upper, np.inf)
    if certified.solution.operator.exact:  # Widening costs next to nothing here, and spares the reader a puzzle.
        return np.minimum(lower, values), np.maximum(upper, values)
    return lower, upper


def report_points(
    certified: Certified, states: Array, error: Bound | None, actual: Actual | None
) -> list[dict[str, Any]]:
    model = certified.solution.model
    values = certified.solution.value_at(states)
    actions = _actions(certified, states)
    lower, upper = _interval(certified, states, values, error)
    if model.sign < 0:
        lower, upper = -upper, -lower
    definitions = {name: model.at(formula, states, actions) for name, formula in model.definitions.items()}
    true_values = actual.true_values if actual else None
    points = []
    for i, state in enumerate(states):
        has_action = not np.isnan(actions[i]).any()
        points.append(
            {
                "state": model.named(model.states, state),
                "value": model.sign * values[i],
                "action": model.named(model.actions, actions[i]) if has_action else {},
                "lower": lower[i],
                "upper": upper[i],
                "kind": error.kind if error else None,
                "definitions": regroup({name: column[i] for name, column in definitions.items()}),
                "true_value": None if true_values is None else model.sign * true_values[i],
            }
        )
    return points
