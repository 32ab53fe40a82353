"""Where the next round's nodes go."""

import math
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array, largest_nearby, spread
from fvi_cli.config.plan.approximation import scatter
from fvi_cli.error_bounds.records import Certificate
from fvi_cli.solvers.solution import Solution

# The factor by which one round multiplies the nodes:
_MOST_GROWTH = 16  # where each cell's error says what it needs,
_LEAST_BLIND_GROWTH = 1.3  # and where nothing does
_MOST_BLIND_GROWTH = 4

_NEIGHBOURS = 2  # A cell gets as dense as the neediest within this many on each side, since kinks move.
_LEAST_NEED = 0.5  # A cell at most doubles in width.
_KINK_RATIO = 4
_MOST_PARTS_AT_KINK = 40
_BESIDE_THE_MIDDLE = 1e-6  # of a cell
_MOST_MEASURED_PERIODS = 12
_MOST_PERIODS = 100


def cell_errors(solution: Solution, axis: int, order: int, remaining: int) -> Array:
    """Each cell's approximation error along one axis, up to a factor, from differences of the values."""
    nodes = solution.operator.nodes
    widths = np.diff(nodes.axes[axis])
    values = solution.values_with(remaining)
    v = np.where(np.isfinite(values), values, np.nan)
    lines = nodes.lines(v, axis)
    rises = np.diff(lines)
    if order == 1 or len(widths) < 2:
        return np.nan_to_num(np.abs(rises)).max(axis=0) / 2
    bends = np.nan_to_num(np.abs(np.diff(rises / widths))).max(axis=0) * 2 / (widths[1:] + widths[:-1])
    bends = np.pad(bends, 1, mode="edge")  # now one at each node
    return np.maximum(bends[1:], bends[:-1]) * widths**2 / 8


def _measured_errors(solution: Solution, axis: int, remaining: int) -> Array:
    """The largest residual in the middle of each cell along one axis, under the solver's own rule.

    The table is tried just on either side of the middle, where it may switch from one node's action to the next's.
    """
    operator = solution.operator_with(remaining)
    later = solution.values_with(remaining - 1)
    axes = list(operator.nodes.axes)
    points = axes[axis]
    errors = np.zeros(len(points) - 1)
    for share in (0.5 - _BESIDE_THE_MIDDLE, 0.5 + _BESIDE_THE_MIDDLE):
        axes[axis] = points[:-1] + share * np.diff(points)
        states = solution.model.grid(Nodes(tuple(axes)).points)
        actions = solution.act(solution.table_with(remaining), remaining, states)
        v = solution.value_at(states, remaining)
        with np.errstate(all="ignore"):
            sizes = np.abs(operator.follow(later, states, actions) - v)
            if share > 0.5:
                sizes = np.fmax(sizes, np.abs(operator.polish(later, states, actions)[0] - v))
        along = np.moveaxis(np.nan_to_num(sizes, posinf=0.0).reshape(-1, *map(len, axes)), axis + 1, 0)
        errors = np.maximum(errors, along.reshape(len(errors), -1).max(axis=1))
    return errors


class _Errors(NamedTuple):
    """For each axis, each cell's largest error in any period; and how large the largest of all typically is."""

    by_axis: list[Array]
    typical: float


def _errors(solution: Solution, certificate: Certificate) -> _Errors:
    scheme = solution.plan.approximation.scheme
    axes = range(solution.operator.nodes.dimension)
    if certificate.cell_errors is not None and scheme.order == 2:
        by_period = [[certificate.cell_errors]]
    elif scheme.multilinear:
        measured = (1 + spread(solution.first, _MOST_MEASURED_PERIODS)).tolist()
        by_period = [[_measured_errors(solution, axis, remaining) for axis in axes] for remaining in measured]
        # Kinks move from period to period. The values show them in the others, at far less cost.
        others = set((1 + spread(solution.first, _MOST_PERIODS)).tolist()) - set(measured)
        by_period += [[cell_errors(solution, axis, 2, remaining) for axis in axes] for remaining in sorted(others)]
    else:
        by_period = [[cell_errors(solution, axis, scheme.order, solution.first) for axis in axes]]
    typical = float(np.mean([sum(along.max() for along in errors) for errors in by_period]))
    return _Errors([np.max([errors[axis] for errors in by_period], axis=0) for axis in axes], typical)


def _is_kink(errors: Array) -> Array:
    """A kink or a switch shows as an error far above those a little way off. It falls only like the cell's width."""
    padded = np.pad(errors, _NEIGHBOURS)
    return errors > _KINK_RATIO * np.maximum(padded[: -2 * _NEIGHBOURS], padded[2 * _NEIGHBOURS :])


def cells_needed(axis: Array, reductions: Array, order: int) -> Array:
    """How many cells each old one must become, to divide its error by its entry of `reductions`."""
    widths = np.diff(axis)
    parts = reductions ** (1 / order)
    parts = np.where(_is_kink(reductions), np.maximum(parts, np.minimum(reductions, _MOST_PARTS_AT_KINK)), parts)
    density = largest_nearby(parts / widths, _NEIGHBOURS)
    return np.maximum(density * widths, _LEAST_NEED)


def _locally_finer(solution: Solution, certificate: Certificate, reduction: float, room: float) -> Nodes:
    """Axes on which every cell should have about the same error."""
    nodes = solution.operator.nodes
    order = solution.plan.approximation.scheme.order
    errors = _errors(solution, certificate)
    # The axes' errors add up, and each gets an equal share of the target.
    target = max(errors.typical, 1e-300) / reduction / nodes.dimension
    needs = [cells_needed(axis, along / target, order) for axis, along in zip(nodes.axes, errors.by_axis)]
    wanted = math.prod(float(need.sum()) + 1 for need in needs)
    affordable_share = min(1.0, min(room, _MOST_GROWTH * nodes.count) / wanted) ** (1 / nodes.dimension)
    axes = []
    for axis, need in zip(nodes.axes, needs):
        cumulative = np.append(0.0, np.cumsum(need))
        cells = max(int(cumulative[-1] * affordable_share), 3)
        axes.append(np.unique(np.interp(np.linspace(0, cumulative[-1], cells + 1), cumulative, axis)))
    return Nodes(tuple(axes))


def _evenly_finer(solution: Solution, reduction: float, room: float) -> Nodes:
    plan = solution.plan
    nodes = plan.approximation.nodes
    scheme = plan.approximation.scheme
    growth = min(max(scheme.growth(reduction, nodes.dimension), _LEAST_BLIND_GROWTH), _MOST_BLIND_GROWTH)
    count = max(min(nodes.count * growth, room, scheme.most_refined_nodes), nodes.count)
    if scheme.has_levels:
        return scheme.finer(nodes, min(room, scheme.most_refined_nodes))
    if nodes.scattered is not None:
        corners = 2**nodes.dimension
        return scatter(solution.model, int(count) - corners, plan.integration.seed)
    return scheme.finer(nodes, count)


def finer_nodes(solution: Solution, certificate: Certificate, target: float, room: float) -> Nodes:
    """At most about `room` nodes, on which the certificate's term "nodes" should fall to `target`."""
    approximation = solution.plan.approximation
    reduction = certificate.size_of("nodes") / target
    if approximation.nodes.is_grid and approximation.scheme.refines_locally:
        return _locally_finer(solution, certificate, reduction, room)
    return _evenly_finer(solution, reduction, room)
