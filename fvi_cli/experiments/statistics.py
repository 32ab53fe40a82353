"""What a sweep's runs say together: the mean and spread over seeds, and rates of convergence."""

import json
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Record = Mapping[str, Any]  # a run's summary, with the `settings` that the sweep gave it
Measure = Callable[[Record], float | None]


def _first_value(run: Record) -> float | None:
    """The value at the first report state. A failed run has none."""
    if not run["points"]:
        return None
    return run["points"][0]["value"]


def _passes(run: Record) -> float | None:
    """The maximisations of all levels, in units of one on the finest. Rust's operator costs its size squared."""
    levels = run.get("levels")
    if not levels:
        return run["iterations"]
    approximator = run["method"].get("approximator", {})
    power = 2 if approximator.get("method") == "self" else 1
    finest = levels[-1]["nodes"]
    return sum(level["steps"] * (level["nodes"] / finest) ** power for level in levels)


def _best(quantity: str, field: str) -> Measure:
    """The measure that reads one field of the best bound on a quantity."""
    return lambda run: run.get("best", {}).get(quantity, {}).get(field)


def _largest_estimate(run: Record, parts: Callable[[Record], Iterable[Any]]) -> float | None:
    """Over the report states."""
    found = [part for point in run["points"] if point.get("error") for part in parts(point["error"])]
    return max((float(np.max(part)) for part in found if part is not None), default=None)


MEASURES: dict[str, Measure] = {
    "value": _first_value,
    "iterations": lambda run: run["iterations"],
    "passes": _passes,
    "gap": _best("fixed_point_gap", "value"),
    "value_error_bound": _best("value_error", "value"),
    "value_error_actual": _best("value_error", "actual"),
    "value_loss_bound": _best("value_loss", "value"),
    "value_loss_actual": _best("value_loss", "actual"),
    "policy_error_bound": _best("policy_error", "value"),
    "policy_error_actual": _best("policy_error", "actual"),
    "sampling_error_bound": _best("sampling_error", "value"),
    "sampling_error_actual": _best("sampling_error", "actual"),
    "effective_sample_size": lambda run: run.get("effective_sample_size"),
    "seconds": lambda run: run.get("solve_seconds"),
    "value_error_estimate": lambda run: _largest_estimate(run, lambda error: [error["value"]]),
    "action_error_estimate": lambda run: _largest_estimate(run, lambda error: error["action"].values()),
}


class Group(NamedTuple):
    """Runs, and the settings that they share."""

    settings: dict[str, Any]
    runs: list[Record]


class Observation(NamedTuple):
    """One run's value of a setting, and of a measure."""

    setting: float
    measured: float


class _Fit(NamedTuple):
    slope: float
    standard_error: float | None  # None with two points, which any line fits exactly


def has_answer(run: Record) -> bool:
    return run["status"] in ("converged", "stopped")


def counts_nodes(key: str) -> bool:
    """Whether a setting is a number of nodes, of the approximator or of the integration rule."""
    return ".nodes" in key


def _by_dotted_key(section: Record, prefix: str) -> dict[str, Any]:
    found = {}
    for key, value in section.items():
        if isinstance(value, dict):
            found.update(_by_dotted_key(value, f"{prefix}{key}."))
        else:
            found[prefix + key] = value
    return found


def flat_settings(run: Record) -> dict[str, Any]:
    """The settings by dotted key, with whole sections opened up."""
    return _by_dotted_key(run["settings"], prefix="")


def grouped(runs: Sequence[Record], varying: str | None = None) -> list[Group]:
    """The runs that have an answer, by their settings other than the seed and the key `varying`."""
    groups: dict[str, Group] = {}
    for run in filter(has_answer, runs):
        shared = {key: value for key, value in flat_settings(run).items() if key not in ("seed", varying)}
        identity = json.dumps(shared, sort_keys=True)  # Settings can be lists, which cannot be hashed.
        group = groups.setdefault(identity, Group(shared, []))
        group.runs.append(run)
    return list(groups.values())


def _moments(sample: Sequence[Any]) -> dict[str, Any]:
    deviation = np.std(sample, ddof=1) if len(sample) > 1 else None
    return {"mean": np.mean(sample), "sd": deviation}


def over_seeds(runs: Sequence[Record]) -> list[dict[str, Any]]:
    """For runs that differ in their seed alone, the mean and standard deviation of each measure that all have."""
    if not any("seed" in run["settings"] for run in runs):
        return []
    found = []
    for group in grouped(runs):
        entry: dict[str, Any] = {"settings": group.settings, "runs": len(group.runs)}
        for name, measure in MEASURES.items():
            sample = [measure(run) for run in group.runs]
            if None not in sample:
                entry[name] = _moments(sample)
        found.append(entry)
    return found


def numeric_keys(runs: Sequence[Record]) -> list[str]:
    """The settings other than the seed that take several numbers, the counts of nodes first."""
    numbers: dict[str, set[float]] = {}
    for run in runs:
        for key, value in flat_settings(run).items():
            if isinstance(value, int | float) and key != "seed":
                numbers.setdefault(key, set()).add(value)
    varied = [key for key, seen in numbers.items() if len(seen) > 1]
    return sorted(varied, key=lambda key: not counts_nodes(key))


def observations(runs: Sequence[Record], key: str, measure: str) -> list[Observation]:
    """One for each run that has the setting and the measure. A measure of 0 is left out, as it has no logarithm."""
    found = []
    for run in runs:
        setting = flat_settings(run).get(key)
        measured = MEASURES[measure](run)
        if setting is not None and measured:
            found.append(Observation(setting, measured))
    return found


def _log_log_fit(observed: Sequence[Observation]) -> _Fit | None:
    """The least-squares line of log measure on log setting; None without two different settings."""
    usable = [observation for observation in observed if observation.setting]
    x, y = np.log(np.array(usable).reshape(-1, 2)).T
    if len(set(x)) < 2:
        return None
    x = x - x.mean()
    y = y - y.mean()
    slope = x @ y / (x @ x)
    degrees_of_freedom = len(x) - 2
    if degrees_of_freedom == 0:
        return _Fit(slope, standard_error=None)
    residual_variance = ((y - slope * x) ** 2).sum() / degrees_of_freedom
    return _Fit(slope, standard_error=math.sqrt(residual_variance / (x @ x)))


def _measures_that_fall_with(key: str) -> list[str]:
    measures = ["value_error_actual", "value_error_bound"]
    if key.startswith("integration"):  # More nodes of the approximator do nothing for the sampling error.
        measures += ["sampling_error_actual", "sampling_error_bound"]
    return measures


def rates(runs: Sequence[Record]) -> list[dict[str, Any]]:
    """The slope of log error on log nodes, by least squares, with its standard error."""
    found = []
    for key in filter(counts_nodes, numeric_keys(runs)):
        for group in grouped(runs, varying=key):
            for measure in _measures_that_fall_with(key):
                fit = _log_log_fit(observations(group.runs, key, measure))
                if fit is None:
                    continue
                found.append(
                    {
                        "settings": group.settings,
                        "along": key,
                        "measure": measure,
                        "rate": fit.slope,
                        "standard_error": fit.standard_error,
                    }
                )
    return found
