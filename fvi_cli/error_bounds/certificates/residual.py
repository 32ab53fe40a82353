"""The residual T w - w of one period, and how the residuals of all periods add up to an enclosure of v* - w."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fvi_cli.formulas.ranges import Interval
from fvi_cli.model.recursion import Recursion


@dataclass(frozen=True, eq=False)
class Residual:
    """`low` is m, under the policy table, and `high` is M. `greedy_low` is m under the solver's greedy policy.

    `sizes` says how much each source of error adds, and `cells` how much each cell of a one-dimensional grid does.
    """

    low: float
    high: float
    sizes: Mapping[str, float] = field(default_factory=dict)
    greedy_low: float = 0.0
    cells: Any = 0.0

    @property
    def width(self) -> float:
        return self.high - self.low

    def _mapped(self, of_range: Callable[[Interval], Interval], factor: float) -> "Residual":
        low, high = of_range(Interval(self.low, self.high))
        greedy_low = of_range(Interval(self.greedy_low, self.high)).low
        sizes = {name: factor * size for name, size in self.sizes.items()}
        return Residual(low, high, sizes, greedy_low, factor * self.cells)

    def for_ever(self, recursion: Recursion) -> "Residual":
        """The enclosure where this is the residual of every period."""
        return self._mapped(recursion.for_ever, recursion.effective_periods())

    def before(self, later: "Residual", recursion: Recursion) -> "Residual":
        """The enclosure for this residual's period, where `later` is that for the next."""
        later = later._mapped(recursion.carried, recursion.modulus)
        names = {**self.sizes, **later.sizes}
        return Residual(
            low=self.low + later.low,
            high=self.high + later.high,
            sizes={name: self.sizes.get(name, 0.0) + later.sizes.get(name, 0.0) for name in names},
            greedy_low=self.greedy_low + later.greedy_low,
            cells=self.cells + later.cells,
        )

    def widened(self, by: Interval) -> "Residual":
        return replace(self, low=self.low + by.low, high=self.high + by.high, greedy_low=self.greedy_low + by.low)


def worst_of(residuals: Iterable[Residual]) -> Residual:
    found = list(residuals)
    return Residual(
        low=min(each.low for each in found),
        high=max(each.high for each in found),
        sizes={name: max(each.sizes[name] for each in found) for name in found[0].sizes},
        greedy_low=min(each.greedy_low for each in found),
    )


def over_sampled_periods(
    checked: Mapping[int, Residual], terminal: Residual, recursion_with: Callable[[int], Recursion], first: int
) -> Residual:
    """The enclosure where `first` periods remain, from the residuals of some periods, by how many remain.

    The horizon's first and last must be among them. Each of the others takes the worst of its two checked neighbours.
    """
    periods = sorted(checked)
    summed = terminal
    for remaining in range(1, first + 1):
        own = checked.get(remaining)
        if own is None:
            after = bisect_left(periods, remaining)
            own = worst_of([checked[periods[after - 1]], checked[periods[after]]])
        summed = own.before(summed, recursion_with(remaining))
    return summed
