"""Taking the mean once for all boxes, where it depends on the state and the action through one quantity y alone.

Savings is such a quantity. The mean W(y) is enclosed on cells of y, between two piecewise linear functions. The search
over states and actions then reads those, and meets no shock.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, spread
from fvi_cli.error_bounds.certificates.boxes.evaluator import Boxes, Enclosing, Evaluator, Grid, new_boxes, one_for_each
from fvi_cli.error_bounds.certificates.boxes.interpolants import edge_rounding, trees
from fvi_cli.error_bounds.certificates.boxes.kernel import machine
from fvi_cli.error_bounds.certificates.boxes.search import Leaves, Results, Seen, search
from fvi_cli.formulas.ranges import Interval
from fvi_cli.model.variables import CROSSING_SHARE

_FIRST_CELLS = 16  # among the values of y that the policy takes
_MOST_VALUES = 4_000_000  # cases times nodes of y
# A cell is fine enough once its distance from the policy's values of y is this many times its width.
_CELLS_PER_DISTANCE = 6
_RANGE_ROUNDING = 16  # `Region` takes a sum that cancels to this many roundings as 0.


class Means(NamedTuple):
    """For each case, W lies between `lower` and `upper`. Where it matters, they are about `slack` apart at most."""

    lower: Grid
    upper: Grid
    slack: float
    allowance: float
    work: float
    is_finished: bool


def _results(enclosing: Enclosing, used: Interval, boxes: Boxes) -> Results:
    """The search refines by `bounds`, which here is how far apart a cell leaves the two functions."""
    raw = enclosing(boxes)
    lows = boxes.lows[:, 0]
    highs = boxes.highs[:, 0]
    by_slope = (raw[:, machine.SLOPE_HIGH] - raw[:, machine.SLOPE_LOW]) * (highs - lows) / 2
    apart = raw[:, machine.CENTRE_HIGH] - raw[:, machine.CENTRE_LOW] + by_slope
    apart = np.where(raw[:, machine.STATUS] == machine.USABLE, np.nan_to_num(apart, nan=np.inf, posinf=np.inf), np.inf)
    by_shocks = raw[:, machine.SHOCK_SLACK]
    by_side = np.maximum(apart / 2 - by_shocks, 0.0)
    raw[:, machine.SLACKS] = np.where(np.isfinite(apart), by_side, raw[:, machine.SLACKS])
    # An action that leads far from the policy's own y loses so much that a rough W rules it out.
    distance = np.maximum(used.low - highs, lows - used.high)
    is_rough_enough = (_CELLS_PER_DISTANCE * (highs - lows) < distance) & (by_shocks <= 2 * by_side)
    bounds = np.where(is_rough_enough & np.isfinite(apart), 0.0, apart)
    zeros = np.zeros(len(boxes))
    return Results(bounds, zeros, zeros, enclosing.evaluator.work(raw[:, machine.EVALUATIONS]), raw)


def _envelopes(leaves: Leaves, case: int, nodes: Array) -> tuple[Array, Array]:
    """Values at the nodes whose interpolants lie below and above W.

    In a cell the upper bound is convex, being the larger of two lines, so its chords are above it. Likewise below.
    """
    own = np.flatnonzero(leaves.boxes.pieces == case)
    own = own[np.argsort(leaves.boxes.lows[own, 0])]
    starts = leaves.boxes.lows[own, 0]
    lower = np.full(len(nodes), np.inf)
    upper = np.full(len(nodes), -np.inf)
    for way in ("left", "right"):  # A node can end one cell and start the next.
        cells = own[np.maximum(np.searchsorted(starts, nodes, way) - 1, 0)]
        raw = leaves.results.raw[cells]
        middles = (leaves.boxes.lows[cells, 0] + leaves.boxes.highs[cells, 0]) / 2
        moves = raw[:, [machine.SLOPE_LOW, machine.SLOPE_HIGH]] * (nodes - middles)[:, None]
        centres = raw[:, [machine.CENTRE_LOW, machine.CENTRE_HIGH]]
        rounding = 4 * EPS * (np.abs(centres).max(axis=1) + np.abs(moves).max(axis=1))
        lower = np.minimum(lower, centres[:, 0] + moves.min(axis=1) - rounding)
        upper = np.maximum(upper, centres[:, 1] + moves.max(axis=1) + rounding)
    return lower, upper


def enclose_means(
    evaluator: Evaluator, period: int, grid: Grid, reach: Interval, taken: Array, tolerance: float, budget: float
) -> Means | None:
    """y is in `reach` at every feasible pair, and the policy's own values of it are `taken`.

    None if W has no bounds.
    """
    model = evaluator.model
    cases = model.finite_state_count * model.choice_count
    margins = 2 * CROSSING_SHARE * np.abs(reach)
    ends = [reach.low - margins[0], reach.high + margins[1]]
    taken = np.sort(np.clip(taken[np.isfinite(taken)], *reach))
    edges = np.union1d(ends, taken[spread(len(taken), _FIRST_CELLS)])
    if not len(taken) or len(edges) < 2:
        return None
    pieces = np.repeat(np.arange(cases), len(edges) - 1)
    start = new_boxes(np.tile(edges[:-1], cases)[:, None], np.tile(edges[1:], cases)[:, None], pieces)
    enclosing = evaluator.bound_to(period, grid, one_for_each(np.arange(cases)), 1)
    enclose = partial(_results, enclosing, Interval(taken[0], taken[-1]))
    found = search(enclose, start, (), lambda seen: tolerance, budget, Seen(0.0, 0.0), keeps_leaves=True)
    leaves = found.leaves
    if leaves is None or not math.isfinite(found.bound):
        return None
    nodes = np.union1d(leaves.boxes.lows, ends)
    if cases * len(nodes) > _MOST_VALUES or (leaves.results.raw[:, machine.STATUS] != machine.USABLE).any():
        return None
    lower, upper = np.array([_envelopes(leaves, case, nodes) for case in range(cases)]).transpose(1, 0, 2)
    if not np.isfinite(upper - lower).all():
        return None
    at_the_ends = _RANGE_ROUNDING * max(edge_rounding(rows, (nodes,)) for rows in (lower, upper))
    below, above = (Grid((nodes,), trees(rows, (nodes,)), cases) for rows in (lower, upper))
    return Means(below, above, found.bound, at_the_ends, found.work, found.is_finished)
