"""A table from a CSV file, which has one row for each state, action and next state."""

from pathlib import Path

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.model.tables.entries import Entries, labelled
from fvi_cli.config.reading.csv_file import Cells, Column
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.model.variables import Finite

_UNDEFINED = -1  # the index of a next state that has no rows of its own


def csv_entries(path: Path) -> Entries:
    cells = Cells(path)
    probabilities, rewards = cells.numbers("probability", "reward")
    state, owners = _variable(cells.columns["state"])
    action, choices = _variable(cells.columns["action"])
    targets = _next_states(cells, state)

    # Sorted by state, action and next state, the rows of one pair stand together, and so do repeated rows.
    order = np.lexsort((targets, choices, owners))
    owners = owners[order]
    choices = choices[order]
    targets = targets[order]
    lines = cells.lines[order]
    same_pair = (owners[1:] == owners[:-1]) & (choices[1:] == choices[:-1])
    _note_repeats(cells, same_pair, targets, lines)
    _note_negative(cells, probabilities)
    cells.raise_faults()

    def place_of(state_index: int, action_index: int | None) -> Fault:
        rows = owners == state_index
        if action_index is not None:
            rows &= choices == action_index
        return Fault("", file=str(path), line=int(lines[rows].min()))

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
    )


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
    else:
        by_value = {value: index for index, value in enumerate(state.values.tolist())}
        index_of_text = np.array([by_value.get(plain_number(text), _UNDEFINED) for text in column.texts])
    for code in np.flatnonzero(index_of_text == _UNDEFINED)[: InputError.SHOWN]:
        text = column.texts[code]
        fix = f"give it rows, or {suggest(text, cells.columns['state'].texts)}"
        cells.note_text(column, code, f"the next state '{text:.40}' is never defined", fix)
    return index_of_text[column.codes]


def _note_repeats(cells: Cells, same_pair: Array, targets: Array, lines: Array) -> None:
    """The arrays are in sorted order. `same_pair` says whether the next row has the same state and action."""
    repeated = same_pair & (targets[1:] == targets[:-1]) & (targets[1:] != _UNDEFINED)
    for row in np.flatnonzero(repeated)[: InputError.SHOWN]:
        cause = f"this state, action and next state are repeated from line {lines[row]}"
        cells.note(lines[row + 1], cause, "merge the two")


def _note_negative(cells: Cells, probabilities: Array) -> None:
    for row in np.flatnonzero(probabilities < 0)[: InputError.SHOWN]:
        cause = f"the probability {probabilities[row]:g} is negative"
        cells.note(cells.lines[row], cause, "use probabilities from 0 to 1")
