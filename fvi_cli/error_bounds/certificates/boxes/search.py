"""Branch and bound for one end of an objective's range.

Everything here is written for the upper end. For the lower one, `side` is -1 and the signs flip. At any moment the
largest bound among the boxes holds for the whole objective, so a spent budget only loosens it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.boxes.evaluator import Boxes, Columns
from fvi_cli.error_bounds.certificates.boxes.kernel import machine
from fvi_cli.error_bounds.certificates.boxes.kernel.slots import HUGE

_NARROWEST = 1e-13  # of a side, as a share of its ends' size
_NEGLIGIBLE_SLACK = 0.01  # of the tolerance
WORK_OF_A_ROUND = 20_000  # instructions that are as dear as NumPy's overhead
_ROUNDS_AHEAD = 6  # The remaining work is spread over this many rounds, so that the worst boxes are halved repeatedly.
_LEAST_SELECTED = 32
_LEAST_SHARE = 16  # A round refines one box in this many at least,
_WORK_OF_WAITING = 12  # since each of the others costs about this much too.
_OVERRUN_IF_INFINITE = 4  # While the bound is infinite, the search may go on to this many times its budget.

# One refinement of a shock's cells divides their slack by 16 at most, and may take this many times the evaluations.
_LEAST_THRESHOLD_FACTOR = 1 / 64
_GREATEST_THRESHOLD_FACTOR = 1 / 3
_EVALUATION_GROWTH = 8


@dataclass(frozen=True)
class Results(Columns):
    """What the kernel found for some boxes, as the search needs it."""

    bounds: Array  # on side * the objective; minus infinity where no action in the box is allowed
    attained: Array  # Somewhere in the box, side * the objective is at least this,
    opposite: Array  # and somewhere it is at most this.
    work: Array
    raw: Array  # the kernel's own rows


def results_of(raw: Array, side: int, work: Array) -> Results:
    """The bounds are about the points of each box that are feasible and defined."""
    status = raw[:, machine.STATUS]
    is_usable = status == machine.USABLE
    if side > 0:
        bounds, attained, opposite = raw[:, [machine.UPPER, machine.SURE_HIGH, machine.SURE_LOW]].T
    else:
        bounds, attained, opposite = -raw[:, [machine.LOWER, machine.SURE_LOW, machine.SURE_HIGH]].T
    bounds = np.where(status >= machine.NOT_ALLOWED, -np.inf, np.where(np.isnan(bounds), np.inf, bounds))
    return Results(
        bounds,
        np.where(is_usable & (attained < np.inf), attained, -np.inf),
        np.where(is_usable & (opposite > -np.inf), opposite, np.inf),
        work,
        raw,
    )


class Seen(NamedTuple):
    """The maximum of side * the objective is known to be at least `greatest`, and its minimum at most `least`."""

    greatest: float
    least: float


class Leaves(NamedTuple):
    """The last boxes, which together cover the first ones."""

    boxes: Boxes
    results: Results


class Found(NamedTuple):
    bound: float
    seen: Seen
    work: float
    is_finished: bool  # If not, more work would have lowered the bound.
    worst: Boxes  # the one with the bound
    witness: Boxes  # the one with the greatest value seen
    leaves: Leaves | None = None


def _cut_points(lows: Array, highs: Array, axis: Array | None) -> Array:
    """The middles; or the node nearest to each, if one is inside, since the value has its kinks there."""
    middles = (lows + highs) / 2
    if axis is None:
        return middles
    above = np.clip(np.searchsorted(axis, middles), 1, len(axis) - 1)
    nearest = np.where(axis[above] - middles < middles - axis[above - 1], axis[above], axis[above - 1])
    return np.where((nearest > lows) & (nearest < highs), nearest, middles)


class _Search:
    def __init__(self, enclose: Callable[[Boxes], Results], start: Boxes, axes: tuple[Array, ...], seen: Seen) -> None:
        self.enclose = enclose
        self.axes = axes
        self.extents = np.maximum(start.highs.max(axis=0) - start.lows.min(axis=0), 1 / HUGE)
        self.seen = seen
        self.work = 0.0
        self.settled = -math.inf  # the largest bound among the boxes that were set aside
        self.worst = self.witness = start.take(np.arange(1))
        self.leaves: list[Leaves] | None = None  # the boxes that were set aside, if they are wanted
        self.boxes = start
        self.results = self._evaluate(start)

    def _evaluate(self, boxes: Boxes) -> Results:
        results = self.enclose(boxes)
        self.work += float(results.work.sum()) + WORK_OF_A_ROUND
        best = results.attained.argmax(axis=0, keepdims=True)
        if results.attained[best] > self.seen.greatest:
            self.witness = boxes.take(best)
        greatest = max(self.seen.greatest, float(results.attained.max()))
        self.seen = Seen(greatest, min(self.seen.least, float(results.opposite.min())))
        return results

    def side_slacks(self) -> Array:
        """For each box and side, an estimate of the slack that halving that side could remove."""
        widths = self.boxes.highs - self.boxes.lows
        can_halve = widths > _NARROWEST * np.maximum(np.abs(self.boxes.lows), _NARROWEST * self.extents)
        return np.where(can_halve, np.nan_to_num(self.results.raw[:, machine.SLACKS :], nan=HUGE, posinf=HUGE), 0.0)

    def set_aside(self, rows: Array) -> None:
        """The marked boxes are refined no further."""
        if not rows.any():
            return
        bounds = np.where(rows, self.results.bounds, -np.inf)
        if bounds.max() > self.settled:
            self.settled = float(bounds.max())
            self.worst = self.boxes.take(bounds.argmax(axis=0, keepdims=True))
        if self.leaves is not None:
            self.leaves.append(Leaves(self.boxes.take(rows), self.results.take(rows)))
        kept = np.flatnonzero(~rows)
        self.boxes = self.boxes.take(kept)
        self.results = self.results.take(kept)

    def _with_finer_cells(self, rows: Array, by_sides: Array, room: Array) -> tuple[Boxes, Array]:
        """These boxes, with finer cells for the shocks where those add much slack.

        The second result marks the boxes whose slack is mostly from the shocks, and which need not be halved.
        """
        boxes = self.boxes.take(rows)
        raw = self.results.raw[rows]
        by_shocks = raw[:, machine.SHOCK_SLACK]
        wanted = np.maximum(0.3 * room, 0.25 * by_sides)
        refines = (by_shocks > 2 * wanted) | (by_shocks >= by_sides)
        # The cells' number goes like the threshold to the power -1/3, and so their slack like its power 2/3.
        factor = np.clip(np.nan_to_num(wanted / by_shocks) ** 1.5, _LEAST_THRESHOLD_FACTOR, _GREATEST_THRESHOLD_FACTOR)
        thresholds = np.where(refines, factor * raw[:, machine.LARGEST_CELL_SLACK], boxes.thresholds)
        most = _EVALUATION_GROWTH * (raw[:, machine.EVALUATIONS] + _EVALUATION_GROWTH)
        return replace(boxes, thresholds=thresholds, most=most), by_shocks > 2 * by_sides

    def refine(self, rows: Array, tolerance: float) -> None:
        slacks = self.side_slacks()[rows]
        # A box that is far below the best needs only enough precision to show that.
        room = tolerance + np.nan_to_num(np.maximum(self.seen.greatest - self.results.opposite[rows], 0.0), posinf=0.0)
        boxes, shocks_suffice = self._with_finer_cells(rows, slacks.sum(axis=1), room)
        halved = np.flatnonzero(~shocks_suffice & slacks.any(axis=1))
        upper_halves = boxes.take(halved)
        if len(halved):
            # The slacks are only estimates. Longer sides are favoured a little, so that the search cannot keep halving
            # a side that does not help.
            shares = (upper_halves.highs - upper_halves.lows) / self.extents
            sides = (slacks[halved] * shares**0.1).argmax(axis=1)
            for side in np.unique(sides).tolist():
                these = np.flatnonzero(sides == side)
                axis = self.axes[side] if side < len(self.axes) else None
                cuts = _cut_points(upper_halves.lows[these, side], upper_halves.highs[these, side], axis)
                upper_halves.lows[these, side] = cuts
                boxes.highs[halved[these], side] = cuts
        new = Boxes.joined([boxes, upper_halves])
        results = self._evaluate(new)
        inherited = self.results.bounds[np.concatenate((rows, rows[halved]))]
        results = replace(results, bounds=np.minimum(results.bounds, inherited))
        others = np.delete(np.arange(len(self.boxes)), rows)
        self.work += _WORK_OF_WAITING * len(others)
        self.boxes = Boxes.joined([self.boxes.take(others), new])
        self.results = Results.joined([self.results.take(others), results])

    def select(self, affordable: float) -> Array:
        """The boxes with the largest bounds, as many as can be refined with about this much work."""
        work = 3 * self.results.work
        if work.sum() <= affordable:
            return np.arange(len(work))
        order = np.argsort(-self.results.bounds, kind="stable")
        count = int(np.searchsorted(np.cumsum(work[order]), affordable))
        return np.sort(order[: max(count, _LEAST_SELECTED, len(order) // _LEAST_SHARE)])


def search(
    enclose: Callable[[Boxes], Results],
    start: Boxes,
    axes: tuple[Array, ...],
    tolerance_for: Callable[[Seen], float],
    budget: float,
    seen: Seen | None = None,
    keeps_leaves: bool = False,
) -> Found:
    """Refine until every box's bound is within the tolerance of a value that was seen, or the budget is spent."""
    state = _Search(enclose, start, axes, seen or Seen(-math.inf, math.inf))
    if keeps_leaves:
        state.leaves = []
    while True:
        tolerance = tolerance_for(state.seen)
        state.set_aside(state.results.bounds <= state.seen.greatest + tolerance)
        slack = state.side_slacks().sum(axis=1) + state.results.raw[:, machine.SHOCK_SLACK]
        state.set_aside(~(slack > _NEGLIGIBLE_SLACK * tolerance))
        if not len(state.boxes) or state.settled == math.inf:
            break
        left = budget - state.work
        if left <= 0 and state.results.bounds.max() == math.inf:
            left = _OVERRUN_IF_INFINITE * budget + 100 * WORK_OF_A_ROUND - state.work
        if left <= 0:
            break
        state.refine(state.select(max(left, budget / _ROUNDS_AHEAD) / _ROUNDS_AHEAD), tolerance)
    is_finished = not len(state.boxes)
    state.set_aside(np.ones(len(state.boxes), bool))
    leaves = None
    if state.leaves:
        boxes = Boxes.joined([each.boxes for each in state.leaves])
        leaves = Leaves(boxes, Results.joined([each.results for each in state.leaves]))
    return Found(state.settled, state.seen, state.work, is_finished, state.worst, state.witness, leaves)
