"""The tables of `fvi sweep`, from a sweep's record."""

from collections.abc import Mapping, Sequence
from typing import Any

from fvi_cli.experiments.statistics import MEASURES, leaves
from fvi_cli.report.run_tables import label, points_table
from fvi_cli.report.table import Figure, Table, bound, raw, text

Record = Mapping[str, Any]

_HEADINGS = {
    "gap": "gap",
    "value_error_bound": "error bound",
    "value_error_actual": "actual error",
    "value_loss_bound": "loss bound",
    "value_loss_actual": "actual loss",
    "effective_sample_size": "effective size",
    "seconds": "seconds",
}


def short_names(keys: Sequence[str]) -> list[str]:
    """The last part of each dotted key, where that is enough to tell them apart."""
    lasts = [key.rpartition(".")[2] for key in keys]
    return [last if lasts.count(last) == 1 else key for key, last in zip(keys, lasts)]


def _by_settings(
    title: str, records: Sequence[Record], columns: Sequence[str], cells: Sequence[Sequence[Any]], full: bool
) -> Table:
    settings = [leaves(record["settings"]) for record in records]
    keys = list(dict.fromkeys(key for own in settings for key in own))
    rows = [[*(own.get(key) for key in keys), *row] for own, row in zip(settings, cells)]
    table = Table(title, [*(keys if full else short_names(keys)), *columns], rows)
    return table if full else table.without_empty_columns()


def _figure(name: str, value: float | None) -> Figure:
    return bound(value) if name.endswith(("gap", "bound")) else Figure(value, 2)


def runs_table(record: Record, full: bool = False) -> Table:
    """With `full`, for CSV: every measure, under the names that the JSON uses."""
    runs, headings = record["runs"], {name: name for name in MEASURES} if full else _HEADINGS
    troubled = full or any(run["status"] not in ("converged", "stopped") for run in runs)
    cells = [
        [
            run["status"] if troubled else None,
            *([run["points"][0]["value"] if run["points"] else None, run["iterations"], run["reused"]] if full else []),
            *(_figure(name, MEASURES[name](run)) for name in headings),
            run.get("best", {}).get("value_error", {}).get("kind"),
        ]
        for run in runs
    ]
    columns = ["status", *["value", "iterations", "reused"] * full, *headings.values(), "kind"]
    return _by_settings(
        f"{len(runs):,} runs, {sum(run['reused'] for run in runs):,} of them reused", runs, columns, cells, full
    )


def bounds_table(record: Record, wanted: Sequence[str], full: bool = False) -> Table:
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


def values_table(record: Record, full: bool = False) -> Table:
    """A row for each run and each report state."""
    tables = [(run, points_table(run, flat=True)) for run in record["runs"] if run["points"]]
    columns = max((table.columns for _, table in tables), key=len, default=[])
    rows = [
        (run, row if table.columns == columns else [dict(zip(table.columns, row)).get(name) for name in columns])
        for run, table in tables
        for row in table.rows
    ]
    return _by_settings("Values", [run for run, _ in rows], columns, [row for _, row in rows], full)


def statistics_tables(record: Record) -> list[Table]:
    tables, seeds, rates = [], record["over_seeds"], record["rates"]
    if seeds:
        shown = {"value": "value"} | {
            name: _HEADINGS[name] for name in ("value_error_bound", "value_error_actual", "effective_sample_size")
        }
        cells = [
            [
                group["runs"],
                *(
                    Figure(group.get(name, {}).get(part), 7 if (name, part) == ("value", "mean") else 2)
                    for name in shown
                    for part in ("mean", "sd")
                ),
            ]
            for group in seeds
        ]
        columns = [
            "runs",
            *(heading if part == "mean" else "sd" for heading in shown.values() for part in ("mean", "sd")),
        ]
        tables.append(_by_settings("Mean and standard deviation over seeds", seeds, columns, cells, False))
        tables[-1].notes.append("the value is that of the first report state")
    if rates:
        cells = [
            [r["along"], r["measure"].replace("_", " "), Figure(r["rate"], 3), Figure(r["standard_error"], 2)]
            for r in rates
        ]
        tables.append(
            _by_settings(
                "Rates: the error falls like nodes^rate",
                rates,
                ["along", "measure", "rate", "standard error"],
                cells,
                False,
            )
        )
    return tables


def describe(run: Record) -> str:
    return ", ".join(f"{key} = {text(raw(x))}" for key, x in leaves(run["settings"]).items()) or "the only run"
