"""A run that shows its report in a notebook."""

from html import escape

from fvi_cli.experiments import run
from fvi_cli.report.bound_tables import bounds_tables
from fvi_cli.report.run_tables import solve_tables
from fvi_cli.report.table import Table, text


def _html(table: Table) -> str:
    parts = []
    if table.title:
        parts.append(f"<p><b>{escape(text(table.title))}</b></p>")
    if table.columns:
        head = "".join(f"<th>{escape(text(name))}</th>" for name in table.columns)
        rows = ["".join(f"<td>{escape(text(cell))}</td>" for cell in row) for row in table.rows]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    if table.notes:
        parts.append("<p>" + "<br>".join(escape(text(note)) for note in table.notes) + "</p>")
    return "\n".join(parts)


class Run(run.Run):
    """A solved problem. Its public parts are `summary`, `value`, `bias`, `policy` and `save`."""

    def _repr_html_(self) -> str:
        summary = self.summary
        tables = bounds_tables(summary, False) if summary["all_bounds"] else solve_tables(summary)
        tables.append(Table("", notes=[f"warning: {warning}" for warning in summary["warnings"]]))
        return "\n".join(map(_html, tables))
