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
        with np.errstate(invalid="ignore"):
            return np.where(self.chances > 0, self.chances * x, 0.0).sum(axis=(1, 2))


def draw_chances(model: Model, rule: Rule, values: Mapping[str, Any]) -> Array:
    chances = evaluate(model.weight, values) * rule.weights
    return chances / chances.sum(axis=-1, keepdims=True)


def moved(model: Model, values: Mapping[str, Any]) -> list[Array]:
    """Each endogenous next state, on its values or moved into its range."""
    finite = [s.values[s.nearest(np.asarray(evaluate(model.transition[s.name], values)))] for s in model.finite]
    return finite + [np.clip(evaluate(model.transition[s.name], values), s.low, s.high) for s in model.continuous]


def successors(model: Model, rule: Rule, states: Array, actions: Array) -> Successors:
    values = model.values(states[:, None, None], actions[:, None, None]) | dict(rule.points)
    exogenous = product([chain.values for chain in model.chains])
    later = np.empty((len(states), len(exogenous), len(rule), len(model.states)))
    for j, x in enumerate([*exogenous.T[:, :, None], *moved(model, values)]):
        later[..., j] = x
    chances = model.chain_matrix[model.finite_index(states, model.chains)][:, :, None] * draw_chances(
        model, rule, values
    )
    return Successors(later, chances, values)
