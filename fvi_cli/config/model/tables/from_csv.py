"""A table from a CSV file or a workbook, which has one row for each state, action and next state."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import EPS, Array
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.model.tables.entries import Entries, labelled
from fvi_cli.config.model.tables.periods import staged
from fvi_cli.config.reading.csv_file import Cells, Column
from fvi_cli.config.reading.sheets import TableFile
from fvi_cli.config.reading.text import file_error, plain_number
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.formulas.indexing import number_at, rank_among
from fvi_cli.formulas.tree import Node
from fvi_cli.model.variables import Finite
from fvi_cli.solvers.operators.table_formulas import combined_index

_UNDEFINED = -1  # the index of a next state that has no rows of its own
_PERIOD = "period"
_DURATION = "duration"
_REPEATED_MASS = 1.5  # A pair whose probabilities sum to more is listed twice.


def _cells(path: Path, section: TableSection, scope: Scope, by_period: bool) -> Cells:
    headings = section.columns.model_dump(exclude_unset=True) if section.columns else {}
    optional = [_DURATION] * bool(headings.get(_DURATION)) + [_PERIOD] * by_period
    source = TableFile(path, headings, section.encoding, section.sheet, scope.early_reading, optional=tuple(optional))
    return Cells(source, scope.guesses)


def _is_by_period(cells: Cells, section: TableSection, scope: Scope, horizon: int | None) -> bool:
    """Unless `columns` names it, a column of periods is taken for notes if the table means the same without it."""
    if section.columns and _PERIOD in section.columns.model_fields_set:
        return section.columns.period is not None
    if _PERIOD not in map(str.casefold, cells.header.unused):
        return False
    states, actions, following = (cells.columns[name] for name in ("state", "action", "next_state"))
    _, pairs = np.unique(states.codes.astype(np.int64) * len(actions.texts) + actions.codes, return_inverse=True)
    if np.bincount(pairs, *cells.numbers("probability")).max() > _REPEATED_MASS:
        return True
    if horizon and not scope.early_reading:
        with suppress(InputError):
            periods = _cells(cells.path, section, scope, by_period=True).columns[_PERIOD]
            is_counted = set(map(_identity, periods.texts)) == set(range(min(horizon, len(periods.texts) + 1)))
            visits = np.unique(states.codes.astype(np.int64) * len(periods.texts) + periods.codes)
            if is_counted and len(visits) > len(states.texts):  # Some state has other actions in other periods.
                return True
    going_on = {_identity(following.texts[code]) for code in np.unique(following.codes[~cells.done])}
    return not going_on <= set(map(_identity, [*states.texts, *(section.final_states or [])]))


def _periods(cells: Cells, horizon: int | None) -> Array:
    if not horizon:
        raise InputError("a table with a period column needs a horizon", "add one (the number of periods)")
    (periods,) = cells.numbers(_PERIOD)
    for row in np.flatnonzero((periods != periods.round()) | (periods < 0) | (periods > limits.STAGES))[
        : InputError.SHOWN
    ]:
        cells.note(cells.lines[row], f"there is no period {periods[row]:g}", "count the periods from 0")
    cells.raise_faults()
    for missing in np.setdiff1d(np.arange(min(horizon, len(periods) + 1)), periods)[:1]:
        fix = f"count the periods from 0 to {horizon - 1}, or change the horizon"
        raise file_error(cells.path, f"no row is for period {missing}", fix, cells.header.line)
    return periods.astype(np.intp)


def _duration(cells: Cells, variables: tuple[Finite, Finite], pairs: Array, probabilities: Array) -> Node:
    """Each pair's mean. `pairs` has each row's `combined_index`."""
    (durations,) = cells.numbers(_DURATION)
    for row in np.flatnonzero(~((durations >= 0) & (durations < np.inf)))[: InputError.SHOWN]:
        cells.note(cells.lines[row], f"the duration is {durations[row]:g}", "use a finite time of at least 0")
    listed, of_row = np.unique(pairs, return_inverse=True)
    means = np.bincount(of_row, probabilities * durations) / np.maximum(np.bincount(of_row, probabilities), EPS)
    return number_at(means.tolist(), rank_among([*(listed[1:] - 0.5), np.inf], combined_index(variables)))


def csv_entries(path: Path, section: TableSection, scope: Scope, horizon: int | None) -> Entries:
    cells = _cells(path, section, scope, by_period=False)
    by_period = _is_by_period(cells, section, scope, horizon)
    if by_period:
        cells = _cells(path, section, scope, by_period=True)
    scope.warnings += cells.warnings
    if _DURATION in map(str.casefold, cells.header.unused):
        scope.warnings.append(f"{path.name}: for an average per unit of time, write columns: {{duration: duration}}")
    probabilities, rewards = cells.numbers("probability", "reward")
    periods = _periods(cells, horizon) if by_period else None
    states = _with_final_states(cells, section.final_states or [])
    if periods is not None:  # Where the last period leads, only the terminal value matters.
        following = cells.columns["next_state"]
        last = (following.texts[code] for code in np.unique(following.codes[periods == periods.max()]))
        states = states._replace(texts=list(dict.fromkeys([*states.texts, *last])))
    state, owners = _variable(states)
    action, choices = _variable(cells.columns["action"])
    targets = _next_states(cells, state)
    duration = None
    if _DURATION in cells.columns:
        duration = _duration(cells, (state, action), owners.astype(np.int64) * len(action) + choices, probabilities)
    staged_action = None
    if periods is not None:
        choices = periods * len(action) + choices
        staged_action = action
        action = staged(action, int(periods.max()) + 1)

    # Sorted by state and action, the rows of one pair stand together. Rows with the same next state add up.
    order = np.lexsort((targets, choices, owners))
    owners = owners[order]
    choices = choices[order]
    targets = targets[order]
    lines = cells.lines[order]
    same_pair = (owners[1:] == owners[:-1]) & (choices[1:] == choices[:-1])
    _note_negative(cells, probabilities)
    cells.raise_faults()

    def place_of(state_index: int, action_index: int | None) -> Fault:
        rows = owners == state_index
        if action_index is not None:
            rows &= choices == action_index
        return Fault("", file=str(path), line=int(lines[rows].min()) if rows.any() else 0)

    pair_starts = np.flatnonzero(np.append(True, ~same_pair))
    return Entries(
        state=state,
        action=action,
        owners=owners[pair_starts],
        choices=choices[pair_starts],
        rewards=rewards[order],
        indptr=np.append(pair_starts, len(order)),
        indices=targets,
        data=probabilities[order],
        place_of=place_of,
        per_transition=True,
        duration=duration,
        staged_action=staged_action,
        done=cells.done[order] if cells.done.any() else None,
    )


def _with_final_states(cells: Cells, listed: list[str]) -> Column:
    """The column of states, with texts for those that need no rows: the listed ones, and where only done moves lead."""
    following = cells.columns["next_state"]
    reached = {_identity(text) for text in following.texts} if listed else set()
    own = cells.columns["state"]
    for text in listed:
        if _identity(text) not in reached and text not in own.texts:
            fix = suggest(text, following.texts)
            raise InputError(f"no row leads to '{text:.40}'", fix, "model.table.final_states")
    only_when_done = np.setdiff1d(following.codes[cells.done], following.codes[~cells.done])
    final = [*listed, *(following.texts[code] for code in only_when_done)]
    return own._replace(texts=list(dict.fromkeys([*own.texts, *final])))


def _identity(text: str) -> str | float:
    number = plain_number(text)
    return text if number is None else number


def _variable(column: Column) -> tuple[Finite, Array]:
    """The states or the actions, and each row's index among them."""
    variable = labelled(column.name, column.texts)
    if variable.labels:
        return variable, column.codes
    # Numbers are put in order, and 1 and 1.0 become one value.
    values, index_of_text = np.unique(variable.values, return_inverse=True)
    return Finite(variable.name, values), index_of_text[column.codes]


def _next_states(cells: Cells, state: Finite) -> Array:
    """Each row's next state, as an index among the states."""
    column = cells.columns["next_state"]
    if state.labels:
        by_label = {label: index for index, label in enumerate(state.labels)}
        index_of_text = np.array([by_label.get(text, _UNDEFINED) for text in column.texts])
        unmatched = np.flatnonzero(index_of_text == _UNDEFINED)
        if len(unmatched):  # Numbers are labels too once one state has a name, and 1.0 still means 1.
            by_number = {_identity(label): index for label, index in by_label.items()}
            index_of_text[unmatched] = [by_number.get(_identity(column.texts[code]), _UNDEFINED) for code in unmatched]
    else:
        by_value = {value: index for index, value in enumerate(state.values.tolist())}
        index_of_text = np.array([by_value.get(plain_number(text), _UNDEFINED) for text in column.texts])
    for code in np.flatnonzero(index_of_text == _UNDEFINED)[: InputError.SHOWN]:
        text = column.texts[code]
        fix = f"give it rows, list it in final_states under table, or {suggest(text, cells.columns['state'].texts)}"
        cells.note_text(column, code, f"the next state '{text:.40}' is never defined", fix)
    return index_of_text[column.codes]


def _note_negative(cells: Cells, probabilities: Array) -> None:
    for row in np.flatnonzero(probabilities < 0)[: InputError.SHOWN]:
        cause = f"the probability {probabilities[row]:g} is negative"
        cells.note(cells.lines[row], cause, "use probabilities from 0 to 1")
