"""What a model's distributions, indices and discount must satisfy at every state and action."""

import math
from typing import NamedTuple

from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tree import Node, operands


class Requirement(NamedTuple):
    """A `condition`, the dotted `key` of the section that it is about, and what it `says` in words."""

    condition: Node
    key: str
    says: str
    fix: str = "correct the distribution's parameters"


class ProbabilitySum(NamedTuple):
    """The `total` of a row of probabilities that are formulas, and the row's dotted `key`."""

    total: Node
    key: str


def always_holds(condition: Node, region: Region) -> bool:
    """Whether ranges show that the condition is true all over the region. False means that they do not."""
    for link in operands(condition, "and"):
        if link.op not in ("lt", "le") or not region.is_defined(link):
            return False
        smaller, larger = link.args
        if larger.value == math.inf:
            room = math.inf if region.range(smaller).high < math.inf else -math.inf
        else:
            room = region.range(larger - smaller).low
        if room < 0 or (room == 0 and link.op == "lt"):
            return False
    return True
