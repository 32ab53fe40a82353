"""Moments and distributions of simulated series, and a finite model's exact long-run distribution."""

import math
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.experiments.solved import Solved
from fvi_cli.model.variables import Continuous, Finite

LAGS = 5
BINS = 20
_MOST_LISTED = 5 * BINS  # values of a finite state; a longer one is binned
_MOST_STEPS = 100_000
_MOST_WORK = 1_000_000_000  # steps times entries
_SETTLED = 1e-13  # the mass that a step still moves


def moments(series: Array) -> dict[str, Any]:
    """Of a series over [period, path], pooled."""
    centred = series - series.mean()
    varies = np.ptp(series) > 1e-12 * np.abs(series).max()
    variance = float(np.mean(centred**2)) if varies else 0.0
    autocorrelation = []
    for lag in range(1, LAGS + 1):
        if variance and lag < len(series):
            autocorrelation.append(np.mean(centred[lag:] * centred[:-lag]) / variance)
        else:
            autocorrelation.append(None)
    return {
        "mean": series.mean(),
        "sd": math.sqrt(variance),
        "min": series.min(),
        "max": series.max(),
        "autocorrelation": autocorrelation,
    }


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


def long_run_masses(done: Solved, start: Array) -> Array | None:
    """The probability of each node in the long run from `start`; None unless the model is finite and it settles."""
    operator = done.solution.operator
    if not operator.exact:
        return None
    chain = operator.chain(operator.encode(done.table(1).actions))
    if chain.rows is None:
        return None
    forward = chain.rows().to_scipy(operator.size).T.tocsr()
    masses = np.zeros(operator.size)
    masses[operator.model.finite_index(start[None])] = 1.0
    for _ in range(min(_MOST_STEPS, _MOST_WORK // forward.nnz)):
        moved = (forward @ masses).reshape(len(chain.exogenous), -1)
        moved = (chain.exogenous.T @ moved).ravel()
        # A chain that pauses half the time has the same long run, and settles even if this one is periodic.
        following = (masses + moved) / 2
        if np.abs(following - masses).sum() < _SETTLED:
            return following
        masses = following
    return None
