"""`fvi simulate`: the record of many paths from the first report state."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.errors import InputError
from fvi_cli.experiments.paths import Paths, draw_paths
from fvi_cli.experiments.simulation.describe import distribution, long_run_masses, mean_and_sd, means_by_period, moments
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.summary import FORMAT, plain
from fvi_cli.model.model import Model
from fvi_cli.model.variables import PERIOD, Finite
from fvi_cli.solvers.later_periods import value_with
from fvi_cli.solvers.plan import AVERAGE, TOTAL
from fvi_cli.solvers.solution import Solution

# With no horizon, paths run until discounting has shrunk a reward by e^12, but within these numbers of periods.
_DECAY = 12
_FEWEST_PERIODS = 200
_MOST_PERIODS = 5000
_UNDISCOUNTED_PERIODS = 1000

_MOST_LABELS = 12  # whose shares are given by period


class _Length(NamedTuple):
    periods: int
    burn: int  # early periods that the moments leave out


def _length(solution: Solution, first_period: int, paths: int, periods: int | None, burn: int | None) -> _Length:
    model = solution.model
    horizon = solution.plan.horizon
    if horizon:
        horizon -= first_period
    if horizon and periods and periods > horizon:
        raise InputError(f"--periods is {periods:,}, past the horizon of {horizon:,}", "lower it")
    periods = periods or horizon
    if periods is None and solution.plan.is_undiscounted:
        periods = _UNDISCOUNTED_PERIODS
    if periods is None:
        periods = min(max(_FEWEST_PERIODS, math.ceil(_DECAY * model.recursion.effective_periods())), _MOST_PERIODS)
    if burn is None:
        burn = 0 if horizon or model.can_end or solution.plan.criterion == TOTAL else periods // 4
    if burn >= periods:
        raise InputError(f"--burn leaves none of the {periods:,} periods", "lower it, or raise --periods")
    variable_count = len(model.states) + len(model.actions)
    most = limits.SIMULATED_STEPS // max(1, variable_count // 4)
    if paths * periods > most:
        cause = f"{paths:,} paths of {periods:,} periods are over the limit of {most:,} steps"
        raise InputError(cause, "lower --paths or --periods")
    return _Length(periods, burn)


def _value_in(solution: Solution, period: int, states: Array) -> Array:
    horizon = solution.plan.horizon
    if not horizon:
        return value_with(solution, 1, states)
    if period == horizon:
        return solution.model.terminal_at(states)
    return value_with(solution, horizon - period, states)


def _discounted_reward(done: Solved, paths: Paths, burn: int) -> dict[str, Any]:
    """Under the average criterion, each path's mean reward after the burn-in stands for its total."""
    solution = done.solution
    model = solution.model
    periods, count = paths.rewards.shape
    earned = np.where(paths.alive[:-1], paths.weights[:-1] * (paths.rewards + paths.tastes), 0.0)
    # The computed value stands in for the periods that were not simulated.
    rest = paths.weights[-1] * _value_in(solution, paths.first_period + periods, paths.states[-1])
    if model.preferences:  # Its value is no sum of rewards.
        rest = np.zeros(count)
    totals = model.sign * (earned.sum(axis=0) + np.where(paths.alive[-1], rest, 0.0))
    if solution.plan.criterion == AVERAGE:
        totals = model.sign * earned[burn:].sum(axis=0) / paths.durations[burn:].sum(axis=0)
    confidence = done.problem.options.confidence
    half_width = math.nan
    if count > 1:
        half_width = NormalDist().inv_cdf((1 + confidence) / 2) * totals.std(ddof=1) / math.sqrt(count)
    return {
        "mean": totals.mean(),
        "lower": totals.mean() - half_width,
        "upper": totals.mean() + half_width,
        "confidence": confidence,
        "computed_value": model.sign * _value_in(solution, paths.first_period, done.problem.states[:1])[0],
    }


def _series(model: Model, paths: Paths) -> dict[str, Array]:
    """Every state, action and definition, and the reward, over [period, path]."""
    series = model.values(paths.states[:-1], paths.actions)
    del series[PERIOD]
    for name, formula in model.definitions.items():
        periods = enumerate(zip(paths.states, paths.actions), paths.first_period)
        series[name] = np.array([model.in_period(t).at(formula, states, actions) for t, (states, actions) in periods])
    name = "(reward)" if "reward" in series else "reward"
    series[name] = model.sign * paths.rewards
    return series


def _labelled(model: Model) -> dict[str, Finite]:
    variables = (*model.states, *(seen.outcomes for seen in model.seen), *model.actions)
    return {each.name: each for each in variables if isinstance(each, Finite) and each.labels}


def _whole_path(series: dict[str, Array], labelled: dict[str, Finite], paths: Paths, path: int) -> dict[str, Any]:
    alive = paths.alive[:-1, path]
    shown: dict[str, Any] = {name: values[alive, path] for name, values in series.items()}
    for name, variable in labelled.items():
        shown[name] = [variable.show(value) for value in shown[name]]
    return shown


def _by_period(series: dict[str, Array], labelled: dict[str, Finite], paths: Paths) -> dict[str, Any]:
    """The mean of each series in each period. A variable with labels has the share of each label."""
    alive = paths.alive[:-1]
    means = {}
    for name, values in series.items():
        variable = labelled.get(name)
        if variable is None:
            means[name] = means_by_period(values, alive)
        elif len(variable) <= _MOST_LABELS:
            for code in variable.values:
                means[f"{name} = {variable.show(code)}"] = means_by_period(values == code, alive)
    return {"period": paths.first_period + np.arange(len(alive)), "going": alive.mean(axis=1), "means": means}


def _distributions(done: Solved, paths: Paths, burn: int) -> dict[str, Any]:
    solution = done.solution
    model = solution.model
    long_run = None if solution.plan.horizon else long_run_masses(done, paths.states[0, 0])
    visited, masses = long_run or (paths.states[burn:-1][paths.alive[burn:-1]], None)
    found = {}
    for state, x in zip(model.states, visited.T):
        if state not in model.seen:
            found[state.name] = distribution(state, x, masses) | mean_and_sd(state, x, masses)
    method = "exact" if solution.operator.exact else "policy matrix"
    return {
        "distribution": found,
        "distribution_method": "simulated" if masses is None else method,
        "stationary": not solution.plan.horizon and not model.can_end,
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
    first_period = done.problem.periods[0] or 0
    periods, burn = _length(solution, first_period, paths, periods, burn)
    if seed is None:
        seed = solution.plan.integration.seed
    labelled = _labelled(model)
    labelled_actions = {name: variable for name, variable in labelled.items() if variable in model.actions}
    with np.errstate(all="ignore"):
        drawn = draw_paths(done, start, first_period, paths, periods, np.random.default_rng((seed, 10)))
        counted = drawn.alive[burn:-1]
        if not counted.any():
            raise InputError(f"every path has ended within the {burn:,} periods of --burn", "lower it")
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
            "discounted_reward": _discounted_reward(done, drawn, burn),
            "moments": {
                name: moments(values[burn:], counted) for name, values in series.items() if name not in labelled
            },
            "shares": {
                name: distribution(each, series[name][burn:][counted]) for name, each in labelled_actions.items()
            },
            **_distributions(done, drawn, burn),
            "paths": [_whole_path(series, labelled, drawn, path) for path in range(min(keep, paths))],
            "warnings": done.summary["warnings"],
        }
        if solution.plan.is_undiscounted:
            record["criterion"] = solution.plan.criterion
        if model.preferences:
            record["preferences"] = model.preferences.form
        if solution.plan.horizon:
            record["by_period"] = _by_period(series, labelled, drawn)
    return plain(record)


def simulated_columns(done: Solved, paths: int, periods: int | None, seed: int | None) -> dict[str, Array]:
    """What `fvi simulate` prints as CSV when it keeps every path."""
    solution = done.solution
    model = solution.model
    first_period = done.problem.periods[0] or 0
    periods, _ = _length(solution, first_period, paths, periods, burn=0)
    rng = np.random.default_rng((solution.plan.integration.seed if seed is None else seed, 10))
    with np.errstate(all="ignore"):
        drawn = draw_paths(done, done.problem.states[0], first_period, paths, periods, rng)
        series = _series(model, drawn)
    numbers, steps = np.nonzero(drawn.alive[:-1].T)
    columns = {name: values[steps, numbers] for name, values in series.items()}
    return {"path": numbers, "period": first_period + steps} | with_labels(model, columns)


def with_labels(model: Model, columns: dict[str, Array]) -> dict[str, Array]:
    """The same columns, with labels in place of their codes."""
    present = [each for each in _labelled(model).values() if each.name in columns]
    return columns | {each.name: np.array(each.labels, object)[each.nearest(columns[each.name])] for each in present}
