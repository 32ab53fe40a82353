"""An estimate of the error of the finer rule with which an estimated certificate checks the solver's.

For a smooth integrand that error is next to nothing. At a step or a kink it can be as large as the solver's own, and
an interval that took the finer rule as exact would be narrow and wrong.
"""

from collections.abc import Sequence

import numpy as np

from fvi_cli.approximation import Approximator
from fvi_cli.arrays import Array, spread
from fvi_cli.integration.checking_rules import finer, rivals
from fvi_cli.integration.rules import Integration
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.fitted import FittedOperator

# If the errors of the rule and of six rivals were independent and uniform, three times the largest disagreement
# would fall short of the rule's own error about once in 5,000 times.
_SAFETY = 3.0
_MOST_TERMS = 20_000_000  # pairs times draws, over all periods
_FEWEST_STATES = 16
_MOST_CHOICES = 16
_LIKELY_SCALES = 5  # Under taste shocks, a choice within this many scales of the best is made too.


def disagreement(by_finer: Array, by_rivals: Sequence[Array]) -> Array:
    """The estimated error of each mean under the finer rule, from the same means under its rivals."""
    largest = np.zeros(len(by_finer))
    with np.errstate(invalid="ignore"):
        for by_rival in by_rivals:
            largest = np.maximum(largest, np.nan_to_num(np.abs(by_rival - by_finer), nan=0.0, posinf=0.0))
    return _SAFETY * largest


class RuleError:
    """`periods` is how often it will be asked, which sets how many states it can afford each time."""

    def __init__(self, model: Model, approximator: Approximator, used: Integration, periods: int) -> None:
        rough = not approximator.continuous
        self._model = model
        self._finer = FittedOperator(model, approximator, finer(model, used, rough))
        self._rivals = [FittedOperator(model, approximator, rule) for rule in rivals(model, used, rough)]
        self._choices = model.choice_rows[spread(model.choice_count, _MOST_CHOICES if model.choices else 0)]
        draws = sum(len(operator.rule) for operator in (self._finer, *self._rivals))
        cost = draws * periods * (1 + len(self._choices)) * approximator.width
        self._most_states = max(_FEWEST_STATES, _MOST_TERMS // cost)

    def _means_and_errors(self, v: Array, states: Array, actions: Array, period: int) -> tuple[Array, Array]:
        means = self._finer.in_period(period).follow(v, states, actions)
        by_rivals = [rival.in_period(period).follow(v, states, actions) for rival in self._rivals]
        return means, disagreement(means, by_rivals)

    def in_step(self, v: Array, states: Array, actions: Array, period: int = 0) -> float:
        """The largest error of T v at a spread of these states, where `actions` are about the best."""
        if not self._rivals:
            return 0.0
        model = self._model.in_period(period)
        rows = spread(len(states), self._most_states)
        states = states[rows]
        actions = actions[rows, : len(model.actions)]
        best, errors = self._means_and_errors(v, states, actions, period)
        best = best - _LIKELY_SCALES * model.taste_scale
        for choice in self._choices:  # Another choice may only seem worse, through the rule's error.
            others = actions.copy()
            others[:, : len(choice)] = choice
            means, own_errors = self._means_and_errors(v, states, model.confine(states, others), period)
            with np.errstate(invalid="ignore"):
                errors = np.fmax(errors, own_errors - np.maximum(best - means, 0.0))
        return float(errors.max())
