"""The interface of a driver, and the check that every driver makes of its iterates."""

import math
from typing import ClassVar

import numpy as np

from fvi_cli.arrays import Array, norm
from fvi_cli.errors import Fault, SolveError
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution

_LARGEST_VALUE = 1e240  # of a continuous model, well clear of the stand-in for minus infinity

_SAMPLED_PAIRS = 256


class Driver:
    """A way from Bellman steps to an answer. `fvi solve` and `fvi check` ask the same list, in solve.py."""

    methods: ClassVar[tuple[str, ...]]  # the values of `solver.method` that it answers to

    def is_for(self, model: Model, plan: Plan) -> bool:
        """Whether this is its kind of problem."""
        raise NotImplementedError

    def obstacle(self, model: Model, plan: Plan) -> Fault | None:
        """Why it cannot solve this problem of its kind, with the fix; None if it can."""
        raise NotImplementedError

    def solve(self, model: Model, plan: Plan, previous: Solution | None) -> Solution:
        """`previous` is a solution of the same model on other nodes, which it may start from."""
        raise NotImplementedError


def live_nodes(operator: Operator, values: Array, when: str) -> Array | slice:
    """The nodes whose value is above minus infinity, as a mask or a slice of all. Refuses NaN and overflow."""
    model = operator.model
    largest = math.inf if model.is_finite else _LARGEST_VALUE
    if norm(values) < largest:
        return slice(None)
    alive = np.ones(len(values), bool)
    if model.continuous:
        alive = values != -np.inf
    bad = alive & ~(np.abs(values) < largest)
    if bad.any():
        place = model.describe(operator.states[bad.argmax()])
        fix = "rescale the reward, or lower the discount or the horizon"
        if not operator.averages:
            fix = "this approximator can expand errors, so use a nonexpansive one"
        raise SolveError(f"overflow {when}: the value at {place} is {values[bad.argmax()]:.3g}\n  Fix: {fix}")
    if not alive.any():
        raise SolveError(
            f"the value is infinitely bad at every node {when}: each policy reaches a state with no finite reward, "
            "such as log(0) or 0 * log(0)\n  Fix: start the state's range above that point, and keep next states in it"
        )
    return alive


def first_guess(operator: Operator) -> Array:
    """Values to start from. They are 0 unless that could be a fixed point, as it is of Epstein and Zin's recursion."""
    model = operator.model
    if model.continuation.is_additive:
        return np.zeros(operator.size)
    rng = np.random.default_rng(0)
    states = model.sample_states(_SAMPLED_PAIRS, rng)
    with np.errstate(all="ignore"):
        actions = model.actions_at(states, rng.random((len(states), len(model.actions))))
        rewards = model.at(model.payoff, states, actions)
    positive = rewards[rewards > 0]
    return np.full(operator.size, np.median(positive) if len(positive) else 1.0)
