"""The tables of `fvi sweep`, from a sweep's record."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from fvi_cli.errors import InputError, suggest
from fvi_cli.experiments.statistics import MEASURES, leaves
from fvi_cli.report.run_tables import label, points_table
from fvi_cli.report.table import Figure, Record, Table, bound, raw, text

_HEADINGS = {
    "gap": "gap",
    "value_error_bound": "error bound",
    "value_error_actual": "actual error",
    "value_loss_bound": "loss bound",
    "value_loss_actual": "actual loss",
    "effective_sample_size": "effective size",
    "seconds": "seconds",
}
_OVER_SEEDS = ("value", "value_error_bound", "value_error_actual", "sampling_error_actual", "effective_sample_size")


def _short_names(keys: Sequence[str]) -> list[str]:
    """The last part of each dotted key, where that is enough to tell them apart."""
    lasts = [key.rpartition(".")[2] for key in keys]
    return [last if lasts.count(last) == 1 else key for key, last in zip(keys, lasts)]


def _by_settings(
    title: str, records: Sequence[Record], columns: Sequence[str], cells: Sequence[Sequence[Any]], full: bool
) -> Table:
    settings = [leaves(record["settings"]) for record in records]
    keys = list(dict.fromkeys(key for own in settings for key in own))
    rows = [[*(own.get(key) for key in keys), *row] for own, row in zip(settings, cells)]
    table = Table(title, [*(keys if full else _short_names(keys)), *columns], rows)
    return table if full else table.without_empty_columns()


def _figure(name: str, value: float | None) -> Figure:
    digits = {"value": 7, "iterations": 9, "passes": 3}.get(name, 2)
    return bound(value) if name.endswith(("gap", "bound")) else Figure(value, digits)


def _heading(name: str, full: bool) -> str:
    return name if full else _HEADINGS.get(name, name.replace("_", " "))


def _runs_table(record: Record, names: Sequence[str], full: bool) -> Table:
    runs = record["runs"]
    troubled = full or any(run["status"] not in ("converged", "stopped") for run in runs)
    cells = [
        [
            run["status"] if troubled else None,
            *(_figure(name, MEASURES[name](run)) for name in names),
            run.get("best", {}).get("value_error", {}).get("kind"),
        ]
        for run in runs
    ]
    columns = ["status", *(_heading(name, full) for name in names), "kind"]
    return _by_settings(f"{len(runs):,} run{'s' * (len(runs) != 1)}", runs, columns, cells, full)


def _bounds_table(record: Record, wanted: Sequence[str], full: bool) -> Table:
    """A row for each run and each bound whose name or source holds one of the wanted texts."""
    pairs = [
        (run, row)
        for run in record["runs"]
        for row in run["bounds"]
        if any(word == "all" or word == row["name"] or word in row["source"] for word in wanted)
        and (row["value"] is not None or "comparison" in row)
    ]
    cells = [
        [
            label(row),
            row["quantity"],
            row.get("policy"),
            bound(row["value"]),
            row["kind"],
            Figure(row["actual"], 2),
            Figure(row.get("comparison"), 2),
            Figure(row.get("relative_error"), 4),
        ]
        for _, row in pairs
    ]
    columns = ["bound", "quantity", "policy", "value", "kind", "actual", "comparison", "relative error"]
    return _by_settings("Bounds", [run for run, _ in pairs], columns, cells, full)


def _values_table(record: Record, full: bool) -> Table:
    """A row for each run and each report state."""
    tables = [(run, points_table(run, flat=True)) for run in record["runs"] if run["points"]]
    columns = max((table.columns for _, table in tables), key=len, default=[])
    rows = [
        (run, row if table.columns == columns else [dict(zip(table.columns, row)).get(name) for name in columns])
        for run, table in tables
        for row in table.rows
    ]
    return _by_settings("Values", [run for run, _ in rows], columns, [row for _, row in rows], full)


def _statistics_tables(record: Record, names: Sequence[str], full: bool) -> list[Table]:
    tables, seeds, rates = [], record["over_seeds"], [rate for rate in record["rates"] if rate["measure"] in names]
    if seeds:
        pairs = [(name, part) for name in names for part in ("mean", "sd")]
        cells = [
            [
                group["runs"],
                *(_figure(name if part == "mean" else part, group.get(name, {}).get(part)) for name, part in pairs),
            ]
            for group in seeds
        ]
        columns = [
            "runs",
            *(f"{name}_{part}" if full else _heading(name, full) if part == "mean" else "sd" for name, part in pairs),
        ]
        tables.append(_by_settings("Mean and standard deviation over seeds", seeds, columns, cells, full))
    if rates:
        cells = [
            [r["along"], _heading(r["measure"], full), Figure(r["rate"], 3), Figure(r["standard_error"], 2)]
            for r in rates
        ]
        columns = ["along", "measure", "rate", "standard error"]
        tables.append(_by_settings("Rates: the error falls like nodes^rate", rates, columns, cells, full))
    return tables


@dataclass(frozen=True)
class View:
    """Which of a sweep's tables to show."""

    columns: Sequence[str]
    bounds: Sequence[str]
    values: bool
    summary: bool

    def __post_init__(self) -> None:
        if bool(self.bounds) + self.values + (self.summary or bool(self.columns)) > 1:
            raise InputError("--bound and --values each show a table of their own", "give one of them alone")
        for name in self.columns:
            if name not in MEASURES:
                raise InputError(f"--column: there is no measure '{name}'", suggest(name, MEASURES))

    def tables(self, record: Record, full: bool = False) -> list[Table]:
        """With `full`, for CSV: every measure, under the names that the JSON uses."""
        if self.bounds or self.values:
            return [_values_table(record, full) if self.values else _bounds_table(record, self.bounds, full)]
        names = self.columns or list(MEASURES if full else _HEADINGS)
        statistics = _statistics_tables(record, self.columns or list(MEASURES if full else _OVER_SEEDS), full)
        return statistics if self.summary and statistics else [_runs_table(record, names, full), *statistics]


def describe(run: Record) -> str:
    return ", ".join(f"{key} = {text(raw(x))}" for key, x in leaves(run["settings"]).items()) or "the only run"
