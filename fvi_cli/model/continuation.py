"""The continuation value: how next period's values become what a state and an action are worth today.

    T v(x) = max over a of  reward + discount * E v(x')

Every engine takes the same steps, and asks this object for each:

1. `mixed`: average v over the exogenous chains. That is done once, ahead of everything else.
2. The approximator interpolates it at each draw's next state.
3. `outcome`: transform that value, for one draw. A discount that varies multiplies it here.
4. `chances` and `mean`: weigh the draws.
5. `worth`: undo the transform, where there is one.
6. `pair_values`: multiply by a constant discount, and add the reward.

Steps 3 and 5 are formulas, so that the compiled engine can write them into its kernel. The class here is the usual
mean. Those in preferences.py change some of its steps.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.tree import Node, constant, variable

# Engines see a value of minus infinity as DEAD, so that a weight of 0 times it is 0. A mean below DEAD_MEAN has some
# weight on it, and is minus infinity.
DEAD = -1e300
DEAD_MEAN = -1e250

NARROW_EXPONENT = 0.7  # exp of minus this is about 1/2

NEXT_VALUE = variable("(next value)")  # at one draw's next state
MEAN = variable("(mean)")  # of the outcomes


def pair_value(reward: float, discounted_mean: float) -> float:
    """`Continuation.pair_values` for one state and action. The compiled engine copies this function."""
    if discounted_mean < DEAD_MEAN:
        return -math.inf
    return reward + discounted_mean


def soft_minimum(x: Array, chances: Array, theta: float) -> Array:
    """-log(E exp(-theta x)) / theta along the last axis. A dead outcome makes it dead, whatever the sign of theta."""
    is_possible = chances > 0
    least = np.where(is_possible, x, np.inf).min(axis=-1, keepdims=True)
    # Measured from the outcome that weighs most, no exponent is above 0, and so nothing overflows.
    reference = least if theta > 0 else np.where(is_possible, x, -np.inf).max(axis=-1, keepdims=True)
    exponents = np.where(is_possible, -theta * (x - reference), 0.0)
    # Where all exponents are near 0, exp would round away the digits that dividing by a small theta brings back.
    is_narrow = exponents.min(axis=-1) > -NARROW_EXPONENT
    logarithms = np.zeros(is_narrow.shape)
    if is_narrow.any():
        logarithms = np.log1p((np.expm1(exponents) * chances).sum(axis=-1))
    if not is_narrow.all():
        logarithms = np.where(is_narrow, logarithms, np.log((np.exp(exponents) * chances).sum(axis=-1)))
    return np.where(least[..., 0] < DEAD_MEAN, DEAD, reference[..., 0] - logarithms / theta)


def mix(exogenous: Array, v: Array) -> Array:
    """For each exogenous state today, the mean of v over tomorrow's. `exogenous` is their transition matrix."""
    if len(exogenous) == 1:
        return v
    return (exogenous @ v.reshape(len(exogenous), -1)).ravel()


@dataclass(frozen=True, eq=False)
class Continuation:
    """Of one model. A discount is either `constant_discount` or `varying_discount`, and the other is 1."""

    constant_discount: float
    varying_discount: Node
    weight: Node  # reweights the shocks' law, up to a factor
    exogenous: Array  # the transition matrix of all chains together
    reward: Node
    shocks: frozenset[str]

    # What holds of it

    is_linear = True  # in v, so that a policy's value solves one linear system
    is_additive = True  # T v is a reward plus a term that does not use it. T then contracts by the discount.

    @property
    def aversion(self) -> float:
        """The theta for which the draws are combined as -log(E exp(-theta x)) / theta. It is 0 for their mean."""
        return 0.0

    @property
    def keeps_concavity(self) -> bool:
        """Whether a pair's value is concave in the action, if its reward and each draw's next value are."""
        return True

    @property
    def discount(self) -> Node:
        if self.varying_discount.names:
            return self.varying_discount
        return constant(self.constant_discount)

    @property
    def reweights(self) -> bool:
        """Whether the draws' probabilities depend on the state or the action."""
        return bool(self.weight.names)

    @property
    def weights_sum_to_one(self) -> bool:
        """Whether a policy's matrix is stochastic, so that all its discounting is in `factor`."""
        return not self.varying_discount.names

    # Its steps

    @property
    def flow(self) -> Node:
        """The part of the reward that step 6 adds."""
        return self.reward

    def mixed(self, v: Array) -> Array:
        return mix(self.exogenous, np.maximum(v, DEAD))

    @property
    def outcome(self) -> Node:
        if self.varying_discount.names:
            return self.varying_discount * NEXT_VALUE
        return NEXT_VALUE

    def chances(self, weights: Any, rule_weights: Array) -> Array:
        """The probability of each draw, along the last axis. `weights` are the values of the formula `weight`."""
        if not self.reweights:
            return rule_weights
        chances = weights * rule_weights
        return chances / chances.sum(axis=-1, keepdims=True)

    @staticmethod
    def expectation(x: Any, chances: Array) -> Any:
        """Along the last axis. A draw with no chance adds nothing, even if x is undefined there."""
        if np.ndim(x) == 0 or np.shape(x)[-1] == 1:
            return np.ravel(x) if np.ndim(x) < 3 else x[..., 0]
        if chances.ndim == 1 and chances.all():
            return x @ chances
        return np.where(chances == 0, 0.0, x * chances).sum(axis=-1)

    def mean(self, outcomes: Any, chances: Array) -> Any:
        if not self.aversion or np.ndim(outcomes) == 0 or np.shape(outcomes)[-1] == 1:
            return self.expectation(outcomes, chances)
        return soft_minimum(outcomes, chances, self.aversion)

    def tilt(self, outcomes: Array, chances: Array, rate: float) -> Array:
        """exp(-rate * (outcome - mean)) for each draw. At the rate `aversion`, chances times it are `mean`'s slopes."""
        if outcomes.shape[-1] == 1:
            return np.ones(outcomes.shape)
        exponents = -rate * (outcomes - self.mean(outcomes, chances)[..., None])
        return np.where(chances > 0, np.exp(exponents), 0.0)

    @property
    def worth(self) -> Node:
        return MEAN

    @property
    def factor(self) -> float:
        """What multiplies `worth`."""
        return self.constant_discount

    def discounted(self, worths: Array) -> Array:
        later = self.factor * worths
        later[later < DEAD_MEAN] = -np.inf
        return later

    def pair_values(self, rewards: Array, worths: Array) -> Array:
        """The value of pairs of state and action. One that is ruled out stays so, even if its mean is undefined."""
        later = self.discounted(worths)
        return np.where((rewards == -np.inf) | (later == -np.inf), -np.inf, rewards + later)
