"""How likely the policy is to take a continuous state out of its range, where it is moved to the nearest edge."""

import numpy as np

from fvi_cli.arrays import Array, blocks, spread
from fvi_cli.formulas.evaluate import column, evaluate
from fvi_cli.formulas.tree import constant
from fvi_cli.integration.checking_rules import finer, strata
from fvi_cli.integration.rule import Rule, tensor
from fvi_cli.integration.rules import Integration, continuous_shocks
from fvi_cli.integration.successors import draw_chances
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model
from fvi_cli.model.shape import leaving_states
from fvi_cli.model.variables import Continuous
from fvi_cli.solvers.solution import Solution

_CLOSE_LOOK = 200


def _by_rule(model: Model, states: list[Continuous], rule: Rule, rows: Array, actions: Array) -> Array:
    found = np.empty(len(rows))
    for part in blocks(len(rows), len(rule)):
        values, left = model.values(rows[part, None], actions[part, None]) | dict(rule.points), np.zeros((1, 1), bool)
        for state in states:
            x = evaluate(model.transition[state.name], values)
            left = left | (x < state.low - state.rounding) | (x > state.high + state.rounding)
        found[part] = (left * draw_chances(model, rule, values)).sum(axis=1)
    return found


def outside(solution: Solution) -> float:
    """The largest one-step probability over the nodes; with a horizon, in the first period and in the last."""
    model, operator = solution.model, solution.operator
    leaving = leaving_states(model)
    if not leaving:
        return 0.0
    alive = np.isfinite(solution.values)
    periods = [solution.actions, *(solution.stages.actions[:1] if solution.stages else [])]
    states, actions = (
        np.concatenate([operator.states[alive]] * len(periods)),
        np.concatenate([a[alive] for a in periods]),
    )
    if all(state.name in model.densities for state in leaving):
        stay = np.ones(len(states))
        for state in leaving:
            law, ends = model.densities[state.name], map(constant, state.range)
            low, high = (model.at(law.below(end), states, actions) for end in ends)
            stay = stay * np.nan_to_num(high - low, nan=1.0)
        return float(np.round(1 - stay.min(), 14))
    names = continuous_shocks(model)
    rough = Integration("quadrature", 5) if len(names) <= 3 else Integration("monte_carlo", 128)
    first = _by_rule(model, leaving, rough.rule(model), states, actions)
    if not names:
        return float(first.max())
    # Look closely at the likeliest nodes, and at those whose typical next state is nearest each edge.
    typical = model.values(states, actions) | {
        name: law.quantile(np.array([0.5])) for name, law in model.shocks.items()
    }
    orders = [np.argsort(column(model.transition[s.name], typical, len(states))) for s in leaving[:8]]
    picks = [
        np.argsort(-first)[:_CLOSE_LOOK],
        spread(len(states), _CLOSE_LOOK),
        *(o[:20] for o in orders),
        *(o[-20:] for o in orders),
    ]
    rows, rule = np.unique(np.concatenate(picks)), None
    if len(model.shocks) == 1:
        rule = tensor(strata(name, law) for name, law in model.shocks.items() if isinstance(law, Law))
    rule = rule or finer(model, Integration("sobol", 1024), rough=True)
    return min(float(_by_rule(model, leaving, rule, states[rows], actions[rows]).max()), 1.0)
