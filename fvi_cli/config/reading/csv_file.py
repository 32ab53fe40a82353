"""The cells of a table in a CSV file or a workbook. What cannot be read in one way only is refused."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.reading.csv_numbers import decimal_marks, is_ambiguous, read_number, with_leading_sign
from fvi_cli.config.reading.sheets import COLUMNS, find_header
from fvi_cli.config.reading.text import file_error
from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.tokens import tidy

# Spreadsheets write TRUE and FALSE in their own language.
_TRUE = ("true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso", "onwaar", "")
_FLAGS = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)
_NEXT_STATE = COLUMNS.index("next_state")
_MOST_FAULTS = 10 * InputError.SHOWN  # In a large file that is wrong throughout, more would only fill memory.


class Column(NamedTuple):
    """A column's distinct `texts`, and for each row the `codes`: its index among them. Each text is parsed once."""

    name: str
    texts: list[str]
    codes: Array


class Cells:
    """The `columns` by name, the `lines` of their rows, and the `faults` found so far. Faulty rows are left out.

    `done` says of each row whether it is marked so.
    """

    def __init__(self, path: Path, renamed: Mapping[str, str | None]) -> None:
        self.path = path
        self.faults: list[Fault] = []
        self.header = find_header(path, renamed)
        self.lines, self.done, self.columns = self._read_rows()

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.header.unused:
            names = ", ".join(f"'{heading:.40}'" for heading in self.header.unused)
            found.append(f"{self.path.name}: the column(s) {names} are not used")
        if self.header.has_row_names:
            found.append(f"{self.path.name}: each row's first cell has no heading, and was taken as the row's name")
        return found

    def _is_done(self, line: int, row: list[str]) -> bool:
        is_done = False
        for position in self.header.done_positions:
            cell = row[position].strip() if position < len(row) else ""
            flag = _FLAGS.get(cell.casefold())
            if flag is None:
                fix = "write true or false; or to ignore the column, add columns: {done: null} under table"
                self.note(line, f"'{cell:.40}' does not say whether the move is done", fix)
            is_done = is_done or bool(flag)
        return is_done

    def _read_rows(self) -> tuple[Array, Array, dict[str, Column]]:
        header = self.header
        positions = list(header.positions.values())
        codes_by_text: list[dict[str, int]] = [{} for _ in COLUMNS]
        flat: list[int] = []  # each row's line, mark and codes; a list for each row would take far more memory
        for line, row in header.sheet.rows():
            cells = [row[position].strip() if position < len(row) else "" for position in positions]
            is_markdown_rule = line == header.line + 1 and not "".join(cells).strip("-:")
            if line <= header.line or not any(cells) or is_markdown_rule:
                continue
            is_done = bool(header.done_positions) and self._is_done(line, row)
            if is_done and not cells[_NEXT_STATE]:  # It does not matter where such a move leads.
                cells[_NEXT_STATE] = cells[0]
            if len(row) > header.width and any(cell.strip() for cell in row[header.width :]):
                cause = f"the row has {len(row)} cells and the header {header.width}"
                self.note(line, cause, "quote any cell that holds a comma")
            elif not all(cells):
                empty = COLUMNS[cells.index("")]
                self.note(line, f"'{empty}' is empty", "fill it in, or delete the row")
            else:
                flat += (line, is_done)
                for known, cell in zip(codes_by_text, cells):
                    flat.append(known.setdefault(cell, len(known)))
        if not flat:
            self.raise_faults()
            raise file_error(self.path, "there are no rows", "add them", header.line)

        lines, done, *all_codes = np.array(flat).reshape(-1, 2 + len(COLUMNS)).T
        columns = {}
        for name, known, codes in zip(COLUMNS, codes_by_text, all_codes):
            columns[name] = Column(name, list(known), codes)
        return lines, done.astype(bool), columns

    def note(self, line: int, cause: str, fix: str) -> None:
        if len(self.faults) <= _MOST_FAULTS:
            self.faults.append(Fault(cause, fix, file=str(self.path), line=int(line)))

    def note_text(self, column: Column, code: int, cause: str, fix: str) -> None:
        """Note a fault at the first row that has this text."""
        if len(self.faults) <= InputError.SHOWN:  # Finding that row takes a pass over the column.
            row = (column.codes == code).argmax()
            self.note(self.lines[row], cause, fix)

    def raise_faults(self) -> None:
        """Raise the faults that were noted, if there are any."""
        if self.faults:
            raise InputError(faults=self.faults)

    def numbers(self, *names: str) -> list[Array]:
        """For each of these columns, every row's number. The decimal mark is the one that their own numbers show."""
        tidied = {name: [with_leading_sign(tidy(text)) for text in self.columns[name].texts] for name in names}
        mark = self._decimal_mark(tidied)
        return [self._read_numbers(self.columns[name], cells, mark) for name, cells in tidied.items()]

    def _decimal_mark(self, tidied: dict[str, list[str]]) -> str | None:
        """The one mark that these cells show, if any. Refuses cells that show both."""
        examples: dict[str, tuple[str, int]] = {}  # for each mark, the column and the code of a cell that shows it
        for name, cells in tidied.items():
            for code, cell in enumerate(cells):
                for mark in decimal_marks(cell):
                    examples[mark] = (name, code)
        if len(examples) > 1:
            comma_column, comma_code = examples[","]
            point_column, point_code = examples["."]
            comma = tidied[comma_column][comma_code]
            point = tidied[point_column][point_code]
            cause = f"decimal commas ({comma}) are mixed with points ({point})"
            self.note_text(self.columns[comma_column], comma_code, cause, "use one kind")
            self.raise_faults()
        return next(iter(examples), None)

    def _read_numbers(self, column: Column, cells: list[str], mark: str | None) -> Array:
        values = np.zeros(len(cells))
        for code, cell in enumerate(cells):
            if is_ambiguous(cell, mark, self.header.sheet.delimiter):
                fix = "write thousands with no separator, and decimals with a fourth digit"
                self.note_text(column, code, f"'{cell}' is ambiguous: a decimal, or thousands", fix)
                continue
            value = read_number(cell, mark or ".")
            if value is None:
                self.note_text(column, code, f"the {column.name} '{cell:.40}' is not a number", "write a number")
            else:
                values[code] = value
        return values[column.codes]
