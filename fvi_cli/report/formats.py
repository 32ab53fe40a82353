"""Tables in each output format. Whatever a user named or labelled stays plain text in all of them."""

import csv
import re
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from fvi_cli.report.latex import write_latex
from fvi_cli.report.table import Table, raw, text

_FORMULA_STARTS = ("=", "+", "-", "@")  # A spreadsheet runs a cell that starts with one of these.

# An underscore inside a word, as in value_error, means nothing in Markdown, and reads better unescaped.
_MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]<>|#~&$]|(?<!\w)_|_(?!\w)")


def _spreadsheet_cell(cell: Any) -> Any:
    """Numbers in full. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    value = raw(cell)
    if isinstance(value, list):
        return "[" + ", ".join(map(str, value)) + "]"
    if not isinstance(value, dict | str):
        return value
    shown = text(value)
    if shown.lstrip().startswith(_FORMULA_STARTS):
        return f"'{shown}"
    return shown


def write_csv(table: Table, stream: TextIO) -> None:
    """The columns and the rows, without the title and the notes."""
    writer = csv.writer(stream, lineterminator="\n")
    for row in (table.columns, *table.rows):
        writer.writerow(map(_spreadsheet_cell, row))


def _markdown(cell: Any) -> str:
    """The cell's text, with a backslash before each special character."""
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", text(cell))


def _markdown_row(cells: Iterable[str]) -> str:
    return "| " + " | ".join(cells) + " |"


def _markdown_grid(table: Table) -> str:
    alignments = ["---:" if numeric else "---" for numeric in table.numeric_columns()]
    lines = [_markdown_row(map(_markdown, table.columns)), _markdown_row(alignments)]
    lines += [_markdown_row(map(_markdown, row)) for row in table.rows]
    return "\n".join(lines)


def write_markdown(tables: Sequence[Table], stream: TextIO) -> None:
    paragraphs = []
    for table in tables:
        if table.title:
            paragraphs.append(f"**{_markdown(table.title)}**")
        if table.columns:
            paragraphs.append(_markdown_grid(table))
        if table.notes:
            paragraphs.append("\n".join(f"- {_markdown(note)}" for note in table.notes))
    stream.write("\n\n".join(paragraphs) + "\n")


def write(tables: Sequence[Table], format: str, stream: TextIO) -> None:
    """Write the tables in a format that can hold several: "markdown", "latex" or "table"."""
    if format == "markdown":
        write_markdown(tables, stream)
    elif format == "latex":
        write_latex(tables, stream)
    else:
        from fvi_cli.report.terminal import write_terminal  # It loads rich, which is slow.

        write_terminal(tables, stream)
