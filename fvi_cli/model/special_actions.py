"""The continuous actions at which a condition changes. No scan lands on one, though a fixed cost may vanish there."""

from functools import lru_cache
from typing import NamedTuple

from fvi_cli.formulas.derivative import derivative, is_smooth
from fvi_cli.formulas.tree import ZERO, Node, replace, variable, walk
from fvi_cli.model.model import Model

_MOST = 8  # Each costs a local search at every state.


class SpecialAction(NamedTuple):
    column: int  # in a row of actions
    formula: Node  # of the state and the other actions


def conditions_on_controls(model: Model) -> list[Node]:
    """The comparisons that a state and its actions decide, and in which a continuous action has a say."""
    names = [control.name for control in model.controls]
    formulas = [model.reward, model.varying_discount, model.weight, *model.transition.values()]
    comparisons = [node for node in walk(formulas) if node.op in ("lt", "le", "eq")]
    return [node for node in comparisons if node.uses(names) and not node.uses(model.shocks)]


def _root(model: Model, comparison: Node) -> SpecialAction | None:
    """Where the two sides meet, if their difference is affine in some continuous action."""
    difference = comparison.args[0] - comparison.args[1]
    for column, control in reversed(list(enumerate(model.controls, len(model.choices)))):
        if control.name in difference.names and is_smooth(difference, [control.name]):
            slope = derivative(difference, control.name)
            if not slope.uses([control.name]):
                return SpecialAction(column, -replace(difference, {variable(control.name): ZERO}) / slope)
    return None


@lru_cache(maxsize=8)
def special_actions(model: Model) -> list[SpecialAction]:
    names = [control.name for control in model.controls]
    equalities = [node for node in walk([model.feasible]) if node.op == "eq" and node.uses(names)]
    roots = [_root(model, comparison) for comparison in (*equalities, *conditions_on_controls(model))]
    return list(dict.fromkeys(root for root in roots if root))[:_MOST]
