"""The panels of a sweep's figure: each quantity against one setting, with a colour for each choice of the others."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.errors import InputError, suggest
from fvi_cli.experiments.statistics import (
    MEASURES,
    Group,
    counts_nodes,
    flat_settings,
    grouped,
    numeric_keys,
    observations,
)
from fvi_cli.report.figures import COLOURS, Panel, escaped
from fvi_cli.report.table import Record, text

# With more than these, a panel would be crowded.
_MOST_TICKS = 7
_LEGEND_COLUMNS_PER_PANEL = 3


class _Curve(NamedTuple):
    measure: str
    style: str  # in matplotlib's shorthand


def _curves(quantity: str) -> list[_Curve]:
    """An error has two: its actual size and its bound."""
    if quantity in MEASURES:
        return [_Curve(quantity, "o-")]
    return [_Curve(f"{quantity}_actual", "o-"), _Curve(f"{quantity}_bound", "--")]


def _key_along(runs: Sequence[Record], asked: str | None) -> str:
    """The setting on the x axis."""
    keys = numeric_keys(runs)
    if not keys:
        raise InputError(f"the sweep does not vary {asked or 'any number'}", "sweep over nodes")
    if not asked:
        return keys[0]
    if asked not in keys:
        raise InputError(f"the sweep does not vary {asked}", suggest(asked, keys))
    return asked


def _was_measured(quantity: str, runs: Sequence[Record]) -> bool:
    measures = [MEASURES[curve.measure] for curve in _curves(quantity)]
    return any(measure(run) for measure in measures for run in runs)


def _all_runs(groups: Sequence[Group]) -> list[Record]:
    return [run for group in groups for run in group.runs]


def _legend_label(group: Group) -> str:
    """Such as "sobol, nodes 64". A word explains itself, but a number needs its key."""
    parts = []
    for key, value in group.settings.items():
        if isinstance(value, str):
            parts.append(text(value))
        else:
            last_part = key.rpartition(".")[2]
            parts.append(f"{last_part} {text(value)}")
    return escaped(", ".join(parts))


def _means_over_seeds(group: Group, key: str, measure: str) -> dict[float, float]:
    """The mean of the measure at each value of the setting, in rising order."""
    samples: dict[float, list[float]] = {}
    for observation in observations(group.runs, key, measure):
        samples.setdefault(observation.setting, []).append(observation.measured)
    return {setting: float(np.mean(samples[setting])) for setting in sorted(samples)}


def _draw_group(group: Group, key: str, curves: Sequence[_Curve], colour: str, axes: Any) -> None:
    label = _legend_label(group) or None
    for curve in curves:
        means = _means_over_seeds(group, key, curve.measure)
        if means:
            axes.plot(list(means), list(means.values()), curve.style, color=colour, label=label)
            label = None  # A group appears in the legend once.


def _mark_node_counts(groups: Sequence[Group], key: str, axes: Any) -> None:
    """If the sweep has few counts of nodes, they make better ticks than the powers of ten."""
    all_settings = [flat_settings(run) for run in _all_runs(groups)]
    counts = sorted({settings[key] for settings in all_settings if key in settings})
    if len(counts) <= _MOST_TICKS:
        axes.set_xticks(counts, [text(count) for count in counts])
        axes.set_xticks([], minor=True)


def _draw_quantity(groups: Sequence[Group], key: str, quantity: str, axes: Any, legend_columns: int) -> None:
    """Unless `legend_columns` is 0, this panel also gives the whole figure its legend."""
    curves = _curves(quantity)
    for group, colour in zip(groups, cycle(COLOURS)):
        _draw_group(group, key, curves, colour, axes)
    title = "solid: actual; dashed: bound" if len(curves) > 1 else ""
    scale = "log" if counts_nodes(key) else "linear"
    axes.set(xlabel=escaped(key), ylabel=quantity.replace("_", " "), yscale="log", title=title, xscale=scale)
    if counts_nodes(key):
        _mark_node_counts(groups, key, axes)
    if legend_columns:
        handles, labels = axes.get_legend_handles_labels()
        axes.figure.legend(handles, labels, loc="outside lower center", ncols=legend_columns)


def sweep_panels(record: Record, quantities: Sequence[str], along: str | None) -> list[Panel]:
    """For each quantity, its actual size (solid) and its bound (dashed) against one setting, averaged over seeds."""
    key = _key_along(record["runs"], along)
    groups = grouped(record["runs"], varying=key)
    panels: list[Panel] = []
    for quantity in quantities:
        if not _was_measured(quantity, _all_runs(groups)):
            raise InputError(f"no run of the sweep has a {quantity}", "choose another --quantity")
        legend_columns = 0
        if len(groups) > 1 and quantity == quantities[-1]:
            legend_columns = min(len(groups), _LEGEND_COLUMNS_PER_PANEL * len(quantities))
        panels.append(partial(_draw_quantity, groups, key, quantity, legend_columns=legend_columns))
    return panels
