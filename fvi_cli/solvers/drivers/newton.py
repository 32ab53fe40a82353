"""A policy's value under recursive preferences: the solution of v = T_pi v, by Newton's method.

Each step solves the linear system of the policy's tilted chain. Under risk-sensitive preferences T_pi is concave or
convex, so the steps converge from any start. Epstein and Zin's values must stay positive, and their tilted chain need
not discount. In logarithms it does: each row then sums to the future's share in the aggregate, which is below 1.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fvi_cli.arrays import Array, norm
from fvi_cli.errors import SolveError
from fvi_cli.solvers.chain import Chain, Fit, Rows
from fvi_cli.solvers.drivers.base import first_guess
from fvi_cli.solvers.operators.base import Operator

_MOST_STEPS = 30
_FORCING = 1e-3  # Each linear system is solved to this share of its first residual.
_LONGEST_STEP = 1.0  # in logarithms. Where the future's share is near 1, a full step would overshoot by far.
_DEEPEST_FALL = 0.1  # A spendthrift policy may be worth 0, so it is improved once the values have fallen to this share.
_LEAST_VALUE = 1e-250  # Below it a value counts as 0.
_COLLAPSED = 1e-14  # of a typical reward
_NEAR_ROUNDING = 1e-11  # of the values. A residual this small that does not fall will not do so.

# From a chain, a guess and a residual that will do, to the chain's value
LinearSolve = Callable[[Chain, Array, float], Array]


def _in_logarithms(chain: Chain, v: Array, stepped: Array, is_positive: Array) -> Chain:
    """The chain whose value is Newton's step for log v. The other nodes stay as they are."""
    columns = np.where(is_positive, v, 0.0)
    scales = np.where(is_positive, 1 / stepped, 0.0)

    fit = chain.fit
    scaled_fit = None
    if fit:  # The values are scaled before they are fitted.
        by_node = columns
        scaled_fit = Fit(lambda x: fit.coefficients((by_node * x.reshape(-1, len(v))).ravel()))
        columns = np.ones(len(v))

    def rows() -> Rows:
        assert chain.rows is not None
        own = chain.rows()
        return own._replace(data=own.data * columns[own.indices] * np.repeat(scales, np.diff(own.indptr)))

    return replace(
        chain,
        rewards=np.where(is_positive, np.log(stepped / v), 0.0),
        mean=lambda x: scales * chain.mean(columns * x),
        rows=rows if chain.rows else None,
        sums_to_one=False,
        fit=scaled_fit,
    )


def policy_value(operator: Operator, policy: Array, v: Array, enough: float, solve: LinearSolve) -> Array:
    """From the guess v, until the residual is `enough`. The caller's next step shows whether it got there."""
    is_alive = np.isfinite(v)
    lowest = _DEEPEST_FALL * v
    last_residual = np.inf
    for count in range(_MOST_STEPS):
        stepped = operator.follow(v, operator.states, operator.actions(policy))
        sizes = operator.sizes(v)
        residual = norm(((stepped - v) / sizes)[is_alive])
        scale = norm((v / sizes)[is_alive])
        has_stalled = last_residual <= residual < _NEAR_ROUNDING * scale
        if (count and residual <= enough) or has_stalled or not np.isfinite(residual):
            break
        last_residual = residual
        target = max(enough, _FORCING * residual) / 2
        chain = operator.linearised(policy, v)
        if operator.model.continuation.is_additive:
            v = solve(chain, v, target)
            continue
        is_positive = (v > _LEAST_VALUE) & (stepped > _LEAST_VALUE)
        step = np.zeros(len(v))
        if is_positive.any():
            step = solve(_in_logarithms(chain, v, stepped, is_positive), step, target / scale)
        v = np.where(is_positive, v * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)), stepped)
        if (v < lowest).any():
            return np.maximum(v, lowest)
    return v


def refuse_a_collapse(operator: Operator, values: Array) -> None:
    """0 always solves Epstein and Zin's recursion if the eis is at most 1. Sometimes nothing else does."""
    if operator.model.continuation.is_additive or values.max() > _COLLAPSED * first_guess(operator).max():
        return
    raise SolveError(
        "the value falls to 0, so the recursion has no positive solution: under every policy the good shrinks faster "
        "than discounting makes up for\n  Fix: raise the eis, lower the risk aversion or the discount, or add a horizon"
    )
