"""Leaving out the states that play cannot reach by each period. With observed shocks, each state costs many draws."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from fvi_cli.formulas.tree import ONE, ZERO
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.integration.rules import continuous_shocks, cut_shocks
from fvi_cli.model.dead_ends import DeadEnds
from fvi_cli.model.model import Model
from fvi_cli.solvers.pair_moves import pair_moves, reached_from
from fvi_cli.solvers.plan import Origin

_FEW_STATES = 20_000  # over all periods. These are all solved, so that they can all be exported.


@lru_cache(maxsize=2)
def within_reach(model: Model, origins: tuple[Origin, ...]) -> Model:
    """The model with the other states marked as unknown, if its moves can be listed."""
    unlisted = [each.name for each in (*model.seen, *model.controls)] + continuous_shocks(model) + cut_shocks(model)
    if model.continuous or not origins or not model.horizon or model.finite_state_count * model.horizon <= _FEW_STATES:
        return model
    if model.dead_ends or any(move.uses(unlisted) for move in model.transition.values()):
        return model
    # Whatever rests on the rest is taken to be possible.
    possible = replace(
        model,
        controls=(),
        reward=ZERO,
        requirements=(),
        allowed=ONE if model.allowed.uses(unlisted) else model.allowed,
        weight=ONE if model.weight.uses(unlisted) else model.weight,
        varying_discount=ONE,
    )
    rule = quadrature(model.shocks, 1)
    is_reached = np.zeros((model.horizon + 1, model.finite_state_count), bool)
    for origin in origins:
        is_reached[origin.period, model.finite_index(np.array([origin.state]))] = True
    moves = pair_moves(possible, rule)
    for period in range(model.horizon):
        if possible.uses_period:
            moves = pair_moves(possible.in_period(period), rule)
        is_reached[period + 1] |= reached_from(model, moves, is_reached[period])
    return replace(model, dead_ends=DeadEnds(np.zeros(is_reached.shape, bool), ~is_reached))
