"""`fvi simulate`: the record of many paths from the first report state."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.errors import InputError
from fvi_cli.experiments.simulation.describe import distribution, long_run_masses, moments
from fvi_cli.experiments.simulation.paths import Paths, draw_paths
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.summary import FORMAT, plain
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Finite
from fvi_cli.solvers.solution import Solution

# With no horizon, paths run until discounting has shrunk a reward by e^12, but within these numbers of periods.
_DECAY = 12
_FEWEST_PERIODS = 200
_MOST_PERIODS = 5000


class _Length(NamedTuple):
    periods: int
    burn: int  # early periods that the moments leave out


def _length(solution: Solution, paths: int, periods: int | None, burn: int | None) -> _Length:
    model = solution.model
    horizon = solution.plan.horizon
    if horizon and periods and periods > horizon:
        raise InputError(f"--periods is {periods:,}, past the horizon of {horizon:,}", "lower it")
    periods = periods or horizon
    if periods is None:
        periods = min(max(_FEWEST_PERIODS, math.ceil(_DECAY * model.recursion.effective_periods())), _MOST_PERIODS)
    if burn is None:
        burn = 0 if horizon else periods // 4
    if burn >= periods:
        raise InputError(f"--burn leaves none of the {periods:,} periods", "lower it, or raise --periods")
    variable_count = len(model.states) + len(model.actions)
    most = limits.SIMULATED_STEPS // max(1, variable_count // 4)
    if paths * periods > most:
        cause = f"{paths:,} paths of {periods:,} periods are over the limit of {most:,} steps"
        raise InputError(cause, "lower --paths or --periods")
    return _Length(periods, burn)


def _value_of_the_rest(solution: Solution, states: Array, periods: int) -> Array:
    """The computed value stands in for the periods that were not simulated. It is NaN where that was not kept."""
    horizon = solution.plan.horizon
    if not horizon:
        return solution.value_at(states)
    if periods == horizon:
        return solution.model.terminal_at(states)
    if not solution.knows_values_with(horizon - periods):
        return np.full(len(states), np.nan)
    return solution.value_at(states, horizon - periods)


def _discounted_reward(done: Solved, paths: Paths) -> dict[str, Any]:
    solution = done.solution
    model = solution.model
    periods, count = paths.rewards.shape
    discounts = model.recursion.discount ** np.arange(periods + 1.0)
    rest = _value_of_the_rest(solution, paths.states[-1], periods)
    totals = model.sign * (discounts[:-1] @ paths.rewards + discounts[-1] * rest)
    confidence = done.problem.options.confidence
    half_width = math.nan
    if count > 1:
        half_width = NormalDist().inv_cdf((1 + confidence) / 2) * totals.std(ddof=1) / math.sqrt(count)
    return {
        "mean": totals.mean(),
        "lower": totals.mean() - half_width,
        "upper": totals.mean() + half_width,
        "confidence": confidence,
        "computed_value": model.sign * solution.value_at(paths.states[0, :1])[0],
    }


def _series(model: Model, paths: Paths) -> dict[str, Array]:
    """Every state, action and definition, and the reward, over [period, path]."""
    series = model.values(paths.states[:-1], paths.actions)
    for name, formula in model.definitions.items():
        periods = enumerate(zip(paths.states, paths.actions))
        series[name] = np.array([model.in_period(t).at(formula, states, actions) for t, (states, actions) in periods])
    name = "(reward)" if "reward" in series else "reward"
    series[name] = model.sign * paths.rewards
    return series


def _whole_path(series: dict[str, Array], labelled: dict[str, Finite], path: int) -> dict[str, Any]:
    shown: dict[str, Any] = {name: values[:, path] for name, values in series.items()}
    for name, variable in labelled.items():
        shown[name] = [variable.show(value) for value in shown[name]]
    return shown


def _distributions(done: Solved, paths: Paths, burn: int) -> dict[str, Any]:
    solution = done.solution
    model = solution.model
    masses = None if solution.plan.horizon else long_run_masses(done, paths.states[0, 0])
    visited = solution.operator.states
    if masses is None:
        visited = paths.states[burn:-1].reshape(-1, len(model.states))
    return {
        "distribution": {
            state.name: distribution(state, visited[:, j], masses) for j, state in enumerate(model.states)
        },
        "distribution_method": "simulated" if masses is None else "exact",
        "stationary": not solution.plan.horizon,
    }


def simulate(
    done: Solved,
    paths: int = 1000,
    periods: int | None = None,
    burn: int | None = None,
    seed: int | None = None,
    keep: int = 1,
) -> dict[str, Any]:
    """`keep` of the paths are returned whole."""
    solution = done.solution
    model = solution.model
    start = done.problem.states[0]
    periods, burn = _length(solution, paths, periods, burn)
    if seed is None:
        seed = solution.plan.integration.seed
    labelled = {each.name: each for each in (*model.states, *model.actions) if isinstance(each, Finite) and each.labels}
    labelled_actions = {name: variable for name, variable in labelled.items() if variable in model.actions}
    with np.errstate(all="ignore"):
        drawn = draw_paths(done, start, paths, periods, np.random.default_rng((seed, 10)))
        series = _series(model, drawn)
        record = {
            "format": FORMAT,
            "status": solution.status,
            "model": model.name,
            "seed": seed,
            "path_count": paths,
            "periods": periods,
            "burn": burn,
            "start": model.named(model.states, start),
            "discounted_reward": _discounted_reward(done, drawn),
            "moments": {name: moments(values[burn:]) for name, values in series.items() if name not in labelled},
            "shares": {
                name: distribution(each, series[name][burn:].ravel()) for name, each in labelled_actions.items()
            },
            **_distributions(done, drawn, burn),
            "paths": [_whole_path(series, labelled, path) for path in range(min(keep, paths))],
            "warnings": done.summary["warnings"],
        }
    return plain(record)
