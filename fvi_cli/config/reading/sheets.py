"""The rows of a CSV file or a workbook, and the header among them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from fvi_cli import limits
from fvi_cli.config.reading.text import file_error, read_text
from fvi_cli.config.reading.workbook import Worksheet, read_workbook
from fvi_cli.errors import Fault, InputError, suggest

COLUMNS = ("state", "action", "next_state", "probability", "reward")
DONE = "done"
_DONE_HEADINGS = ("done", "terminated")
_DELIMITERS = ",;\t| "
# Titles and notes may stand above the header, so it is sought this far into the file.
_HEADER_WITHIN_ROWS = 100
_HEADER_WITHIN_CHARACTERS = 200_000

Row = tuple[int, list[str]]  # its line and its cells


class TableFile(NamedTuple):
    """A file, and what the model says of how to read it."""

    path: Path
    headings: Mapping[str, str | None]  # the file's own, by column
    encoding: str | None = None
    sheet: str | None = None
    early_reading: bool = False  # see `Document`
    columns: tuple[str, ...] = COLUMNS  # that are needed
    optional: tuple[str, ...] = ()  # that are read if the file has them
    key: str = "model.table"  # of the section that names the file

    @property
    def section(self) -> str:
        return self.key.rpartition(".")[2]

    @property
    def is_table(self) -> bool:
        """Whether it holds a model's moves, which may be marked as done."""
        return self.columns[: len(COLUMNS)] == COLUMNS


class Sheet(NamedTuple):
    """One way to cut a file into cells: a delimiter, or a sheet of a workbook."""

    first_rows: Callable[[], Iterable[Row]]
    rows: Callable[[], Iterable[Row]]
    delimiter: str = ","
    worksheet: Worksheet | None = None

    @property
    def name(self) -> str:
        return self.worksheet.name if self.worksheet else ""

    @property
    def is_hidden(self) -> bool:
        return self.worksheet is not None and self.worksheet.is_hidden


class Header(NamedTuple):
    sheet: Sheet
    line: int
    positions: dict[str, int]  # of each column in a row
    done_positions: dict[str, int]  # by heading
    width: int
    unused: list[str]  # headings
    has_row_names: bool  # Each row starts with a cell that has no heading, as R's write.table leaves it.


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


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


def _workbook_sheets(source: TableFile) -> list[Sheet]:
    """The one that is named, or else all, with the visible ones first."""
    worksheets = read_workbook(source.path, as_stored=source.early_reading)
    if source.sheet is not None:
        names = [worksheet.name for worksheet in worksheets]
        worksheets = [each for each in worksheets if each.name.strip().casefold() == source.sheet.strip().casefold()]
        if not worksheets:
            cause = f"{source.path.name} has no sheet '{source.sheet:.40}'"
            raise InputError(cause, suggest(source.sheet, names), f"{source.key}.sheet")
    sheets = []
    for worksheet in sorted(worksheets, key=lambda each: each.is_hidden):
        rows = partial(enumerate, worksheet.rows, 1)
        sheets.append(Sheet(rows, rows, worksheet=worksheet))
    return sheets


def _csv_sheets(source: TableFile, guesses: list[Fault]) -> list[Sheet]:
    path = source.path
    fix = f"name its encoding under {source.section}, as in encoding: cp1251, or save it as UTF-8"
    text, guess = read_text(path, limits.CSV_BYTES, source.encoding, fix)
    if guess:
        guesses.append(guess)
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


def _header(source: TableFile, sheet: Sheet, rows: list[Row]) -> Header:
    """The first of the rows has every heading that is needed."""
    path = source.path
    renamed = source.headings
    (line, row), *below = rows
    headings = [_bare(cell) for cell in row]
    has_row_names = _has_row_names([cells for _, cells in below], len(row), sheet.delimiter)

    def position(heading: str) -> int:
        if headings.count(_bare(heading)) > 1:
            raise file_error(path, f"the column '{heading}' is repeated", "keep one of the two", line)
        return headings.index(_bare(heading)) + has_row_names

    present = [column for column in source.optional if _bare(renamed.get(column) or column) in headings]
    positions = {column: position(renamed.get(column) or column) for column in (*source.columns, *present)}
    done_headings = [renamed[DONE]] if DONE in renamed else _DONE_HEADINGS * source.is_table
    done = {heading: position(heading) for heading in done_headings if heading and _bare(heading) in headings}
    used = {*positions.values(), *done.values()}
    unused = [cell.strip() for index, cell in enumerate(row, has_row_names) if cell.strip() and index not in used]
    return Header(sheet, line, positions, done, len(row) + has_row_names, unused, has_row_names)


class _Candidate(NamedTuple):
    """The row of a sheet that comes nearest to being the header."""

    sheet: Sheet
    rows: list[Row]  # That one is the first.
    missing: list[str]  # headings


def _candidate(sheet: Sheet, wanted: list[str]) -> _Candidate:
    rows = list(islice(sheet.first_rows(), 2 * _HEADER_WITHIN_ROWS))
    best = _Candidate(sheet, [(1, [])], wanted)
    for index, (_, row) in enumerate(rows[:_HEADER_WITHIN_ROWS]):
        headings = [_bare(cell) for cell in row]
        missing = [heading for heading in wanted if _bare(heading) not in headings]
        if len(missing) < len(best.missing):
            best = _Candidate(sheet, rows[index : index + _HEADER_WITHIN_ROWS], missing)
        if not missing:
            break
    return best


def _in_workbook(source: TableFile, wanted: list[str], guesses: list[Fault]) -> _Candidate:
    candidates = [_candidate(sheet, wanted) for sheet in _workbook_sheets(source)]
    visible = [candidate for candidate in candidates if not candidate.sheet.is_hidden]
    # A visible sheet with most of the headings is the one that is meant, even if a hidden one has them all.
    if any(2 * len(candidate.missing) < len(wanted) for candidate in visible):
        candidates = visible
    if not candidates:
        raise file_error(source.path, "the workbook has no sheet of cells", "add the table to it")
    best = min(candidates, key=lambda candidate: len(candidate.missing))
    others = [f"'{each.sheet.name}'" for each in candidates if each is not best and not each.missing]
    if source.sheet is None and not best.missing and (others or best.sheet.is_hidden):
        cause = f"the {'hidden ' if best.sheet.is_hidden else ''}sheet '{best.sheet.name}' was read"
        if others:
            cause += f", and not {' or '.join(others)}"
        guesses.append(
            Fault(cause, f"name the one that is meant with 'sheet' under {source.section}", file=str(source.path))
        )
    return best


def _in_csv(source: TableFile, wanted: list[str], guesses: list[Fault]) -> _Candidate:
    candidates = []
    for sheet in _csv_sheets(source, guesses):
        candidates.append(_candidate(sheet, wanted))
        if not candidates[-1].missing:
            break
    return min(candidates, key=lambda candidate: len(candidate.missing))


def find_header(source: TableFile, guesses: list[Fault]) -> Header:
    """The first row that names every column. What had to be assumed on the way is added to `guesses`."""
    renamed = source.headings
    wanted = [renamed.get(column) or column for column in source.columns]
    wanted += [heading for column, heading in renamed.items() if column not in source.columns and heading]
    search = _in_workbook if is_workbook(source.path) else _in_csv
    sheet, rows, missing = search(source, wanted, guesses)
    if not missing:
        return _header(source, sheet, rows)
    where = f" in the sheet '{sheet.name}'" if sheet.worksheet else ""
    cause = f"no header{where} has the column(s) {', '.join(missing)}"
    fix = f"name them {', '.join(source.columns)}"
    if source.is_table:
        fix += "; or give yours under table, as in columns: {reward: cost}"
    elif headings := rows[0][1] or next((row for _, row in whole_sheet(source, []).first_rows() if any(row)), []):
        fix = suggest(missing[0], [cell.strip() for cell in headings])
    line, _ = rows[0]
    raise file_error(source.path, cause, fix, line)


def whole_sheet(source: TableFile, guesses: list[Fault]) -> Sheet:
    """For a file with no header: its first sheet, or the delimiter that cuts most of its rows."""
    if is_workbook(source.path):
        sheets = _workbook_sheets(source)
        if not sheets:
            raise file_error(source.path, "the workbook has no sheet of cells", "add the numbers to it")
        return sheets[0]

    def fitness(sheet: Sheet) -> tuple[int, bool]:
        cut = sum(len(row) > 1 for _, row in islice(sheet.first_rows(), _HEADER_WITHIN_ROWS))
        return cut, bool(cut) and sheet.delimiter in ";\t"  # A comma may be a decimal mark.

    return max(_csv_sheets(source, guesses), key=fitness)
