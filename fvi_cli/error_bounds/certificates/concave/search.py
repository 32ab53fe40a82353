"""Finding and enclosing the best actions of an operator on w."""

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.limits import next_limits
from fvi_cli.error_bounds.certificates.concave.maxima import Functions, Limits, Maxima, ceiling
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.fitted import FittedOperator

_LEAST_TARGET = 16  # times the rounding error, for each action


def least_target(model: Model, noise: float) -> float:
    """The narrowest enclosure of a maximum that rounding leaves within reach."""
    return _LEAST_TARGET ** len(model.controls) * noise


def search(operator: FittedOperator, w: Array, states: Array, near: Array, slack: float = 0.0) -> Array:
    """Nearly optimal actions, found from those in `near`. Poor ones would loosen the bound, but not falsify it."""
    if len(operator.model.controls) > 1:  # The solver's search would cost more than it saves the enclosure.
        return operator.model.confine(states, near)
    values, actions = operator.polish(w.ravel(), states, near, slack)
    if values.min() == -np.inf:
        raise NotCertified(f"no action has a finite reward at {operator.model.describe(states[values.argmin()])}")
    return actions


def enclose_maxima(
    operator: FittedOperator, w: Array, states: Array, guess: Maxima, target: float, noise: float
) -> Maxima:
    """The operator's maximum over the actions at each state."""

    def values(rows: Array, actions: Array) -> Array:
        return operator.follow(w.ravel(), states[rows], actions)

    def limits(rows: Array, earlier: Array) -> Limits:
        return next_limits(operator.model, states[rows], earlier)

    return ceiling(Functions(values, limits, noise), guess, target)
