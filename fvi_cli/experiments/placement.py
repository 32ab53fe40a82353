"""Placing the nodes from a few cheap solves, where a config leaves that to us.

Each cell should have about the same error. Where the value runs off towards minus infinity, that error is taken
relative to the value, or the edge would get every node.
"""

import math
from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array
from fvi_cli.errors import InputError, SolveError
from fvi_cli.model.dead_edges import Edge, dead_edges
from fvi_cli.model.model import Model
from fvi_cli.solvers.plan import ENDOGENOUS_GRID, Plan
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

_PILOT_NODES = {1: 48, 2: 14}  # along each axis
_PILOT_NODES_IN_MANY = 7
_PASSES = 3
_PASSES_IF_LONG = 2
_LONG_HORIZON = 20
_LONGEST_HORIZON = 2000  # Beyond this, the pilots' overhead in each period would outweigh the solve.
_SAMPLED_PERIODS = 12
_PILOT_ITERATIONS = 40
_PILOT_TOLERANCE = 1e-5

_EVEN_SHARE = 0.2  # of the nodes, which are spread evenly whatever the pilots say
_MOST_IMBALANCE = 3.0  # An axis gets at most this many times the usual number of nodes.
_STRAIGHT = 1e-9  # A value that bends by less than this share of its size says nothing.

# The node next to a dead edge is this share of the range away from it, or further if the value there would be so many
# times a typical one that rounding hid the rest. The nodes up to the middle of the range then start out geometric.
_NEAREST_TO_EDGE = 1e-6
_LARGEST_RATIO = 1e8
_GRADED_SHARE = 0.4  # of the final nodes
_MORE_NODES_BESIDE_EDGE = 3


def _graded(axis: Array, edge: Edge, gap: float, count: int) -> Array:
    """The edge, and then nodes whose distances from it grow geometrically from `gap`."""
    distances = np.append(0.0, np.geomspace(gap, axis[-1] - axis[0], count - 1))
    points = axis[0] + distances if edge.end == 0 else (axis[-1] - distances)[::-1]
    points[[0, -1]] = axis[[0, -1]]
    return points


def _lines(solution: Solution, axis: int, remaining: int) -> Array:
    """The values along one axis, a line for each of the other states; NaN at a dead node."""
    shape = solution.operator.nodes.shape
    values = solution.values_with(remaining).reshape(-1, *shape)
    return np.moveaxis(np.where(np.isfinite(values), values, np.nan), axis + 1, -1).reshape(-1, shape[axis])


def _typical(lines: Array, points: Array) -> tuple[Array, Array]:
    """Each line's value in the middle of the range, and its variation around there."""
    cells = np.searchsorted(points, points[0] + np.array([0.05, 0.5, 0.95]) * (points[-1] - points[0]))
    low, middle, high = lines[:, cells].T
    return middle[:, None], (np.abs(middle - low) + np.abs(high - middle))[:, None]


def _needs(solution: Solution, axis: int) -> Array:
    """For each cell, the root of its error, to which its number of new cells should be proportional."""
    points = solution.operator.nodes.axes[axis]
    widths = np.diff(points)
    errors = np.zeros(len(widths))
    for remaining in np.unique(np.linspace(1, solution.first, _SAMPLED_PERIODS).round().astype(int)).tolist():
        lines = _lines(solution, axis, remaining)
        middle, variation = _typical(lines, points)
        relative = 1 + np.abs(lines[:, 1:-1] - middle) / np.maximum(variation, np.nanmax(variation) / 10)
        bends = np.abs(np.diff(np.diff(lines) / widths)) * 2 / (widths[1:] + widths[:-1])
        at_nodes = np.pad(np.nan_to_num(bends / relative, posinf=0.0).max(axis=0), 1, mode="edge")
        own = np.sqrt(at_nodes[1:] * at_nodes[:-1]) + np.maximum(at_nodes[1:], at_nodes[:-1]) / 4
        errors = np.maximum(errors, own * widths**2)
    scale = np.abs(solution.values[np.isfinite(solution.values)]).min()
    return np.sqrt(np.where(errors > _STRAIGHT * scale, errors, 0.0))


def _placed(points: Array, needs: Array, count: int, edge: Edge | None, gap: float) -> Array:
    """`count` nodes. Beside a dead edge the first cell is `gap` wide, and a share of the others are graded."""
    low, high = points[[0, -1]]
    fine = points
    if edge:
        fine = np.union1d(points, _graded(points, edge, gap, len(points)))
        fine = fine[np.abs(fine - points[edge.end]) >= gap * (1 - 1e-6)]
    shares = _EVEN_SHARE * (fine - low) / (high - low)
    if needs.any():
        shares = shares + np.interp(fine, points, np.append(0.0, np.cumsum(needs)) / needs.sum())
    if edge:
        logarithms = np.abs(np.log(np.abs(fine - points[edge.end]) / abs(fine[0] - points[edge.end])))
        shares = shares + _GRADED_SHARE * logarithms / logarithms[-1]
    inner = np.interp(np.linspace(shares[0], shares[-1], count - bool(edge)), shares, fine)
    return np.union1d(inner, [low, high])


def _gap(solution: Solution, edge: Edge, gap: float) -> float:
    """The least distance from the edge, of at least `gap`, at which the value is not too large."""
    points = solution.operator.nodes.axes[edge.axis]
    lines = _lines(solution, edge.axis, solution.first)
    middle, variation = _typical(lines, points)
    is_too_large = (np.abs(lines) > _LARGEST_RATIO * (np.abs(middle) + variation)).any(axis=0)
    return max(gap, np.abs(points - points[edge.end])[is_too_large].max(initial=0.0))


def _counts(counts: tuple[int, ...], needs: list[Array]) -> list[int]:
    """As many nodes in all, shared among the axes by their needs."""
    totals = np.array([need.sum() for need in needs])
    if not totals.any():
        return list(counts)
    totals = np.maximum(totals, totals.max() / _MOST_IMBALANCE**2)
    factors = totals / math.prod(totals) ** (1 / len(totals))
    return [max(3, round(count * factor)) for count, factor in zip(counts, factors)]


def _pilot(model: Model, plan: Plan, axes: list[Array]) -> Solution:
    engine = "array" if plan.settings.engine == "array" else "repeatable"
    pilot = replace(plan, approximation=plan.approximation.on(Nodes(tuple(axes))), accuracy=None)
    if plan.settings.method == ENDOGENOUS_GRID:
        pilot = pilot.with_settings(method="auto", post_decision=True)
    if not plan.horizon:
        pilot = pilot.with_settings(method="auto", stop="bound", iterations=None, max_iterations=_PILOT_ITERATIONS)
    return solve(model, pilot.with_settings(engine=engine, tolerance=_PILOT_TOLERANCE, lenient=True))


def with_placed_nodes(model: Model, plan: Plan) -> tuple[Plan, float]:
    """The plan with its nodes placed, and the seconds that this took."""
    nodes = plan.approximation.nodes
    if not plan.approximation.places_nodes:
        return plan, 0.0
    edges = {edge.axis: edge for edge in dead_edges(model)}
    if (plan.horizon or 0) > _LONGEST_HORIZON and not edges:
        return plan, 0.0
    progress.report("placing the nodes")
    count = _PILOT_NODES.get(nodes.dimension, _PILOT_NODES_IN_MANY)
    gaps = list(_NEAREST_TO_EDGE * nodes.extent)
    axes = [np.linspace(axis[0], axis[-1], min(count, len(axis))) for axis in nodes.axes]
    for j, edge in edges.items():
        axes[j] = _graded(axes[j], edge, gaps[j], 2 * count)
    seconds = 0.0
    passes = _PASSES_IF_LONG if (plan.horizon or 0) > _LONG_HORIZON else _PASSES
    for number in range(1, passes + 1):
        try:
            pilot = _pilot(model, plan, axes)
        except (InputError, SolveError):  # If the real solve fails too, it will say why.
            return plan, seconds
        seconds += pilot.seconds
        with np.errstate(all="ignore"):
            needs = [_needs(pilot, j) for j in range(nodes.dimension)]
            for j, edge in edges.items():
                gaps[j] = _gap(pilot, edge, gaps[j])
        counts = [len(axis) for axis in axes]
        if number == passes:
            counts = _counts(nodes.shape, needs)
            for j in edges:
                counts[j] *= _MORE_NODES_BESIDE_EDGE
        axes = [_placed(axes[j], needs[j], counts[j], edges.get(j), gaps[j]) for j in range(nodes.dimension)]
    return replace(plan, approximation=plan.approximation.on(Nodes(tuple(axes)))), seconds
