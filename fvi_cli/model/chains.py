"""Finite Markov chains that stand for an AR(1) process x' = mean + rho (x - mean) + sd e."""

import math

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library


def _even(nodes: int) -> Array:
    """From -1 to 1, exactly symmetric."""
    return (2 * np.arange(nodes) - (nodes - 1)) / (nodes - 1)


def rouwenhorst(rho: float, sd: float, mean: float, nodes: int) -> tuple[Array, Array]:
    """The chain that counts which of nodes - 1 two-state switches are on. It matches the variance and rho exactly."""
    stay = (1 + rho) / 2
    powers = [np.ones(1)]  # powers[k]: how many of k switches that are on stay on
    for _ in range(nodes - 1):
        powers.append(np.convolve(powers[-1], [1 - stay, stay]))
    matrix = np.array([np.convolve(powers[on], powers[nodes - 1 - on][::-1]) for on in range(nodes)])
    reach = sd * math.sqrt((nodes - 1) / (1 - rho**2))
    return mean + reach * _even(nodes), matrix


def tauchen(rho: float, sd: float, mean: float, nodes: int, width: float) -> tuple[Array, Array]:
    """Even nodes over `width` unconditional standard deviations each way, with each cell's normal probability."""
    ndtr = library("scipy.special").ndtr
    grid = _even(nodes) * width * sd / math.sqrt(1 - rho**2)
    edges = np.concatenate(([-np.inf], (grid[:-1] + grid[1:]) / 2, [np.inf]))
    return mean + grid, np.diff(ndtr((edges - rho * grid[:, None]) / sd), axis=1)
