"""Rows of states and actions, as `data` and `policy` give them: from a file that is read as tables are, or listed."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.reading.csv_file import Cells
from fvi_cli.config.reading.sheets import TableFile
from fvi_cli.config.reading.text import path_from
from fvi_cli.config.study.schema import RowsSection
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous, Finite, Variable

PERIOD = "period"
COUNT = "(count)"  # of each row, among listed ones
_EDGE_SLACK = 1e-6  # of a range, for numbers that were written with few digits


class Rows(NamedTuple):
    """`columns` hold labels as their codes. `lines` are in the file, or else count the listed rows from 1."""

    columns: dict[str, Array]
    lines: Array
    file: str
    key: str

    def refuse(self, is_faulty: Array, cause: str, fix: str) -> None:
        """Raise for the first row that is marked, if any is."""
        if not is_faulty.any():
            return
        line = int(self.lines[is_faulty.argmax()])
        others = int(is_faulty.sum()) - 1
        cause += f" (as in {others:,} more rows)" * bool(others)
        if self.file:
            raise InputError(faults=[Fault(cause, fix, file=self.file, line=line)])
        raise InputError(f"row {line}: {cause}", fix, self.key)

    def matrix(self, variables: Sequence[Variable]) -> Array:
        return np.column_stack([self.columns[variable.name] for variable in variables])


def _labelled(variable: Variable) -> bool:
    return isinstance(variable, Finite) and bool(variable.labels)


def _codes(variable: Finite, texts: Sequence[str]) -> Array:
    codes = dict(zip(variable.labels or (), variable.values))
    return np.array([codes.get(text, np.nan) for text in texts])


def _from_file(section: RowsSection, source: TableFile, variables: Sequence[Variable], scope: Scope) -> Rows:
    for name in sorted(section.columns.keys() - {*source.columns, *source.optional}):
        fix = suggest(name, source.columns)
        raise InputError(f"'{name}' is not a column that is read", fix, f"{source.key}.columns.{name}")
    cells = Cells(source, scope.guesses)
    labelled = {variable.name: variable for variable in variables if _labelled(variable)}
    numeric = [name for name in cells.columns if name not in labelled]
    columns = dict(zip(numeric, cells.numbers(*numeric)))
    for name, variable in labelled.items():
        assert isinstance(variable, Finite)
        column = cells.columns[name]
        codes = _codes(variable, column.texts)
        for code in np.flatnonzero(np.isnan(codes)).tolist():
            text = column.texts[code]
            cells.note_text(
                column, code, f"'{text:.40}' is not a value of {name}", suggest(text, variable.labels or ())
            )
        columns[name] = codes[column.codes]
    cells.raise_faults()
    return Rows(columns, cells.lines, str(source.path), source.key)


def _from_lists(listed: dict[str, Any], source: TableFile, variables: Sequence[Variable]) -> Rows:
    key = f"{source.key}.rows"
    for name in source.columns:
        if not isinstance(listed.get(name), list) or not listed[name]:
            raise InputError(f"there is no list for '{name}'", "give one for every state and action", key)
    by_name = {variable.name: variable for variable in variables}
    columns = {}
    for name in listed.keys() & {*source.columns, *source.optional, COUNT}:
        variable = by_name.get(name)
        try:
            if isinstance(variable, Finite) and variable.labels:
                columns[name] = _codes(variable, listed[name])
            else:
                columns[name] = np.array(listed[name], float)
        except (ValueError, TypeError):
            raise InputError(f"'{name}' holds something that is no number", "list numbers", key) from None
    shapes = {column.shape for column in columns.values()}
    if len(shapes) > 1 or len(shape := shapes.pop()) != 1:
        raise InputError("the lists differ in their length", "give each one entry for each row", key)
    return Rows(columns, np.arange(1, shape[0] + 1), "", key)


def _checked(rows: Rows, variable: Variable) -> Array:
    """The column, exactly on the variable's values or in its range."""
    x = rows.columns[variable.name]
    is_faulty = ~np.isfinite(x)
    fix = "correct it"
    checked = x
    if isinstance(variable, Finite):
        is_faulty |= variable.meant(np.nan_to_num(x)) < 0
        checked = variable.values[variable.nearest(np.nan_to_num(x))]
        fix = "correct it, or give the model that value"
    elif isinstance(variable, Continuous):
        checked = np.clip(x, *variable.reach)
        is_faulty |= np.abs(x - checked) > _EDGE_SLACK * variable.range.width
        fix = f"correct it, or widen the range from {variable.low:g} to {variable.high:g}"
    rows.refuse(is_faulty, f"{x[is_faulty.argmax()]:.10g} is not a value of {variable.name}", fix)
    return checked


def read_rows(
    model: Model, section: RowsSection, variables: Sequence[Variable], folder: Path, key: str, scope: Scope
) -> Rows:
    """The `variables`, and under a horizon the period too, if it is there."""
    if (section.file is None) == (section.rows is None):
        raise InputError("give either a file or rows", "write, say, {file: data.csv}", key)
    names = tuple(variable.name for variable in variables)
    optional = (PERIOD,) if model.horizon and PERIOD not in names else ()
    path = path_from(folder, section.file or "")
    source = TableFile(path, section.columns, section.encoding, section.sheet, False, names, optional, key)
    if section.rows is None:
        rows = _from_file(section, source, variables, scope)
    else:
        rows = _from_lists(section.rows, source, variables)
    for variable in variables:
        rows.columns[variable.name] = _checked(rows, variable)
    if optional and PERIOD in rows.columns:
        periods = rows.columns[PERIOD]
        is_faulty = (periods != periods.round()) | (periods < 0) | (periods >= (model.horizon or 0))
        fix = f"count the periods from 0 to {(model.horizon or 0) - 1}"
        rows.refuse(is_faulty, f"there is no period {periods[is_faulty.argmax()]:g}", fix)
    return rows


def as_listed(columns: dict[str, Array], variables: Sequence[Variable]) -> dict[str, list[Any]]:
    """For `rows` in a resolved config, which must stand without the file."""
    listed = {name: column.tolist() for name, column in columns.items()}
    for variable in variables:
        if isinstance(variable, Finite) and variable.labels:
            listed[variable.name] = np.array(variable.labels)[variable.nearest(columns[variable.name])].tolist()
    return listed
