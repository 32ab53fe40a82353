"""Whether the method applies to a model, and the formulas that it needs."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fvi_cli.formulas import tree
from fvi_cli.formulas.curvature import UNKNOWN, curvature
from fvi_cli.formulas.derivative import derivative, has_steps, is_smooth
from fvi_cli.formulas.evaluate import program
from fvi_cli.formulas.inverse import Equation, separated
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, operands, variable
from fvi_cli.model.model import Model
from fvi_cli.model.post_decision import PostDecision, gathered, post_decision
from fvi_cli.model.preferences import Recursive
from fvi_cli.model.shape import box_of, constraint_margins

FUTURE_SLOPE = "(future slope)"  # W'(y)
_KEY = "(key)"
_INSIDE = 1e-13  # Under a strict inequality, the action stays inside its limit by this share of the limit.
_TRIALS = 64  # pairs at which an inverted formula is tried
_TRIAL_PRECISION = 1e-7


class DoesNotApply(Exception):
    """The message says why."""


class Inversion(NamedTuple):
    """The first-order condition, rearranged as key(x) = target(y, W'). The best y rises with the key.

    For a saver with log utility, 1 / (x - y) = W' becomes x = y + 1 / W'.
    """

    key: Node
    target: Node


@dataclass(frozen=True)
class Conditions:
    """Formulas of the finite states, the period, x and y. Those of `future` have the shocks too, and no x."""

    x: str
    y: str
    quantity: Node  # y, as a formula of the state and the action
    action: Node
    low: Node  # the limits of y
    high: Node
    by_y: Node  # the derivatives of r
    by_x: Node
    inversion: Inversion | None  # Without one, the condition is solved by Newton's method.
    future: Model
    terminal_slope: Node
    has_kinked_values: bool  # The slopes of such values jump and interpolate badly, so a search does better.


def _structure(model: Model) -> PostDecision:
    if len(model.continuous) != 1 or len(model.controls) != 1 or model.choices:
        raise DoesNotApply("it needs one continuous state, and one action, which is continuous")
    found = post_decision(model)
    if found is None or len(found.quantities) != 1 or not found.quantities[0].uses([model.controls[0].name]):
        raise DoesNotApply("the future must depend on the state and the action through one quantity, such as savings")
    future = found.future
    if any(formula.uses(found.names) for formula in (future.varying_discount, *_finite_moves(future))):
        raise DoesNotApply("the discount or a finite state's move depends on the action")
    names = [model.continuous[0].name, model.controls[0].name]
    if any(requirement.condition.uses(names) for requirement in model.requirements):
        raise DoesNotApply("a distribution's parameters must be checked at every state and action")
    return found


def _finite_moves(model: Model) -> list[Node]:
    return [model.transition[state.name] for state in model.finite]


def _check_shape(model: Model, reward: Node) -> None:
    names = [model.continuous[0].name, model.controls[0].name]
    move = model.transition[names[0]]
    assert isinstance(model.terminal, Node)
    terminal = model.terminal if model.horizon else ZERO
    if not is_smooth(reward, names) or any(has_steps(formula, names) for formula in (model.reward, move, terminal)):
        raise DoesNotApply("the reward has a kink, or a formula has a step")
    if model.assume_concave:
        return
    hint = "could not derive that the {} is concave in state and action (if it is, say so under 'assume')"
    if not curvature(model.reward, names, model.region).concave:
        raise DoesNotApply(hint.format("reward"))
    if curvature(move, names, model.region) == UNKNOWN:
        raise DoesNotApply(hint.format("transition"))
    if not curvature(terminal, names, box_of(model)).concave:
        raise DoesNotApply(hint.format("terminal value"))


class _Line(NamedTuple):
    """A formula as intercept + slope * action, whose slope has the one `sign` everywhere."""

    intercept: Node
    slope: Node
    sign: int

    def action_at(self, level: Node) -> Node:
        if self.slope is ONE:
            return level if self.intercept is ZERO else level - self.intercept
        if self.slope.value == -1:
            return self.intercept - level
        return (level - self.intercept) / self.slope


def _as_line(model: Model, formula: Node) -> _Line | None:
    name = model.controls[0].name
    if not is_smooth(formula, [name]):
        return None
    slope = derivative(formula, name)
    low, high = model.region.range(slope)
    if name in slope.names or low <= 0 <= high:
        return None
    return _Line(_at_zero(formula, name), slope, 1 if low > 0 else -1)


def _at_zero(formula: Node, name: str) -> Node:
    if formula.op in ("add", "sub") and formula.args[1] is variable(name) and name not in formula.args[0].names:
        return formula.args[0]
    return tree.replace(formula, {variable(name): ZERO})


def _action_limits(model: Model) -> tuple[Node, Node]:
    """The action's lower and upper limits, tightened by the conditions under `feasible`."""
    control = model.controls[0]
    names = [model.continuous[0].name, control.name]
    margins = constraint_margins(model, names)
    lines = [_as_line(model, margin) for margin in margins or []]
    others = [each for each in operands(model.feasible, "and") if each.names and not each.uses(names)]
    if margins is None or None in lines or others:
        raise DoesNotApply("each condition under 'feasible' must be a limit on the action")
    low = control.low
    high = control.high
    conditions = [each for each in operands(model.feasible, "and") if each.uses(names)]
    for condition, line in zip(conditions, filter(None, lines)):
        limit = line.action_at(ZERO)
        if condition.op == "lt":
            limit = limit + line.sign * _INSIDE * apply("abs", limit)
        if line.sign > 0:
            low = apply("max", low, limit)
        else:
            high = apply("min", high, limit)
    return low, high


def _inversion(model: Model, quantity: Node, by_y: Node, x: str, y: str) -> Inversion | None:
    """Rearrange the first-order condition to have x alone on one side, or return None.

    Undoing an operation such as a square can pick the wrong root, so the result is tested at sampled states and
    actions.
    """
    equation = separated(Equation(by_y, -variable(FUTURE_SLOPE)), wanted=x, unwanted=y)
    if equation is None:
        return None
    key, target = equation
    rng = np.random.default_rng(0)
    states = model.sample_states(_TRIALS, rng)
    values = model.values(states, model.actions_at(states, rng.uniform(0.05, 0.95, (_TRIALS, 1))))
    (values[y],) = program(quantity)(values)
    by_key = tree.replace(derivative(tree.replace(by_y, {key: variable(_KEY)}), _KEY), {variable(_KEY): key})
    keys, slopes, rises = (np.broadcast_to(each, _TRIALS) for each in program(key, by_y, by_key)(values))
    (targets,) = program(target)(values | {FUTURE_SLOPE: -slopes})
    usable = np.isfinite(slopes)
    is_right = np.abs(targets - keys)[usable] <= _TRIAL_PRECISION * np.abs(keys).max()
    if not usable.any() or not is_right.all():
        return None
    if (rises[usable] > 0).all():
        return Inversion(key, target)
    if (rises[usable] < 0).all():
        return Inversion(-key, -target)
    return None


def _as_usual_model(model: Model) -> Model:
    """One with the same first-order condition, once its draws are reweighted by the preferences' tilt."""
    continuation = model.continuation
    if not isinstance(continuation, Recursive):
        return model
    if not continuation.keeps_concavity:
        raise DoesNotApply("a liking for risk can make the objective convex")
    assert isinstance(model.terminal, Node)
    return replace(
        model,
        preferences=None,
        reward=continuation.additive_reward,
        terminal=continuation.utility(model.terminal) if model.terminal.names else ZERO,
    )


def _derive(model: Model) -> Conditions:
    found = _structure(model)
    _check_shape(model, found.certain_reward)
    (quantity,) = found.quantities
    (y,) = found.names
    x = model.continuous[0].name
    action = variable(model.controls[0].name)
    line = _as_line(model, quantity)
    if line is None:
        raise DoesNotApply("the quantity that carries the action into the future must be linear in it")
    low, high = (tree.replace(quantity, {action: limit}) for limit in _action_limits(model)[:: line.sign])
    chosen = line.action_at(variable(y))
    reward = tree.replace(found.certain_reward, {quantity: variable(y), action: chosen})
    reward = gathered(reward, [x], [y])
    by_y = derivative(reward, y)
    assert isinstance(model.terminal, Node)
    for formula in (low, high, found.future.reward, found.future.transition[x]):
        derivative(formula, x if formula in (low, high) else y)  # Each must have one.
    return Conditions(
        x,
        y,
        quantity,
        chosen,
        low,
        high,
        by_y,
        by_x=derivative(reward, x),
        inversion=_inversion(model, quantity, by_y, x, y),
        future=found.future,
        terminal_slope=derivative(model.terminal, x) if model.horizon else ZERO,
        has_kinked_values=y not in by_y.names or bool(model.horizon and not is_smooth(model.terminal, [x])),
    )


@lru_cache(maxsize=8)
def conditions(model: Model) -> Conditions | str:
    """The formulas, or why the method does not apply."""
    try:
        with np.errstate(all="ignore"):
            return _derive(_as_usual_model(model))
    except DoesNotApply as error:
        return str(error)
    except ValueError as error:
        return f"a formula has no derivative ({error})"
