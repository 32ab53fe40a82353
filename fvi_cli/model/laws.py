"""The law of one scalar shock or next state: a truncated continuous family, or a list of outcomes."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.rounding import rounding
from fvi_cli.formulas.tree import INFINITY, ONE, ZERO, Node, apply, clip, variable
from fvi_cli.model.families import Family, Normal

POISSON_TAIL = 1e-30  # outcomes less likely than this are left out
_X = variable("x")


class Law:
    """A family cut to `low`..`high`, with its mass rescaled to 1. The methods that take arrays need constants."""

    def __init__(self, family: Family, low: Node | None = None, high: Node | None = None) -> None:
        self.family, self.truncated = family, low is not None or high is not None
        start, end = family.support
        self.low = start if low is None else low if start is -INFINITY else apply("max", low, start)
        self.high = end if high is None else high

    def rewritten(self, rewrite: Callable[[Node], Node]) -> "Law":
        """The same law with each of its formulas passed through `rewrite`."""
        law = copy(self)
        law.family = type(self.family)(*map(rewrite, self.family.parameters))
        law.low = rewrite(self.low)
        law.high = rewrite(self.high)
        return law

    @property
    def _start(self) -> Node:
        return self.family.tail(self.low, self.low)

    @property
    def mass(self) -> Node:
        """The probability that the truncation keeps; negative where the family works with its upper tail."""
        return self.family.tail(self.high, self.low) - self._start

    def below(self, x: Node) -> Node:
        """The distribution function."""
        return (self.family.tail(clip(x, self.low, self.high), self.low) - self._start) / self.mass

    def at(self, u: Node) -> Node:
        """The quantile function."""
        p = clip(self._start + clip(u, 1e-300, 1) * self.mass, 1e-300, 1 - 2.0**-53)
        return clip(self.family.invert(p, self.low), self.low, self.high)

    def log_density(self, x: Node, centre: float) -> list[Node]:
        """Terms that sum to the logarithm of the density between `low` and `high`."""
        rescaling = [-apply("log", apply("abs", self.mass))] if self.truncated else []
        return self.family.log_density(x, centre) + rescaling

    @property
    def range(self) -> Interval:
        return Interval(self.low.value, self.high.value)

    def cdf(self, x: Array) -> Array:
        return evaluate(self.below(_X), {"x": x})

    def quantile(self, u: Array) -> Array:
        return evaluate(self.at(_X), {"x": u})

    def cells(self, edges: Array) -> tuple[Array, Array]:
        """The probability and the conditional mean of each cell between the edges."""
        masses = np.maximum(np.diff(self.cdf(edges)), 0.0)
        moments = np.diff(evaluate(self.family.moment(_X, self.low) / self.mass, {"x": edges}))
        means = np.divide(moments, masses, out=edges[:-1].copy(), where=masses > 0)
        return masses, np.clip(means, edges[:-1], edges[1:])

    def cell_errors(self, edges: Array) -> tuple[float, float]:
        """The rounding in `cells`, as what it can add to a concave function's mean per unit of span and of slope."""
        formulas = self.below(_X), self.family.moment(_X, self.low) / self.mass
        mass, moment = (8 * float(np.nanmax(rounding(formula, {"x": edges}))) for formula in formulas)
        return 2 * mass, 2 * (moment + self.range.size * mass)


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Finitely many values, in rising order. If unlikely ones were left out, `support` is the range with them."""

    values: Array
    probabilities: Array
    support: Interval | None = None

    @property
    def range(self) -> Interval:
        return self.support or Interval(float(self.values[0]), float(self.values[-1]))

    def cdf(self, x: Array) -> Array:
        return np.append(0.0, np.cumsum(self.probabilities))[np.searchsorted(self.values, x, side="right")]

    def quantile(self, u: Array) -> Array:
        index = np.searchsorted(np.cumsum(self.probabilities), u, side="right")
        return self.values[np.minimum(index, len(self.values) - 1)]


def outcomes(values: Array, probabilities: Array) -> Outcomes:
    """Outcomes in order, equal ones merged and impossible ones dropped."""
    distinct, which = np.unique(values, return_inverse=True)
    merged = np.bincount(which, probabilities)
    return Outcomes(distinct[merged > 0], merged[merged > 0] / merged.sum())


def poisson_reach(mean: float) -> float:
    """How far from its mean a Poisson law has outcomes likelier than POISSON_TAIL, at most."""
    return 13 * math.sqrt(mean) + 45


def poisson(mean: float, low: float, high: float) -> Outcomes:
    if mean == 0:
        return Outcomes(np.zeros(1), np.ones(1))
    centre, reach = min(max(mean, low), high), poisson_reach(mean)
    values = np.arange(math.ceil(max(low, 0, centre - reach)), math.floor(min(high, centre + reach)) + 1.0)
    logs = np.append(0.0, np.cumsum(np.log(mean / values[1:])))
    weights = np.exp(logs - logs.max())
    found = outcomes(values, np.where(weights > POISSON_TAIL, weights, 0.0))
    # Past twenty times the reach, an outcome's probability times the largest float is still below the smallest.
    support = Interval(float(math.ceil(max(low, 0))), float(math.floor(min(high, 20 * (centre + reach)))))
    return found if found.range == support else replace(found, support=support)


def standard_normal() -> Law:
    return Law(Normal(ZERO, ONE))
