"""What a model's formulas say about the shape of its Bellman objective."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from fvi_cli.formulas.curvature import Curvature, curvature, direction
from fvi_cli.formulas.derivative import has_steps
from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tree import Node, operands, walk
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous

_SMALLEST_NORMAL = 2.3e-308


class Overshoot(NamedTuple):
    """How far a next state can be clipped at the lower and the upper end of its range, at most."""

    below: float
    above: float


@lru_cache(maxsize=8)  # Several bounds ask about the same few states, and `close_range` is slow.
def overshoot(model: Model, state: Continuous) -> Overshoot:
    if state.forbids_outside or state.extends:
        return Overshoot(0.0, 0.0)
    move = model.transition[state.name]
    names = [variable.name for variable in (*model.continuous, *model.controls)]
    reach = model.region.range(move)
    may_leave = max(state.low - reach.low, reach.high - state.high) > state.rounding
    if may_leave and math.isfinite(reach.size) and _repeats_a_variable(move, names):
        reach = model.region.close_range(move, names)
    return Overshoot(below=max(state.low - reach.low, 0.0), above=max(reach.high - state.high, 0.0))


def _repeats_a_variable(formula: Node, names: list[str]) -> bool:
    """Whether one of the variables appears more than once, which makes interval arithmetic overstate the range."""
    appearances = sum(arg.name in names for node in walk([formula]) for arg in node.args)
    return appearances > len(formula.names.intersection(names))


def leaving_states(model: Model) -> list[Continuous]:
    """Those whose next value is not derived to stay in range."""
    return [state for state in model.continuous if max(overshoot(model, state)) > state.rounding]


def has_jumps(model: Model) -> bool:
    """Whether a formula can jump as a continuous state or action moves, other than by `feasible`."""
    names = [variable.name for variable in (*model.continuous, *model.controls)]
    formulas = [model.reward, model.varying_discount, model.weight, *model.transition.values()]
    if isinstance(model.terminal, Node):
        formulas.append(model.terminal)
    return any(has_steps(formula, names) for formula in formulas)


def required_slopes(model: Model, state: Continuous, shape: Curvature) -> set[int]:
    """The directions in which a concave v must be monotone for v(next state, moved into range) to be concave.

    `shape` is the transition's. An empty set asks nothing; a set with both directions cannot be met.
    """
    beyond = overshoot(model, state)
    slopes = set()
    # v of a concave term is concave if v rises, and v of a convex term if v falls. Moving the next state into range
    # takes a minimum with the upper end, which is concave, and a maximum with the lower end, which is convex.
    if beyond.above > state.rounding or not shape.convex:
        slopes.add(1)
    if beyond.below > state.rounding or not shape.concave:
        slopes.add(-1)
    return slopes


def constraint_margins(model: Model, names: Iterable[str]) -> list[Node] | None:
    """`feasible` as terms that must be at least 0, where it involves `names`; None if it is not of that form."""
    names = frozenset(names)
    margins = []
    for condition in operands(model.feasible, "and"):
        if not condition.uses(names):
            continue
        if condition.op not in ("lt", "le"):
            return None
        smaller, larger = condition.args
        margins.append(larger - smaller)
    return margins


def _outward_limits(model: Model) -> list[Node]:
    """The limits of the continuous actions, signed so that each leaves more room as it rises."""
    limits = []
    for control in model.controls:
        limits += [-control.low, control.high]
    return limits


def box_of(model: Model) -> Region:
    """The smallest box around the feasible set. It is convex whatever the limits are."""
    return Region(model.region.box)


def reward_is_concave(model: Model, names: Iterable[str]) -> bool:
    """Whether the feasible set is derived convex in `names`, and the reward concave on it."""
    return _reward_is_concave(model, frozenset(names))


@lru_cache(maxsize=16)  # Each operator of a model asks.
def _reward_is_concave(model: Model, names: frozenset[str]) -> bool:
    margins = constraint_margins(model, names)
    if margins is None:
        return False
    box = box_of(model)
    if not all(curvature(term, names, box).concave for term in margins + _outward_limits(model)):
        return False
    return curvature(model.reward, names, model.region).concave


def value_is_monotone(model: Model, slope: int) -> bool:
    """Whether the true value is derived to rise (slope 1) or fall (-1) with every continuous state.

    In that direction the feasible set must grow and the reward must not fall, and next states must follow the state.
    """
    box = box_of(model)
    return all(_is_monotone_in(model, state.name, slope, box) for state in model.continuous)


def _is_monotone_in(model: Model, name: str, slope: int, box: Region) -> bool:
    def all_move(formulas: list[Node], sign: int, region: Region) -> bool:
        return all(direction(formula, name, region) in (0, sign) for formula in formulas)

    margins = constraint_margins(model, [name])
    if margins is None:
        return False
    # Nothing orders the values at different finite states or draws, so the state may have no say in those.
    finite_moves = [model.transition[state.name] for state in model.finite]
    if any(formula.uses([name]) for formula in (model.weight, *finite_moves)):
        return False
    continuous_moves = [model.transition[state.name] for state in model.continuous]
    return (
        all_move(margins + _outward_limits(model), slope, box)
        and all_move([model.reward], slope, model.region)
        and all_move(continuous_moves, 1, model.region)
    )


def leaves_the_doubles(model: Model) -> bool:
    """Whether a power in the reward can overflow or underflow beneath a logarithm or a root, which would undo that.

    log(1 + exp(1000 * a)) is then infinite, though its true value is a modest number.
    """
    overflows: set[Node] = set()
    underflows: set[Node] = set()
    for node in walk([model.reward]):
        if node.op in ("log", "sqrt", "pow", "crra") and (node.args[0] in overflows or node.args[0] in underflows):
            return True
        if node.op in ("exp", "pow"):
            argument = model.region.range(node.args[0])
            reach = model.region.range(node)
            if argument.size < math.inf and (node.op == "exp" or argument.low > 0):
                if reach.high == math.inf:
                    overflows.add(node)
                if reach.low < _SMALLEST_NORMAL:
                    underflows.add(node)
        if node.op in ("add", "sub", "mul", "neg") and not overflows.isdisjoint(node.args):
            overflows.add(node)
        if node.op == "mul" and not underflows.isdisjoint(node.args):
            underflows.add(node)
    return False
