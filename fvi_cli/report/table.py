"""A table as data, and how its cells read as text. Bounds are rounded outwards, so that they stay bounds."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from typing import Any, NamedTuple

Record = Mapping[str, Any]  # a result as its JSON has it, from which tables are made

DOWN = -1
NEAREST = 0
UP = 1
_DECIMAL_ROUNDING = {DOWN: ROUND_FLOOR, NEAREST: ROUND_HALF_EVEN, UP: ROUND_CEILING}

_MOST_LIST_ITEMS = 3  # A longer list would crowd out the other columns.
_PLAIN_WHOLE_DIGITS = 5  # 12000 reads better than 1.2e+04, however few of its digits are significant.
_FEW_DIGITS = 3  # With no more than these, a small number takes an exponent sooner: 1.2e-04, but 0.000123456.


class Figure(NamedTuple):
    """A number, how many significant digits to show, and which way to round it to them."""

    value: float | None
    digits: int = 6
    rounding: int = NEAREST


def bound(value: float | None) -> Figure:
    """An upper bound on an error."""
    return Figure(value, digits=2, rounding=UP)


@dataclass
class Table:
    """A table with no columns is a paragraph: its title and its notes.

    A cell is None for a blank, a string, a number, a `Figure`, or a list or dict of these.
    """

    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: list[str] = field(default_factory=list)

    def without_empty_columns(self) -> "Table":
        kept = [index for index in range(len(self.columns)) if not self._is_empty(index)]
        columns = [self.columns[index] for index in kept]
        rows = [[row[index] for index in kept] for row in self.rows]
        return Table(self.title, columns, rows, self.notes)

    def numeric_columns(self) -> list[bool]:
        """For each column, whether it holds only numbers and blanks."""
        return [self._is_numeric(index) for index in range(len(self.columns))]

    def _is_empty(self, column: int) -> bool:
        return all(raw(row[column]) in (None, "") for row in self.rows)

    def _is_numeric(self, column: int) -> bool:
        return not any(isinstance(row[column], str | list | dict) for row in self.rows)


def all_names(records: Iterable[Record]) -> list[str]:
    """The keys that any of the records has, in the order in which they first appear."""
    return list(dict.fromkeys(name for record in records for name in record))


def transposed(columns: Iterable[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """The rows that these columns make."""
    return list(zip(*columns))


def raw(cell: Any) -> Any:
    """The cell's content, unrounded."""
    if isinstance(cell, Figure):
        return cell.value
    return cell


def text(cell: Any) -> str:
    """The cell as one line for people to read, with no control character."""
    if cell is None:
        return ""
    if isinstance(cell, Figure):
        return _figure_text(cell)
    if isinstance(cell, float):
        return _figure_text(Figure(cell))
    if isinstance(cell, list):
        return _list_text(cell)
    if isinstance(cell, dict):
        return ", ".join(f"{key}: {text(item)}" for key, item in cell.items())
    return "".join(character if character.isprintable() else " " for character in str(cell))


def counted(count: int, noun: str) -> str:
    """Such as "1 run" or "2,000 runs"."""
    if count == 1:
        return f"1 {noun}"
    return f"{count:,} {noun}s"


def _list_text(items: list[Any]) -> str:
    shown = [text(item) for item in items[:_MOST_LIST_ITEMS]]
    if len(items) > _MOST_LIST_ITEMS:
        shown.append("...")
    return "[" + ", ".join(shown) + "]"


def _figure_text(figure: Figure) -> str:
    if figure.value is None:
        return ""
    if not math.isfinite(figure.value):
        return str(figure.value)
    # Round the shortest decimal form. The exact value of the float 0.1 is a little more, and would round up to 0.11.
    context = Context(prec=figure.digits, rounding=_DECIMAL_ROUNDING[figure.rounding])
    rounded = float(context.create_decimal(repr(float(figure.value))))

    whole_digits = max(figure.digits, _PLAIN_WHOLE_DIGITS)
    smallest_plain = 1e-3 if figure.digits <= _FEW_DIGITS else 1e-4
    if rounded == 0 or smallest_plain <= abs(rounded) < 10.0**whole_digits:
        return f"{rounded:.{whole_digits}g}"
    return f"{rounded:.{figure.digits - 1}e}"
