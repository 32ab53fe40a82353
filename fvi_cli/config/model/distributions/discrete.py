"""A draw from a list of values with their probabilities, all of which are formulas."""

import numpy as np

from fvi_cli.config.model.distributions.randomness import Randomness, Target, are_constant
from fvi_cli.config.model.probabilities import TOLERATED, rescaled
from fvi_cli.errors import Fault
from fvi_cli.formulas.indexing import select
from fvi_cli.formulas.tree import Node, apply, fold
from fvi_cli.model.laws import outcomes
from fvi_cli.model.requirements import ProbabilitySum

_NEGATIVE_BY_ROUNDING = 1e-12  # a probability this far below 0 counts as 0


def draw_discrete(randomness: Randomness, target: Target, values: list[Node], probabilities: list[Node]) -> Node:
    """There is one probability for each value. If either of them varies, the shock is the index of the value."""
    key = f"{target.key}.probabilities"
    if not are_constant(*probabilities):
        index = randomness.new_index(target.shock, len(values))
        _reweight_index(randomness, index, probabilities, key)
        return select(index, values)

    def name_row(row: int) -> Fault:
        return Fault(f"'{target.name}'", key=key)

    as_given = np.array([[probability.value for probability in probabilities]])
    (weights,) = rescaled(as_given, name_row, randomness.scope.warnings)
    if are_constant(*values):
        numbers = np.array([value.value for value in values])
        return randomness.new_shock(target.shock, outcomes(numbers, weights))
    index = randomness.new_shock(target.shock, outcomes(np.arange(len(values), dtype=float), weights))
    return select(index, values)


def _reweight_index(randomness: Randomness, index: Node, probabilities: list[Node], key: str) -> None:
    """Give a uniform index these probabilities."""
    total = fold("add", probabilities)
    randomness.probability_sums.append(ProbabilitySum(total, key))
    sums_to_one = apply("le", apply("abs", total - 1), TOLERATED)
    randomness.require(sums_to_one, key, "the probabilities must sum to 1")
    none_negative = apply("le", -_NEGATIVE_BY_ROUNDING, fold("min", probabilities))
    randomness.require(none_negative, key, "no probability may be negative")

    # As a comparison, which forgives rounding, this makes a probability of 0.8 - 0.7 - 0.1 an impossible outcome.
    nonnegative = [apply("where", apply("lt", 0, each), each, 0) for each in probabilities]
    weight = select(index, nonnegative)
    if randomness.is_random(total):  # See `reweight` for why these weights must sum to 1 by themselves.
        weight = weight / total
    randomness.reweight(weight)
