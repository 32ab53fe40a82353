"""Moments and distributions of simulated series, and a finite model's exact long-run distribution."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.experiments.solved import Solved
from fvi_cli.formulas.tree import ONE
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.variables import Continuous, Finite
from fvi_cli.solvers.operators.build import finite_operator

LAGS = 5
BINS = 20
_MOST_LISTED = 5 * BINS  # values of a finite state; a longer one is binned
_MOST_STEPS = 100_000
_MOST_WORK = 1_000_000_000  # steps times entries
_SETTLED = 1e-13  # the mass that a step still moves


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


def long_run_masses(done: Solved, start: Array) -> Array | None:
    """The probability of each node in the long run from `start`; None unless the model is finite and it settles."""
    operator = done.solution.operator
    if not operator.exact or operator.model.can_end:
        return None
    if operator.model.varying_discount.names:  # Its matrix holds the discounts, and only the moves are wanted.
        undiscounted = replace(operator.model, varying_discount=ONE, recursion=Recursion(0.0))
        operator = finite_operator(undiscounted, operator.rule, "array", steps=1, exact=True)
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
