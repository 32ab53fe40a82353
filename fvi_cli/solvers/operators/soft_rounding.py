"""The error in one step of a finite model with risk-sensitive preferences.

A soft minimum can put nearly all its weight on an outcome that is very unlikely. So errors are not averaged over the
draws, as in rounding.py: the largest counts, and an error in a probability counts relative to that probability.
"""

import math

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks, norm, span
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.integration.left_out import LeftOut, softened
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.model.preferences import RiskSensitive
from fvi_cli.model.recursion import Recursion

_ROUNDINGS_OF_A_DRAW = 8  # Its chance is a product and a quotient, and its exponent a difference and a product.
_GREATEST_RELATIVE_ERROR = 0.25  # A chance that is less sure than this counts by its absolute error.


class SoftMinimumErrors:
    """What does not depend on the values, as maxima over all feasible pairs and their possible draws."""

    def __init__(self, model: Model, rule: Rule, states: Array) -> None:
        assert isinstance(model.continuation, RiskSensitive)
        self._model = model
        self._rule = rule
        self._random_reward = model.continuation.random_reward
        self._left_out = LeftOut(model)
        self._reward_error = 0.0
        self._discount_error = 0.0
        self._reward_span = 0.0  # over one pair's draws
        self._relative_error = 0.0  # of a chance
        self._unsure_mass = 0.0
        choices = model.choice_rows
        for rows in blocks(len(states) * len(choices), len(rule)):
            owners, chosen = np.divmod(np.arange(rows.start, rows.stop), len(choices))
            with np.errstate(all="ignore"):
                self._include(states[owners], choices[chosen])

    def _include(self, states: Array, actions: Array) -> None:
        model = self._model
        shape = (len(states), len(self._rule))
        values = model.values(states[:, None], actions[:, None]) | dict(self._rule.points)
        weights = np.broadcast_to(evaluate(model.weight, values), shape)
        weight_errors = np.broadcast_to(model.rounding(model.weight, values), shape)
        is_ruled_out = ((evaluate(model.payoff, values) == -np.inf) & (weights > 0)).any(axis=1, keepdims=True)
        counts = ((weights > 0) | (weight_errors > 0)) & ~is_ruled_out

        def largest(x: Array, where: Array = counts) -> float:
            return float(np.fmax.reduce(np.where(where, x, 0.0), axis=None, initial=0.0))

        random = np.broadcast_to(evaluate(self._random_reward, values), shape)
        # The reward is split into two sums, whose terms are added in another order than the formula's.
        reward_errors = sum(model.rounding(part, values) for part in (model.continuation.flow, self._random_reward))
        self._reward_error = max(self._reward_error, largest(reward_errors + 2 * EPS * np.abs(random)))
        self._discount_error = max(self._discount_error, largest(model.rounding(model.varying_discount, values)))
        least = np.fmin.reduce(np.where(counts, random, np.inf), axis=1, keepdims=True)
        self._reward_span = max(self._reward_span, largest(random - least))
        is_sure = weight_errors < _GREATEST_RELATIVE_ERROR * weights
        self._relative_error = max(self._relative_error, largest(weight_errors / weights, counts & is_sure))
        unsure = np.where(counts & ~is_sure, weights + weight_errors, 0.0) @ self._rule.weights
        unsure_shares = unsure / (weights @ self._rule.weights)
        self._unsure_mass = max(self._unsure_mass, largest(unsure_shares, ~is_ruled_out[:, 0]))

    def in_step(self, v: Array, recursion: Recursion) -> float:
        """The outcomes that a shock's list leaves out are included."""
        theta = abs(self._model.continuation.aversion)
        v = v[np.isfinite(v)]
        later_span = recursion.modulus * (2 * norm(v) if recursion.varying else span(v))
        outcome_span = self._reward_span + later_span
        arithmetic = 4 * EPS * (len(self._rule) + _ROUNDINGS_OF_A_DRAW) * outcome_span
        in_outcomes = self._reward_error + self._discount_error * norm(v)
        # The soft minimum's slope in the logarithm of a chance is (chance - tilted chance) / theta.
        in_chances = 2 * self._relative_error * min(2 / theta, outcome_span)
        if self._unsure_mass:
            # Such draws may count and be absent, or the reverse. Neither moves it past the other outcomes.
            log_share = math.log(4 * self._unsure_mass) + theta * outcome_span
            in_chances += min(2 * softened(log_share, theta), outcome_span)
        return arithmetic + in_outcomes + in_chances + self._left_out.allowance(later_span)
