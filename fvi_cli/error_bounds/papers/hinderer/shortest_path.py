"""The best of the estimates in Hinderer's (1976) Theorem 4.7, found as a shortest path through the stages.

Split V^N - V^i into links V^j - V^(j - c), with i <= k < j. By his Lemma 4.4 each link is at most
beta^(j - k) sup(V^k - V^(k - c)), so every path from a solved stage to N gives an upper bound. Lower bounds mirror it.
"""

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.papers.hinderer.stages import Staging
from fvi_cli.solvers.drivers.extrapolation import power

_LONGEST_LINK = 32  # Joining two matrices costs the cube of this.


def _joined(first: Array, second: Array, discount: float) -> Array:
    """The least cost of one stretch of stages and then another: a matrix product in the algebra of min and +."""
    # An impossible move and a free one stay so, even where the discount has underflowed or overflowed.
    unchanged = np.isposinf(second) | (second == 0)
    later = np.where(unchanged, second, discount * second)
    return np.fmin.reduce(first[:, :, None] + later, axis=1)


def _cheapest_paths(costs: list[float], beta: float, stages: int) -> Array:
    """Least discounted cost of covering `stages` by links of length c = 1, 2, ..., which cost costs[c - 1] as they end.

    Entry a of the result is for a first link that is a stages old at the start.
    """
    # Entry [a, b] is the cost of going from a link of age a to one of age b. In one stage a link ends or grows older.
    ages = np.arange(len(costs))
    block = np.full((len(costs), len(costs)), np.inf)
    block[:, 0] = beta * np.array(costs)
    block[ages[:-1], ages[1:]] = 0.0

    # The horizon can be huge, so the matrix is raised to its power by squaring.
    block_length = 1
    path = None
    path_length = 0
    while stages:
        if stages % 2:
            if path is None:
                path = block
            else:
                path = _joined(path, block, power(beta, path_length))
            path_length += block_length
        block = _joined(block, block, power(beta, block_length))
        block_length *= 2
        stages //= 2
    assert path is not None
    return path[:, 0]  # The last link ends with the last stage.


def _upper_end(staging: Staging, sign: int) -> Array:
    """The least upper bound on sign * V^N, state by state."""
    values = staging.values
    k = staging.k
    lengths = range(1, min(k, _LONGEST_LINK) + 1)
    costs = [float((sign * (values[k] - values[k - c])).max()) for c in lengths]
    totals = _cheapest_paths(costs, staging.beta, staging.horizon - k)
    return np.min([sign * values[k - age] + total for age, total in enumerate(totals)], axis=0)


def best_of_family(staging: Staging) -> Array:
    """The lower and the upper end for V^N, as two rows. It needs 1 <= k < N."""
    return np.array([-_upper_end(staging, -1), _upper_end(staging, 1)])
