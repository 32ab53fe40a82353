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
from fvi_cli.formulas.tree import ZERO, Node, apply, operands, variable
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Control

_CLEARANCE = 1e3  # rounding errors. Whether a range is empty is in doubt if its limits are nearer than so many.


def _narrowed(model: Model, control: Control, margin: Node) -> Control:
    """The control, with a limit where the margin is 0."""
    name = control.name
    if is_smooth(margin, [name]) and not margin.uses(model.shocks):
        slope = derivative(margin, name)
        slopes = model.region.range(slope)
        root = -tree.replace(margin, {variable(name): ZERO}) / slope
        if not slope.uses([name]) and model.region.is_defined(margin):
            if slopes.low > 0:
                return replace(control, low=apply("max", control.low, root))
            if slopes.high < 0:
                return replace(control, high=apply("min", control.high, root))
    raise NotCertified(f"with several actions, the concave proof needs 'feasible' to be linear in '{name}'")


def with_conditions_as_limits(model: Model) -> Model:
    """The same problem. Its conditions must be inequalities, if they involve an action."""
    controls = list(model.controls)
    for condition in operands(model.feasible, "and"):
        used = [j for j, control in enumerate(controls) if control.name in condition.names]
        if not used:
            continue
        if condition.op not in ("lt", "le"):
            raise NotCertified("with several actions, the concave proof needs 'feasible' to be inequalities")
        smaller, larger = condition.args
        for high in operands(larger, "min"):
            for low in operands(smaller, "max"):
                margin = high - low
                for j in reversed(used):
                    if controls[j].name in margin.names:
                        controls[j] = _narrowed(model, controls[j], margin)
                        break
    if tuple(controls) == model.controls:
        return model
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
    if control.low.uses(names) or control.high.uses(names):
        doubt = _CLEARANCE * (model.rounding(control.low, values) + model.rounding(control.high, values))
        is_empty = high - low < -doubt
        is_doubtful = ~is_empty & ~(high - low >= doubt)
    return Limits(np.minimum(low, high), high, is_empty, is_doubtful)
