"""Every operation that a tree can hold, as a NumPy function. Truth is 1.0 and falsehood 0.0."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fvi_cli.clock import library
from fvi_cli.formulas import lists

# Comparisons allow this relative rounding, so that 0.1 + 0.2 <= 0.3 holds on a decimal grid.
TIE = 4e-15

# Distributions use these functions of scipy.special, given with their number of arguments.
SPECIAL = {
    "ndtr": 1,
    "ndtri": 1,
    "gammaln": 1,
    "betainc": 3,
    "betaincinv": 3,
    "gammainc": 2,
    "gammaincc": 2,
    "gammaincinv": 2,
}

# The operations that jump, and those that switch from one formula to another
STEPPED = frozenset({"lt", "le", "eq", "and", "or", "not", "floor", "ceil", "index", "rank"})
KINKED = frozenset({"abs", "min", "max", "where", "snap"})


def _raised(x: Any) -> Any:
    """The largest number that still ties with x."""
    return np.maximum(x * (1 + TIE), x * (1 - TIE))


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0:  # The common powers have a faster way.
        if exponent == 2:
            return base * base
        if exponent == -1:
            return np.divide(1.0, base)
        if exponent == -2:
            return np.square(np.divide(1.0, base))
        if exponent == -0.5:
            return np.divide(1.0, np.sqrt(base))
    return np.power(base, exponent)


def _crra(c: Any, gamma: Any) -> Any:
    """Utility with constant relative risk aversion: c^(1 - gamma) / (1 - gamma), or log c where gamma is 1."""
    has_one_gamma = np.ndim(gamma) == 0
    if has_one_gamma and gamma == 1:
        return np.log(c)
    utility = _power(c, 1 - gamma) / (1 - gamma)
    if has_one_gamma:
        return utility
    return np.where(gamma == 1, np.log(c), utility)


def _special(name: str) -> Callable[..., Any]:
    """A function of scipy.special, which is imported at the first call."""

    def call(*args: Any) -> Any:
        return getattr(library("scipy.special"), name)(*args)

    return call


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": _power,
    "lt": lambda a, b: np.less(_raised(a), b) * 1.0,
    "le": lambda a, b: np.less_equal(a, _raised(b)) * 1.0,
    "eq": lambda a, b: (np.less_equal(a, _raised(b)) & np.less_equal(b, _raised(a))) * 1.0,
    "and": lambda a, b: np.logical_and(a, b) * 1.0,
    "or": lambda a, b: np.logical_or(a, b) * 1.0,
    "not": lambda a: np.logical_not(a) * 1.0,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "floor": np.floor,
    "ceil": np.ceil,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "lgamma": _special("gammaln"),  # of any number, where `gammaln` may be taken for a factorial
    "where": lambda condition, a, b: np.where(condition != 0, a, b),
    "crra": _crra,
    # Wraps a term that is known to be at least 0, so that rounding cannot take it below. Adding 0 turns -0.0,
    # whose reciprocal is minus infinity, into 0.0.
    "nonnegative": lambda a: np.maximum(a, 0.0) + 0.0,
    # A difference that is within its margin of 0 is 0. See ties.py.
    "snap": lambda a, margin: np.where(np.abs(a) <= margin, 0.0, a),
    "index": lists.index,
    "lookup": lists.lookup,
    "rank": lists.rank,
    **{name: _special(name) for name in SPECIAL},
}
