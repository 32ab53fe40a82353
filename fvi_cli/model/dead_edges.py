"""The edges of a range at which no action has a finite reward, as with log(c) at zero wealth."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.evaluate import column
from fvi_cli.model.model import Model

_STATES = 32
_ACTIONS = 64  # at each
_SHARE_AT_LIMIT = 0.05  # About this share of the sampled actions lies exactly on each limit.
_NEAR_LIMIT = 0.1 ** np.arange(2, 7)  # shares at which a narrow feasible set may lie


class Edge(NamedTuple):
    axis: int
    end: int  # 0 for the lower, and -1 for the upper

    @property
    def inner(self) -> int:
        """The index of the node next to it."""
        return 1 if self.end == 0 else -2


def _has_dead_state(model: Model, states: Array, rng: np.random.Generator) -> bool:
    repeated = np.repeat(states, _ACTIONS, axis=0)
    shares = rng.uniform(-_SHARE_AT_LIMIT, 1 + _SHARE_AT_LIMIT, (len(repeated), len(model.actions)))
    by_state = shares.reshape(len(states), _ACTIONS, -1)  # a view
    by_state[:, : 2 * len(_NEAR_LIMIT)] = np.append(_NEAR_LIMIT, 1 - _NEAR_LIMIT)[:, None]
    actions = model.actions_at(repeated, np.clip(shares, 0, 1))
    medians = {name: law.quantile(np.array([0.5])) for name, law in model.shocks.items()}
    values = model.values(repeated, actions) | medians
    # A reward of minus infinity is meant, and not merely a narrow feasible set that the sample missed.
    is_pole = (column(model.reward, values, len(repeated)) == -np.inf).reshape(len(states), -1).any(axis=1)
    is_finite = np.isfinite(column(model.payoff, values, len(repeated))).reshape(len(states), -1).any(axis=1)
    return bool((is_pole & ~is_finite).any())


@lru_cache(maxsize=8)
def dead_edges(model: Model) -> tuple[Edge, ...]:
    rng = np.random.default_rng(0)
    found = []
    for axis, state in enumerate(model.continuous):
        for end in (0, -1):
            states = model.sample_states(_STATES, rng)
            states[:, len(model.discrete) + axis] = state.range[end]
            if _has_dead_state(model, states, rng):
                found.append(Edge(axis, end))
    return tuple(found)


def bridge(model: Model, shape: tuple[int, ...]) -> Array | None:
    """For each node, the one whose value a next state reads: itself, or for a node on a dead edge, its neighbour."""
    edges = dead_edges(model)
    if not edges:
        return None
    sources = np.arange(model.finite_state_count * int(np.prod(shape)), dtype=np.int32).reshape(-1, *shape)
    for edge in edges:
        along = np.moveaxis(sources, edge.axis + 1, 0)  # a view
        along[edge.end] = along[edge.inner]
    return sources.ravel()
