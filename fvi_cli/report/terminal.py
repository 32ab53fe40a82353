"""Tables laid out to fit a terminal's width."""

from collections.abc import Sequence
from typing import NamedTuple, TextIO

from rich.cells import cell_len  # Unlike len, it knows that some characters take two places on the screen, or none.
from rich.console import Console
from rich.text import Text

from fvi_cli.report.table import Table, text, transposed

_MARGIN = "  "  # to the left of each column and each note


class _Line(NamedTuple):
    text: str
    style: str = ""


class _Column(NamedTuple):
    heading: list[str]  # its lines; all columns of a table have equally many
    cells: list[str]
    width: int
    numeric: bool

    def padded(self, content: str) -> str:
        """Numbers go to the right and text to the left."""
        padding = " " * (self.width - cell_len(content))
        if self.numeric:
            return padding + content
        return content + padding


def _columns(table: Table, headings: Sequence[list[str]]) -> list[_Column]:
    """The table's columns under these headings, each given as its lines."""
    depth = max(map(len, headings))
    columns = []
    for index, numeric in enumerate(table.numeric_columns()):
        blank_lines = [""] * (depth - len(headings[index]))
        heading = blank_lines + headings[index]
        cells = [text(row[index]) for row in table.rows]
        columns.append(_Column(heading, cells, width=max(map(cell_len, heading + cells)), numeric=numeric))
    return columns


def _fits(columns: Sequence[_Column], width: int) -> bool:
    return sum(len(_MARGIN) + column.width for column in columns) <= width


def _blocks(table: Table, width: int) -> list[list[_Column]]:
    """The columns in blocks that fit the width. Each block has the first column, and at least one more if any."""
    names = [text(name) for name in table.columns]
    columns = _columns(table, [[name] for name in names])
    if not _fits(columns, width):
        # Moving each heading's last word to a second line often saves a block.
        columns = _columns(table, [name.rsplit(" ", 1) for name in names])
    first, *others = columns
    blocks = [[first]]
    for column in others:
        block = blocks[-1]
        if len(block) == 1 or _fits([*block, column], width):
            block.append(column)
        else:
            blocks.append([first, column])
    return blocks


def _side_by_side(block: Sequence[_Column], contents: Sequence[list[str]]) -> list[str]:
    """Lines of text. `contents` has, for each column of the block, what goes down it."""
    lines = []
    for row in transposed(contents):
        cells = [_MARGIN + column.padded(cell) for column, cell in zip(block, row)]
        lines.append("".join(cells).rstrip())
    return lines


def _block_lines(block: Sequence[_Column], rule: str) -> list[_Line]:
    head = _side_by_side(block, [[*column.heading, rule * column.width] for column in block])
    body = _side_by_side(block, [column.cells for column in block])
    return [_Line(line, "dim") for line in head] + [_Line(line) for line in body]


def _note_lines(note: str, console: Console) -> list[_Line]:
    wrapped = Text(text(note)).wrap(console, console.width - len(_MARGIN))
    return [_Line(_MARGIN + line.plain.rstrip()) for line in wrapped]


def _table_lines(table: Table, console: Console) -> list[_Line]:
    lines = []
    if table.title:
        lines.append(_Line(text(table.title), "bold"))
    if table.columns:
        rule = "─" if console.encoding.startswith("utf") else "-"
        for number, block in enumerate(_blocks(table, console.width)):
            if number > 0:
                lines.append(_Line(""))
            lines += _block_lines(block, rule)
    for note in table.notes:
        lines += _note_lines(note, console)
    return lines


def write_terminal(tables: Sequence[Table], stream: TextIO) -> None:
    """Columns that do not fit the width go on in a further block, behind the first column again."""
    console = Console(file=stream, highlight=False)
    lines = []
    for number, table in enumerate(tables):
        if number > 0:
            lines.append(_Line(""))
        lines += _table_lines(table, console)
    # Unlike a string, a Text is never read as markup, so a label such as [bold] stays as it is.
    page = Text("\n").join(Text(line.text, style=line.style) for line in lines)
    with console.capture() as captured:  # Written by us, so that a closed pipe is ours to handle.
        console.print(page, soft_wrap=True)
    stream.write(captured.get())
