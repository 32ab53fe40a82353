"""A table as data, and how its cells read as text. Bounds are rounded outwards, so that they stay bounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from typing import Any, NamedTuple

Record = Mapping[str, Any]  # a result as its JSON has it, from which tables are made


class Figure(NamedTuple):
    """A number with its significant digits, rounded up (1), down (-1) or to the nearest (0)."""

    value: float | None
    digits: int = 6
    way: int = 0


def bound(value: float | None) -> Figure:
    return Figure(value, 2, 1)


@dataclass
class Table:
    """A table with no columns is a paragraph: its title and its notes."""

    title: str
    columns: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    notes: list[str] = field(default_factory=list)

    def without_empty_columns(self) -> "Table":
        kept = [j for j in range(len(self.columns)) if any(raw(row[j]) not in (None, "") for row in self.rows)]
        return Table(
            self.title, [self.columns[j] for j in kept], [[row[j] for j in kept] for row in self.rows], self.notes
        )

    def is_numeric(self, j: int) -> bool:
        return not any(isinstance(row[j], str | list | dict) for row in self.rows)


def raw(cell: Any) -> Any:
    return cell.value if isinstance(cell, Figure) else cell


def text(cell: Any) -> str:
    if raw(cell) is None:
        return ""
    if isinstance(cell, list):
        return "[" + ", ".join(map(text, cell[:3])) + (", ...]" if len(cell) > 3 else "]")
    if isinstance(cell, dict):
        return ", ".join(f"{key}: {text(item)}" for key, item in cell.items())
    if not isinstance(cell, Figure | float):
        return "".join(c if c.isprintable() else " " for c in str(cell))
    value, digits, way = cell if isinstance(cell, Figure) else Figure(cell)
    assert value is not None
    if not math.isfinite(value):
        return str(value)
    value = float(
        Context(digits, (ROUND_HALF_EVEN, ROUND_CEILING, ROUND_FLOOR)[way]).create_decimal(repr(float(value)))
    )
    if value and not (1e-3 if digits <= 3 else 1e-4) <= abs(value) < 10.0 ** max(digits, 5):
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits, 5)}g}"
