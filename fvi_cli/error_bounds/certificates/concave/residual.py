"""From an enclosed step to the residual's m and M over all states."""

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.error_bounds.certificates.concave.chords import between_points
from fvi_cli.error_bounds.certificates.concave.grid import CheckGrid
from fvi_cli.error_bounds.certificates.concave.step import EnclosedStep
from fvi_cli.error_bounds.certificates.residual import Residual
from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.tree import Node
from fvi_cli.model.recursion import Recursion


def step_residual(grid: CheckGrid, step: EnclosedStep, following: Array) -> Residual:
    """The range of T w - following. Its lower end holds under the policy that interpolates the step's actions."""
    base = grid.at_checks(following)
    # Joint concavity keeps that policy's value above its chords, so the check points give m as they are.
    low = float((step.lower - base).min())
    over = between_points(grid.checks, step.attained, step.upper, base)

    at_nodes = grid.at_nodes(step.attained - base)
    in_cells = over.reshape(len(base), -1, grid.parts).max(axis=2)
    beyond_nodes = in_cells - (at_nodes[:, :-1] + at_nodes[:, 1:]) / 2
    sizes = {
        "nodes": float(beyond_nodes.max()) + float((step.least_best - step.lower).max()),
        "at nodes": norm(grid.at_nodes((step.attained + step.least_best) / 2 - base)),
        "enclosure": norm(step.attained - step.least_best) + norm(step.upper - step.attained) - 3 * step.noise,
        "rounding": 5 * (step.noise - step.tails),
    }
    if step.tails:
        sizes["tails"] = 5 * step.tails
    return Residual(low, float(over.max()), sizes, cells=np.maximum(beyond_nodes.max(axis=0), 0.0))


def terminal_residual(grid: CheckGrid, w: Array) -> Residual:
    """The range of the terminal value minus w."""
    model = grid.model
    assert isinstance(model.terminal, Node)
    exact = grid.rows(model.at(model.terminal, grid.states))
    base = grid.at_checks(w)
    noise = float(np.max(model.rounding(model.terminal, model.values(grid.states)))) + 4 * EPS * norm(w)
    low = float((exact - base).min()) - noise
    over = between_points(grid.checks, exact - noise, exact + noise, base)
    high = float(over.max())
    in_cells = over.reshape(len(base), -1, grid.parts).max(axis=(0, 2))
    return Residual(low, high, {"nodes": high - low}, cells=np.maximum(in_cells, 0.0))


def drift(change_before: Array, change_after: Array, recursion: Recursion, size: float) -> Interval:
    """How far T w - w' moves when w changes by `change_before` and w' by `change_after` (Hinderer's Lemma 4.4).

    `size` is the sup norm of w', for the rounding of the changes.
    """
    passed_on = recursion.carried(Interval(change_before.min(), change_before.max()))
    noise = 8 * EPS * size
    low = float(passed_on.low - change_after.max()) - noise
    high = float(passed_on.high - change_after.min()) + noise
    return Interval(low, high)
