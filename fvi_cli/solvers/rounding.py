"""The rounding error in a model's mean reward."""

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks
from fvi_cli.formulas.evaluate import evaluate, rounding
from fvi_cli.formulas.tree import ONE
from fvi_cli.integration.rule import Rule, single, tensor
from fvi_cli.integration.rules import tail_allowance
from fvi_cli.model.model import Model

_MOST_TERMS = 3_000_000


def reward_rounding(model: Model, rule: Rule, states: Array, actions: Array) -> float:
    """A bound at these states and actions: the mean over the draws, or for many draws the worst of their extremes."""
    used = [name for name in rule.points if name in model.reward.names]
    terms, worst = len(rule) if used else 1, 0.0
    weighted = model.weight is ONE and len(states) * terms <= _MOST_TERMS
    if not (weighted and used):
        ends = {name: np.array([rule.points[name].min(), rule.points[name].max()]) for name in used}
        rule = tensor(single(name, x, np.array([1.0, j < 6])) for j, (name, x) in enumerate(ends.items()))
    for rows in blocks(len(states), len(rule)):
        values = model.values(states[rows, None], actions[rows, None]) | dict(rule.points)
        size = np.abs(np.nan_to_num(evaluate(model.reward, values), posinf=0.0, neginf=0.0))
        error = np.nan_to_num(rounding(model.reward, values) + EPS * terms * size, posinf=np.inf) * np.ones(
            (1, len(rule))
        )
        worst = max(worst, float((error @ rule.weights if weighted else error).max()))
    tail = tail_allowance(model)
    return worst + (tail if np.isfinite(tail) else 0.0)  # Where it is not finite, no bound is called proved.
