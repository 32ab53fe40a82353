"""`accuracy`: solve, certify, and refine whatever is in the way, until value error and value loss are small enough."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from fvi_cli import limits, progress
from fvi_cli.approximation import Nodes
from fvi_cli.arrays import Array, respaced
from fvi_cli.config.load import Problem
from fvi_cli.config.plan.build import scatter
from fvi_cli.error_bounds.assess import Certified, certify
from fvi_cli.error_bounds.certificates.checking import REMEDIES
from fvi_cli.error_bounds.papers import rust
from fvi_cli.error_bounds.records import Certificate
from fvi_cli.integration.rules import SAMPLED, Integration, continuous_shocks
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.plan import DEFAULT_TOLERANCE, Plan
from fvi_cli.solvers.policy_table import nodes_of
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

MOST_ROUNDS, MOST_NODES, MOST_WORK, MOST_POINTS = 14, 400_000, 4e7, 32_768  # work is nodes x draws x periods
_GROWTH = 16  # the most that one round multiplies the nodes by


def _bends(solution: Solution, axis: int, order: int) -> Array:
    """Each cell's approximation error along one axis, up to a factor, from differences of the values."""
    nodes = nodes_of(solution.operator)
    x, v = nodes.axes[axis], np.where(np.isfinite(solution.values), solution.values, np.nan)
    along, widths = np.moveaxis(v.reshape(-1, *nodes.shape), axis + 1, -1).reshape(-1, len(x)), np.diff(x)
    if order == 1 or len(x) < 3:
        return np.nan_to_num(np.abs(np.diff(along))).max(axis=0) / 2
    second = np.nan_to_num(np.abs(np.diff(np.diff(along) / widths))).max(axis=0) * 2 / (widths[1:] + widths[:-1])
    second = np.pad(second, 1, mode="edge")
    return np.maximum(second[1:], second[:-1]) * widths**2 / 8


def _finer_grid(solution: Solution, certificate: Certificate, target: float, room: float) -> Nodes:
    """Axes on which every cell should have about the same error, `target` in all, with at most `room` nodes."""
    plan, nodes = solution.plan, nodes_of(solution.operator)
    order = 2 if plan.approximation.method in ("linear", "simplex", "schoenberg") else 1
    error = certificate.size_of("nodes")
    if nodes.scattered is not None or plan.approximation.method in ("kernel", "chebyshev"):
        factor = (error / target) ** (nodes.dimension / order) if plan.approximation.method != "chebyshev" else 1.5
        room = min(room, 400) if plan.approximation.method == "chebyshev" else room
        count = max(min(nodes.count * min(max(factor, 1.3), 4), room), nodes.count)
        if nodes.scattered is not None:
            return scatter(solution.model, int(count) - 2**nodes.dimension, plan.integration.seed)
        counts = [len(x) * (count / nodes.count) ** (1 / nodes.dimension) for x in nodes.axes]
        return Nodes(tuple(respaced(x, int(n)) for x, n in zip(plan.approximation.nodes.axes, counts)))
    cells = [_bends(solution, axis, order) for axis in range(nodes.dimension)]
    if certificate.cell_errors is not None and order == 2:
        cells = [certificate.cell_errors]
    scale = error / max(sum(float(errors.max()) for errors in cells), 1e-300)
    needs = []
    for x, errors in zip(nodes.axes, cells):
        density = (errors * scale * nodes.dimension / target) ** (1 / order) / np.diff(x)
        density = np.lib.stride_tricks.sliding_window_view(np.pad(density, 2, mode="edge"), 5).max(axis=1)
        needs.append(np.maximum(density * np.diff(x), 0.5))
    wanted = math.prod(float(need.sum()) + 1 for need in needs)
    shrink = min(1.0, min(room, _GROWTH * nodes.count) / wanted) ** (1 / nodes.dimension)
    axes = []
    for x, need in zip(nodes.axes, needs):
        total = np.append(0.0, np.cumsum(need))
        axes.append(np.unique(np.interp(np.linspace(0, total[-1], max(int(total[-1] * shrink), 3) + 1), total, x)))
    return Nodes(tuple(axes))


def _more_draws(model: Model, integration: Integration, most: float) -> Integration:
    sampled = integration.method in SAMPLED
    more = replace(integration, nodes=integration.nodes * (4 if sampled else 2))
    useful = sampled or (
        integration.method == "quadrature" and continuous_shocks(model) and more.nodes <= limits.GAUSS_NODES
    )
    return more if useful and more.size(model) <= most else integration


def _refined(solution: Solution, certificate: Certificate, accuracy: float, caution: float) -> Plan | None:
    """The next round's plan; None if nothing within the limits would help."""
    model, plan, size_of = solution.model, solution.plan, certificate.size_of
    integration, approximation, work = plan.integration, plan.approximation, MOST_WORK / min(plan.horizon or 1, 100)
    if isinstance(solution.operator, FittedOperator) and not solution.operator.is_concave(
        solution.operator.mixed(solution.values), 1e-9
    ):
        work /= 8 if model.controls else 1  # for the scans
    if approximation.method == "self":
        more = min(4 * integration.nodes, MOST_POINTS)
        return replace(plan, integration=replace(integration, nodes=more)) if more > integration.nodes else None
    if size_of("integration") > max(0.1 * accuracy, 0.4 * size_of("nodes")):
        integration = _more_draws(model, integration, min(work / solution.operator.size, limits.DRAWS))
    if size_of("nodes") > 0.1 * max(accuracy, size_of("integration")):
        draws = solution.operator.size if integration.method == "cells" else integration.size(model)
        room = min(MOST_NODES, work / draws / 4 ** max(len(model.controls) - 1, 0)) / model.finite_state_count
        old, new = approximation.nodes, _finer_grid(solution, certificate, caution * accuracy, room)
        if new.count > old.count or room > 1.1 * old.count:
            options = dict(approximation.options)
            if "bandwidth" in options:
                options["bandwidth"] *= (old.count / new.count) ** (1 / new.dimension)
            approximation = replace(approximation, nodes=new, options=options)
    changed = approximation is not plan.approximation or integration != plan.integration
    return replace(plan, approximation=approximation, integration=integration) if changed else None


def _reached(problem: Problem, certified: Certified) -> tuple[float, float, str]:
    """The best bounds on value error and value loss, and the first one's kind."""
    solution, certificate = certified.solution, certified.certificate
    if certificate is None:
        return math.inf, math.inf, "none"
    if solution.plan.approximation.method == "self":
        for row in rust.bounds(solution, problem.options):
            if row.quantity == "value_error" and row.value is not None:
                return row.value, certificate.loss, "statistical"
    return certificate.value_error, certificate.loss, certificate.kind


def _shortfall(best: Certified, accuracy: float, bound: float) -> str:
    plan, missed = best.solution.plan, f"the accuracy {accuracy:g} was not reached within the limits"
    if best.certificate is None:
        return f"{missed}: {best.reason}\n  Fix: keep the state's range clear of such points"
    term, size, _, _ = best.certificate.largest_term
    hints = {"rounding": REMEDIES["rounding"], "extrapolation": "shorten the horizon"}
    if plan.approximation.method != "self":
        hints |= {"integration": "use quadrature"} if plan.integration.method in SAMPLED else {}
        hints |= {"nodes": "use the linear approximator"} if plan.approximation.method != "linear" else {}
    fix = "ask for less" + (f", or {hints[term]}" if term in hints else "")
    return f"{missed}: the best bound is {bound:.3g}, and the term in the way is '{term}' ({size:.2g})\n  Fix: {fix}"


def solve_to_accuracy(problem: Problem, plan: Plan, accuracy: float) -> tuple[Certified, list[dict[str, Any]]]:
    """The best solution that was found, and a record of the rounds."""
    tolerance = plan.settings.tolerance
    if accuracy < 50 * (tolerance or DEFAULT_TOLERANCE):
        plan = replace(plan, settings=replace(plan.settings, tolerance=accuracy / 50, lenient=True))
    rounds: list[dict[str, Any]] = []
    best, least, previous, caution, idle, seconds = None, math.inf, None, 0.6, 0, 0.0
    while True:
        progress.report(f"round {len(rounds) + 1}")
        solution = solve(problem.model, plan, previous)
        certified, seconds = certify(solution, problem.states), seconds + solution.seconds
        error, loss, kind = _reached(problem, certified)
        worst, size = max(error, loss), solution.operator.size
        draws = plan.integration.nodes if plan.approximation.method == "self" else plan.integration.size(problem.model)
        rounds.append(
            {
                "nodes": size,
                "draws": draws,
                "iterations": solution.iterations,
                "value_error": error,
                "value_loss": loss,
                "kind": kind,
            }
        )
        idle = 0 if worst < 0.8 * least else idle + 1
        caution *= 0.7 if previous and size < 2 * previous.operator.size else 1.0
        if best is None or worst < least:
            best, least = certified, worst
        if worst <= accuracy or solution.status != "converged" or certified.certificate is None:
            break
        size_of = certified.certificate.size_of  # More nodes make neither rounding nor the proof's own slack smaller.
        floors = (("rounding", 0.1), ("enclosure", 0.4))
        floored = any(size_of(name) > max(accuracy, share * worst) for name, share in floors)
        stuck = floored or idle >= 3 or len(rounds) == MOST_ROUNDS
        if stuck or not (following := _refined(solution, certified.certificate, accuracy, caution)):
            break
        plan, previous = following, solution
    found = replace(best.solution, seconds=seconds)
    if least > accuracy and found.status == "converged":
        found = replace(found, status="not_converged", message=_shortfall(best, accuracy, least))
    return replace(best, solution=found), rounds
