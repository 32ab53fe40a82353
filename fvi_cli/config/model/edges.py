"""`outside: forbid`, as limits on the actions and conditions under `feasible`."""

import math
from dataclasses import replace
from typing import NamedTuple

from fvi_cli.errors import InputError
from fvi_cli.formulas import tree
from fvi_cli.formulas.curvature import direction
from fvi_cli.formulas.derivative import derivative, is_smooth
from fvi_cli.formulas.indexing import both
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant, variable
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous, as_written

_MOST_CASES = 256  # Each adds a copy of the transition to `feasible`.
_FIX = "use 'outside: clip'"


class _Case(NamedTuple):
    """The next state at some draws of the shocks, with the model's weight and discount there."""

    move: Node
    weight: Node
    discount: Node

    def at(self, shock: str, value: float) -> "_Case":
        changes = {variable(shock): constant(value)}
        return _Case(*(tree.replace(formula, changes) for formula in self))


def _worst_values(model: Model, case: _Case, shock: str, side: int) -> list[float]:
    """The values of a shock among which the next state is highest (side 1) or lowest (-1)."""
    law = model.shocks[shock]
    can_be_ruled_out = shock in case.weight.names or shock in case.discount.names
    slope = direction(case.move, shock, model.region)
    if slope is not None and not can_be_ruled_out:
        if slope * side > 0:
            return [law.range.high]
        return [law.range.low]
    if isinstance(law, Outcomes):
        return law.values.tolist()
    cause = f"could not derive the farthest that the shock '{as_written(shock)}' can take this state"
    raise InputError(cause, f"make the transition monotone in it, or {_FIX}")


def _worst_cases(model: Model, state: Continuous, side: int) -> list[_Case]:
    move = model.transition[state.name]
    weight = ONE
    if model.weight.uses(move.names & model.shocks.keys()):
        weight = model.weight
    discount = ONE
    if model.can_end:  # Once the problem has ended, the next state does not matter.
        discount = model.varying_discount
    cases = [_Case(move, weight, discount)]
    for shock in model.shocks:
        if any(shock in formula.names for formula in (move, weight, discount)):
            cases = [case.at(shock, value) for case in cases for value in _worst_values(model, case, shock, side)]
        if len(cases) > _MOST_CASES:
            raise InputError(f"the shocks have over {_MOST_CASES} outcomes that could take this state out", _FIX)
    return cases


def _with_limit(model: Model, room: Node) -> Model | None:
    """The model in which room >= 0 is a limit of a continuous action, which a search meets exactly; if it can be."""
    used = [control for control in model.controls if control.name in room.names]
    if not used or not is_smooth(room, [used[-1].name]):
        return None
    control = used[-1]
    listed_later = model.declared[model.declared.index(control.name) + 1 :]
    slope = derivative(room, control.name)
    slopes = model.region.range(slope)
    if slope.uses([control.name]) or room.uses(listed_later) or slopes.low <= 0 <= slopes.high:
        return None
    limit = -tree.replace(room, {variable(control.name): ZERO}) / slope
    if slopes.low > 0:
        narrowed = replace(control, low=apply("max", control.low, limit))
    else:
        narrowed = replace(control, high=apply("min", control.high, limit))
    return replace(model, controls=tuple(narrowed if each is control else each for each in model.controls))


def _with_case(model: Model, case: _Case, edge: float, side: int) -> Model:
    room = side * (edge - case.move)
    reach = model.region.range(room)
    if case.weight is ZERO or case.discount is ZERO or (reach.low >= 0 and model.region.is_defined(room)):
        return model
    has_infinite_end = any(node.op == "const" and not math.isfinite(node.value) for node in tree.walk([case.move]))
    if has_infinite_end and reach.low == -math.inf:
        cause = "an unbounded shock can take this state out of its range"
        raise InputError(cause, f"give the shock a min and a max, or {_FIX}")
    excuses = [apply("le", factor, 0) for factor in (case.weight, case.discount) if factor.names]
    if not excuses:
        limited = _with_limit(model, room)
        if limited:
            return limited
    stays = apply("le", edge, case.move)
    if side > 0:
        stays = apply("le", case.move, edge)
    return replace(model, feasible=both(model.feasible, tree.fold("or", [stays, *excuses])))


def kept_in_range(model: Model, state: Continuous) -> Model:
    """The model without the actions that can take this state out of its range."""
    for edge, side in ((state.low, -1), (state.high, 1)):
        for case in _worst_cases(model, state, side):
            model = _with_case(model, case, edge, side)
    return model
