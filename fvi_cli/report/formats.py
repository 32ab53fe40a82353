"""Tables in each output format. Whatever a user named or labelled stays plain text in all of them."""

import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TextIO

from fvi_cli.report.table import Table, raw, text

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"{{{c}}}" for c in "[]*"}
_LATEX |= {
    c: f"\\text{name}{{}}"
    for c, name in zip("\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"))
}
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo"))


def _spreadsheet_cell(cell: Any) -> Any:
    """Numbers in full. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    cell = raw(cell)
    if isinstance(cell, list):
        return "[" + ", ".join(map(str, cell)) + "]"
    cell = text(cell) if isinstance(cell, dict | str) else cell
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def write_csv(table: Table, stream: TextIO) -> None:
    csv.writer(stream, lineterminator="\n").writerows(
        map(_spreadsheet_cell, row) for row in (table.columns, *table.rows)
    )


def _markdown(cell: Any) -> str:
    return re.sub(r"([\\`*\[\]<>|#~&$]|(?<!\w)_|_(?!\w))", r"\\\1", text(cell))


def write_markdown(tables: Sequence[Table], stream: TextIO) -> None:
    parts = []
    for table in tables:
        parts += [f"**{_markdown(table.title)}**"] if table.title else []
        if table.columns:
            rule = ["---:" if table.is_numeric(j) else "---" for j in range(len(table.columns))]
            rows = [map(_markdown, table.columns), rule, *(map(_markdown, row) for row in table.rows)]
            parts.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
        parts += ["\n".join(f"- {_markdown(note)}" for note in table.notes)] if table.notes else []
    stream.write("\n\n".join(parts) + "\n")


def _latex_character(c: str) -> str:
    """pdfLaTeX knows accented Latin letters. Greek goes into mathematics, and anything else is shown by its code."""
    if c.isascii() or c in _LIKE_LATIN:
        return _LATEX.get(c) or _LIKE_LATIN.get(c, c)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(c, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if "Α" <= c <= "ω":
            return f"$\\{name if greek[1] == 'SMALL' else name.title()}$"
    accented = len(parts := unicodedata.normalize("NFD", c)) == 2 and parts[1] != "\u0328" and c < "\u0180"
    return c if accented or c in "ßæÆøØœŒłŁ£€°" else f"U+{ord(c):04X}"


def _latex(cell: Any) -> str:
    shown = text(cell)
    if isinstance(raw(cell), int | float) and (number := re.fullmatch(r"(-?[\d.]+)(?:e([+-]\d+))?", shown)):
        return f"${number[1]}" + (f"\\times10^{{{int(number[2])}}}$" if number[2] else "$")
    return "".join(map(_latex_character, shown))


def write_latex(tables: Sequence[Table], stream: TextIO) -> None:
    lines = ["% Needs \\usepackage{booktabs}"]
    for table in tables:
        lines += (
            [f"\\par\\medskip\\noindent\\textbf{{{_latex(table.title)}}}\\par\\nopagebreak\\smallskip"]
            if table.title
            else []
        )
        if table.columns:
            aligns = "".join("r" if table.is_numeric(j) else "l" for j in range(len(table.columns)))
            head, *rows = (" & ".join(map(_latex, row)) + " \\\\" for row in (table.columns, *table.rows))
            lines += [
                f"\\noindent\\begin{{tabular}}{{{aligns}}}",
                "\\toprule",
                head,
                "\\midrule",
                *rows,
                "\\bottomrule",
                "\\end{tabular}",
            ]
        lines += [f"\\par\\noindent{{\\small {_latex(note)}}}" for note in table.notes]
    stream.write("\n".join(lines) + "\n")


def write_terminal(tables: Sequence[Table], stream: TextIO) -> None:
    """Columns that do not fit the width go on in a further block, behind the first column again."""
    from rich.cells import cell_len
    from rich.console import Console
    from rich.text import Text

    console, shown = Console(file=stream, highlight=False), []
    rule = "─" if console.encoding.startswith("utf") else "-"
    for number, table in enumerate(tables):
        lines = [Text("")] * (number > 0) + [Text(text(table.title), style="bold")] * bool(table.title)
        heads, rows = [text(name) for name in table.columns], [[text(cell) for cell in row] for row in table.rows]
        numeric = [table.is_numeric(j) for j in range(len(heads))]
        widths = [max(map(cell_len, column)) for column in zip(heads, *rows)]
        split = [[name] for name in heads]
        if sum(widths) + 2 * len(widths) > console.width:  # Two-line headings first, to save width.
            split = [name.rsplit(" ", 1) for name in heads]
            widths = [max(map(cell_len, [*head, *column])) for head, column in zip(split, zip(*rows))]
        depth, groups = max(map(len, split), default=0), [[0]] * bool(heads)
        for j in range(1, len(heads)):
            fits = sum(widths[i] + 2 for i in (*groups[-1], j)) <= console.width or len(groups[-1]) == 1
            groups = [*groups[:-1], [*groups[-1], j]] if fits else [*groups, [0, j]]
        headings = list(zip(*([""] * (depth - len(head)) + head for head in split)))
        for group in groups:
            lines += [Text("")] * (group is not groups[0])
            for at, row in enumerate([*headings, [rule * width for width in widths], *rows]):
                gaps = [" " * (widths[j] - cell_len(row[j])) for j in group]
                cells = [gap + row[j] if numeric[j] else row[j] + gap for j, gap in zip(group, gaps)]
                lines.append(Text(("  " + "  ".join(cells)).rstrip(), style="dim" if at <= depth else ""))
        for line in (line for note in table.notes for line in Text(text(note)).wrap(console, console.width - 2)):
            lines.append(Text(f"  {line.plain.rstrip()}"))
        shown += lines
    with console.capture() as captured:  # Written by us, so that a closed pipe is ours to handle.
        console.print(Text("\n").join(shown), soft_wrap=True)
    stream.write(captured.get())


def write(tables: Sequence[Table], format: str, stream: TextIO) -> None:
    {"table": write_terminal, "markdown": write_markdown, "latex": write_latex}[format](tables, stream)
