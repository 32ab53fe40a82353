"""The tables of what a config asks for around a solve: unknowns, moments, and a given policy."""

from typing import Any

from fvi_cli.report.table import DOWN, UP, Figure, Record, Table, bound, counted, text

_DIGITS = 7


def _unknowns_table(run: Record) -> Table:
    rows = []
    for name, found in run["unknowns"].items():
        figures = [Figure(found["value"], _DIGITS), bound(found["error"]), Figure(found.get("standard_error"), 4)]
        rows.append([name, *figures])
    table = Table("Unknowns", ["unknown", "value", "error", "standard error"], rows).without_empty_columns()
    table.notes.append(f"found in {counted(run['evaluations'], 'solve')}; the error is the discretisation's, estimated")
    return table


def _moments_table(run: Record) -> Table:
    rows = [[name, Figure(found["value"], _DIGITS), bound(found["error"])] for name, found in run["moments"].items()]
    table = Table("Moments", ["moment", "value", "error"], rows).without_empty_columns()
    over = "over the paths that go on" if run["horizon"] else "in the long run"
    table.notes.append(f"{over} from {text(run['points'][0]['state'])}")
    return table


def _given_table(run: Record) -> Table:
    rows = []
    for point in run["points"]:
        given = point["given"]
        value = [Figure(given["value"], _DIGITS), bound(given.get("error"))]
        interval = [Figure(given["lower"], _DIGITS, DOWN), Figure(given["upper"], _DIGITS, UP), given["kind"]]
        rows.append([point.get("period"), *point["state"].values(), *value, *interval, Figure(given["loss"], 4)])
    columns = ["period", *run["points"][0]["state"], "value", "error", "lower", "upper", "kind", "loss"]
    return Table("The given policy", columns, rows).without_empty_columns()


def study_tables(run: Record) -> list[Table]:
    tables = []
    if "unknowns" in run:
        tables.append(_unknowns_table(run))
    if "log_likelihood" in run:
        note = f"log likelihood: {text(Figure(run['log_likelihood'], 10))}"
        if tables:
            tables[-1].notes.append(note)
        else:
            tables.append(Table("Data", notes=[note]))
    if "moments" in run:
        tables.append(_moments_table(run))
    if run["points"] and "given" in run["points"][0]:
        tables.append(_given_table(run))
    return tables


def study_cells(run: Record, for_csv: bool) -> dict[str, Any]:
    """The unknowns and the moments as further columns of a row. A CSV has their errors too, and the JSON's names."""
    cells: dict[str, Any] = {}
    for section in ("unknowns", "moments"):
        for name, found in run.get(section, {}).items():
            if for_csv:
                cells |= {f"{section}.{name}.{key}": value for key, value in found.items()}
            else:
                cells[name if name not in cells else f"moment {name}"] = Figure(found["value"], 5)
    if "log_likelihood" in run:
        cells["log_likelihood"] = Figure(run["log_likelihood"], _DIGITS)
    return cells
