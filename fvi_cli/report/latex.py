"""Tables as LaTeX that pdfLaTeX compiles with no package but booktabs, whatever characters a label holds."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, TextIO

from fvi_cli.report.table import Table, raw, text

_ESCAPES = {
    "&": r"\&",
    "%": r"\%",
    "$": r"\$",
    "#": r"\#",
    "_": r"\_",
    "{": r"\{",
    "}": r"\}",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # Without braces, these could be read as an option of the \\ that ends the row before.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_GREEK_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo"))  # LaTeX has no commands for these.
_KNOWN_SYMBOLS = "ßæÆøØœŒłŁ£€°"
_LAST_KNOWN_LATIN = "\u017f"  # the end of the block Latin Extended-A
_OGONEK = "\u0328"  # an accent that the default font encoding lacks
_NUMBER = re.compile(r"(?P<mantissa>-?[\d.]+)(?:e(?P<exponent>[+-]\d+))?")


def _greek_command(character: str) -> str | None:
    """The command for a letter of the Greek alphabet; None for any other character."""
    letter = re.fullmatch(r"GREEK (?P<case>SMALL|CAPITAL) LETTER (?P<name>\w+)", unicodedata.name(character, ""))
    if not letter or not "Α" <= character <= "ω":
        return None
    name = letter["name"].lower().replace("lamda", "lambda")  # Unicode spells it without the b.
    if letter["case"] == "CAPITAL":
        name = name.title()
    return f"\\{name}"


def _is_known_accented_letter(character: str) -> bool:
    accents = unicodedata.normalize("NFD", character)[1:]  # what follows the bare letter
    return len(accents) == 1 and _OGONEK not in accents and character <= _LAST_KNOWN_LATIN


def _character(character: str) -> str:
    """pdfLaTeX knows accented Latin letters. Greek goes into mathematics, and anything else is shown by its code."""
    if character.isascii():
        return _ESCAPES.get(character, character)
    if character in _GREEK_LIKE_LATIN:
        return _GREEK_LIKE_LATIN[character]
    command = _greek_command(character)
    if command:
        return f"${command}$"
    if character in _KNOWN_SYMBOLS or _is_known_accented_letter(character):
        return character
    return f"U+{ord(character):04X}"


def _latex(cell: Any) -> str:
    """A number as mathematics, and anything else as escaped text, even a label that looks like a number."""
    shown = text(cell)
    number = _NUMBER.fullmatch(shown)
    if not number or not isinstance(raw(cell), int | float):
        return "".join(map(_character, shown))
    if not number["exponent"]:
        return f"${shown}$"
    mantissa = number["mantissa"]
    exponent = int(number["exponent"])
    return rf"${mantissa}\times10^{{{exponent}}}$"


def _row(cells: Sequence[Any]) -> str:
    return " & ".join(map(_latex, cells)) + r" \\"


def _tabular(table: Table) -> list[str]:
    alignments = "".join("r" if numeric else "l" for numeric in table.numeric_columns())
    return [
        r"\noindent\begin{tabular}{" + alignments + "}",
        r"\toprule",
        _row(table.columns),
        r"\midrule",
        *map(_row, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
    ]


def write_latex(tables: Sequence[Table], stream: TextIO) -> None:
    lines = [r"% Needs \usepackage{booktabs}"]
    for table in tables:
        if table.title:
            lines.append(r"\par\medskip\noindent\textbf{" + _latex(table.title) + r"}\par\nopagebreak\smallskip")
        if table.columns:
            lines += _tabular(table)
        for note in table.notes:
            lines.append(r"\par\noindent{\small " + _latex(note) + "}")
    stream.write("\n".join(lines) + "\n")
