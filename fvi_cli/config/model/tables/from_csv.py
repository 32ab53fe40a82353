"""A table from a CSV file or a workbook, which has one row for each state, action and next state."""

from pathlib import Path

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.model.tables.entries import Entries, labelled
from fvi_cli.config.reading.csv_file import Cells, Column
from fvi_cli.config.reading.sheets import TableFile
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.model.variables import Finite

_UNDEFINED = -1  # the index of a next state that has no rows of its own


def csv_entries(path: Path, section: TableSection, scope: Scope) -> Entries:
    headings = section.columns.model_dump(exclude_unset=True) if section.columns else {}
    cells = Cells(TableFile(path, headings, section.encoding, section.sheet, scope.early_reading), scope.guesses)
    scope.warnings += cells.warnings
    probabilities, rewards = cells.numbers("probability", "reward")
    state, owners = _variable(_with_final_states(cells, section.final_states or []))
    action, choices = _variable(cells.columns["action"])
    targets = _next_states(cells, state)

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
