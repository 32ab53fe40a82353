"""The `approximator` section, for a model with a continuous state."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.approximation import APPROXIMATORS, Approximator, Nodes
from fvi_cli.approximation.axis import spaced
from fvi_cli.arrays import Array, product
from fvi_cli.config.plan.refusals import check_size, refuse_other_options
from fvi_cli.config.plan.schema import Config
from fvi_cli.errors import InputError, suggest
from fvi_cli.integration.sampling import unit_points
from fvi_cli.model.model import Model
from fvi_cli.model.poles import poles
from fvi_cli.model.variables import Continuous, base_name
from fvi_cli.solvers.plan import SELF, Approximation

_MOST_GRID_DIMENSIONS = 3  # Above this, Rust's operator is the default where it applies.
_AUTO = "auto"  # the spacing that experiments/placement.py chooses, once the run has started
_SCATTERED_NODES = 1000
_FEWEST_NODES_BESIDE_POLE = 5  # Its law is fitted to the two nodes beside it, and the other end may need as many.


class Chosen(NamedTuple):
    """The approximation, and its section with the defaults filled in, as a saved run records it."""

    approximation: Approximation
    shown: dict[str, Any]


def _why_not_self(model: Model) -> InputError | None:
    reasons = []
    fixes = []
    without_density = [state.name for state in model.continuous if state.name not in model.densities]
    if without_density:
        reasons.append(f"a transition density, and '{without_density[0]}' has none")
        fixes.append("give its transition as a distribution")
    if model.controls:
        reasons.append(f"finite actions, and '{model.controls[0].name}' is continuous")
        fixes.append("list the action's values")
    if model.preferences:
        reasons.append(f"the usual mean, and the model has {model.preferences.words}")
        fixes.append("remove them")
    if not reasons:
        return None
    fix = f"{' and '.join(fixes)}; or use a grid approximator such as linear"
    return InputError(f"self needs {'; and '.join(reasons)}", fix, "approximator.method")


def _self(model: Model, config: Config) -> Chosen:
    error = _why_not_self(model)
    if error:
        raise error
    takes = ["normalize"]
    if config.integration.nodes is None:  # Its points can be counted in either section, but not in both.
        takes.append("nodes")
    refuse_other_options(config.approximator.given(), takes, "approximator", SELF)
    options = {"normalize": config.approximator.normalize is not False}
    return Chosen(Approximation(SELF, options=options), {"method": SELF, **options})


def _for_each_state(model: Model, given: Any, default: Any, key: str) -> list[Any]:
    """One setting for each continuous coordinate, from one for all or one for each name."""
    names = [state.name for state in model.continuous]
    if given is None:
        return [default] * len(names)
    if not isinstance(given, dict):
        return [given] * len(names)
    bases = [base_name(name) for name in names]
    for name in sorted(given.keys() - {*names, *bases}):
        raise InputError(f"'{name}' is not a continuous state", suggest(name, bases), f"{key}.{name}")
    return [given.get(name, given.get(base, default)) for name, base in zip(names, bases)]


def _as_written(model: Model, settings: list[Any]) -> Any:
    """The inverse of `_for_each_state`."""
    if all(setting == settings[0] for setting in settings):
        return settings[0]
    return {state.name: setting for state, setting in zip(model.continuous, settings)}


def _axis(state: Continuous, count: int, spacing: str | float) -> Array:
    if spacing == "log" and state.low <= 0:
        cause = f"log spacing needs a positive range, and {state.name} starts at {state.low:g}"
        raise InputError(cause, "use a power such as 2, which also crowds the low end", "approximator.spacing")
    axis = spaced(state.low, state.high, count, "even" if spacing == _AUTO else spacing)
    if not (np.diff(axis) > 0).all():
        raise InputError(f"some nodes of {state.name} coincide", "use a power nearer 1", "approximator.spacing")
    return axis


def _grid(model: Model, config: Config, scheme: type[Approximator]) -> tuple[Nodes, dict[str, Any]]:
    section = config.approximator
    economical = len(model.controls) > 1 or bool(config.accuracy)
    default_count = scheme.default_count(len(model.continuous), economical)
    counts = _for_each_state(model, section.nodes, default_count, "approximator.nodes")
    is_left_to_us = section.nodes is None and section.spacing is None and scheme.multilinear
    spacings = _for_each_state(model, section.spacing, _AUTO if is_left_to_us else "even", "approximator.spacing")
    if _AUTO in spacings and (set(spacings) != {_AUTO} or not scheme.multilinear):
        raise InputError(
            "auto is for all states together, with the linear approximator", "name a spacing", "approximator.spacing"
        )
    if min(counts) < 2:
        raise InputError(f"{min(counts)} is too few nodes", "use at least 2 for each state", "approximator.nodes")
    check_size(model, math.prod(counts), config.horizon, "approximator.nodes")
    if math.prod(counts) > scheme.most_nodes:
        cause = f"{scheme.name} takes at most {scheme.most_nodes:,} nodes"
        raise InputError(cause, "lower the nodes", "approximator.nodes")
    shown = {"nodes": _as_written(model, counts)}
    if scheme.takes_spacing:
        shown["spacing"] = _as_written(model, spacings)
    return Nodes(tuple(map(_axis, model.continuous, counts, spacings))), shown


def scatter(model: Model, count: int, seed: int) -> Nodes:
    """Sobol points and the corners. In one dimension they are just an uneven axis."""
    ranges = np.array([state.range for state in model.continuous])
    low, high = ranges.T
    inner = low + (high - low) * unit_points("sobol", count, len(ranges), (seed, 2))
    points = np.concatenate((product(list(ranges)), inner))
    if len(ranges) == 1:
        return Nodes((np.unique(points),))
    return Nodes(scattered=points)


def _scattered(model: Model, config: Config, scheme: type[Approximator]) -> tuple[Nodes, dict[str, Any]]:
    count = config.approximator.nodes
    dimension = len(model.continuous)
    if count is None:
        count = _SCATTERED_NODES
    if isinstance(count, dict) or count < 1:
        raise InputError("scattered points take one count in all", "write one number", "approximator.nodes")
    if dimension > scheme.scattered_dimensions:
        cause = f"{scheme.name} takes scattered points in at most {scheme.scattered_dimensions} dimensions"
        raise InputError(cause, "use nearest or kernel", "approximator.points")
    check_size(model, count + 2**dimension, config.horizon, "approximator.nodes")
    return scatter(model, count, config.seed), {"nodes": count, "points": "sobol"}


def _check_options(config: Config, scheme: type[Approximator], scattered: bool) -> None:
    takes = ["nodes"]
    if scheme.takes_spacing and not scattered:
        takes.append("spacing")
    takes += scheme.options
    if scheme.scattered_dimensions or not scattered:
        takes.append("points")
    who = scheme.name
    if scattered and scheme.scattered_dimensions:
        who += " on sobol points"
    refuse_other_options(config.approximator.given(), takes, "approximator", who)


def choose_approximation(model: Model, config: Config) -> Chosen:
    section = config.approximator
    self_by_default = len(model.continuous) > _MOST_GRID_DIMENSIONS and not section.given() and not _why_not_self(model)
    if section.method == SELF or self_by_default:
        return _self(model, config)
    scheme = APPROXIMATORS[section.method or "linear"]
    scattered = section.points == "sobol"
    _check_options(config, scheme, scattered)
    place_nodes = _scattered if scattered else _grid
    nodes, shown = place_nodes(model, config, scheme)
    options = scheme.complete_options(nodes, section.given())
    approximation = Approximation(scheme.name, nodes, options, places_nodes=shown.get("spacing") == _AUTO)
    if scheme.multilinear:
        followed = tuple(pole for pole in poles(model) if nodes.shape[pole.axis] >= _FEWEST_NODES_BESIDE_POLE)
        approximation = replace(approximation, poles=followed)
    return Chosen(approximation, {"method": scheme.name, **shown, **options})
