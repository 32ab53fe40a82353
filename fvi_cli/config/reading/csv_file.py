"""The cells of a table in a CSV file, as spreadsheets save them. What cannot be read in one way only is refused."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.reading.csv_numbers import decimal_marks, is_ambiguous, read_number
from fvi_cli.config.reading.text import file_error, read_text
from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.tokens import tidy

COLUMNS = ("state", "action", "next_state", "probability", "reward")
_DELIMITERS = ",;\t|"
# Titles and notes may stand above the header, so it is sought this far into the file.
_HEADER_WITHIN_ROWS = 100
_HEADER_WITHIN_CHARACTERS = 200_000
_MOST_FAULTS = 10 * InputError.SHOWN  # In a large file that is wrong throughout, more would only fill memory.


class Column(NamedTuple):
    """A column's distinct `texts`, and for each row the `codes`: its index among them. Each text is parsed once."""

    name: str
    texts: list[str]
    codes: Array


class _Header(NamedTuple):
    delimiter: str
    line: int
    positions: list[int]  # of each of COLUMNS in a row
    width: int


class Cells:
    """The `columns` by name, the `lines` of their rows, and the `faults` found so far. Faulty rows are left out."""

    def __init__(self, path: Path) -> None:
        text = read_text(path, limits.CSV_BYTES)
        self.path = path
        self.faults: list[Fault] = []
        self.header = _find_header(path, text)
        self.lines, self.columns = self._read_rows(text)

    def _read_rows(self, text: str) -> tuple[Array, dict[str, Column]]:
        delimiter, header_line, positions, width = self.header
        codes_by_text: list[dict[str, int]] = [{} for _ in COLUMNS]
        flat: list[int] = []  # each row's line and then its codes; a list for each row would take far more memory
        for line, row in _rows(self.path, text, delimiter):
            cells = [row[position].strip() if position < len(row) else "" for position in positions]
            if line <= header_line or not any(cells):
                continue
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                cause = f"the row has {len(row)} cells and the header {width}"
                self.note(line, cause, "quote any cell that holds a comma")
            elif not all(cells):
                empty = COLUMNS[cells.index("")]
                self.note(line, f"'{empty}' is empty", "fill it in, or delete the row")
            else:
                flat.append(line)
                for known, cell in zip(codes_by_text, cells):
                    flat.append(known.setdefault(cell, len(known)))
        if not flat:
            self.raise_faults()
            raise file_error(self.path, "there are no rows", "add them", header_line)

        lines, *all_codes = np.array(flat).reshape(-1, 1 + len(COLUMNS)).T
        columns = {}
        for name, known, codes in zip(COLUMNS, codes_by_text, all_codes):
            columns[name] = Column(name, list(known), codes)
        return lines, columns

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
        tidied = {name: [tidy(text) for text in self.columns[name].texts] for name in names}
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
            if is_ambiguous(cell, mark, self.header.delimiter):
                fix = "write thousands with no separator, and decimals with a fourth digit"
                self.note_text(column, code, f"'{cell}' is ambiguous: a decimal, or thousands", fix)
                continue
            value = read_number(cell, mark or ".")
            if value is None:
                self.note_text(column, code, f"the {column.name} '{cell:.40}' is not a number", "write a number")
            else:
                values[code] = value
        return values[column.codes]


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise file_error(path, f"not valid CSV: {error}", "check the quotes", reader.line_num) from None


def _first_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that could be the header. They end quietly at invalid CSV, since the delimiter is only a guess."""
    with suppress(InputError):
        yield from islice(_rows(path, text[:_HEADER_WITHIN_CHARACTERS], delimiter), _HEADER_WITHIN_ROWS)


def _bare(heading: str) -> str:
    """A heading's letters and digits, so that 'Next state' matches next_state."""
    return re.sub(r"[\W_]", "", heading.casefold())


def _find_header(path: Path, text: str) -> _Header:
    """The first row that names every column, under the first delimiter that gives one."""
    wanted = {column: _bare(column) for column in COLUMNS}
    fewest_missing = list(COLUMNS)
    likeliest_line = 1
    for delimiter in _DELIMITERS:
        for line, row in _first_rows(path, text, delimiter):
            headings = [_bare(cell) for cell in row]
            missing = [column for column in COLUMNS if wanted[column] not in headings]
            if not missing:
                for column in COLUMNS:
                    if headings.count(wanted[column]) > 1:
                        raise file_error(path, f"the column '{column}' is repeated", "keep one of the two", line)
                positions = [headings.index(wanted[column]) for column in COLUMNS]
                return _Header(delimiter, line, positions, width=len(headings))
            if len(missing) < len(fewest_missing):
                fewest_missing = missing
                likeliest_line = line
    cause = f"no header has the column(s) {', '.join(fewest_missing)}"
    raise file_error(path, cause, f"name them {', '.join(COLUMNS)} (costs too are 'reward')", likeliest_line)
