"""The rows of a CSV file or a workbook, and the header among them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from fvi_cli import limits
from fvi_cli.config.reading.array_files import check_unpacked_size
from fvi_cli.config.reading.text import file_error, read_text, unreadable
from fvi_cli.errors import InputError

COLUMNS = ("state", "action", "next_state", "probability", "reward")
DONE = "done"
_DONE_HEADINGS = ("done", "terminated")
_DELIMITERS = ",;\t| "
# Titles and notes may stand above the header, so it is sought this far into the file.
_HEADER_WITHIN_ROWS = 100
_HEADER_WITHIN_CHARACTERS = 200_000

Row = tuple[int, list[str]]  # its line and its cells


class Sheet(NamedTuple):
    """One way to cut a file into cells: a delimiter, or a sheet of a workbook."""

    first_rows: Callable[[], Iterable[Row]]
    rows: Callable[[], Iterable[Row]]
    delimiter: str = ","


class Header(NamedTuple):
    sheet: Sheet
    line: int
    positions: dict[str, int]  # of each of COLUMNS in a row
    done_positions: list[int]
    width: int
    unused: list[str]  # headings
    has_row_names: bool  # Each row starts with a cell that has no heading, as R's write.table leaves it.


def _csv_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise file_error(path, f"not valid CSV: {error}", "check the quotes", reader.line_num) from None


def _first_csv_rows(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """They end quietly at invalid CSV, since the delimiter is only a guess."""
    with suppress(InputError):
        yield from _csv_rows(path, text[:_HEADER_WITHIN_CHARACTERS], delimiter)


def _as_cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def _worksheets(openpyxl: Any, path: Path, computed: bool) -> list[list[list[str]]]:
    """The cells of each sheet: with `computed`, a formula's saved value, and otherwise its text."""
    found = []
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles.
        for worksheet in openpyxl.load_workbook(file, read_only=True, data_only=computed).worksheets:
            worksheet.reset_dimensions()  # Some programs record a wrong size.
            found.append([[_as_cell(value) for value in row] for row in worksheet.iter_rows(values_only=True)])
    return found


def _workbook_sheets(path: Path) -> list[Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise file_error(path, "reading a workbook needs openpyxl", "install it, or save the sheet as CSV") from None
    try:
        check_unpacked_size(path, limits.CSV_BYTES)
        worksheets = _worksheets(openpyxl, path, computed=False)
        if any(cell.startswith("=") for rows in worksheets for row in rows for cell in row):
            # A formula that was never computed keeps its text, which is then refused like any other that is no number.
            for rows, computed_rows in zip(worksheets, _worksheets(openpyxl, path, computed=True)):
                for row, computed in zip(rows, computed_rows):
                    row[:] = [value or text for text, value in zip(row, computed)]
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, in the XML parser or in openpyxl.
        raise file_error(path, f"this is not an .xlsx workbook ({error!s:.120})", "save it again, or as CSV") from None
    numbered = [partial(enumerate, rows, 1) for rows in worksheets]
    return [Sheet(rows, rows) for rows in numbered]


def _sheets(path: Path) -> list[Sheet]:
    if path.suffix.lower() == ".xlsx":
        return _workbook_sheets(path)
    text = read_text(path, limits.CSV_BYTES)
    return [
        Sheet(partial(_first_csv_rows, path, text, delimiter), partial(_csv_rows, path, text, delimiter), delimiter)
        for delimiter in _DELIMITERS
    ]


def _bare(heading: str) -> str:
    """A heading's letters and digits, so that 'Next state' matches next_state."""
    return re.sub(r"[\W_]", "", heading.casefold())


def _has_row_names(below: list[list[str]], width: int, delimiter: str) -> bool:
    """Whether every row has one cell more than the header, and starts with a name that no other row has."""
    rows = [row for row in below if any(row)]
    if not rows or any(len(row) != width + 1 or not row[-1].strip() for row in rows):
        return False
    names = [row[0] for row in rows]
    if delimiter != ",":
        return len(set(names)) == len(names)
    # Here a decimal comma could explain the cell too, so only R's own rising numbers count.
    return all(name.isdecimal() for name in names) and all(a < b for a, b in pairwise([0, *map(int, names)]))


def _header(path: Path, sheet: Sheet, rows: list[Row], renamed: Mapping[str, str | None]) -> Header:
    """The first of the rows has every heading that is needed."""
    (line, row), *below = rows
    headings = [_bare(cell) for cell in row]
    has_row_names = _has_row_names([cells for _, cells in below], len(row), sheet.delimiter)

    def position(heading: str) -> int:
        if headings.count(_bare(heading)) > 1:
            raise file_error(path, f"the column '{heading}' is repeated", "keep one of the two", line)
        return headings.index(_bare(heading)) + has_row_names

    positions = {column: position(renamed.get(column) or column) for column in COLUMNS}
    done_headings = [renamed[DONE]] if DONE in renamed else _DONE_HEADINGS
    done = [position(heading) for heading in done_headings if heading and _bare(heading) in headings]
    used = {*positions.values(), *done}
    unused = [cell.strip() for index, cell in enumerate(row, has_row_names) if cell.strip() and index not in used]
    return Header(sheet, line, positions, done, len(row) + has_row_names, unused, has_row_names)


def find_header(path: Path, renamed: Mapping[str, str | None]) -> Header:
    """The first row that names every column, in the first sheet that has one. `renamed` has the file's own headings."""
    wanted = [renamed.get(column) or column for column in COLUMNS]
    wanted += [heading for column, heading in renamed.items() if column == DONE and heading]
    fewest_missing = wanted
    likeliest_line = 1
    for sheet in _sheets(path):
        rows = list(islice(sheet.first_rows(), 2 * _HEADER_WITHIN_ROWS))
        for index, (line, row) in enumerate(rows[:_HEADER_WITHIN_ROWS]):
            headings = [_bare(cell) for cell in row]
            missing = [heading for heading in wanted if _bare(heading) not in headings]
            if not missing:
                return _header(path, sheet, rows[index : index + _HEADER_WITHIN_ROWS], renamed)
            if len(missing) < len(fewest_missing):
                fewest_missing = missing
                likeliest_line = line
    cause = f"no header has the column(s) {', '.join(fewest_missing)}"
    fix = f"name them {', '.join(COLUMNS)}; or give yours under table, as in columns: {{reward: cost}}"
    raise file_error(path, cause, fix, likeliest_line)
