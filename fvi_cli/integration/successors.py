"""The states that can follow given states and actions, straight from the model's formulas."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array, product
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model


class Successors(NamedTuple):
    """Arrays over [state, next exogenous state, draw]. `values` holds today's variables and the draws, to broadcast."""

    states: Array
    chances: Array
    values: dict[str, Any]

    def mean(self, x: Any) -> Array:
        """The expectation of x at each state. A successor with no chance adds nothing, even if x is infinite there."""
        with np.errstate(invalid="ignore"):
            return np.where(self.chances > 0, self.chances * x, 0.0).sum(axis=(1, 2))


def draw_chances(model: Model, rule: Rule, values: Mapping[str, Any]) -> Array:
    """The probability of each draw, along the last axis: the rule's weights, reweighted by the model's."""
    return model.continuation.chances(evaluate(model.weight, values), rule.weights)


def moved(model: Model, values: Mapping[str, Any]) -> list[Array]:
    """Each endogenous next state, on its values or moved into its range."""
    columns = []
    for finite in model.finite:
        target = np.asarray(evaluate(model.transition[finite.name], values))
        columns.append(finite.values[finite.nearest(target)])
    for continuous in model.continuous:
        target = evaluate(model.transition[continuous.name], values)
        columns.append(np.clip(target, *continuous.reach))
    return columns


def successors(model: Model, rule: Rule, states: Array, actions: Array) -> Successors:
    """All that can follow each row of `states` under the same row of `actions`. Callers pass blocks of rows."""
    values = model.values(states[:, None, None], actions[:, None, None]) | dict(rule.points)
    exogenous = product([chain.values for chain in model.chains])
    exogenous_columns = [column[:, None] for column in exogenous.T]
    next_states = np.empty((len(states), len(exogenous), len(rule), len(model.states)))
    for j, column in enumerate(exogenous_columns + moved(model, values)):
        next_states[..., j] = column
    exogenous_chances = model.chain_matrix[model.finite_index(states, model.chains)]
    chances = exogenous_chances[:, :, None] * draw_chances(model, rule, values)
    return Successors(next_states, chances, values)
