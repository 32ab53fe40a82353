"""The tables of `fvi solve` and `fvi bounds`, from a run's summary."""

import math
import re
from collections.abc import Sequence
from typing import Any

from fvi_cli.report.table import Figure, Record, Table, bound, text

_SHORT = {
    "fixed_point": "fixed point",
    "residual": "residual",
    "puterman": "Puterman",
    "sampling": "Pál (16)",
    "sampling_koksma": "Pál (16), Koksma",
    "policy_a_priori": "Maldonado a priori",
    "policy_main": "Maldonado main",
    "policy_remark": "Maldonado Remark",
    "policy_table": "Maldonado Remark",
    "rust_step": "Rust (3.23)",
}
_QUANTITIES = {"fixed_point_gap": "gap", "euler_error": "log10 Euler error"}


def label(row: Record) -> str:
    """A short name for a bound; the JSON has its full source."""
    name = row["name"]
    if name.startswith(("euler", "replications")):
        return name.replace("euler", "Euler").replace("_", " ")
    short = re.sub(r"( and Svaiter)? \d{4},( Theorem)?|, after .*", "", row["source"])
    return _SHORT.get(name, short + "*" * name.endswith("_exact"))


def _quantity(row: Record) -> str:
    quantity = _QUANTITIES.get(row["quantity"], row["quantity"].replace("_", " "))
    return f"{quantity}, {row['policy']}" if row.get("policy") and row["quantity"] != "euler_error" else quantity


def _words(section: Record) -> str:
    nodes = section.get("nodes")
    nodes = " x ".join(f"{n:,}" for n in (nodes if isinstance(nodes, list) else [nodes])) if nodes else None
    others = [f"{key} {text(x)}" for key, x in section.items() if key not in ("method", "nodes", "nonexpansive")]
    return ", ".join([section["method"], *([f"{nodes} nodes"] if nodes else []), *others])


def heading(run: Record) -> Table:
    method, solver, horizon = run["method"], run["method"]["solver"], run["horizon"]
    span = f"horizon {horizon:,} (the first period is shown)" if horizon else "infinite horizon"
    notes = [f"problem: {run['objective']}, discount {text(run['discount'])}, {span}"]
    if "approximator" in method:
        notes.append(
            f"approximator: {_words(method['approximator'])}"
            + ", not nonexpansive" * (not method["approximator"]["nonexpansive"])
        )
    else:
        notes.append(f"states: {method['states']:,}, all finite")
    if integration := method.get("integration"):
        drawn = integration["method"] not in ("quadrature", "cells")
        notes.append(f"integration: {_words(integration)}" + f", seed {method['seed']}" * drawn)
    tolerance = (
        f", tolerance {solver['tolerance']:g}" + " on the change" * (solver["stop"] == "change")
        if solver["tolerance"] and not horizon
        else ""
    )
    notes.append(f"solver: {solver['method']}, {solver['engine']} engine{tolerance}")
    if "effective_sample_size" in run:
        notes.append(f"smallest effective sample size: {text(Figure(run['effective_sample_size'], 3))}")
    status, count = run["status"].replace("_", " "), run["iterations"]
    return Table(
        f"{run['model']}: {status} after {count:,} iteration{'s' * (count != 1)} in {run['solve_seconds']:.3f} s",
        notes=notes,
    )


def _digits(value: float | None, error: float | None) -> int:
    """Enough to show where the value becomes uncertain."""
    return max(6, min(10, math.ceil(math.log10(abs(value) / error)) + 1)) if value and error else 7


def _cells(named: Record, flat: bool) -> dict[str, Any]:
    vectors = {name: x for name, x in named.items() if flat and isinstance(x, list)}
    cells: dict[str, Any] = {}
    for name, x in named.items():
        cells |= {f"{name}[{j}]": item for j, item in enumerate(x)} if name in vectors else {name: x}
    return cells


def points_table(run: Record, flat: bool = False) -> Table:
    """With `flat`, for CSV: a column for each coordinate of a vector, and the kind of the interval."""
    points, error = run["points"], run["best"].get("value_error", {})
    digits = max(_digits(point["value"], error.get("value")) for point in points)
    parts = {key: [_cells(point[key], flat) for point in points] for key in ("state", "action", "definitions")}
    names = {key: list(dict.fromkeys(name for cells in found for name in cells)) for key, found in parts.items()}
    rows = [
        [
            *parts["state"][i].values(),
            Figure(point["value"], digits),
            Figure(point["lower"], digits, -1),
            Figure(point["upper"], digits, 1),
            *([point["kind"]] if flat else []),
            *(parts[key][i].get(name) for key in ("action", "definitions") for name in names[key]),
        ]
        for i, point in enumerate(points)
    ]
    columns = [*names["state"], "value", "lower", "upper", *["kind"] * flat, *names["action"], *names["definitions"]]
    return Table(
        "Value and policy",
        columns,
        rows,
        [f"lower and upper enclose the true value ({error['kind']})"] if error else [],
    )


def _ratio(row: Record) -> Figure:
    return Figure(row["value"] / row["actual"] if row["value"] and row["actual"] else None, 2)


def _bound_rows(title: str, rows: Sequence[Record]) -> Table:
    cells = [
        [
            label(r),
            _quantity(r),
            bound(r["value"]) if r["quantity"] != "euler_error" else Figure(r["value"], 3),
            r["kind"],
            Figure(r["actual"], 2),
            _ratio(r),
        ]
        for r in rows
    ]
    return Table(title, ["bound", "quantity", "value", "kind", "actual", "ratio"], cells).without_empty_columns()


def _by_message(rows: Sequence[Record], key: str) -> list[str]:
    """One line for each distinct reason or note, behind the bounds that it is about."""
    lines: dict[str, dict[str, None]] = {}
    for row in rows:
        if row.get(key) and row[key] != "log10":
            lines.setdefault(row[key], {})[label(row)] = None
    return [f"{'; '.join(names)}: {message}" for message, names in lines.items()]


def _footnotes(run: Record) -> list[str]:
    notes = []
    if actual := run.get("actual"):
        l2 = ", ".join(f"{text(Figure(x, 2))} ({name})" for name, x in actual["policy_error_l2"].items())
        notes.append(
            f"actual errors are measured against {actual['against']}"
            + (f"; policy error in L2: {l2}" if l2 and run["all_bounds"] else "")
        )
    if covers := next((row["covers"] for row in run["bounds"] if "covers" in row and row["value"] is not None), None):
        notes.append(f"'greedy' is {covers}; 'table' is the exported policy")
    if (dominant := run.get("dominant")) and dominant["size"] > 1e-8 and (run["all_bounds"] or not run.get("rounds")):
        notes.append(
            f"the largest term is '{dominant['term']}' ({text(bound(dominant['size']))}): {dominant['advice']}"
        )
    return notes


def _progress_tables(run: Record) -> list[Table]:
    tables = []
    if rounds := run.get("rounds"):
        rows = [
            [i, r["nodes"], r["draws"], r["iterations"], bound(r["value_error"]), bound(r["value_loss"]), r["kind"]]
            for i, r in enumerate(rounds, 1)
        ]
        tables.append(
            Table("Rounds", ["round", "nodes", "draws", "iterations", "value error", "value loss", "kind"], rows)
        )
    if run.get("levels") and run["method"]["solver"]["method"].startswith("multigrid"):
        limit = Figure(run.get("level_step_limit"), 3)
        rows = [
            [i, level["nodes"], level["steps"], limit, Figure(level["change"], 2)]
            for i, level in enumerate(run["levels"])
        ]
        notes = ["the last level runs on to solver.tolerance, which the limit does not cover"] * bool(limit.value)
        tables.append(
            Table(
                "Levels", ["level", "nodes", "steps", "Lemma 4.1 limit", "change"], rows, notes
            ).without_empty_columns()
        )
    return tables


def solve_tables(run: Record) -> list[Table]:
    rows = [run["best"][q] for q in ("fixed_point_gap", "value_error", "value_loss") if q in run["best"]]
    errors = _bound_rows("Errors", rows)
    errors.notes = _by_message(rows[1:], "note") + _by_message(
        [r for r in run["bounds"] if r["name"] == "residual"], "reason"
    )
    errors.notes += _footnotes(run)
    return [heading(run), *_progress_tables(run), points_table(run), errors]


def _estimates(run: Record, rows: Sequence[Record]) -> list[Table]:
    """Hinderer's estimates and other intervals. Their ends are shown for the first report state."""
    values, policies = ([r for r in rows if r["quantity"] == quantity] for quantity in ("value", "value_loss"))
    digits = max((_digits(r["upper"][0], r["value"]) for r in values), default=6)

    def name(row: Record) -> str:
        return (
            label(row).removeprefix("Hinderer ")
            + " *" * row.get("tightest", False)
            + " V" * (row.get("subject") == "the infinite horizon")
        )

    tables, staged = (
        [],
        next((f", from k = {r['stages']} and c = {r['lag']} (Hinderer)" for r in rows if "stages" in r), ""),
    )
    if values:
        columns = ["estimate", "lower", "upper", "width", "error bound", "asymptotic", "true error"]
        cells = [
            [
                name(r),
                Figure(r["lower"][0], digits, -1),
                Figure(r["upper"][0], digits, 1),
                bound(r["value"]),
                *(bound(r.get(key)) for key in ("error_bound", "asymptotic_error_bound", "relative_error")),
            ]
            for r in values
        ]
        notes = ["all are proved; * is the tightest; the three errors are relative, over all states"] * bool(staged)
        notes += ["V marks those that enclose the infinite horizon's value instead"] * any(
            name(r).endswith(" V") for r in values
        )
        title = f"Intervals for the value at {text(run['points'][0]['state'])}{staged}"
        tables.append(Table(title, columns, cells, notes).without_empty_columns())
    if policies:
        cells = [
            [
                name(r),
                r["subject"].split()[1],
                bound(r["value"]),
                r["kind"],
                Figure(r["actual"], 2),
                bound(r["relative_error"]),
                r["actions"][0],
            ]
            for r in policies
        ]
        columns = ["bound", "policy", "loss", "kind", "actual", "relative", "first action"]
        tables.append(Table("Value loss of Hinderer's policies", columns, cells).without_empty_columns())
    return tables


def bounds_tables(run: Record, everything: bool) -> list[Table]:
    shown = [row for row in run["bounds"] if everything or not row.get("minor")]
    applying = [row for row in shown if row["value"] is not None]
    apart = [row for row in applying if row["quantity"] == "value" or row["name"].startswith("hinderer")]
    order = ["fixed_point_gap", "value_error", "value_loss", "policy_error", "sampling_error", "euler_error"]
    main = sorted((row for row in applying if row not in apart), key=lambda row: order.index(row["quantity"]))
    tables = [heading(run), *_progress_tables(run), _bound_rows("Bounds", main), *_estimates(run, apart)]
    termed = {
        label(row): row["terms"]
        for row in reversed(main)  # Of rows that share a label, the first speaks for all.
        if len(row.get("terms", {})) > 1 and row["quantity"] != "fixed_point_gap"
    }
    lines = [
        f"{name}: " + ", ".join(f"{term} {text(bound(x))}" for term, x in terms.items())
        for name, terms in reversed(termed.items())
        if everything or not name.startswith("Maldonado")
    ]
    hidden = [f"{len(run['bounds']) - len(shown)} more row(s) are shown by --all"] * (len(shown) < len(run["bounds"]))
    paragraphs = {
        "Terms": lines,
        "Not given as bounds": _by_message(shown, "reason"),
        "Notes": _by_message(applying, "note") + _footnotes(run) + hidden,
    }
    return tables + [Table(title, notes=notes) for title, notes in paragraphs.items() if notes]


BOUND_COLUMNS = ("name", "source", "quantity", "policy", "value", "kind", "actual", "relative_error", "reason")


def bounds_csv(run: Record) -> Table:
    rows = [
        [*(row.get(key) for key in BOUND_COLUMNS), _ratio(row), row.get("lower"), row.get("upper")]
        for row in run["bounds"]
    ]
    return Table("", [*BOUND_COLUMNS, "ratio", "lower", "upper"], rows)
