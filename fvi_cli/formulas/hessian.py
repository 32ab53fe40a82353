"""Curvature from the ranges of a term's second derivatives: the last resort, for small smooth terms."""

import math

import numpy as np

from fvi_cli.formulas.composition import UNKNOWN, Curvature
from fvi_cli.formulas.derivative import derivative, is_smooth
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.intervals import Interval
from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tree import Node, walk

Hessian = dict[tuple[str, str], Interval]  # the range of the second derivative, for each pair of variables

# The work grows with a term's size, and with the square of its number of variables.
_LARGEST_TREE = 60
_MOST_VARIABLES = 4
_TRIAL_POINTS = 33  # They only decide whether a closer look is worth its cost. Nothing is derived from them.


def second_derivative(node: Node, x: str, y: str) -> Node:
    return derivative(derivative(node, x), y)


def least_times(sign: int, interval: Interval) -> float:
    """The least value of sign * x over the interval."""
    return min(sign * interval.low, sign * interval.high)


def interval_hessian(node: Node, names: frozenset[str], region: Region) -> Hessian | None:
    """The Hessian in those of `names` that the term uses; None unless it is small and smooth, with no pole."""
    if len(walk([node])) > _LARGEST_TREE or not is_smooth(node, names):
        return None
    used = sorted(node.names & names)
    hessian = {}
    for x in used:
        for y in used:
            hessian[x, y] = region.range(second_derivative(node, x, y))
    ranges = [region.range(node), *hessian.values()]
    if not all(math.isfinite(interval.size) for interval in ranges):
        return None
    return hessian


def curvature_by_hessian(node: Node, names: frozenset[str], region: Region) -> Curvature:
    """A term is convex if every matrix within its interval Hessian is positive semidefinite; concave if negative."""
    used = sorted(node.names & names)
    if len(used) > _MOST_VARIABLES:
        return UNKNOWN
    hessian = interval_hessian(node, names, region)
    if hessian is None:
        return UNKNOWN

    x = used[0]
    if len(used) == 1 and hessian[x, x].sign is None:
        # The sign may be open only because interval arithmetic overstates the range.
        second = second_derivative(node, x, x)
        if _seems_to_keep_its_sign(second, region):
            hessian[x, x] = region.close_range(second, used)
    return Curvature(concave=_is_semidefinite(hessian, used, sign=-1), convex=_is_semidefinite(hessian, used, sign=1))


def _seems_to_keep_its_sign(node: Node, region: Region) -> bool:
    """Whether the term has one strict sign at trial points along the diagonal of a bounded box."""
    sides = {name: region.box[name] for name in node.names}
    diagonal = {name: np.linspace(side.low, side.high, _TRIAL_POINTS) for name, side in sides.items()}
    if not all(math.isfinite(side.size) for side in sides.values()):
        return False
    values = evaluate(node, diagonal)
    return bool(np.min(values) > 0 or np.max(values) < 0)


def _is_semidefinite(hessian: Hessian, used: list[str], sign: int) -> bool:
    """Whether sign * Hessian is positive semidefinite even with its least diagonal and its largest other entries."""
    diagonal = [least_times(sign, hessian[x, x]) for x in used]
    rest_of_row = [sum(hessian[x, y].size for y in used if y != x) for x in used]
    if len(used) == 2:  # The determinant decides.
        return min(diagonal) >= 0 and diagonal[0] * diagonal[1] >= rest_of_row[0] ** 2
    # A dominant diagonal is enough, by Gershgorin's theorem.
    return all(entry >= rest for entry, rest in zip(diagonal, rest_of_row))


def schur_complement(hessian: Hessian, name: str, other: str | None, sign: int) -> float:
    """How much sign * Hessian can lose from its entry for `name` and stay positive semidefinite, at least.

    The Hessian is in `name` and at most one `other` variable. For the matrix [[a, b], [b, c]] it is a - b^2 / c.
    """
    own = least_times(sign, hessian[name, name])
    if other is None:
        return own
    cross = hessian[name, other].size
    if cross == 0:
        return own
    others = least_times(sign, hessian[other, other])
    if others > 0:
        return own - cross**2 / others
    return 0.0
