"""Gaussian quadrature matched to each law: n nodes are exact for polynomials below degree 2n.

For a lognormal law the polynomials are in the logarithm. Finite laws are summed exactly.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.integration.rule import Rule, single, tensor
from fvi_cli.model.families import Lognormal
from fvi_cli.model.laws import Law, Outcomes


def quadrature(shocks: Mapping[str, Law | Outcomes], nodes: int) -> Rule:
    return tensor(single(name, *gauss(law, nodes)) for name, law in shocks.items())


@lru_cache(maxsize=64)  # The checks ask for the same large rules several times.
def gauss(law: Law | Outcomes, count: int) -> tuple[Array, Array]:
    if isinstance(law, Outcomes):
        return law.values, law.probabilities
    if not law.truncated:
        with np.errstate(all="ignore"):
            points, weights = law.family.gauss(count)
        if np.isfinite(points).all() and np.isfinite(weights).all():  # The classical weights can overflow.
            return points, weights / weights.sum()
    # A tanh-sinh rule over the quantiles stands for the law, whatever its density does at the ends.
    t = np.linspace(-3.15, 3.15, max(1500, 30 * count))
    u = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    x, mass = law.quantile(u), np.cosh(t) / np.cosh(np.pi / 2 * np.sinh(t)) ** 2
    if isinstance(law.family, Lognormal):
        points, weights = _stieltjes(np.log(x), mass / mass.sum(), count)
        return np.clip(np.exp(points), *law.range), weights
    points, weights = _stieltjes(x, mass / mass.sum(), count)
    return np.clip(points, *law.range), weights


def _stieltjes(x: Array, mass: Array, count: int) -> tuple[Array, Array]:
    """The Gaussian rule of a discrete measure: its three-term recurrence, then Golub and Welsch's eigenvalues."""
    centre = mass @ x
    jacobi, previous, current, link = np.zeros((count + 1, count + 1)), np.zeros_like(x), np.sqrt(mass), 0.0
    for k in range(count):
        following = (x - centre) * current - link * previous
        jacobi[k, k] = following @ current
        following -= jacobi[k, k] * current
        link = jacobi[k + 1, k] = float(np.linalg.norm(following))
        previous, current = current, following / (link or 1.0)
    points, vectors = np.linalg.eigh(jacobi[:count, :count])
    return centre + points, vectors[0] ** 2
