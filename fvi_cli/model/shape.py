"""What a model's formulas say about the shape of its Bellman objective."""

import math
from collections.abc import Iterable
from functools import lru_cache

from fvi_cli.formulas.curvature import AFFINE, Curvature, curvature, direction
from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tree import Node, operands, walk
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous


@lru_cache(maxsize=8)
def overshoot(model: Model, state: Continuous) -> tuple[float, float]:
    """How far the next state can be below and above its range, at most."""
    move = model.transition[state.name]
    reach, names = model.region.range(move), [v.name for v in (*model.continuous, *model.controls)]
    leaves = max(state.low - reach.low, reach.high - state.high) > state.rounding
    uses = sum(arg.name in names for node in walk([move]) for arg in node.args)
    if leaves and math.isfinite(reach.size) and uses > len(move.names.intersection(names)):
        reach = model.region.close_range(move, names)
    return max(state.low - reach.low, 0.0), max(reach.high - state.high, 0.0)


def leaving_states(model: Model) -> list[Continuous]:
    """Those whose next value is not derived to stay in range."""
    return [state for state in model.continuous if max(overshoot(model, state)) > state.rounding]


def required_slopes(model: Model, state: Continuous, shape: Curvature) -> set[int]:
    """The directions in which a concave v must be monotone for v(next state, moved into range) to be concave.

    `shape` is the transition's. An empty set asks nothing; a set with both directions cannot be met.
    """
    below, above = (distance > state.rounding for distance in overshoot(model, state))
    rising = above or (shape != AFFINE and not shape.convex)
    falling = below or (shape != AFFINE and not shape.concave)
    return {slope for slope, needed in ((1, rising), (-1, falling)) if needed}


def constraint_margins(model: Model, names: Iterable[str]) -> list[Node] | None:
    """`feasible` as terms that must be at least 0, where it involves `names`; None if it is not of that form."""
    names = frozenset(names)
    links = [link for link in operands(model.feasible, "and") if link.uses(names)]
    if any(link.op not in ("lt", "le") for link in links):
        return None
    return [link.args[1] - link.args[0] for link in links]


def box_of(model: Model) -> Region:
    """The smallest box around the feasible set. It is convex whatever the limits are."""
    return Region(model.region.box)


def reward_is_concave(model: Model, names: Iterable[str]) -> bool:
    """Whether the feasible set is derived convex in `names`, and the reward concave on it."""
    names, box = frozenset(names), box_of(model)
    margins = constraint_margins(model, names)
    limits = [term for control in model.controls for term in (-control.low, control.high)]
    return (
        margins is not None
        and all(curvature(term, names, box).concave for term in margins + limits)
        and curvature(model.reward, names, model.region).concave
    )


def value_is_monotone(model: Model, slope: int) -> bool:
    """Whether the true value is derived to rise (slope 1) or fall (-1) with every continuous state.

    In that direction the feasible set must grow and the reward must not fall, and next states must follow the state.
    """
    box, later = box_of(model), [model.transition[state.name] for state in model.continuous]
    for name in (state.name for state in model.continuous):
        margins = constraint_margins(model, [name])
        if margins is None or any(
            f.uses([name]) for f in (model.weight, *(model.transition[s.name] for s in model.finite))
        ):
            return False
        widening = margins + [term for control in model.controls for term in (-control.low, control.high)]
        wanted = [(term, box, slope) for term in widening] + [(model.reward, model.region, slope)]
        if any(
            direction(f, name, region) not in (0, sign)
            for f, region, sign in wanted + [(f, model.region, 1) for f in later]
        ):
            return False
    return True
