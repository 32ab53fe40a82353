"""The range of each action, given the state and the actions before it.

With several actions, a search that meets no feasible value of a later one has not shown that there is none. Limits can
show it. So each condition under `feasible` is restated as a limit of the last action that it uses.
"""

from dataclasses import replace

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.maxima import Limits
from fvi_cli.formulas import tree
from fvi_cli.formulas.derivative import derivative, is_smooth
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.ranges import Region, inequalities
from fvi_cli.formulas.tree import ZERO, Node, apply, operands, variable
from fvi_cli.model.model import Model
from fvi_cli.model.shape import box_of
from fvi_cli.model.variables import Control

_CLEARANCE = 1e3  # rounding errors. Whether a range is empty is in doubt if its limits are nearer than so many.


class _NeverEmpty(Control):
    """An action for which the limits of the earlier ones leave room."""


def _narrowed(control: Control, margin: Node, box: Region) -> Control | None:
    """The control with a limit where the margin is 0, if the margin is linear in it and has a slope of one sign."""
    name = control.name
    if not (is_smooth(margin, [name]) and box.is_defined(margin)):
        return None
    slope = derivative(margin, name)
    if slope.uses([name]):
        return None
    root = -tree.replace(margin, {variable(name): ZERO}) / slope
    if box.range(slope).low > 0:
        return replace(control, low=apply("max", control.low, root))
    if box.range(slope).high < 0:
        return replace(control, high=apply("min", control.high, root))
    return None


def _restrict(controls: list[Control], condition: Node, box: Region) -> bool:
    """Narrow the controls in place, to where the inequality holds. Returns whether all of it could be stated so."""
    is_whole = True
    for margin in inequalities(condition):
        used = [j for j, control in enumerate(controls) if control.name in margin.names]
        if not used or box.range(margin).low > 0:
            continue
        narrowed = _narrowed(controls[used[-1]], margin, box)
        if narrowed:
            controls[used[-1]] = narrowed
        else:
            is_whole = False
    return is_whole


def with_conditions_as_limits(model: Model) -> Model:
    """The same problem, with limits that imply `feasible`."""
    box = box_of(model)
    controls = list(model.controls)
    names = [control.name for control in controls]
    for condition in operands(model.feasible, "and"):
        if not condition.uses(names):
            continue
        if condition.op not in ("lt", "le") or condition.uses(model.shocks) or not _restrict(controls, condition, box):
            raise NotCertified("with several actions, the concave proof needs 'feasible' to be linear in them")
    # Fourier-Motzkin elimination: that an action has room is in turn a condition on those before it.
    for j in reversed(range(1, len(controls))):
        control = controls[j]
        if _restrict(controls, apply("le", control.low, control.high), box):
            controls[j] = _NeverEmpty(control.name, control.low, control.high)
    return replace(model, controls=tuple(controls))


def next_limits(model: Model, states: Array, earlier: Array) -> Limits:
    """Those of the first action that the rows of `earlier` lack."""
    count, known = earlier.shape
    control = model.controls[known]
    names = [each.name for each in model.controls[:known]]
    values = model.values(states) | dict(zip(names, earlier.T))
    low = column(control.low, values, count)
    high = column(control.high, values, count)
    is_empty = np.zeros(count, bool)
    is_doubtful = np.zeros(count, bool)
    if known and not isinstance(control, _NeverEmpty):
        doubt = _CLEARANCE * (model.rounding(control.low, values) + model.rounding(control.high, values))
        is_empty = high - low < -doubt
        is_doubtful = ~is_empty & ~(high - low >= doubt)
    return Limits(np.minimum(low, high), high, is_empty, is_doubtful)
