"""Shocks that are seen before the action is chosen.

To the formulas each is one more state. No value is stored for it, since the value that is stored is the mean before
it is drawn. So it has one place on the grid, and is put back there by every move. In a row of states, NaN stands for
a shock that is yet to be drawn.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.tree import ONE, Node
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.requirements import Requirement
from fvi_cli.model.variables import Finite


@dataclass(frozen=True, eq=False, kw_only=True)
class Seen(Finite):
    """One scalar. Its one value is a typical draw. `outcomes` are all that it can have, if they are a fixed list."""

    reach: Interval
    outcomes: Finite | None = None

    @property
    def range(self) -> Interval:
        return self.reach

    def show(self, value: float) -> Any:
        if np.isnan(value):
            return None
        return self.outcomes.show(value) if self.outcomes else float(value)


@dataclass(frozen=True, eq=False)
class Observed:
    """Each of `draws` is a formula of the states, the draws before it, and the independent `sources`."""

    variables: tuple[Seen, ...]
    draws: Mapping[str, Node]
    sources: Mapping[str, Law | Outcomes]
    weight: Node = ONE  # reweights the sources' law, up to a factor
    requirements: tuple[Requirement, ...] = ()

    @property
    def is_listed(self) -> bool:
        """Whether they have fixed outcomes with fixed probabilities, so that a sum over those is exact."""
        is_whole = all(isinstance(law, Outcomes) and law.support is None for law in self.sources.values())
        return is_whole and self.weight is ONE and all(each.outcomes for each in self.variables)
