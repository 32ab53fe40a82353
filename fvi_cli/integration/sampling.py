"""Monte Carlo, scrambled Sobol and scrambled Halton points. They are drawn once, from the seed, and kept."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import TypeGuard

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.integration.rule import Rule, tensor
from fvi_cli.model.laws import Law, Outcomes

Seed = int | Sequence[int]

_MARGIN = 2.0**-40  # from the cube's faces, where the quantile of an unbounded law is infinite


def unit_points(method: str, count: int, dimension: int, seed: Seed) -> Array:
    """Points strictly inside the unit cube."""
    rng = library("numpy.random").default_rng(seed)
    if method == "monte_carlo":
        points = rng.random((count, dimension))
    else:
        sequence = getattr(library("scipy.stats.qmc"), method.capitalize())
        keyword = "rng"
        if keyword not in inspect.signature(sequence).parameters:
            keyword = "seed"  # its name before SciPy 1.15
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")  # Any count is allowed, as documented.
            points = sequence(dimension, **{keyword: rng}).random(count)
    return np.clip(points, _MARGIN, 1 - _MARGIN)


def is_always_summed(law: Law | Outcomes) -> TypeGuard[Outcomes]:
    return isinstance(law, Outcomes) and law.always_summed


def sample(shocks: Mapping[str, Law | Outcomes], method: str, count: int, seed: Seed) -> Rule:
    """`count` draws of the shocks, each with every outcome of those that are always summed."""
    summed = [Rule({name: law.values}, law.probabilities) for name, law in shocks.items() if is_always_summed(law)]
    drawn = _draws({name: law for name, law in shocks.items() if not is_always_summed(law)}, method, count, seed)
    if not summed:
        return drawn
    return tensor([*summed, drawn])


def _draws(shocks: Mapping[str, Law | Outcomes], method: str, count: int, seed: Seed) -> Rule:
    """Equally weighted draws. Equal ones are merged, and the order makes neighbouring draws read neighbouring nodes."""
    if not shocks:
        return Rule()
    u = unit_points(method, count, len(shocks), seed)
    draws = np.column_stack([law.quantile(u[:, j]) for j, law in enumerate(shocks.values())])
    draws = draws[np.lexsort(draws.T[::-1])]  # `lexsort` takes its main key last.
    differs_from_previous = (draws[1:] != draws[:-1]).any(axis=1)
    distinct = np.flatnonzero(np.append(True, differs_from_previous))
    repeats = np.diff(distinct, append=count)
    return Rule({name: draws[distinct, j] for j, name in enumerate(shocks)}, repeats / count)
