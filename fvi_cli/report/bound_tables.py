"""The tables of `fvi bounds`, from a run's summary."""

from collections.abc import Sequence
from typing import Any

from fvi_cli.report.bound_rows import bounds_beside_actual, footnotes, label, messages, ratio
from fvi_cli.report.run_tables import heading, progress_tables, value_digits
from fvi_cli.report.study_tables import study_tables
from fvi_cli.report.table import DOWN, UP, Figure, Record, Table, bound, text

_QUANTITY_ORDER = ("fixed_point_gap", "value_error", "value_loss", "policy_error", "sampling_error", "euler_error")
_CSV_KEYS = ("name", "source", "quantity", "policy", "value", "kind", "actual", "relative_error", "reason")


def _is_estimate(row: Record) -> bool:
    """Intervals for the value, and Hinderer's bounds, have tables of their own."""
    return row["quantity"] == "value" or row["name"].startswith("hinderer")


def _is_about_infinite_horizon(row: Record) -> bool:
    return row.get("encloses") == "infinite_horizon_value"


def _estimate_name(row: Record) -> str:
    """The label, with the marks that the notes of the table of intervals explain."""
    name = label(row).removeprefix("Hinderer ")
    if row.get("tightest"):
        name += " *"
    if _is_about_infinite_horizon(row):
        name += " V"
    return name


def _interval_cells(row: Record, digits: int) -> list[Any]:
    return [
        _estimate_name(row),
        Figure(row["lower"][0], digits, DOWN),
        Figure(row["upper"][0], digits, UP),
        bound(row["value"]),
        bound(row.get("error_bound")),
        bound(row.get("asymptotic_error_bound")),
        bound(row.get("relative_error")),
    ]


def _intervals_table(run: Record, estimates: Sequence[Record]) -> Table:
    """The ends of each interval at the first report state."""
    rows = [row for row in estimates if row["quantity"] == "value"]
    digits = max(value_digits(row["upper"][0], row["value"]) for row in rows)
    table = Table(
        title=f"Intervals for the value at {text(run['points'][0]['state'])}",
        columns=["estimate", "lower", "upper", "width", "error bound", "asymptotic", "true error"],
        rows=[_interval_cells(row, digits) for row in rows],
    )
    hinderer = next((row for row in estimates if "stages" in row), None)
    if hinderer:
        table.title += f", from k = {hinderer['stages']} and c = {hinderer['lag']} (Hinderer)"
        table.notes.append("all are proved; * is the tightest; the three errors are relative, over all states")
    if any(_is_about_infinite_horizon(row) for row in rows):
        table.notes.append("V marks those that enclose the infinite horizon's value instead")
    return table.without_empty_columns()


def _policy_cells(row: Record) -> list[Any]:
    policy = row.get("policy_name", row["subject"])  # A run that an earlier version saved has only the subject.
    return [
        _estimate_name(row),
        policy,
        bound(row["value"]),
        row["kind"],
        Figure(row["actual"], digits=2),
        bound(row["relative_error"]),
        row["actions"][0],
    ]


def _policies_table(estimates: Sequence[Record]) -> Table:
    columns = ["bound", "policy", "loss", "kind", "actual", "relative", "first action"]
    cells = [_policy_cells(row) for row in estimates if row["quantity"] == "value_loss"]
    return Table("Value loss of Hinderer's policies", columns, cells).without_empty_columns()


def _estimate_tables(run: Record, estimates: Sequence[Record]) -> list[Table]:
    quantities = {row["quantity"] for row in estimates}
    tables = []
    if "value" in quantities:
        tables.append(_intervals_table(run, estimates))
    if "value_loss" in quantities:
        tables.append(_policies_table(estimates))
    return tables


def _term_lines(rows: Sequence[Record], everything: bool) -> list[str]:
    """A line for each bound that has several terms."""
    terms_by_label: dict[str, Record] = {}
    for row in rows:
        if len(row.get("terms", {})) > 1 and row["quantity"] != "fixed_point_gap":
            # Of rows that share a label, the first speaks for all, in the place of the last.
            name = label(row)
            terms_by_label[name] = terms_by_label.pop(name, row["terms"])
    of_the_policy = {label(row) for row in rows if row["quantity"] == "policy_error"}
    lines = []
    for name, terms in terms_by_label.items():
        if everything or name not in of_the_policy:
            sizes = ", ".join(f"{term} {text(bound(size))}" for term, size in terms.items())
            lines.append(f"{name}: {sizes}")
    return lines


def bounds_tables(run: Record, everything: bool) -> list[Table]:
    """With `everything`, the minor bounds too."""
    shown = [row for row in run["bounds"] if everything or not row.get("minor")]
    applying = [row for row in shown if row["value"] is not None]
    estimates = [row for row in applying if _is_estimate(row)]
    main = [row for row in applying if not _is_estimate(row)]
    main.sort(key=lambda row: _QUANTITY_ORDER.index(row["quantity"]))

    notes = messages(applying, "note") + footnotes(run)
    hidden = len(run["bounds"]) - len(shown)
    if hidden:
        notes.append(f"{hidden} more row(s) are shown by --all")
    paragraphs = [
        Table("Terms", notes=_term_lines(main, everything)),
        Table("Not given as bounds", notes=messages(shown, "reason")),
        Table("Notes", notes=notes),
    ]

    tables = [heading(run), *progress_tables(run), bounds_beside_actual("Bounds", main)]
    tables += _estimate_tables(run, estimates)
    tables += study_tables(run)
    tables += [paragraph for paragraph in paragraphs if paragraph.notes]
    return tables


def bounds_csv(run: Record) -> Table:
    """Every bound, whether it applies or not, under the names that the JSON uses."""
    rows = []
    for row in run["bounds"]:
        cells = [row.get(key) for key in _CSV_KEYS]
        rows.append([*cells, ratio(row), row.get("lower"), row.get("upper")])
    return Table("", [*_CSV_KEYS, "ratio", "lower", "upper"], rows)
