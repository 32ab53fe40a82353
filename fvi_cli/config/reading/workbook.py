"""The sheets of an .xlsx workbook, as the text that a spreadsheet would show in their cells."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.parsers import expat

from fvi_cli import limits
from fvi_cli.config.reading.array_files import check_unpacked_size
from fvi_cli.config.reading.text import file_error, unreadable
from fvi_cli.errors import Fault, InputError

# openpyxl's codes for the type of a cell
_FORMULA = "f"
_ERROR = "e"
_TEXT_OF_A_FORMULA = "str"

_XML_TRUE = ("1", "true")
_XML_FALSE = ("0", "false")
_COMPUTE_IT = "open the workbook in a spreadsheet, recalculate and save it; or write the value in place of the formula"


class Position(NamedTuple):
    line: int  # counts from 1, as a spreadsheet does
    column: int  # counts from 0


class Worksheet(NamedTuple):
    name: str
    is_hidden: bool
    rows: list[list[str]]
    unusable: dict[Position, Fault]  # errors, and formulas with no value. They matter only in a column that is used.


class _Range(NamedTuple):
    """A rectangle of cells, in openpyxl's order. All four count from 1."""

    first_column: int
    first_line: int
    last_column: int
    last_line: int


def read_workbook(path: Path, as_stored: bool = False) -> list[Worksheet]:
    """With `as_stored`, every stored value is believed, and merged cells stay empty."""
    try:
        import openpyxl
    except ImportError:
        raise file_error(path, "reading a workbook needs openpyxl", "install it, or save the sheet as CSV") from None
    try:
        check_unpacked_size(path, limits.CSV_BYTES)
        is_computed = _was_computed(path)
        # openpyxl gives either the formulas or their stored values, so the workbook is opened once for each.
        with _opened(openpyxl, path, data_only=False) as written, _opened(openpyxl, path, data_only=True) as stored:
            readers = [_SheetReader(openpyxl, path, *pair, is_computed) for pair in zip(written, stored)]
            return [reader.read(as_stored) for reader in readers]
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, in the XML parser or in openpyxl.
        raise file_error(path, f"this is not an .xlsx workbook ({error!s:.120})", "save it again, or as CSV") from None


@contextmanager
def _opened(openpyxl: Any, path: Path, data_only: bool) -> Iterator[list[Any]]:
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles.
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # Some programs record a wrong size.
        yield sheets


def _attributes_of(tag: str, xml: IO[bytes]) -> list[dict[str, str]]:
    """Of each XML element with this tag, in any namespace."""
    found = []

    def start(name: str, attributes: dict[str, str]) -> None:
        if name.rpartition(":")[2] == tag:
            found.append(attributes)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(xml)
    return found


def _was_computed(path: Path) -> bool:
    """A library that writes formulas cannot compute them, and leaves word for the spreadsheet that opens the file.

    openpyxl cannot be asked, since it reports that word for every workbook.
    """
    with zipfile.ZipFile(path) as archive:
        settings: dict[str, str] = {}
        for name in archive.namelist():
            if Path(name).match("workbook*.xml"):
                with archive.open(name) as xml:
                    for attributes in _attributes_of("calcPr", xml):
                        settings |= attributes
    asks_to_be_computed = settings.get("fullCalcOnLoad") in _XML_TRUE
    saved_without_computing = settings.get("calcMode") == "manual" and settings.get("calcOnSave") in _XML_FALSE
    return not (asks_to_be_computed or saved_without_computing)


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


class _SheetReader:
    """`written` and `stored` are openpyxl's two views of one sheet."""

    def __init__(self, openpyxl: Any, path: Path, written: Any, stored: Any, is_computed: bool) -> None:
        self.utilities = openpyxl.utils
        self.path = path
        self.written = written
        self.stored = stored
        self.is_computed = is_computed
        self.rows: list[list[str]] = []
        self.unusable: dict[Position, Fault] = {}
        self.formulas: set[Position] = set()

    def read(self, as_stored: bool) -> Worksheet:
        self._read_written()
        if self.formulas:
            self._read_stored_values()
        if as_stored:
            return Worksheet(self.written.title, is_hidden=False, rows=self.rows, unusable={})
        self._fill_merged_cells()
        return Worksheet(self.written.title, self.written.sheet_state != "visible", self.rows, self.unusable)

    def _range(self, reference: str) -> _Range:
        return _Range(*self.utilities.range_boundaries(reference))

    def _put(self, position: Position, text: str) -> None:
        row = self.rows[position.line - 1]
        row += [""] * (position.column + 1 - len(row))
        row[position.column] = text

    def _note(self, position: Position, complaint: str, fix: str) -> None:
        address = f"{self.utilities.get_column_letter(position.column + 1)}{position.line}"
        cause = f"the cell {address} of the sheet '{self.written.title}' {complaint}"
        self.unusable[position] = Fault(cause, fix, file=str(self.path), line=position.line)

    def _note_if_error(self, position: Position, cell: Any) -> None:
        if cell.data_type == _ERROR:
            self._note(position, f"holds the error {cell.value}", "correct it in the spreadsheet")

    def _read_written(self) -> None:
        """A formula's cell gets its text for now."""
        arrays: list[_Range] = []  # An array formula is written in its first cell only, and fills its whole range.
        for line, cells in enumerate(self.written.iter_rows(), 1):
            self.rows.append([_as_text(getattr(cell.value, "text", cell.value)) for cell in cells])
            for column, cell in enumerate(cells):
                if cell.data_type == _FORMULA:
                    self.formulas.add(Position(line, column))
                    if hasattr(cell.value, "ref"):
                        arrays.append(self._range(cell.value.ref))
                elif cell.data_type == _ERROR:
                    self._note_if_error(Position(line, column), cell)
            arrays = [array for array in arrays if array.last_line >= line]
            for array in arrays:
                columns = range(array.first_column - 1, min(array.last_column, len(cells)))
                self.formulas.update(Position(line, column) for column in columns)

    def _read_stored_values(self) -> None:
        for line, cells in enumerate(self.stored.iter_rows(), 1):
            for column, cell in enumerate(cells):
                position = Position(line, column)
                if position in self.formulas:
                    self._take_stored(position, cell)

    def _take_stored(self, position: Position, cell: Any) -> None:
        self._note_if_error(position, cell)
        is_empty_text = self.is_computed and cell.data_type == _TEXT_OF_A_FORMULA
        has_value = cell.value is not None or is_empty_text
        if has_value:
            self._put(position, _as_text(cell.value))
        # A library stores 0, unless its caller has told it the formula's value.
        is_placeholder = not self.is_computed and cell.value == 0 and cell.value is not False
        if is_placeholder or not has_value:
            self._note(position, "holds a formula that was never computed", _COMPUTE_IT)

    def _fill_merged_cells(self) -> None:
        """A cell that is merged downwards, as pandas writes an index, counts in each row that has cells of its own."""
        # openpyxl lists merged cells only if it keeps the whole workbook as objects, which takes far more memory.
        with self.written._get_source() as xml:
            merges = [self._range(attributes["ref"]) for attributes in _attributes_of("mergeCell", xml)]
        has_cells = [any(row) for row in self.rows]
        for merge in merges:
            top = Position(merge.first_line, merge.first_column - 1)
            if top.line > len(self.rows) or top.column >= len(self.rows[top.line - 1]):
                continue
            for line in range(top.line + 1, min(merge.last_line, len(self.rows)) + 1):
                if has_cells[line - 1]:
                    self._put(Position(line, top.column), self.rows[top.line - 1][top.column])
