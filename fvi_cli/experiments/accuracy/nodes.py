"""Where the next round's nodes go."""

import math

import numpy as np

from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array, respaced
from fvi_cli.config.plan.approximation import scatter
from fvi_cli.error_bounds.records import Certificate
from fvi_cli.solvers.solution import Solution

# The factor by which one round multiplies the nodes:
_MOST_GROWTH = 16  # where each cell's error says what it needs,
_LEAST_BLIND_GROWTH = 1.3  # and where nothing does
_MOST_BLIND_GROWTH = 4

_NEIGHBOURS = 2  # A cell gets as dense as the neediest within this many on each side, since kinks move.
_LEAST_NEED = 0.5  # A cell at most doubles in width.


def _cell_errors(solution: Solution, axis: int, order: int) -> Array:
    """Each cell's approximation error along one axis, up to a factor, from differences of the values."""
    nodes = solution.operator.nodes
    widths = np.diff(nodes.axes[axis])
    v = np.where(np.isfinite(solution.values), solution.values, np.nan)
    lines = np.moveaxis(v.reshape(-1, *nodes.shape), axis + 1, -1).reshape(-1, len(widths) + 1)
    rises = np.diff(lines)
    if order == 1 or len(widths) < 2:
        return np.nan_to_num(np.abs(rises)).max(axis=0) / 2
    bends = np.nan_to_num(np.abs(np.diff(rises / widths))).max(axis=0) * 2 / (widths[1:] + widths[:-1])
    bends = np.pad(bends, 1, mode="edge")  # now one at each node
    return np.maximum(bends[1:], bends[:-1]) * widths**2 / 8


def _needs(axis: Array, reductions: Array, order: int) -> Array:
    """How many cells each old one must become, to divide its error by its entry of `reductions`."""
    widths = np.diff(axis)
    density = np.pad(reductions ** (1 / order) / widths, _NEIGHBOURS, mode="edge")
    density = np.lib.stride_tricks.sliding_window_view(density, 2 * _NEIGHBOURS + 1).max(axis=1)
    return np.maximum(density * widths, _LEAST_NEED)


def _locally_finer(solution: Solution, certificate: Certificate, reduction: float, room: float) -> Nodes:
    """Axes on which every cell should have about the same error."""
    nodes = solution.operator.nodes
    order = solution.plan.approximation.scheme.order
    if certificate.cell_errors is not None and order == 2:
        errors = [certificate.cell_errors]
    else:
        errors = [_cell_errors(solution, axis, order) for axis in range(nodes.dimension)]
    # The axes' errors add up, and each gets an equal share of the target.
    now = max(sum(float(along.max()) for along in errors), 1e-300)
    target = now / reduction / nodes.dimension
    needs = [_needs(axis, along / target, order) for axis, along in zip(nodes.axes, errors)]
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
    if nodes.scattered is not None:
        corners = 2**nodes.dimension
        return scatter(solution.model, int(count) - corners, plan.integration.seed)
    along_each_axis = (count / nodes.count) ** (1 / nodes.dimension)
    return Nodes(tuple(respaced(axis, int(len(axis) * along_each_axis)) for axis in nodes.axes))


def finer_nodes(solution: Solution, certificate: Certificate, target: float, room: float) -> Nodes:
    """At most about `room` nodes, on which the certificate's term "nodes" should fall to `target`."""
    approximation = solution.plan.approximation
    reduction = certificate.size_of("nodes") / target
    if approximation.nodes.scattered is None and approximation.scheme.refines_locally:
        return _locally_finer(solution, certificate, reduction, room)
    return _evenly_finer(solution, reduction, room)
