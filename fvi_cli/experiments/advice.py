"""What a report says about the edges of the range, and about an answer that is rough."""

import math
from dataclasses import replace

import numpy as np

from fvi_cli.arrays import span
from fvi_cli.config.load import Problem
from fvi_cli.config.model.edges import kept_in_range
from fvi_cli.error_bounds.measures.edge_effect import edge_effect
from fvi_cli.error_bounds.records import Bound
from fvi_cli.errors import InputError, SolveError
from fvi_cli.model.protection import protected
from fvi_cli.model.shape import leaving_states
from fvi_cli.model.variables import base_name
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

_NEGLIGIBLE_CHANCE = 1e-9  # of leaving the range in one step, from any node
_NEGLIGIBLE_MOVES = 1e-6  # to the edge, discounted, from a report state
_HABITUAL_MOVES = 1.0  # With more, the policy may be living off the edge.

# Shares of the value's span
_ROUGH = 0.1
_ADVISED = 0.01


def least_error(bounds: list[Bound]) -> float:
    """The smallest figure for the value error, of whatever kind; infinity if there is none."""
    values = [row.value for row in bounds if row.quantity == "value_error" and row.value is not None]
    return min(values, default=math.inf)


def _worth_by_forbidding(problem: Problem, solution: Solution) -> float:
    """How far the report's values fall if the states that actions alone take out must stay in range; 0 if none can.

    A policy that lives off the edge makes the value flat there, and its slope then says little.
    """
    model = solution.model
    actions = [action.name for action in model.actions]
    moves = {state: model.transition[state.name] for state in leaving_states(model)}
    chosen = [state for state, move in moves.items() if move.uses(actions) and not move.uses(model.shocks)]
    if not chosen:
        return 0.0
    try:
        for state in chosen:
            model = kept_in_range(model, state)
        restricted = solve(protected(model), replace(solution.plan, accuracy=None))
    except (InputError, SolveError):
        return 0.0
    falls = []
    for place, period in zip(problem.states[:, None], problem.periods):
        remaining = solution.first - (period or 0)
        falls.append(solution.value_at(place, remaining) - restricted.value_at(place, remaining))
    return float(np.nan_to_num(falls, posinf=0.0).max())


def edge_warnings(problem: Problem, solution: Solution, chance: float, error: float) -> list[str]:
    """`chance` is the largest of leaving the range in one step, and `error` the bound on the value error."""
    if chance <= _NEGLIGIBLE_CHANCE:
        return []
    names = " or ".join(dict.fromkeys(base_name(state.name) for state in leaving_states(solution.model)))
    leaves = f"the next {names} leaves its range with probability up to {chance:.2g} in one step"
    with np.errstate(all="ignore"):
        effect = edge_effect(solution, problem.states, problem.periods)
        if effect is None:
            return [f"{leaves}. It is moved to the nearest edge, which changes the model; keep that far off"]
        if effect.moves < _NEGLIGIBLE_MOVES:
            return []
        worth = effect.worth
        if effect.moves > _HABITUAL_MOVES:
            worth = max(worth, _worth_by_forbidding(problem, solution))
    moved = f"{leaves}, and is moved to the nearest edge. At the report states that is worth about {worth:.3g}"
    if worth <= error:
        return [f"{moved}, which is within the error bound"]
    return [f"{moved}, which the error bound does not cover. Widen the range, or give the state 'outside: forbid'"]


def roughness(solution: Solution, error: float) -> dict[str, str]:
    """A key for the summary, if the error is large beside the value's own span."""
    if not solution.model.continuous or solution.plan.accuracy or error == math.inf:
        return {}
    value_span = span(solution.values[np.isfinite(solution.values)])
    if not error > _ROUGH * value_span > 0:
        return {}
    cause = f"the error may be {error:.2g}, in a value that spans {value_span:.2g}"
    return {"rough": f"this answer is rough: {cause}; add --set accuracy={_ADVISED * value_span:.1g}"}
