"""The tables of `fvi sweep`, from a sweep's record.

With `for_csv`, a table keeps its empty columns and has the names that the JSON uses, so that scripts can rely on them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from fvi_cli.errors import InputError, suggest
from fvi_cli.experiments.statistics import MEASURES, flat_settings, has_answer
from fvi_cli.report.bound_rows import label
from fvi_cli.report.run_tables import points_table
from fvi_cli.report.study_tables import study_cells
from fvi_cli.report.table import Figure, Record, Table, all_names, bound, counted, text

# The measures that are shown by default: for each run, with their headings, and over seeds.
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

_DIGITS = {"value": 7, "iterations": 9, "passes": 3}
_DEFAULT_DIGITS = 2  # Of an error or a time, the size is all that matters.


class _Row(NamedTuple):
    """Cells, and the run or the group of runs whose settings go in front of them."""

    about: Record
    cells: Sequence[Any]


def _short_name(key: str, keys: Sequence[str]) -> str:
    """The last part of a dotted key, if that is enough to tell it from the others."""
    last_parts = [other.rpartition(".")[2] for other in keys]
    last_part = key.rpartition(".")[2]
    if last_parts.count(last_part) == 1:
        return last_part
    return key


def _with_settings(title: str, columns: Sequence[str], rows: Sequence[_Row], for_csv: bool) -> Table:
    """A table that starts with a column for each setting."""
    settings_of_rows = [flat_settings(row.about) for row in rows]
    keys = all_names(settings_of_rows)
    whole_rows = []
    for settings, row in zip(settings_of_rows, rows):
        setting_cells = [settings.get(key) for key in keys]
        whole_rows.append([*setting_cells, *row.cells])
    if for_csv:
        return Table(title, [*keys, *columns], whole_rows)
    names = [_short_name(key, keys) for key in keys]
    return Table(title, [*names, *columns], whole_rows).without_empty_columns()


def _figure(measure: str, value: float | None) -> Figure:
    if measure.endswith(("gap", "bound")):
        return bound(value)
    return Figure(value, _DIGITS.get(measure, _DEFAULT_DIGITS))


def _heading(measure: str, for_csv: bool) -> str:
    if for_csv:
        return measure
    return _HEADINGS.get(measure, measure.replace("_", " "))


def _in_order(usual: list[Any], asked_for: list[Any], for_csv: bool) -> list[Any]:
    """A reader wants the unknowns and the moments first. A script wants the usual columns to keep their places."""
    return [*usual, *asked_for] if for_csv else [*asked_for, *usual]


def _runs_table(record: Record, measures: Sequence[str], for_csv: bool) -> Table:
    runs = record["runs"]
    show_status = for_csv or not all(has_answer(run) for run in runs)
    further = [study_cells(run, for_csv) for run in runs]
    names = all_names(further)
    rows = []
    for run, cells in zip(runs, further):
        status = run["status"] if show_status else None
        figures = [_figure(measure, MEASURES[measure](run)) for measure in measures]
        kind = run.get("best", {}).get("value_error", {}).get("kind")
        rows.append(_Row(run, [status, *_in_order([*figures, kind], [cells.get(name) for name in names], for_csv)]))
    headings = [_heading(measure, for_csv) for measure in measures]
    columns = ["status", *_in_order([*headings, "kind"], names, for_csv)]
    return _with_settings(counted(len(runs), "run"), columns, rows, for_csv)


def _is_listed(row: Record, wanted: Sequence[str]) -> bool:
    """Whether a bound has a number to show, and a wanted text is its name, a part of its source, or "all"."""
    if row["value"] is None and "comparison" not in row:
        return False
    return any(word in ("all", row["name"]) or word in row["source"] for word in wanted)


def _bound_cells(row: Record) -> list[Any]:
    return [
        label(row),
        row["quantity"],
        row.get("policy"),
        bound(row["value"]),
        row["kind"],
        Figure(row["actual"], digits=2),
        Figure(row.get("comparison"), digits=2),
        Figure(row.get("relative_error"), digits=4),
    ]


def _bounds_table(record: Record, wanted: Sequence[str], for_csv: bool) -> Table:
    """A row for each run and each wanted bound."""
    rows = []
    for run in record["runs"]:
        rows += [_Row(run, _bound_cells(row)) for row in run["bounds"] if _is_listed(row, wanted)]
    columns = ["bound", "quantity", "policy", "value", "kind", "actual", "comparison", "relative error"]
    return _with_settings("Bounds", columns, rows, for_csv)


def _rows_under(columns: Sequence[str], table: Table) -> Sequence[Sequence[Any]]:
    """The table's rows, rearranged by name to go under these columns."""
    if table.columns == columns:
        return table.rows
    rows = []
    for row in table.rows:
        cells = dict(zip(table.columns, row))
        rows.append([cells.get(name) for name in columns])
    return rows


def _values_table(record: Record, for_csv: bool) -> Table:
    """A row for each run and each report state."""
    runs = [run for run in record["runs"] if run["points"]]
    tables = [points_table(run, flat=True) for run in runs]
    # Runs can differ in their columns, as in a sweep over a dimension. The widest sets them.
    columns = max((table.columns for table in tables), key=len, default=[])
    rows = []
    for run, table in zip(runs, tables):
        rows += [_Row(run, cells) for cells in _rows_under(columns, table)]
    return _with_settings("Values", columns, rows, for_csv)


def _seeds_table(groups: Sequence[Record], measures: Sequence[str], for_csv: bool) -> Table:
    columns = ["runs"]
    for measure in measures:
        if for_csv:
            columns += [f"{measure}_mean", f"{measure}_sd"]
        else:
            columns += [_heading(measure, for_csv), "sd"]
    rows = []
    for group in groups:
        cells = [group["runs"]]
        for measure in measures:
            moments = group.get(measure, {})
            cells += [_figure(measure, moments.get("mean")), Figure(moments.get("sd"), _DEFAULT_DIGITS)]
        rows.append(_Row(group, cells))
    return _with_settings("Mean and standard deviation over seeds", columns, rows, for_csv)


def _rates_table(rates: Sequence[Record], for_csv: bool) -> Table:
    rows = []
    for rate in rates:
        figures = [Figure(rate["rate"], digits=3), Figure(rate["standard_error"], digits=2)]
        rows.append(_Row(rate, [rate["along"], _heading(rate["measure"], for_csv), *figures]))
    columns = ["along", "measure", "rate", "standard error"]
    return _with_settings("Rates: the error falls like nodes^rate", columns, rows, for_csv)


def _statistics_tables(record: Record, measures: Sequence[str], for_csv: bool) -> list[Table]:
    tables = []
    if record["over_seeds"]:
        tables.append(_seeds_table(record["over_seeds"], measures, for_csv))
    rates = [rate for rate in record["rates"] if rate["measure"] in measures]
    if rates:
        tables.append(_rates_table(rates, for_csv))
    return tables


@dataclass(frozen=True)
class View:
    """Which of a sweep's tables to show, as --column, --bound, --values and --summary ask."""

    columns: Sequence[str]
    bounds: Sequence[str]
    values: bool
    summary: bool

    def __post_init__(self) -> None:
        asks_for_measures = self.summary or bool(self.columns)
        choices = [bool(self.bounds), self.values, asks_for_measures]
        if choices.count(True) > 1:
            raise InputError("--bound and --values each show a table of their own", "give one of them alone")
        for name in self.columns:
            if name not in MEASURES:
                raise InputError(f"--column: there is no measure '{name}'", suggest(name, MEASURES))

    def _measures(self, usual: Sequence[str], for_csv: bool) -> Sequence[str]:
        if self.columns:
            return self.columns
        if for_csv:
            return list(MEASURES)
        return usual

    def tables(self, record: Record, for_csv: bool = False) -> list[Table]:
        if self.values:
            return [_values_table(record, for_csv)]
        if self.bounds:
            return [_bounds_table(record, self.bounds, for_csv)]
        statistics = _statistics_tables(record, self._measures(_OVER_SEEDS, for_csv), for_csv)
        if self.summary and statistics:
            return statistics
        return [_runs_table(record, self._measures(list(_HEADINGS), for_csv), for_csv), *statistics]

    def csv_table(self, record: Record) -> Table:
        """A CSV file holds one table, so this is the first."""
        return self.tables(record, for_csv=True)[0]


def describe(run: Record) -> str:
    """The run's settings, to name it in a message."""
    settings = [f"{key} = {text(value)}" for key, value in flat_settings(run).items()]
    return ", ".join(settings) or "the only run"
