"""Explaining why a solver found no usable value at a state. Engines only mark the place; the words are here."""

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.errors import DeadEnd, InputError, SolveError
from fvi_cli.formulas.evaluate import Values, column
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Finite, base_name

_EDGE = 1e-14  # how near the end of its range a node may be, as a share, and count as on the edge


def undefined(model: Model, rule: Rule, state: Array, action: Array) -> Exception:
    """The error for a state and action at which some formula has no value."""
    values = model.values(state, action) | dict(rule.points)
    place = model.describe(state, action)
    for control in model.controls:
        if not np.isfinite([column(control.low, values, 1), column(control.high, values, 1)]).all():
            cause = f"its limits are not finite numbers at {model.describe(state)}"
            return InputError(cause, "give it a finite min and max at every state", f"model.actions.{control.name}")
    has_no_reward = np.isnan(column(model.payoff, values, len(rule)))
    for requirement in model.requirements:
        broken = column(requirement.condition, values, len(rule)) == 0
        if (broken & has_no_reward).any():
            cause = f"{requirement.says}, which fails at {place}"
            return DeadEnd(cause, requirement.fix, requirement.key)
    weights = column(model.weight, values, len(rule))
    possible = weights != 0
    if has_no_reward[possible].any():
        fix = "narrow the action's min and max, or add a 'feasible' condition"
        return DeadEnd(f"the reward is undefined (NaN) at {place}", fix, "model.reward")
    goes_on = column(model.varying_discount, values, len(rule)) != 0
    error = _bad_transition(model, values, possible & goes_on, place)
    if error:
        return error
    if not weights.sum() > 0:
        return InputError(f"no next state has any probability at {place}", "check the distribution", "model.transition")
    return SolveError(f"overflow: the reward or the value is infinite at {place}\n  Fix: bound the reward there")


def _bad_transition(model: Model, values: Values, possible: Array, place: str) -> InputError | None:
    for state in (*model.finite, *model.continuous):
        later = column(model.transition[state.name], values, len(possible))[possible]
        key = f"model.transition.{base_name(state.name)}"
        if np.isnan(later).any():
            fix = "narrow the actions, or guard the formula"
            return DeadEnd(f"the next state is undefined (NaN) at {place}", fix, key)
        if isinstance(state, Finite):
            missed = later[state.locate(later) < 0]
            if len(missed):
                cause = f"at {place} the next state is {missed[0]:.10g}, which is none of its values"
                fix = "hold it in range with min and max, add a 'feasible' condition, or add that value"
                return DeadEnd(cause, fix, key)
    return None


def stuck(model: Model, state: Array) -> InputError:
    """The error for a state that has no feasible action."""
    place = model.describe(state)
    action_names = [action.name for action in model.actions]
    for control in model.controls:
        if control.low.uses(action_names) or control.high.uses(action_names):
            continue
        low = float(model.at(control.low, state[None])[0])
        high = float(model.at(control.high, state[None])[0])
        if low > high:
            cause = f"its range is empty at {place}: min is {low:.6g} and max is {high:.6g}"
            return InputError(cause, "change its limits, or the state's range", f"model.actions.{control.name}")
    fix = "every state needs an action within its limits that meets 'feasible' and has a finite reward"
    if any(coordinate.forbids_outside for coordinate in model.continuous):
        fix += ", and that keeps to 'outside: forbid'"
    return DeadEnd(f"no action is allowed at {place}", fix, "model.actions")


def refuse_unless_on_edge(model: Model, states: Array) -> None:
    """Only on the edge of a continuous range, as with log(0), may a state have no finite reward."""
    inside = np.ones(len(states), bool)
    for state, x in zip(model.continuous, model.coordinates(states).T):
        shares = (x - state.low) / (state.high - state.low)
        inside &= (shares > _EDGE) & (shares < 1 - _EDGE)
    if inside.any():
        raise stuck(model, states[inside.argmax()])


def check_terminal(model: Model, states: Array) -> None:
    """Refuse a terminal value that is undefined at one of the states. Only a continuous model's may be -inf."""
    values = model.terminal_at(states)
    usable = values < np.inf if model.continuous else np.isfinite(values)
    if not usable.all():
        at = usable.argmin()
        cause = f"it is {model.sign * values[at]} at {model.describe(states[at])}"
        raise DeadEnd(cause, "define it at every state; for a constraint, use a large penalty", "model.terminal")


def check_table(model: Model) -> None:
    """Refuse a user's table in which a state has no allowed action."""
    table = model.table
    if table is not None and table.rewards.min() == -np.inf:
        (state,) = model.finite
        raise stuck(model, state.values[table.owners[table.rewards.argmin()], None])


def check_initial(model: Model, initial: Node, states: Array) -> None:
    """Refuse a starting value that is undefined at one of the states."""
    usable = model.at(initial, states) < np.inf
    if not usable.all():
        cause = f"it is undefined at {model.describe(states[usable.argmin()])}"
        raise InputError(cause, "define it on the whole range", "solver.initial")
