"""A continuous shock's range as a binary tree of cells, each with bounds on its probability and its moments."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.boxes.kernel import machine
from fvi_cli.error_bounds.certificates.boxes.tails import kept_range
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.rounding import rounding
from fvi_cli.formulas.tree import Node, constant, variable
from fvi_cli.model.families import Lognormal
from fvi_cli.model.laws import Law

_X = variable("x")
_ROUNDING_MARGIN = 4  # A safety factor, since `rounding` is a bound only to first order, and for one value.
_SLIVER = 1e-13  # of a break's size and the range's: the half-width of the cell that holds a jump


class _Integrals(NamedTuple):
    """Of 1 and of the shock over some intervals, each with a bound on its rounding error."""

    mass: Array
    mass_error: Array
    moment: Array
    moment_error: Array


def _by_one_tail(law: Law, start: Node, lows: Array, highs: Array) -> _Integrals:
    points, where = np.unique(np.concatenate((lows, highs)), return_inverse=True)
    at_low, at_high = np.split(where, 2)
    found = []
    for formula in (law.family.tail(_X, start), law.family.moment(_X, start)):
        formula = formula / law.mass
        values = evaluate(formula, {"x": points})
        errors = _ROUNDING_MARGIN * (rounding(formula, {"x": points}) + EPS * np.abs(values))
        found += [values[at_high] - values[at_low], errors[at_high] + errors[at_low]]
    mass, mass_error, moment, moment_error = found
    sign = np.sign(mass.sum())  # A family that works with its upper tail gives both with the wrong sign.
    return _Integrals(sign * mass, mass_error, sign * moment, moment_error)


def _integrals(law: Law, lows: Array, highs: Array) -> _Integrals:
    """The integrals as differences of the lower or the upper tail, whichever is more exact for each interval.

    Far out in one tail, the other is 1 to within rounding, and its differences have lost every digit.
    """
    from_below = _by_one_tail(law, constant(lows.min()), lows, highs)
    from_above = _by_one_tail(law, constant(highs.max()), lows, highs)
    is_better = from_above.mass_error < from_below.mass_error
    return _Integrals(*(np.where(is_better, above, below) for below, above in zip(from_below, from_above)))


def finest_edges(law: Law, depth: int) -> Array:
    low, high = kept_range(law)
    if isinstance(law.family, Lognormal):
        return np.geomspace(low, high, 2**depth + 1)
    return np.linspace(low, high, 2**depth + 1)


def _with_breaks(edges: Array, breaks: tuple[float, ...]) -> Array:
    """Move the two edges around each point where a formula jumps close to it, so the jump's cell has almost no mass."""
    edges = edges.copy()
    for point in breaks:
        cell = int(np.searchsorted(edges, point)) - 1
        if 1 <= cell < len(edges) - 2:
            sliver = _SLIVER * (abs(point) + edges[cell + 1] - edges[cell])
            edges[cell : cell + 2] = np.clip([point - sliver, point + sliver], edges[cell - 1], edges[cell + 2])
    return edges


@lru_cache(maxsize=16)
def cell_tree(law: Law, depth: int, breaks: tuple[float, ...]) -> Array:
    """A row for each cell, as the kernel reads them.

    Cell 1 is the whole range, and cell n has the halves 2n, 2n + 1.
    """
    edges = _with_breaks(finest_edges(law, depth), breaks)
    levels = [edges[:: 2 ** (depth - level)] for level in range(depth + 1)]
    lows = np.concatenate([level[:-1] for level in levels])
    highs = np.concatenate([level[1:] for level in levels])
    with np.errstate(all="ignore"):
        whole = _integrals(law, lows, highs)
        means = np.where(whole.mass > whole.mass_error, whole.moment / whole.mass, (lows + highs) / 2)
        centres = np.clip(means, lows, highs)
        upper = _integrals(law, centres, highs)

    def error_of(part: _Integrals) -> Array:
        return part.moment_error + np.abs(centres) * part.mass_error

    most_mass = np.maximum(whole.mass + whole.mass_error, 0.0)
    crude = most_mass * (highs - lows) * (1 + 4 * EPS)
    skew = np.minimum(np.abs(whole.moment - centres * whole.mass) + error_of(whole), crude)
    # The parts of E[e - m] above and below the centre m differ by no more than the skew.
    above = np.maximum(upper.moment - centres * upper.mass + error_of(upper), 0.0)

    rows = np.zeros((len(lows) + 1, machine.CELL_FIELDS))
    rows[1:, machine.CELL_LOW] = lows
    rows[1:, machine.CELL_HIGH] = highs
    rows[1:, machine.CELL_CENTRE] = centres
    rows[1:, machine.LEAST_MASS] = np.maximum(whole.mass - whole.mass_error, 0.0)
    rows[1:, machine.MOST_MASS] = most_mass
    rows[1:, machine.DEVIATION] = np.minimum(2 * above + skew, crude)
    rows[1:, machine.SKEW] = skew
    if not math.isfinite(rows.sum()):
        raise NotCertified("the probabilities of a shock's cells could not be computed")
    return rows
