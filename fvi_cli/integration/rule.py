"""A finite rule for the shocks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fvi_cli.arrays import Array


@dataclass(frozen=True, eq=False)
class Rule:
    """The draws of each shock, and their weights, which sum to 1. The default is the rule for no shocks."""

    points: Mapping[str, Array] = field(default_factory=dict)
    weights: Array = field(default_factory=lambda: np.ones(1))

    def __len__(self) -> int:
        return len(self.weights)


def single(name: str, points: Array, weights: Array) -> Rule:
    """The rule for one shock, with the weights rescaled to sum to 1, and without the points that have none."""
    kept = weights > 0
    return Rule({name: points[kept]}, weights[kept] / weights.sum())


def tensor(rules: Iterable[Rule]) -> Rule:
    """The rule for independent shocks: every combination of the rules' draws, the last changing fastest."""
    joint = Rule()
    for rule in rules:
        points = {name: np.repeat(x, len(rule)) for name, x in joint.points.items()}
        points |= {name: np.tile(x, len(joint)) for name, x in rule.points.items()}
        joint = Rule(points, np.outer(joint.weights, rule.weights).ravel())
    return joint
