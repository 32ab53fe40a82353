"""What the unlikely outcomes that a shock's list leaves out can be worth under risk-sensitive preferences.

The value of a pair is -log(E exp(-theta x)) / theta. If the outcomes that are left out add at most the share r to that
mean, they move the value by at most log(1 + r) / |theta|. A probability of 1e-30 does not make r small by itself, since
exp(-theta x) may be far larger there. So r is bounded in two ways, and the better one is used:

- by the whole range of x;
- by comparing each outcome in the tail with one that is listed. The Poisson, binomial and geometric laws are
  log-concave, so their tails fall at least geometrically, and x changes no faster than the reward's slope allows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import spread
from fvi_cli.formulas.derivative import derivative, has_steps
from fvi_cli.formulas.ranges import Interval, Region
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.rules import LEFT_OUT_PROBABILITY, cut_shocks
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.preferences import RiskSensitive

_COMPARED_OUTCOMES = 8
_SAFETY = 2.0  # for the rounding of all this


class _Share(NamedTuple):
    """A bound on log r. If the next state or the discount still changes in the tail, the values' span must be added."""

    logarithm: float
    needs_span: bool


def softened(log_share: float, theta: float) -> float:
    """log(1 + r) / |theta|, from log r."""
    return float(np.logaddexp(0.0, log_share)) / abs(theta)


def _slopes(formula: Node, name: str, region: Region) -> Interval:
    everything = Interval(-math.inf, math.inf)
    if has_steps(formula, [name]):
        return everything
    try:
        return region.range(derivative(formula, name))
    except ValueError:
        return everything


class LeftOut:
    def __init__(self, model: Model) -> None:
        assert isinstance(model.continuation, RiskSensitive)
        self._model = model
        self._theta = model.continuation.aversion
        self._reward = model.continuation.random_reward
        self._tails = [list(self._shares(name, side)) for name, side in self._cut_tails()]

    def _law(self, name: str) -> Outcomes:
        law = self._model.shocks[name]
        assert isinstance(law, Outcomes)
        return law

    def _cut_tails(self) -> Iterator[tuple[str, int]]:
        """Each shock's name, with -1 for its lower tail and 1 for its upper."""
        for name in cut_shocks(self._model):
            law = self._law(name)
            if law.range.low < law.values[0]:
                yield name, -1
            if law.range.high > law.values[-1]:
                yield name, 1

    def _shares(self, name: str, side: int) -> Iterator[_Share]:
        model = self._model
        width = model.region.range(self._reward).width
        yield _Share(math.log(_SAFETY * LEFT_OUT_PROBABILITY) + abs(self._theta) * width, needs_span=True)
        law = self._law(name)
        if model.weight.uses([name]) or len(law.values) < 2:  # Its probabilities are formulas.
            return
        values = law.values[::side]
        logarithms = np.log(law.probabilities[::side])
        decay = logarithms[-1] - logarithms[-2]
        for listed in spread(len(values), _COMPARED_OUTCOMES):
            beyond = Interval(*sorted((float(values[listed]), side * math.inf)))
            region = Region(model.region.box | {name: beyond}, model.region.facts)
            future = (model.varying_discount, *model.transition.values())
            moves_on = any(_slopes(formula, name, region) != (0, 0) for formula in future if formula.uses([name]))
            # exp(-theta x) grows by at most e^growth from one outcome to the next, or by e^jump in all.
            by_slope = max(0.0, *(-self._theta * side * slope for slope in _slopes(self._reward, name, region)))
            by_range = abs(self._theta) * region.range(self._reward).width
            for growth, jump in ((by_slope, 0.0), (0.0, by_range)):
                ratio = decay + growth
                if ratio < 0:
                    at_last = logarithms[-1] - logarithms[listed] + growth * abs(values[-1] - values[listed])
                    series = ratio - math.log(-math.expm1(ratio))
                    yield _Share(math.log(_SAFETY) + at_last + series + jump, moves_on)

    def allowance(self, later_span: float) -> float:
        """`later_span` bounds the span of the discounted next value."""
        total = 0.0
        for shares in self._tails:
            least = min(share.logarithm + share.needs_span * abs(self._theta) * later_span for share in shares)
            # The listed outcomes have also been given the probability of the others.
            total += softened(least, self._theta) + _SAFETY * LEFT_OUT_PROBABILITY / abs(self._theta)
        return total
