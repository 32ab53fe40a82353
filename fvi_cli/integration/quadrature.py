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

# The tanh-sinh rule that stands for a law with no classical rule
_TANH_SINH_REACH = 3.15  # Its outermost quantiles are then about 1e-16 from 0 and 1, as near as doubles allow.
_FEWEST_FINE_POINTS = 1500
_FINE_POINTS_PER_NODE = 30  # It must resolve the orthogonal polynomials, which oscillate once for each node.


def quadrature(shocks: Mapping[str, Law | Outcomes], nodes: int) -> Rule:
    """The product rule with this many nodes for each continuous shock."""
    rules = []
    for name, law in shocks.items():
        points, weights = gauss(law, nodes)
        rules.append(single(name, points, weights))
    return tensor(rules)


@lru_cache(maxsize=64)  # The checks ask for the same large rules several times.
def gauss(law: Law | Outcomes, count: int) -> tuple[Array, Array]:
    """The points and the weights of one law's rule."""
    if isinstance(law, Outcomes):
        return law.values, law.probabilities
    if not law.truncated:
        with np.errstate(all="ignore"):
            points, weights = law.family.gauss(count)
        if np.isfinite(points).all() and np.isfinite(weights).all():  # The classical weights can overflow.
            return points, weights / weights.sum()
    x, masses = _discretised(law, max(_FEWEST_FINE_POINTS, _FINE_POINTS_PER_NODE * count))
    if isinstance(law.family, Lognormal):
        logarithms, weights = _stieltjes(np.log(x), masses, count)
        points = np.exp(logarithms)
    else:
        points, weights = _stieltjes(x, masses, count)
    return np.clip(points, law.range.low, law.range.high), weights


def tanh_sinh(count: int) -> tuple[Array, Array]:
    """Points in 0..1 and their weights, for an integrand that may do anything at the ends."""
    t = np.linspace(-_TANH_SINH_REACH, _TANH_SINH_REACH, count)
    u = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    weights = np.cosh(t) / np.cosh(np.pi / 2 * np.sinh(t)) ** 2  # du / dt, up to a factor
    return u, weights / weights.sum()


def _discretised(law: Law, count: int) -> tuple[Array, Array]:
    """Points and masses that stand for the law, whatever its density does at the ends."""
    u, masses = tanh_sinh(count)
    return law.quantile(u), masses


def _stieltjes(x: Array, masses: Array, count: int) -> tuple[Array, Array]:
    """The Gaussian rule of a discrete measure: its three-term recurrence, then Golub and Welsch's eigenvalues."""
    centre = masses @ x
    jacobi = np.zeros((count + 1, count + 1))  # `eigh` reads the lower triangle only.
    # The orthonormal polynomials at x, times the roots of the masses, so that an inner product is a dot product.
    previous = np.zeros_like(x)
    current = np.sqrt(masses)
    off_diagonal = 0.0
    for k in range(count):
        following = (x - centre) * current - off_diagonal * previous
        jacobi[k, k] = following @ current
        following -= jacobi[k, k] * current
        off_diagonal = float(np.linalg.norm(following))
        jacobi[k + 1, k] = off_diagonal
        if off_diagonal != 0:  # It is 0 once the measure has no more distinct points.
            following /= off_diagonal
        previous = current
        current = following
    eigenvalues, eigenvectors = np.linalg.eigh(jacobi[:count, :count])
    return centre + eigenvalues, eigenvectors[0] ** 2
