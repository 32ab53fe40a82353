"""The cells of a table in a CSV file or a workbook. What cannot be read in one way only is refused."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.reading.csv_numbers import (
    decimal_marks,
    is_ambiguous,
    is_grouped,
    is_thousands_by_context,
    read_number,
    with_leading_sign,
)
from fvi_cli.config.reading.sheets import COLUMNS, DONE, Header, TableFile, find_header
from fvi_cli.config.reading.text import file_error
from fvi_cli.config.reading.workbook import Position
from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.tokens import tidy

# Spreadsheets write TRUE and FALSE in their own language.
_TRUE = ("true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero", "vero", "waar")
_FALSE = ("false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso", "onwaar", "")
_FLAGS = dict.fromkeys(_TRUE, True) | dict.fromkeys(_FALSE, False)
# A spreadsheet writes its errors into a CSV file as text: #REF!, #DIV/0!, #NAME? and #N/A, or their translations.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-ZА-Я][A-ZА-Я/0]+[!?]|#(N/A|N/D|NV|Н/Д)|Err:5\d\d")
_LABELLED = ("state", "action", "next_state")
_NEXT_STATE = COLUMNS.index("next_state")
_MOST_FAULTS = 10 * InputError.SHOWN  # In a large file that is wrong throughout, more would only fill memory.


class Column(NamedTuple):
    """A column's distinct `texts`, and for each row the `codes`: its index among them. Each text is parsed once."""

    name: str
    texts: list[str]
    codes: Array


class _Row(NamedTuple):
    line: int
    cells: list[str]  # all that the file has
    needed: list[str]  # those of the columns that are read


def _cell(row: list[str], position: int) -> str:
    return row[position].strip() if position < len(row) else ""


class Cells:
    """The `columns` by name, the `lines` of their rows, and the `faults` found so far. Faulty rows are left out.

    `done` says of each row whether it is marked so. What has to be assumed is added to `guesses`.
    """

    def __init__(self, source: TableFile, guesses: list[Fault], header: Header | None = None) -> None:
        self.path = source.path
        self.guesses = guesses
        self.faults: list[Fault] = []
        self.header = header or find_header(source, guesses)
        worksheet = self.header.sheet.worksheet
        self._unusable = worksheet.unusable if worksheet else {}
        self._done_positions = [
            position
            for heading, position in self.header.done_positions.items()
            if DONE in source.headings or not self._holds_notes(heading, position)
        ]
        self.lines, self.done, self.columns = self._read_rows()
        if source.is_table and not source.early_reading:
            self._refuse_errors_as_labels()

    @property
    def warnings(self) -> list[str]:
        found = []
        if self.header.unused:
            names = ", ".join(f"'{heading:.40}'" for heading in self.header.unused)
            found.append(f"{self.path.name}: the column(s) {names} are not used")
        if self.header.has_row_names:
            found.append(f"{self.path.name}: each row's first cell has no heading, and was taken as the row's name")
        return found

    def _rows(self) -> Iterator[_Row]:
        """Those below the header that are not empty."""
        header = self.header
        positions = list(header.positions.values())
        for line, row in header.sheet.rows():
            needed = [row[position].strip() if position < len(row) else "" for position in positions]
            is_markdown_rule = line == header.line + 1 and not "".join(needed).strip("-:")
            if line > header.line and any(needed) and not is_markdown_rule:
                yield _Row(line, row, needed)

    def _holds_notes(self, heading: str, position: int) -> bool:
        """Whether a column that only its heading marks as `done` holds something else, such as a date or initials."""
        for row in self._rows():
            cell = _cell(row.cells, position)
            if cell.casefold() not in _FLAGS and Position(row.line, position) not in self._unusable:
                cause = f"the column '{heading}' is not used, since '{cell:.40}' is neither true nor false"
                fix = "write true for each move that ends an episode, and false or nothing for the others"
                self.guesses.append(Fault(cause, fix, file=str(self.path), line=row.line))
                return True
        return False

    def _note_unusable(self, line: int) -> bool:
        """Note the cells of a workbook's row that are needed and have no value. Returns whether there are any."""
        positions = [Position(line, column) for column in (*self.header.positions.values(), *self._done_positions)]
        faults = [self._unusable[position] for position in positions if position in self._unusable]
        for fault in faults:
            self.note(line, fault.cause, fault.fix)
        return bool(faults)

    def _refuse_errors_as_labels(self) -> None:
        """In the other columns they are refused anyway, as they are no numbers."""
        for name in _LABELLED:
            column = self.columns[name]
            for code, text in enumerate(column.texts):
                if _SPREADSHEET_ERROR.fullmatch(text):
                    cause = f"the {name} is {text}, which is a spreadsheet's error"
                    self.note_text(column, code, cause, "correct it in the spreadsheet")

    def _is_done(self, line: int, row: list[str]) -> bool:
        is_done = False
        for position in self._done_positions:
            cell = _cell(row, position)
            flag = _FLAGS.get(cell.casefold())
            if flag is None:
                fix = "write true or false; or to ignore the column, add columns: {done: null} under table"
                self.note(line, f"'{cell:.40}' does not say whether the move is done", fix)
            is_done = is_done or bool(flag)
        return is_done

    def _read_rows(self) -> tuple[Array, Array, dict[str, Column]]:
        header = self.header
        names = list(header.positions)
        codes_by_text: list[dict[str, int]] = [{} for _ in names]
        flat: list[int] = []  # each row's line, mark and codes; a list for each row would take far more memory
        for line, row, cells in self._rows():
            if self._unusable and self._note_unusable(line):
                continue
            is_done = bool(self._done_positions) and self._is_done(line, row)
            if is_done and not cells[_NEXT_STATE]:  # It does not matter where such a move leads.
                cells[_NEXT_STATE] = cells[0]
            if len(row) > header.width and any(cell.strip() for cell in row[header.width :]):
                cause = f"the row has {len(row)} cells and the header {header.width}"
                self.note(line, cause, "quote any cell that holds a comma")
            elif not all(cells):
                empty = names[cells.index("")]
                self.note(line, f"'{empty}' is empty", "fill it in, or delete the row")
            else:
                flat += (line, is_done)
                for known, cell in zip(codes_by_text, cells):
                    flat.append(known.setdefault(cell, len(known)))
        # Without the rows of unusable cells, the rest would show faults that are not there.
        if self._unusable or not flat:
            self.raise_faults()
        if not flat:
            raise file_error(self.path, "there are no rows", "add them", header.line)

        lines, done, *all_codes = np.array(flat).reshape(-1, 2 + len(names)).T
        columns = {}
        for name, known, codes in zip(names, codes_by_text, all_codes):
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

    def note_gaps(self) -> None:
        """For a list, in which passing over an empty cell would move all later entries."""
        read = set(self.lines.tolist())
        noted = {fault.line for fault in self.faults}
        for line, row in self.header.sheet.rows():
            is_inside = self.lines[0] < line < self.lines[-1] or (self.header.line < line < self.lines[0])
            is_filled = bool("".join(row).strip("-: ")) or (self.header.width == 1 and line > self.lines[0])
            if is_inside and is_filled and line not in read and line not in noted:
                self.note(line, f"'{next(iter(self.columns))}' is empty", "fill it in, or delete the row")

    def raise_faults(self) -> None:
        """Raise the faults that were noted, if there are any."""
        if self.faults:
            raise InputError(faults=self.faults)

    def numbers(self, *names: str) -> list[Array]:
        """For each of these columns, every row's number. The decimal mark is the one that their own numbers show."""
        tidied = {name: [with_leading_sign(tidy(text)) for text in self.columns[name].texts] for name in names}
        mark = self._decimal_mark(tidied)
        if mark:
            self._note_guessed_thousands(tidied, mark)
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

    def _note_guessed_thousands(self, tidied: dict[str, list[str]], mark: str) -> None:
        """Beside 0.5, a cell such as 1,234 could still be a slip. Beside 1,200.5 it is the file's custom."""
        guess = None
        for name, cells in tidied.items():
            for code, cell in enumerate(cells):
                if not is_thousands_by_context(cell, mark):
                    if is_grouped(cell, mark):
                        return
                elif guess is None:
                    line = self.lines[(self.columns[name].codes == code).argmax()]
                    cause = f"'{cell}' was read as thousands, since the other numbers have the decimal mark '{mark}'"
                    guess = Fault(cause, "use one decimal mark throughout", file=str(self.path), line=int(line))
        if guess:
            self.guesses.append(guess)

    def _is_ambiguous(self, cell: str, mark: str | None) -> bool:
        sheet = self.header.sheet
        # A workbook's true numbers come with a point, whatever mark is typed in its cells of text.
        if sheet.worksheet and mark == ",":
            return is_thousands_by_context(cell, mark)
        return is_ambiguous(cell, mark, sheet.delimiter)

    def _read_numbers(self, column: Column, cells: list[str], mark: str | None) -> Array:
        values = np.zeros(len(cells))
        for code, cell in enumerate(cells):
            if self._is_ambiguous(cell, mark):
                fix = "write thousands with no separator, and decimals with a fourth digit"
                self.note_text(column, code, f"'{cell}' is ambiguous: a decimal, or thousands", fix)
                continue
            value = read_number(cell, mark or ".")
            if value is None:
                self.note_text(column, code, f"the {column.name} '{cell:.40}' is not a number", "write a number")
            else:
                values[code] = value
        return values[column.codes]
