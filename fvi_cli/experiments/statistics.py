"""What a sweep's runs say together: the mean and spread over seeds, and rates of convergence."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

Record = Mapping[str, Any]


def _best(quantity: str, field: str) -> Callable[[Record], float | None]:
    return lambda run: run.get("best", {}).get(quantity, {}).get(field)


def _passes(run: Record) -> float | None:
    """The maximisations of all levels, in units of one on the finest. Rust's operator costs its size squared."""
    if not run.get("levels"):
        return run["iterations"]
    power = 2 if run["method"].get("approximator", {}).get("method") == "self" else 1
    return sum(level["steps"] * (level["nodes"] / run["levels"][-1]["nodes"]) ** power for level in run["levels"])


MEASURES: dict[str, Callable[[Record], float | None]] = {
    "value": lambda run: run["points"][0]["value"] if run["points"] else None,
    "iterations": lambda run: run["iterations"],
    "passes": _passes,
    "gap": _best("fixed_point_gap", "value"),
    **{
        f"{quantity}_{word}": _best(quantity, field)
        for quantity in ("value_error", "value_loss", "policy_error", "sampling_error")
        for word, field in (("bound", "value"), ("actual", "actual"))
    },
    "effective_sample_size": lambda run: run.get("effective_sample_size"),
    "seconds": lambda run: run.get("solve_seconds"),
}


def leaves(settings: Record, prefix: str = "") -> dict[str, Any]:
    """The settings by dotted key, with whole sections opened up."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        found |= leaves(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return found


def grouped(runs: Sequence[Record], *free: str) -> list[tuple[dict[str, Any], list[Record]]]:
    """The runs that have an answer, by their settings other than the seed and the keys in `free`."""
    groups: dict[str, tuple[dict[str, Any], list[Record]]] = {}
    for run in runs:
        if run["status"] in ("converged", "stopped"):
            settings = {key: x for key, x in leaves(run["settings"]).items() if key not in ("seed", *free)}
            groups.setdefault(json.dumps(settings, sort_keys=True), (settings, []))[1].append(run)
    return list(groups.values())


def over_seeds(runs: Sequence[Record]) -> list[dict[str, Any]]:
    found = []
    for settings, group in grouped(runs) if any("seed" in run["settings"] for run in runs) else ():
        samples: dict[str, list[Any]] = {name: [measure(run) for run in group] for name, measure in MEASURES.items()}
        moments = {
            name: {"mean": np.mean(x), "sd": np.std(x, ddof=1) if len(x) > 1 else None}
            for name, x in samples.items()
            if None not in x
        }
        found.append({"settings": settings, "runs": len(group), **moments})
    return found


def numeric_keys(runs: Sequence[Record]) -> list[str]:
    """The settings other than the seed that take several numbers, the counts of nodes first."""
    values: dict[str, set[float]] = {}
    for run in runs:
        for key, x in leaves(run["settings"]).items():
            if isinstance(x, int | float) and key != "seed":
                values.setdefault(key, set()).add(x)
    return sorted((key for key, seen in values.items() if len(seen) > 1), key=lambda key: ".nodes" not in key)


def rates(runs: Sequence[Record]) -> list[dict[str, Any]]:
    """The slope of log error on log nodes, by least squares, with its standard error."""
    found = []
    for key in (key for key in numeric_keys(runs) if ".nodes" in key):
        for settings, group in grouped(runs, key):
            for name in ("value_error_actual", "value_error_bound", "sampling_error_actual", "sampling_error_bound"):
                pairs = [(leaves(run["settings"]).get(key), MEASURES[name](run)) for run in group]
                x, y = np.log(np.array([(n, error) for n, error in pairs if n and error]).reshape(-1, 2)).T
                if len(set(x)) < 2 or (name.startswith("sampling") and not key.startswith("integration")):
                    continue
                x, y = x - x.mean(), y - y.mean()
                slope = x @ y / (x @ x)
                error = math.sqrt(((y - slope * x) ** 2).sum() / (len(x) - 2) / (x @ x)) if len(x) > 2 else None
                found.append(
                    {"settings": settings, "along": key, "measure": name, "rate": slope, "standard_error": error}
                )
    return found
