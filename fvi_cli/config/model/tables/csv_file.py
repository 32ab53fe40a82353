"""A table in a CSV file, as spreadsheets save them. What cannot be read in one way only is refused."""

import csv
import io
import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.model.tables.entries import Entries, labelled
from fvi_cli.config.reading.text import file_error, plain_number, read_text
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.formulas.tokens import tidy
from fvi_cli.model.variables import Finite

COLUMNS = ("state", "action", "next_state", "probability", "reward")
_HEADER_WITHIN = 100
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234: a decimal, or thousands
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+([{mark}]\d*)?") for mark, other in (".,", ",.")
}


def _rows(path: Path, text: str, delimiter: str, strict: bool = True) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        if strict:
            raise file_error(path, f"not valid CSV: {error}", "check the quotes", reader.line_num) from None


def _header(path: Path, text: str) -> tuple[str, int, list[int], int]:
    """The delimiter, the header's line, the place of each column, and the number of columns."""
    wanted, best = [name.replace("_", "") for name in COLUMNS], (0, 1, list(COLUMNS))
    for delimiter in ",;\t|":
        for line, row in islice(_rows(path, text[:200_000], delimiter, strict=False), _HEADER_WITHIN):
            names = [re.sub(r"[\W_]", "", cell.casefold()) for cell in row]
            missing = [column for column, name in zip(COLUMNS, wanted) if name not in names]
            if not missing:
                if twice := [column for column, name in zip(COLUMNS, wanted) if names.count(name) > 1]:
                    raise file_error(path, f"the column '{twice[0]}' is repeated", "keep one of the two", line)
                return delimiter, line, [names.index(name) for name in wanted], len(names)
            best = max(best, (len(COLUMNS) - len(missing), line, missing), key=lambda found: found[0])
    raise file_error(
        path,
        f"no header has the column(s) {', '.join(best[2])}",
        f"name them {', '.join(COLUMNS)} (costs too are 'reward')",
        best[1],
    )


def _decimal_marks(cell: str) -> set[str]:
    """The decimal mark that a number shows beyond doubt, if any."""
    marks = {mark for mark in ".," if mark in cell}
    if not marks or _EITHER.fullmatch(cell):
        return set()
    grouped = {mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(cell)}
    return grouped or (marks if plain_number(cell.replace(",", ".").removesuffix("%")) is not None else set())


def _number(cell: str, mark: str | None) -> float | None:
    if cell.endswith("%") or "/" in cell:
        top, _, bottom = (f"{cell[:-1]}/100" if cell.endswith("%") else cell).partition("/")
        parts = [None if "/" in x or "%" in x else _number(x.strip(), mark) for x in (top, bottom)]
        return parts[0] / parts[1] if parts[0] is not None and parts[1] else None
    if cell.casefold().lstrip("+-") in ("inf", "infinity") and len(cell.lstrip("+-")) >= len(cell) - 1:
        return -math.inf if cell.startswith("-") else math.inf
    if _GROUPED[mark or "."].fullmatch(cell) and not (_EITHER.fullmatch(cell) and (mark or ".") in cell):
        cell = re.sub(r"[. '’]" if mark == "," else r"[, '’]", "", cell)
    return plain_number(cell.replace(",", ".") if mark == "," else cell)


class _Cells:
    """The five columns. Each keeps its distinct texts once, and a code for every row."""

    def __init__(self, path: Path) -> None:
        text = read_text(path, limits.CSV_BYTES)
        self.path = path
        self.faults: list[Fault] = []
        self.delimiter, header, places, width = _header(path, text)
        texts: list[dict[str, int]] = [{} for _ in COLUMNS]
        codes: list[int] = []
        for line, row in _rows(path, text, self.delimiter):
            cells = [row[place].strip() if place < len(row) else "" for place in places]
            if line <= header or not any(cells):
                continue
            if len(row) > width and any(cell.strip() for cell in row[width:]):
                self.note(
                    line, f"the row has {len(row)} cells and the header {width}", "quote any cell that holds a comma"
                )
            elif not all(cells):
                self.note(line, f"'{COLUMNS[cells.index('')]}' is empty", "fill it in, or delete the row")
            else:
                codes += [line, *(known.setdefault(cell, len(known)) for known, cell in zip(texts, cells))]
        if not codes:
            raise InputError(
                faults=self.faults or [Fault("there are no rows", "add them", file=str(path), line=header)]
            )
        self.lines, *self.codes = np.array(codes).reshape(-1, 6).T
        self.texts = [list(known) for known in texts]

    def note(self, line: int, cause: str, fix: str) -> None:
        if len(self.faults) <= 10 * InputError.SHOWN:
            self.faults.append(Fault(cause, fix, file=str(self.path), line=int(line)))

    def note_text(self, column: int, code: int, cause: str, fix: str) -> None:
        if len(self.faults) <= InputError.SHOWN:
            self.note(self.lines[(self.codes[column] == code).argmax()], cause, fix)

    def numbers(self) -> list[Array]:
        """The probabilities and the rewards. The decimal mark is the one that the file's own numbers show."""
        cells = {column: [tidy(text) for text in self.texts[column]] for column in (3, 4)}
        shown = {mark: (c, i) for c in cells for i, cell in enumerate(cells[c]) for mark in _decimal_marks(cell)}
        if len(shown) > 1:
            point, comma = (cells[shown[mark][0]][shown[mark][1]] for mark in ".,")
            self.note_text(*shown[","], f"decimal commas ({comma}) are mixed with points ({point})", "use one kind")
            raise InputError(faults=self.faults)
        mark, found = next(iter(shown), None), []
        for column, texts in cells.items():
            values = np.zeros(len(texts))
            for code, cell in enumerate(texts):
                plain = "." in cell and (mark == "." or (mark is None and self.delimiter != ";"))
                if _EITHER.fullmatch(cell) and not plain and not (mark == "," and "," in cell):
                    fix = "write thousands with no separator, and decimals with a fourth digit"
                    self.note_text(column, code, f"'{cell}' is ambiguous: a decimal, or thousands", fix)
                elif (value := _number(cell, mark)) is None:
                    self.note_text(
                        column, code, f"the {COLUMNS[column]} '{cell[:40]}' is not a number", "write a number"
                    )
                else:
                    values[code] = value
            found.append(values[self.codes[column]])
        return found

    def variable(self, column: int) -> tuple[Finite, Array]:
        """The states or the actions, and each row's index among them. Numbers are put in order."""
        found = labelled(COLUMNS[column], self.texts[column])
        if found.labels:
            return found, self.codes[column]
        values, index = np.unique(found.values, return_inverse=True)
        return Finite(found.name, values), index[self.codes[column]]

    def next_states(self, state: Finite) -> Array:
        known: dict[object, int] = {label: i for i, label in enumerate(state.labels or state.values.tolist())}
        index = np.array([known.get(text if state.labels else plain_number(text), -1) for text in self.texts[2]])
        for code in np.flatnonzero(index < 0)[: InputError.SHOWN]:
            text = self.texts[2][code]
            self.note_text(
                2,
                code,
                f"the next state '{text[:40]}' is never defined",
                f"give it rows, or {suggest(text, self.texts[0])}",
            )
        return index[self.codes[2]]


def read_csv(path: Path) -> Entries:
    cells = _Cells(path)
    chances, rewards = cells.numbers()
    (state, owners), (action, choices) = cells.variable(0), cells.variable(1)
    targets = cells.next_states(state)
    order = np.lexsort((targets, choices, owners))
    owners, choices, targets, lines = (x[order] for x in (owners, choices, targets, cells.lines))
    same_pair = (owners[1:] == owners[:-1]) & (choices[1:] == choices[:-1])
    for at in np.flatnonzero(same_pair & (targets[1:] == targets[:-1]) & (targets[1:] >= 0))[: InputError.SHOWN]:
        cells.note(
            lines[at + 1], f"this state, action and next state are repeated from line {lines[at]}", "merge the two"
        )
    for at in np.flatnonzero(chances < 0)[: InputError.SHOWN]:
        cells.note(cells.lines[at], f"the probability {chances[at]:g} is negative", "use probabilities from 0 to 1")
    if cells.faults:
        raise InputError(faults=cells.faults)
    first = np.flatnonzero(np.append(True, ~same_pair))

    def where(s: int, a: int) -> Fault:
        return Fault("", file=str(path), line=int(lines[(owners == s) & ((choices == a) | (a < 0))].min()))

    pairs = owners[first], choices[first], rewards[order], np.append(first, len(order))
    return Entries(state, action, *pairs, targets, chances[order], where, per_transition=True)
