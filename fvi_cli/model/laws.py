"""The law of one scalar shock or next state: a truncated continuous family, or a list of outcomes."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.rounding import rounding
from fvi_cli.formulas.tree import INFINITY, ONE, ZERO, Node, apply, clip, variable
from fvi_cli.model.families import ALMOST_ONE, TINY, Family, Normal

POISSON_TAIL = 1e-30  # outcomes less likely than this are left out
_X = variable("x")

# `rounding` is a bound to first order, for one value. Cells take differences and quotients of several such values.
_CELL_ROUNDING_MARGIN = 8

# This many times past the outcomes that are kept, an outcome's probability times the largest float is still below the
# smallest. So the support of a Poisson or a geometric law may be taken to end there.
SUPPORT_FACTOR = 22


class Cells(NamedTuple):
    """The probability and the conditional mean of each cell of a law's range."""

    masses: Array
    means: Array


class CellErrors(NamedTuple):
    """What rounding in `Cells` can add to the mean of a concave function, per unit of its span and of its slope."""

    per_span: float
    per_slope: float


class Law:
    """A family cut to `low`..`high`, with its mass rescaled to 1. The methods that take arrays need constants."""

    def __init__(self, family: Family, low: Node | None = None, high: Node | None = None) -> None:
        self.family = family
        self.truncated = low is not None or high is not None
        start, end = family.support
        if low is None:
            self.low = start
        elif start is -INFINITY:
            self.low = low
        else:
            self.low = apply("max", low, start)
        self.high = end
        if high is not None:
            self.high = high

    def rewritten(self, rewrite: Callable[[Node], Node]) -> "Law":
        """The same law with each of its formulas passed through `rewrite`."""
        law = copy(self)
        law.family = type(self.family)(*map(rewrite, self.family.parameters))
        law.low = rewrite(self.low)
        law.high = rewrite(self.high)
        return law

    @property
    def _tail_at_low(self) -> Node:
        return self.family.tail(self.low, self.low)

    @property
    def mass(self) -> Node:
        """The probability that the truncation keeps; negative where the family works with its upper tail."""
        return self.family.tail(self.high, self.low) - self._tail_at_low

    def below(self, x: Node) -> Node:
        """The distribution function, as a formula."""
        return (self.family.tail(clip(x, self.low, self.high), self.low) - self._tail_at_low) / self.mass

    def at(self, u: Node) -> Node:
        """The quantile function, as a formula."""
        p = clip(self._tail_at_low + clip(u, TINY, 1) * self.mass, TINY, ALMOST_ONE)
        return clip(self.family.invert(p, self.low), self.low, self.high)

    def log_density(self, x: Node, centre: float) -> list[Node]:
        """Terms that sum to the logarithm of the density between `low` and `high`."""
        terms = self.family.log_density(x, centre)
        if self.truncated:
            rescaling = -apply("log", apply("abs", self.mass))
            return [*terms, rescaling]
        return terms

    @property
    def range(self) -> Interval:
        return Interval(self.low.value, self.high.value)

    def cdf(self, x: Array) -> Array:
        return evaluate(self.below(_X), {"x": x})

    def quantile(self, u: Array) -> Array:
        return evaluate(self._quantile, {"x": u})

    @cached_property
    def _quantile(self) -> Node:
        return self.at(_X)

    def _partial_mean(self, x: Node) -> Node:
        """The integral of t over the law up to x, give or take a constant."""
        return self.family.moment(x, self.low) / self.mass

    def cells(self, edges: Array) -> Cells:
        """The cells between the edges. One with no mass has its lower edge as its mean."""
        masses = np.maximum(np.diff(self.cdf(edges)), 0.0)
        moments = np.diff(evaluate(self._partial_mean(_X), {"x": edges}))
        means = np.divide(moments, masses, out=edges[:-1].copy(), where=masses > 0)
        # Where the mass is tiny, rounding can put the quotient outside its cell.
        return Cells(masses, np.clip(means, edges[:-1], edges[1:]))

    def cell_errors(self, edges: Array) -> CellErrors:
        """The effect of the rounding in `cells`."""

        def largest_error(formula: Node) -> float:
            return _CELL_ROUNDING_MARGIN * float(np.nanmax(rounding(formula, {"x": edges})))

        mass_error = largest_error(self.below(_X))
        moment_error = largest_error(self._partial_mean(_X))
        # Summing by parts weighs these errors by the function's total variation. If it is concave, it rises once and
        # falls once, so that is at most twice its span. Likewise its slope varies by at most twice its largest size.
        return CellErrors(per_span=2 * mass_error, per_slope=2 * (moment_error + self.range.size * mass_error))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Finitely many values, in rising order. If unlikely ones were left out, `support` is the range with them."""

    values: Array
    probabilities: Array
    support: Interval | None = None
    always_summed: bool = False  # even by a rule that samples the other shocks
    log_tail: Callable[[float], float] | None = None  # about the log probability of a huge value, if there is no last

    @property
    def range(self) -> Interval:
        if self.support is not None:
            return self.support
        return Interval(float(self.values[0]), float(self.values[-1]))

    def cdf(self, x: Array) -> Array:
        cumulative = np.append(0.0, np.cumsum(self.probabilities))
        return cumulative[np.searchsorted(self.values, x, side="right")]

    def quantile(self, u: Array) -> Array:
        index = np.searchsorted(np.cumsum(self.probabilities), u, side="right")
        return self.values[np.minimum(index, len(self.values) - 1)]


def outcomes(values: Array, probabilities: Array) -> Outcomes:
    """Outcomes in order, equal ones merged and impossible ones dropped."""
    distinct, which = np.unique(values, return_inverse=True)
    merged = np.bincount(which, probabilities)
    possible = merged > 0
    return Outcomes(distinct[possible], merged[possible] / merged.sum())


def poisson_reach(mean: float) -> float:
    """How far from its mean a Poisson law has outcomes likelier than POISSON_TAIL, at most."""
    return 13 * math.sqrt(mean) + 45


def poisson(mean: float, low: float, high: float) -> Outcomes:
    """A Poisson law cut to low..high, without the outcomes below POISSON_TAIL times as likely as the likeliest."""
    if mean == 0:
        return Outcomes(np.zeros(1), np.ones(1))
    centre = min(max(mean, low), high)
    reach = poisson_reach(mean)
    first = math.ceil(max(low, 0, centre - reach))
    last = math.floor(min(high, centre + reach))
    values = np.arange(first, last + 1.0)

    least = math.ceil(max(low, 0))
    greatest = math.floor(min(high, SUPPORT_FACTOR * (centre + reach)))
    law = by_ratios(values, mean / values[1:], Interval(float(least), float(greatest)))
    if high < math.inf:
        return law
    return replace(law, log_tail=lambda k: k * math.log(mean) - math.lgamma(k + 1))


def by_ratios(values: Array, ratios: Array, support: Interval) -> Outcomes:
    """The law in which each value is a ratio times as likely as the one before, less those below POISSON_TAIL."""
    # Multiplying the ratios in logarithms avoids the overflow of powers and factorials.
    log_weights = np.append(0.0, np.cumsum(np.log(ratios)))
    weights = np.exp(log_weights - log_weights.max())
    likely = outcomes(values, np.where(weights > POISSON_TAIL, weights, 0.0))
    if likely.range == support:
        return likely
    return replace(likely, support=support)


def standard_normal() -> Law:
    return Law(Normal(ZERO, ONE))
