"""A `Plan` from a config: the defaults for the model at hand, and the combinations and sizes that are refused."""

import math
from typing import Any

import numpy as np

from fvi_cli import limits, machine
from fvi_cli.approximation import APPROXIMATORS, Nodes
from fvi_cli.approximation.axis import spaced
from fvi_cli.arrays import product
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.plan.schema import Config
from fvi_cli.error_bounds.papers.maldonado import stopping_change
from fvi_cli.error_bounds.papers.rust import sampling_constant
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.integration.rules import SAMPLED, Integration, continuous_shocks, is_kinked, is_stepped
from fvi_cli.integration.sampling import unit_points
from fvi_cli.model.model import Model
from fvi_cli.model.variables import base_name
from fvi_cli.solvers.failures import check_initial
from fvi_cli.solvers.plan import Approximation, Plan, Settings


def _refuse_options(given: dict[str, Any], takes: list[str], section: str, who: str) -> None:
    fix = f"remove it; {who} takes {', '.join(takes)}" if takes else "remove it"
    extra = [name for name in given if name not in ("method", *takes)]
    if extra:
        raise InputError(faults=[Fault(f"{who} does not take '{name}'", fix, f"{section}.{name}") for name in extra])


def _why_not_self(model: Model) -> tuple[str, str] | None:
    grid = "use a grid approximator such as linear"
    reasons, fixes = [], []
    if missing := [state.name for state in model.continuous if state.name not in model.densities]:
        reasons.append(f"a transition density, and '{missing[0]}' has none")
        fixes.append("give its transition as a distribution")
    if model.controls:
        reasons.append(f"finite actions, and '{model.controls[0].name}' is continuous")
        fixes.append("list the action's values")
    return (f"self needs {'; and '.join(reasons)}", f"{' and '.join(fixes)}; or {grid}") if reasons else None


def _each(model: Model, given: Any, default: Any, key: str) -> list[Any]:
    """One setting for each continuous coordinate, from one for all or one for each name."""
    if not isinstance(given, dict):
        return [default if given is None else given] * len(model.continuous)
    names = [(state.name, base_name(state.name)) for state in model.continuous]
    for name in given.keys() - {name for pair in names for name in pair}:
        raise InputError(f"'{name}' is not a continuous state", suggest(name, (n for _, n in names)), f"{key}.{name}")
    return [given.get(own, given.get(base, default)) for own, base in names]


def _default_nodes(model: Model, config: Config, method: str) -> int:
    d = len(model.continuous)
    if method == "chebyshev":
        return {1: 20, 2: 10}.get(d, 5)
    total = {1: 500, 2: 3600}.get(d, 10_000) / (4 if len(model.controls) > 1 or config.accuracy else 1)
    total /= 4 if d > 1 and method in ("kernel", "schoenberg") else 1
    return max(3, round(total ** (1 / d)))


def check_size(model: Model, nodes: float, horizon: int | None, key: str) -> None:
    """Refuse, before anything is allocated, a problem with this many continuous nodes that would not fit."""
    states = nodes * model.finite_state_count
    fix = "lower the nodes" if model.continuous else "give the states fewer values"
    if states > limits.NODES:
        raise InputError(f"that makes {_amount(states)} nodes in all; the limit is {limits.NODES:,}", fix, key)
    per_node = 8 * (3 * len(model.states) + 5 * len(model.actions) + 16)
    per_node += 0 if model.is_finite else 8 * (horizon or 0) * (1 + len(model.actions))
    if model.table is None and states * per_node > machine.memory():
        need, limit = states * per_node / 1e9, machine.memory() / 1e9
        cause = f"{states:,.0f} nodes need about {need:,.1f} GB; the limit here is {limit:.1f} GB"
        raise InputError(cause, fix + (", or the horizon" if horizon else ""), key)


def _amount(count: float) -> str:
    return f"{count:,.0f}" if count < 1e15 else f"about 1e{math.log10(count):.0f}"


def _grid(model: Model, config: Config, method: str, shown: dict[str, Any]) -> Nodes:
    section, d = config.approximator, len(model.continuous)
    counts = _each(model, section.nodes, _default_nodes(model, config, method), "approximator.nodes")
    spacings = _each(model, section.spacing, "even", "approximator.spacing")
    if min(counts) < 2:
        raise InputError(f"{min(counts)} is too few nodes", "use at least 2 for each state", "approximator.nodes")
    check_size(model, math.prod(counts), config.horizon, "approximator.nodes")
    if method == "chebyshev" and math.prod(counts) > 20_000:
        raise InputError("chebyshev takes at most 20,000 nodes", "lower the nodes", "approximator.nodes")
    axes = []
    for state, count, spacing in zip(model.continuous, counts, spacings):
        if spacing == "log" and state.low <= 0:
            fix = "use a power such as 2, which also crowds the low end"
            raise InputError(
                f"log spacing needs a positive range, and {state.name} starts at {state.low:g}",
                fix,
                "approximator.spacing",
            )
        axes.append(spaced(state.low, state.high, count, spacing))
        if not (np.diff(axes[-1]) > 0).all():
            raise InputError(f"some nodes of {state.name} coincide", "use a power nearer 1", "approximator.spacing")
    names = [state.name for state in model.continuous]
    for key, each in (("nodes", counts), ("spacing", spacings))[: 1 if method == "chebyshev" else 2]:
        shown[key] = each[0] if each == each[:1] * d else dict(zip(names, each))
    return Nodes(tuple(axes))


def scatter(model: Model, count: int, seed: int) -> Nodes:
    """Sobol points and the corners. In one dimension they are just an uneven axis."""
    d, (low, high) = len(model.continuous), np.array([state.range for state in model.continuous]).T
    inner = low + (high - low) * unit_points("sobol", count, d, (seed, 2))
    points = np.concatenate((product(list(zip(low, high))), inner))  # type: ignore[arg-type]
    return Nodes((np.unique(points),)) if d == 1 else Nodes(scattered=points)


def _approximation(model: Model, config: Config, shown: dict[str, Any]) -> Approximation:
    section, d = config.approximator, len(model.continuous)
    given = section.given()
    method = shown["method"] = section.method or (
        "self" if d > 3 and not given and not _why_not_self(model) else "linear"
    )
    if method == "self":
        if reason := _why_not_self(model):
            raise InputError(*reason, "approximator.method")
        _refuse_options(given, ["normalize"] + ["nodes"] * (config.integration.nodes is None), "approximator", "self")
        shown["normalize"] = section.normalize is not False
        return Approximation("self", options={"normalize": shown["normalize"]})
    kind, scattered = APPROXIMATORS[method], section.points == "sobol"
    takes = ["nodes", *["spacing"] * (method != "chebyshev" and not scattered), *kind.options]
    _refuse_options(
        given,
        takes + ["points"] * (bool(kind.scattered_dimensions) or not scattered),
        "approximator",
        method + " on sobol points" * (scattered and bool(kind.scattered_dimensions)),
    )
    if scattered:
        count = shown["nodes"] = 1000 if section.nodes is None else section.nodes
        if isinstance(count, dict) or count < 1:
            raise InputError("scattered points take one count in all", "write one number", "approximator.nodes")
        if method == "simplex" and d > 6:
            raise InputError(
                "scattered simplices take at most 6 dimensions", "use nearest or kernel", "approximator.points"
            )
        check_size(model, count + 2**d, config.horizon, "approximator.nodes")
        nodes, shown["points"] = scatter(model, count, config.seed), "sobol"
    else:
        nodes = _grid(model, config, method, shown)
    options = {name: given.get(name, default) for name, default in kind.options.items()}
    if options.get("bandwidth", 0) is None:  # about the distance between nodes
        options["bandwidth"] = float(f"{nodes.count ** (-1 / d) if scattered else 1 / (min(nodes.shape) - 1):.3g}")
    if options.get("neighbors", 1) > nodes.count or options.get("degree", 0) >= max(nodes.shape):
        name = "neighbors" if "neighbors" in options else "degree"
        raise InputError(
            f"{name} {options[name]} needs more nodes", f"raise the nodes, or lower {name}", f"approximator.{name}"
        )
    if not 1e-100 < options.get("bandwidth", 1) < 1e100:
        raise InputError(
            "the bandwidth is out of range", "use about the distance between nodes", "approximator.bandwidth"
        )
    shown |= options
    return Approximation(method, nodes, options)


def _integration(model: Model, config: Config, approximation: Approximation) -> Integration:
    method, nodes, count = config.integration.method, config.integration.nodes, len(continuous_shocks(model))
    if approximation.method == "self":
        if method and method not in SAMPLED:
            raise InputError(
                f"self needs sample points, not {method}", "use sobol, halton or monte_carlo", "integration.method"
            )
        nodes = nodes or config.approximator.nodes or (256 if config.accuracy else 1024)
        if isinstance(nodes, dict) or nodes > 1 << 20:
            raise InputError(
                f"self takes one count of nodes, at most {1 << 20:,}", "lower the nodes", "integration.nodes"
            )
        check_size(model, nodes * model.choice_count * len(model.continuous), config.horizon, "integration.nodes")
        return Integration(method or "sobol", nodes, config.seed)
    if method == "cells":
        _refuse_options(config.integration.given(), [], "integration", "cells")
        if approximation.method != "nearest" or approximation.options["neighbors"] > 1 or not approximation.nodes.axes:
            fix = "set approximator.method: nearest, with one neighbour on a grid"
            raise InputError("cells are the cells of the nearest approximator", fix, "integration.method")
    finite_draws = Integration(nodes=1).size(model)
    method = method or ("quadrature" if nodes or (count <= 3 and finite_draws <= 100_000) else "sobol")
    rough = {1: 200, 2: 30} if is_stepped(model) else {1: 40} if is_kinked(model) else {}
    nodes = nodes or (512 if method in SAMPLED else ({0: 10, 1: 10, 2: 7, 3: 5} | rough).get(count, 3))
    found = Integration(method, nodes, config.seed)
    if method == "quadrature" and count and nodes > limits.GAUSS_NODES:
        raise InputError(
            f"quadrature takes at most {limits.GAUSS_NODES:,} nodes", "lower them, or use sobol", "integration.nodes"
        )
    if found.size(model) > (most := min(limits.DRAWS, 10 * limits.DRAWS // max(len(model.shocks), 1))):
        cause = f"that makes {_amount(found.size(model))} draws; the limit for these shocks is {most:,}"
        raise InputError(cause, "lower the nodes" + ", or use sobol" * (method == "quadrature"), "integration.nodes")
    return found


def _settings(model: Model, config: Config, scope: Scope, approximation: Approximation) -> Settings:
    solver, given = config.solver, config.solver.given()
    if config.horizon:
        if solver.method not in ("auto", "value_iteration", "backward_induction"):
            raise InputError(
                f"a horizon is solved by backward induction, not {solver.method}", "use auto", "solver.method"
            )
        _refuse_options(given, ["tolerance", "engine", "scan"], "solver", "a run with a horizon")
    elif solver.method == "backward_induction":
        raise InputError("backward induction needs a horizon", "add one, or use auto", "solver.method")
    elif solver.iterations:
        _refuse_options(given, ["iterations", "initial", "engine", "scan"], "solver", "a fixed number of iterations")
    if config.accuracy and given.keys() & {"iterations", "policy_tolerance"}:
        raise InputError("accuracy decides when to stop", "remove it, or the solver's own stopping rule", "accuracy")
    if solver.scan and not model.controls:
        scope.warnings.append("solver.scan has no effect: the model has no continuous action")
    tolerance, stop, initial = solver.tolerance, solver.stop or "bound", None
    if solver.policy_tolerance:
        _refuse_options(
            given, ["policy_tolerance", "max_iterations", "initial", "engine", "scan"], "solver", "policy_tolerance"
        )
        tolerance, stop = stopping_change(model, solver.policy_tolerance), "change"
    if solver.initial is not None:
        with scope.at("solver.initial"):
            initial = model.sign * scope.forbid(scope.scalar(solver.initial), ("actions", "shocks"), "use states only")
            check_initial(model, initial, model.sample_states(64, np.random.default_rng(0)))
    constants = config.bounds.constants.given() if config.bounds.constants and approximation.method == "self" else {}
    constant = sampling_constant(model, constants)
    return Settings(
        solver.method,
        tolerance,
        False,
        stop,
        solver.max_iterations,
        solver.iterations,
        initial,
        solver.engine,
        solver.scan,
        constant,
    )


def build_plan(model: Model, config: Config, scope: Scope) -> tuple[Plan, dict[str, Any]]:
    """The plan, and the approximator and integration sections with their defaults filled in. Faults go to the scope."""
    approximation, integration, settings = Approximation(), Integration(), Settings()
    shown: dict[str, Any] = {}
    with scope.at("horizon"):
        if not config.horizon and model.recursion.discount >= 1:
            fix = "add a horizon (the number of periods), or lower the discount"
            raise InputError(
                f"a discount of {model.recursion.discount:g} needs a finite horizon",
                fix,
                "parameters" if config.parameters else "model.discount",
            )
    with scope.at("model.states"):
        if model.exogenous_count > limits.CHAIN_STATES:
            raise InputError(
                f"the chains have {_amount(model.exogenous_count)} states; the limit is {limits.CHAIN_STATES:,}",
                "use fewer nodes",
            )
        if model.table is None and model.choice_count * model.exogenous_count > limits.NODES:
            raise InputError(
                f"there are over {limits.NODES:,} combinations of finite actions", "use fewer values", "model.actions"
            )
        if model.continuous:
            approximation = _approximation(model, config, shown.setdefault("approximator", {}))
        elif config.approximator.method == "self":
            raise InputError(
                "self needs a continuous state with a transition density",
                "remove the approximator",
                "approximator.method",
            )
        else:
            check_size(model, 1, config.horizon, "model.states")
            scope.warnings += ["approximator has no effect: every state is finite"] * bool(config.approximator.given())
        if model.shocks or approximation.method == "self":
            integration = _integration(model, config, approximation)
            counted = integration.uses_nodes(model)
            shown["integration"] = {"method": integration.method} | ({"nodes": integration.nodes} if counted else {})
            if config.integration.nodes and not counted:
                scope.warnings.append("integration.nodes has no effect: finite shocks are summed exactly")
        elif config.integration.given():
            scope.warnings.append("integration has no effect: nothing in the model is drawn from a distribution")
        if (config.horizon or 0) > limits.STAGES and not (model.is_finite and integration.is_exact(model)):
            raise InputError(
                f"the limit is {limits.STAGES:,} periods unless the model is finite", "lower it, or omit it", "horizon"
            )
    with scope.at("solver"):
        settings = _settings(model, config, scope, approximation)
    return Plan(approximation, integration, settings, config.horizon, config.accuracy), shown
