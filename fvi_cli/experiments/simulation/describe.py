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
from fvi_cli.solvers.operators.build import build_operator

LAGS = 5
BINS = 20
_MOST_LISTED = 5 * BINS  # values of a finite state; a longer one is binned
_MOST_STEPS = 100_000
_MOST_WORK = 1_000_000_000  # steps times entries
_LOST = 1e-6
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


def mean_and_sd(variable: Finite | Continuous, x: Array, weights: Array | None) -> dict[str, float]:
    """Nothing for a variable with labels."""
    if isinstance(variable, Finite) and variable.labels:
        return {}
    mean = float(np.average(x, weights=weights))
    return {"mean": mean, "sd": math.sqrt(np.average((x - mean) ** 2, weights=weights))}


def long_run_masses(done: Solved, start: Array) -> Array | None:
    """The probability of each node in the long run from `start`, by the policy's matrix; None if it does not settle.

    With continuous states, a next state counts as a lottery over the nodes around it, with its interpolation weights.
    """
    solution = done.solution
    operator = solution.operator
    model = solution.model
    is_lottery = bool(model.continuous) and operator.averages and not operator.self_approximating
    if not (operator.exact or is_lottery) or model.can_end or not np.isfinite(solution.value_at(start[None])).all():
        return None
    if model.varying_discount.names:  # Its matrix holds the discounts, and only the moves are wanted.
        undiscounted = replace(model, varying_discount=ONE, recursion=Recursion(0.0))
        operator = build_operator(undiscounted, solution.plan.with_settings(engine="array"), operator.rule)
    chain = operator.chain(operator.encode(solution.actions if is_lottery else done.table(1).actions))
    if chain.rows is None:
        return None
    forward = chain.rows().to_scipy(operator.size).T.tocsr()
    masses = np.zeros(operator.size)
    first_node = model.finite_index(start[None])[0] * operator.nodes.count
    if is_lottery and operator.approximator:
        nodes, weights = operator.approximator.stencil(list(model.coordinates(start[None]).T))
        np.add.at(masses, first_node + nodes[0], weights[0])
    else:
        masses[first_node] = 1.0
    for _ in range(min(_MOST_STEPS, _MOST_WORK // forward.nnz)):
        moved = (forward @ masses).reshape(len(chain.exogenous), -1)
        moved = (chain.exogenous.T @ moved).ravel()
        # A chain that pauses half the time has the same long run, and settles even if this one is periodic.
        following = (masses + moved) / 2
        if np.abs(following - masses).sum() < _SETTLED:
            # What reaches a pole is lost, since the policy has no move there.
            return following if following.sum() > 1 - _LOST else None
        masses = following
    return None
