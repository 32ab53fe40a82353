"""Hinderer's auxiliary function: a w with w + g = U w for a constant g, at any positive discount."""

import math

import numpy as np

from fvi_cli.arrays import EPS, Array, norm, span
from fvi_cli.clock import library
from fvi_cli.solvers.operator import Chain, Operator


def _relative_value(chain: Chain, beta: float) -> Array | None:
    """The w with w[0] = 0 and r + beta P w = w + g for a constant g, if this policy has one and it is cheap to find."""
    sparse = library("scipy.sparse")
    splu = library("scipy.sparse.linalg").splu
    n, groups = len(chain.rewards), len(chain.exogenous)
    if chain.rows is None or (n > 3000 and len(chain.rows().data) * groups > 4 * n):
        return None
    system = sparse.hstack((np.ones((n, 1)), chain.system(chain.rows(), beta)[:, 1:]), format="csc")
    try:
        w = np.append(0.0, splu(system).solve(chain.rewards)[1:])
    except RuntimeError:  # singular: several closed classes at a discount of 1
        return None
    return w if np.isfinite(w).all() else None


def auxiliary(operator: Operator, start: Array) -> Array:
    """A w for which U w - w is as nearly constant as can be found. Every estimate holds for any w.

    Policy iteration on w + g = U w comes first. Damped relative value iteration, which also settles on periodic
    chains, takes over where that fails. For a discount other than 1, w + g / (1 - beta) is a fixed point of U.
    """
    beta, w, policy = operator.model.discount, start - start[0], None
    best, least, stale = w, math.inf, 0
    seen: set[int] = set()
    for _ in range(max(100, min(5000, 30_000_000 // operator.size))):
        with np.errstate(all="ignore"):
            step = operator.improve(w, policy)
        residual, policy = span(step.values - w), step.policy
        stale = 0 if residual < 0.999 * least else stale + 1
        best, least = (w, residual) if residual < least else (best, least)
        if least <= 8 * EPS * norm(step.values) or stale > 100 or not residual < 1e200:
            break
        fresh = (key := hash(policy.tobytes())) not in seen and len(seen) < 60
        seen.add(key)
        solved = _relative_value(operator.chain(policy), beta) if fresh else None
        w = (w + step.values) / 2 if solved is None or norm(solved) > 1e12 * (1 + norm(step.values)) else solved
        w = w - w[0]
    return best
