"""The values of a shock at which the integrand has a step or a kink, whatever the state and the action."""

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import ONE, Node, walk
from fvi_cli.model.model import Model

_BISECTIONS = 64  # enough to leave two neighbouring doubles
_MOST_BREAKS = 64


def _switch(node: Node) -> Node | None:
    """The term whose sign decides which side of a step or a kink applies."""
    if node.op in ("lt", "le", "min", "max"):
        return node.args[1] - node.args[0]
    if node.op == "abs":
        return node.args[0]
    return None


def _sign_changes(formula: Node, name: str, points: Array) -> Array:
    def is_positive(x: Array) -> Array:
        return column(formula, {name: x}, len(x)) > 0

    signs = is_positive(points)
    cells = np.flatnonzero(signs[1:] != signs[:-1])[:_MOST_BREAKS]
    low = points[cells]
    high = points[cells + 1]
    for _ in range(_BISECTIONS if len(cells) else 0):
        middle = (low + high) / 2
        is_like_low = is_positive(middle) == signs[cells]
        low = np.where(is_like_low, middle, low)
        high = np.where(is_like_low, high, middle)
    return high


def fixed_breaks(model: Model, name: str, points: Array) -> list[float]:
    """Those that lie between two of these rising points. Nothing but accuracy is lost if some are missed."""
    breaks: set[float] = set()
    for node in walk(
        [model.reward, model.varying_discount, model.weight, model.duration or ONE, *model.transition.values()]
    ):
        switch = _switch(node) if node.names == {name} else None
        if switch is not None:
            breaks.update(_sign_changes(switch, name, points).tolist())
    return sorted(breaks)[:_MOST_BREAKS]
