"""What a model's distributions come to, gathered while they are read."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fvi_cli.config.model.scope import Scope
from fvi_cli.errors import InputError
from fvi_cli.formulas.ranges import Interval, Region
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, variable
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.requirements import ProbabilitySum, Requirement
from fvi_cli.model.variables import Finite

LEAST_MASS = 1e-250  # that a truncation must keep, to stay clear of underflow
NEEDS_MASS = "min and max must leave the distribution some mass"


class Target(NamedTuple):
    """The scalar that a draw is for."""

    name: str  # as the user knows it: a shock or a state
    shock: str  # the name for the independent shock behind it
    key: str  # the dotted key of its section


class Truncation(NamedTuple):
    """A distribution's min and max; None for one that is infinite or not given."""

    low: Node | None
    high: Node | None


class Randomness:
    """The fields are those of `Model`, except `labelled`: the shocks whose values are labels.

    `region` gives that of the states and actions. It is asked late, since the actions' limits may use definitions.
    """

    def __init__(self, scope: Scope, region: Callable[[], Region]) -> None:
        self.scope = scope
        self._region = region
        self.shocks: dict[str, Law | Outcomes] = {}
        self.weight = ONE
        self.densities: dict[str, Law] = {}
        self.requirements: list[Requirement] = []
        self.probability_sums: list[ProbabilitySum] = []
        self.labelled: dict[str, Finite] = {}

    def new_shock(self, name: str, law: Law | Outcomes) -> Node:
        """A variable that is independent of all other shocks. Its law must have constant parameters."""
        self.shocks[name] = law
        return variable(name)

    def new_index(self, name: str, count: int, support_end: int = 0) -> Node:
        """A shock that is uniform on 0, ..., count - 1, for `reweight` to give probabilities that vary.

        If outcomes were left out as too unlikely, they go up to `support_end`.
        """
        support = None
        if support_end >= count:
            support = Interval(0.0, float(support_end))
        return self.new_shock(name, Outcomes(np.arange(count, dtype=float), np.full(count, 1 / count), support))

    def reach(self, formula: Node) -> Interval:
        """An interval that holds the formula at all states, actions and shocks."""
        if not formula.names:
            return Interval(formula.value, formula.value)
        region = self._region()
        shocks = {name: law.range for name, law in self.shocks.items()}
        return Region(region.box | shocks, region.facts).range(formula)

    def reweight(self, factor: Node) -> None:
        """Multiply the probability of each draw of the shocks by a formula.

        The engines rescale the weights of all draws together, so a factor need not sum to 1. But if its sum varies
        with another shock, it changes that shock's law.
        """
        if self.weight is ONE:
            self.weight = factor
        else:
            self.weight = self.weight * factor

    def require(self, condition: Node, key: str, says: str) -> None:
        """Refuse a constant condition that is false. One that varies is kept, to be checked where it is used."""
        if condition is ZERO:
            raise InputError(says, "correct the distribution's parameters", key)
        if condition.names:
            self.requirements.append(Requirement(condition, key, says))

    def is_random(self, *formulas: Node) -> bool:
        """Whether any of the formulas uses a shock."""
        return any(formula.uses(self.shocks) for formula in formulas)

    def shocks_in(self, formulas: Sequence[Node]) -> dict[str, Law | Outcomes]:
        """The shocks that these formulas use. Integrating over the others would only cost time."""
        used = {name for formula in formulas for name in formula.names}
        return {name: law for name, law in self.shocks.items() if name in used}


def are_constant(*formulas: Node) -> bool:
    return not any(formula.names for formula in formulas)


def read_truncation(randomness: Randomness, parameters: Mapping[str, Node], key: str) -> Truncation:
    low = _unless_infinite(parameters.get("min"))
    high = _unless_infinite(parameters.get("max"))
    if low is not None and high is not None:
        randomness.require(apply("le", low, high), key, "min must be at most max")
    return Truncation(low, high)


def _unless_infinite(limit: Node | None) -> Node | None:
    if limit is None or math.isinf(limit.value):
        return None
    return limit
