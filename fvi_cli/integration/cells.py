"""Each nearest-neighbour cell's exact probability (Stachurski 2006, Example 3.1).

The transition is solved for its one shock. That turns the model into one whose draws are the cells, each weighted
by a formula for its probability, which both engines evaluate like any other.
"""

from collections.abc import Sequence
from dataclasses import replace as changed

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.errors import InputError
from fvi_cli.formulas.derivative import derivative, is_smooth
from fvi_cli.formulas.tree import INFINITY, ONE, ZERO, Node, apply, constant, fold, replace, variable
from fvi_cli.integration.quadrature import gauss
from fvi_cli.integration.rule import Rule, tensor
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model

_REWARD_NODES = 32


def _refuse(cause: str) -> InputError:
    return InputError(f"cells {cause}", "use quadrature or sobol", "integration.method")


def _solve_for(model: Model, formula: Node, shock: str, level: Node) -> Node:
    """The shock at which a monotone formula crosses `level`, undoing one operation at a time."""
    while formula.op != "var":
        if is_smooth(formula, [shock]) and not (slope := derivative(formula, shock)).uses([shock]):
            # The tiny term keeps 0 / 0 away where the slope vanishes and the next state sits on an edge.
            return (level - replace(formula, {variable(shock): ZERO}) + 1e-300) / slope
        inside = [i for i, arg in enumerate(formula.args) if shock in arg.names]
        at = inside[0]
        other, inner, positive = formula.args[at - 1], formula.args[at], apply("max", level, 0)
        signed = model.region.range(inner).low >= 0
        undone = {
            "add": level - other,
            "sub": other - level if at else level + other,
            "neg": -level,
            "mul": (level + 1e-300) / other,
            "div": level * other if not at else None,
            "exp": apply("log", positive),
            "log": apply("exp", level),
            "sqrt": positive**2,
            "nonnegative": level,
            "pow": apply("log", positive) / apply("log", other) if at else positive ** (1 / other) if signed else None,
            "max": apply("where", apply("lt", level, other), -INFINITY, level),
            "min": apply("where", apply("le", other, level), INFINITY, level),
        }.get(formula.op)
        if undone is None or len(inside) > 1:
            raise _refuse(f"needs a transition that can be solved for the shock '{shock}'")
        formula, level = inner, undone
    return level


def cell_probabilities(model: Model, axes: Sequence[Array]) -> tuple[Model, Rule]:
    """The model restated over the cells around a grid's nodes, and the rule that lists them."""
    shock, law = next(iter(model.shocks.items()), ("", None))
    if len(model.shocks) != 1 or not isinstance(law, Law) or model.weight is not ONE:
        raise _refuse("needs exactly one continuous shock")
    if any(shock in model.transition[state.name].names for state in model.finite):
        raise _refuse("needs a shock that moves continuous states only")
    transition, rules, starts, ends = dict(model.transition), [], [ZERO], [ONE]
    for state, axis in zip(model.continuous, axes):
        if shock in transition[state.name].names:
            node, low, high = (f"{part} of {state.name}" for part in ("node", "lower edge", "upper edge"))
            edges = np.concatenate(([-np.inf], (axis[:-1] + axis[1:]) / 2, [np.inf]))
            rules.append(Rule({node: axis, low: edges[:-1], high: edges[1:]}, np.full(len(axis), 1 / len(axis))))
            crossings = [law.below(_solve_for(model, transition[state.name], shock, variable(e))) for e in (low, high)]
            starts.append(apply("min", *crossings))
            ends.append(apply("max", *crossings))
            transition[state.name] = variable(node)
    reward = model.reward
    if shock in reward.names:
        terms = [float(w) * replace(reward, {variable(shock): constant(x)}) for x, w in zip(*gauss(law, _REWARD_NODES))]
        reward = fold("add", terms)
    weight = apply("max", fold("min", ends) - fold("max", starts), 0)
    return changed(model, transition=transition, reward=reward, weight=weight), tensor(rules)
