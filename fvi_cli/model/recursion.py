"""How an error in next period's value carries into this period's. Shortcuts and bounds ask what they may rely on.

A constant discount multiplies the mean. One that varies is inside the mean, and the factor outside is then 1.
"""

import math
from dataclasses import dataclass

from fvi_cli.formulas.ranges import Interval

_PERIODS_WITH_NO_DISCOUNT = 100.0  # A guess, for the work to spend and for estimates. No bound rests on it.


@dataclass(frozen=True)
class Recursion:
    discount: float  # the factor outside the mean
    varying: Interval | None = None  # the range of a varying discount's mean, over states and actions
    is_sure: bool = True  # That range was listed or derived, and not sampled.

    @property
    def mean_discount(self) -> Interval:
        return self.varying or Interval(self.discount, self.discount)

    @property
    def modulus(self) -> float:
        """||T v - T w|| is at most this times ||v - w||. It is the beta of the bounds."""
        return self.mean_discount.high

    def effective_periods(self, horizon: int | None = None) -> float:
        """1 + beta + beta^2 + ..., over the horizon or for ever: how many times an error in each period counts."""
        if horizon is None:
            return 1 / (1 - self.modulus) if self.modulus < 1 else _PERIODS_WITH_NO_DISCOUNT
        return geometric(self.modulus, horizon)

    def carried(self, change: Interval) -> Interval:
        """The range of T w - T v, where w - v has the range `change`."""
        least, most = self.mean_discount
        return Interval(min(least * change.low, most * change.low), max(least * change.high, most * change.high))

    def for_ever(self, residual: Interval) -> Interval:
        """The range of v* - v, where T v - v has the range `residual` (MacQueen 1966)."""
        least, most = self.mean_discount
        low = min(residual.low / (1 - least), residual.low / (1 - most))
        high = max(residual.high / (1 - least), residual.high / (1 - most))
        return Interval(low, high)


def geometric(beta: float, terms: int, stride: int = 1) -> float:
    """1 + q + ... + q^(terms - 1) for q = beta^stride, accurate near 1; infinity on overflow."""
    if terms <= 0:
        return 0.0
    if beta == 0:
        return 1.0
    if beta == 1:
        return float(terms)
    rate = stride * math.log(beta)
    try:
        return math.expm1(terms * rate) / math.expm1(rate)
    except OverflowError:
        return math.inf
