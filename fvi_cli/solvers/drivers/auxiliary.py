"""Hinderer's auxiliary function: a w with w + g = U w for a constant g, at any positive discount."""

import math
from typing import Any

import numpy as np

from fvi_cli.arrays import EPS, Array, norm, span
from fvi_cli.clock import library
from fvi_cli.solvers.chain import Chain
from fvi_cli.solvers.linear_systems import SparseSolver, with_gains
from fvi_cli.solvers.operators.base import Operator

_LARGEST_DENSE = 3000  # states
_SHORT_ROW = 4  # successors for each state, up to which a sparse factorisation of any size is cheap
_NEGLIGIBLE = 1e-10  # A probability, or a distance of the discount from 1, may be lost to rounding below this.

_MOST_WORK = 30_000_000  # steps times states
_FEWEST_STEPS = 100
_MOST_STEPS = 5000
_MOST_POLICIES = 60
_MOST_STEPS_WITHOUT_PROGRESS = 100
_PROGRESS = 0.999
_DIVERGED = 1e200
_ILL_CONDITIONED = 1e12  # how much larger than the step's values a solution may be


def _closed_classes(moves: Any) -> int:
    """How many sets of states the chain never leaves, given its sparse transition matrix."""
    links = (moves > _NEGLIGIBLE).tocoo()
    count, classes = library("scipy.sparse.csgraph").connected_components(links, connection="strong")
    leaving = classes[links.row] != classes[links.col]
    return count - len(np.unique(classes[links.row[leaving]]))


def _is_regular(moves: Any, beta: float) -> bool:
    """Whether the system for the relative value is sure to have one solution."""
    if beta < 1 - _NEGLIGIBLE:
        return True
    # Above 1, the system is singular whenever 1 / beta is an eigenvalue, which the links alone do not show.
    return beta <= 1 and _closed_classes(moves) == 1


def _relative_value(chain: Chain) -> Array | None:
    """The w with w[0] = 0 and r + beta P w = w + g for a constant g, if this policy has one and it is cheap to find."""
    if chain.rows is None:
        return None
    beta = chain.discount
    rows = chain.rows()
    count = len(chain.rewards)
    if count > _LARGEST_DENSE and len(rows.data) * len(chain.exogenous) > _SHORT_ROW * count:
        return None
    sparse = library("scipy.sparse")
    moves = chain.matrix(rows)
    system = with_gains(sparse.identity(count) - beta * moves, anchors=np.zeros(count, np.intp))
    if _is_regular(moves, beta):  # SuperLU can crash on a singular matrix.
        solved = SparseSolver(tries_krylov=False).solve(system, chain.rewards)
    elif beta > 1 and count <= _LARGEST_DENSE:
        try:
            solved = np.linalg.solve(system.toarray(), chain.rewards)
        except np.linalg.LinAlgError:
            return None
    else:
        return None
    solved[0] = 0.0
    return solved if np.isfinite(solved).all() else None


def auxiliary(operator: Operator, start: Array) -> Array:
    """A w for which U w - w is as nearly constant as can be found. Every estimate holds for any w.

    Policy iteration on w + g = U w comes first. Damped relative value iteration, which also settles on periodic
    chains, takes over where that fails. For a discount other than 1, w + g / (1 - beta) is a fixed point of U.
    """
    w = start - start[0]
    policy = None
    best = w
    least_residual = math.inf
    steps_without_progress = 0
    evaluated: set[int] = set()
    for _ in range(max(_FEWEST_STEPS, min(_MOST_STEPS, _MOST_WORK // operator.size))):
        with np.errstate(all="ignore"):
            step = operator.improve(w, policy)
        policy = step.policy
        residual = span(step.values - w)
        steps_without_progress += 1
        if residual < _PROGRESS * least_residual:
            steps_without_progress = 0
        if residual < least_residual:
            best = w
            least_residual = residual
        at_rounding = least_residual <= 8 * EPS * norm(step.values)
        if at_rounding or steps_without_progress > _MOST_STEPS_WITHOUT_PROGRESS or not residual < _DIVERGED:
            break
        solved = None
        key = hash(policy.tobytes())
        if key not in evaluated and len(evaluated) < _MOST_POLICIES:
            evaluated.add(key)
            solved = _relative_value(operator.chain(policy))
        if solved is None or norm(solved) > _ILL_CONDITIONED * (1 + norm(step.values)):
            w = (w + step.values) / 2
        else:
            w = solved
        w = w - w[0]
    return best
