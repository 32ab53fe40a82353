"""Moments and distributions of simulated series, and a finite model's exact long-run distribution."""

import math
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.experiments.distribution.distribution import histogram_nodes
from fvi_cli.experiments.distribution.samples import Mover
from fvi_cli.experiments.distribution.stationary import long_run
from fvi_cli.experiments.solved import Solved
from fvi_cli.model.variables import Continuous, Finite

LAGS = 5
BINS = 20
_MOST_LISTED = 5 * BINS  # values of a finite state; a longer one is binned


def moments(series: Array, alive: Array) -> dict[str, Any]:
    """Of a series over [period, path], pooled over the paths that have not ended."""
    seen = series[alive]
    centred = series - seen.mean()
    varies = np.ptp(seen) > 1e-12 * np.abs(seen).max()
    variance = float(np.mean(centred[alive] ** 2)) if varies else 0.0
    autocorrelation = []
    for lag in range(1, LAGS + 1):
        if variance and alive[lag:].any():
            products = centred[lag:] * centred[:-lag]
            autocorrelation.append(np.mean(products[alive[lag:]]) / variance)
        else:
            autocorrelation.append(None)
    return {
        "mean": seen.mean(),
        "sd": math.sqrt(variance),
        "min": seen.min(),
        "max": seen.max(),
        "autocorrelation": autocorrelation,
    }


def means_by_period(series: Array, alive: Array) -> Array:
    """Over the paths that have not ended; NaN once all have."""
    return np.where(alive, series, 0.0).sum(axis=1) / alive.sum(axis=1)


def distribution(variable: Finite | Continuous, x: Array, weights: Array | None = None) -> dict[str, Any]:
    """The probability of each of a few values, or else of each bin."""
    if isinstance(variable, Finite) and (variable.labels or len(variable) <= _MOST_LISTED):
        mass = np.bincount(variable.nearest(x), weights, len(variable))
        return {"values": [variable.show(value) for value in variable.values], "probabilities": mass / mass.sum()}
    seen = x if weights is None else x[weights > 1e-12]
    if np.ptp(seen) <= 1e-9 * np.abs(seen).max():
        return {"edges": np.array([seen.min(), seen.max()]), "probabilities": np.ones(1)}
    edges = np.linspace(seen.min(), seen.max(), BINS + 1)
    counts, _ = np.histogram(x, edges, weights=weights)
    return {"edges": edges, "probabilities": counts / counts.sum()}


def mean_and_sd(variable: Finite | Continuous, x: Array, weights: Array | None) -> dict[str, float]:
    """Nothing for a variable with labels."""
    if isinstance(variable, Finite) and variable.labels:
        return {}
    mean = float(np.average(x, weights=weights))
    return {"mean": mean, "sd": math.sqrt(np.average((x - mean) ** 2, weights=weights))}


def long_run_masses(done: Solved, start: Array) -> tuple[Array, Array] | None:
    """States and their probabilities in the long run from `start`, by the policy's matrix; None if it has none."""
    solution = done.solution
    nodes = histogram_nodes(solution)
    is_sampled = not (solution.operator.exact or solution.model.continuous)
    if nodes is None or is_sampled or solution.model.can_end or not np.isfinite(solution.value_at(start[None])).all():
        return None
    mover = Mover(solution, nodes)
    found = long_run(mover.matrix(), mover.histogram(start[None], np.ones(1)))
    # What reaches a pole is lost, since the policy has no move there.
    return (mover.states, found.masses) if found.is_stationary else None
