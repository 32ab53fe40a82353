"""States with their observed shocks drawn."""

from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.errors import InputError
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.tree import ONE
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model


class Drawn(NamedTuple):
    """Arrays that broadcast to [state, draw]."""

    values: dict[str, Any]  # for formulas
    chances: Array

    def rows(self, model: Model, count: int) -> Array:
        """Each of the `count` states with each draw."""
        shape = (count, self.chances.shape[1])
        return np.column_stack([np.broadcast_to(self.values[state.name], shape).ravel() for state in model.states])


def with_sources(model: Model, states: Array, sources: dict[str, Array]) -> dict[str, Any]:
    """The values for formulas, as [state, draw]. A shock that a state gives stays as it is."""
    observed = model.observed
    assert observed is not None
    values = model.values(states[:, None]) | sources
    influential = observed.weight.names.union(*(formula.names for formula in observed.draws.values()))
    for position, (name, formula) in enumerate(observed.draws.items()):
        given = values[name]
        for earlier in influential.intersection(list(observed.draws)[:position]):
            if (np.isnan(model.values(states[:, None])[earlier]) & ~np.isnan(given)).any():
                cause = f"{name} is given without {earlier}, on which a later shock's law depends"
                raise InputError(cause, f"give {earlier} too, or neither", "report.at")
        drawn = evaluate(formula, values)
        values[name] = drawn if np.isnan(given).all() else np.where(np.isnan(given), drawn, given)
    for requirement in observed.requirements:
        holds = np.atleast_2d(evaluate(requirement.condition, values) != 0).all(axis=1)
        if not holds.all():
            cause = f"{requirement.says}, which fails at {model.describe(states[holds.argmin()])}"
            raise InputError(cause, requirement.fix, requirement.key)
    return values


def drawn_by(rule: Rule, model: Model, states: Array) -> Drawn:
    assert model.observed is not None
    values = with_sources(model, states, dict(rule.points))
    if model.observed.weight is ONE:
        return Drawn(values, rule.weights[None])
    weights = np.atleast_2d(rule.weights * evaluate(model.observed.weight, values))
    return Drawn(values, weights / weights.sum(axis=1, keepdims=True))
