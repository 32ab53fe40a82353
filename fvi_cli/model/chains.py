"""Finite Markov chains that stand for an AR(1) process x' = mean + rho (x - mean) + sd e."""

import math
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, nearest_cell_edges
from fvi_cli.clock import library

_FAINT = 1e-260  # in place of a probability that underflows. In the long run it matters that the move is possible.


class Chain(NamedTuple):
    """matrix[i, j] is the probability of moving from values[i] to values[j]."""

    values: Array
    matrix: Array


def _even_points(count: int) -> Array:
    """From -1 to 1, exactly symmetric."""
    return (2 * np.arange(count) - (count - 1)) / (count - 1)


def rouwenhorst(rho: float, sd: float, mean: float, nodes: int) -> Chain:
    """The chain that counts which of nodes - 1 two-state switches are on. It matches the variance and rho exactly."""
    switches = nodes - 1
    stay = (1 + rho) / 2
    staying = [np.ones(1)]  # staying[k] is the binomial law of how many of k switches stay as they are.
    for _ in range(switches):
        staying.append(np.convolve(staying[-1], [1 - stay, stay]))
    rows = []
    for on in range(nodes):
        stay_on = staying[on]
        turn_on = staying[switches - on][::-1]
        rows.append(np.convolve(stay_on, turn_on))  # the law of their sum
    half_width = sd * math.sqrt(switches / (1 - rho**2))
    return Chain(mean + half_width * _even_points(nodes), np.maximum(rows, _FAINT))


def tauchen(rho: float, sd: float, mean: float, nodes: int, width: float) -> Chain:
    """Even nodes over `width` unconditional standard deviations each way, with each cell's normal probability."""
    normal_cdf = library("scipy.special").ndtr
    grid = _even_points(nodes) * width * sd / math.sqrt(1 - rho**2)
    edges = (nearest_cell_edges(grid) - rho * grid[:, None]) / sd
    # Each cell is measured from its own tail, where no digits cancel.
    matrix = np.where(edges[:, :-1] > 0, -np.diff(normal_cdf(-edges)), np.diff(normal_cdf(edges)))
    return Chain(mean + grid, np.maximum(matrix, _FAINT))
