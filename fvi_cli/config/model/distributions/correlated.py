"""A draw from a multivariate normal law, perhaps truncated to a box.

The draw is mean + L e, for the Cholesky factor L and independent scores e. Each score is truncated so that its own
coordinate falls in the box, given the scores before it, and the draw is weighted by the mass that this keeps. That is
the GHK simulator.
"""

import math

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.model.distributions.continuous import draw_by_quantile
from fvi_cli.config.model.distributions.randomness import Randomness, are_constant
from fvi_cli.config.model.schema import Distribution, expect_keys
from fvi_cli.config.model.scope import Scope, coordinates
from fvi_cli.errors import InputError
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant
from fvi_cli.model.families import Normal
from fvi_cli.model.laws import Law, standard_normal

# What rounding can explain, in a matrix that is scaled to variances of 1:
_ASYMMETRY = 1e-9
_ZERO_VARIANCE = 1e-10


def draw_correlated(randomness: Randomness, name: str, section: Distribution, key: str) -> tuple[Node, ...]:
    """A formula for each coordinate of a shock that has a covariance. Only its mean may vary."""
    scope = randomness.scope
    if section.distribution != "normal":
        raise InputError("only a normal distribution takes a covariance", "remove it", f"{key}.covariance")
    what = "a normal distribution with a covariance"
    expect_keys(section, what, key, needed=("covariance",), optional=("mean", "min", "max"))
    covariance = _read_covariance(scope, section.covariance or [], f"{key}.covariance")
    size = len(covariance)
    draws = [mean if mean.names else constant(scope.fixed(mean)) for mean in scope.vector(section.mean or "0", size)]
    lows = scope.vector(section.min or "-inf", size)
    highs = scope.vector(section.max or "inf", size)

    # At step j, draws[j] is the mean of coordinate j given the scores so far.
    for j, (scalar, column) in enumerate(zip(coordinates(name, size), _cholesky_columns(covariance))):
        low = lows[j]
        high = highs[j]
        is_truncated = _is_finite(scope, low) or _is_finite(scope, high)
        if column is None:  # The scores so far determine this coordinate.
            if is_truncated:
                randomness.reweight(apply("and", apply("le", low, draws[j]), apply("le", draws[j], high)))
            continue
        if is_truncated:
            randomness.require(apply("lt", low, high), key, "min must be below max")
            score = _truncated_score(randomness, scalar, mean=draws[j], sd=float(column[j]), low=low, high=high)
        else:
            score = randomness.new_shock(scalar, standard_normal())
        for i in range(j, size):
            if column[i]:
                draws[i] = draws[i] + float(column[i]) * score
    return tuple(draws)


def _is_finite(scope: Scope, limit: Node) -> bool:
    return math.isfinite(scope.fixed(limit, finite=False))


def _truncated_score(randomness: Randomness, shock: str, mean: Node, sd: float, low: Node, high: Node) -> Node:
    """A standard normal score, truncated so that mean + sd * score lies between low and high."""
    law = Law(Normal(ZERO, ONE), (low - mean) / sd, (high - mean) / sd)
    if are_constant(mean):  # Then so is the mass that is kept, and no weight is needed.
        return randomness.new_shock(shock, law)
    score = draw_by_quantile(randomness, shock, law)
    randomness.reweight(apply("abs", law.mass))
    return score


def _read_covariance(scope: Scope, rows: list[list[str]], key: str) -> Array:
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError("the covariance is not a square matrix", "give it a row and a column per coordinate", key)
    covariance = np.array([[scope.number(text) for text in row] for row in rows])
    if not _is_covariance(covariance):
        fix = "make it symmetric, with variances that are not negative and correlations that can hold together"
        raise InputError("the covariance is not symmetric and positive semidefinite", fix, key)
    return covariance


def _scales(covariance: Array) -> Array:
    """The standard deviations, with 1 in place of 0. Measured in them, tolerances do not depend on units."""
    scales = np.sqrt(np.abs(np.diag(covariance)))
    scales[scales == 0] = 1.0
    return scales


def _is_covariance(matrix: Array) -> bool:
    scales = _scales(matrix)
    correlation = matrix / np.outer(scales, scales)
    if not np.isfinite(correlation).all():
        return False
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        return False
    smallest_eigenvalue = np.linalg.eigvalsh(correlation)[0]
    return bool(smallest_eigenvalue >= -_ZERO_VARIANCE)


def _cholesky_columns(covariance: Array) -> list[Array | None]:
    """The columns of L, with None where no variance is left. NumPy's own factorisation refuses a singular matrix."""
    scales = _scales(covariance)
    remaining = covariance
    columns: list[Array | None] = []
    for j, scale in enumerate(scales):
        if remaining[j, j] <= _ZERO_VARIANCE * scale**2:
            columns.append(None)
            continue
        column = remaining[:, j] / math.sqrt(remaining[j, j])
        remaining = remaining - np.outer(column, column)
        columns.append(column)
    return columns
