"""A table from a Python caller's arrays, sparse matrices, or dictionary in the form of Gymnasium's P."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import TableSection, expect_keys
from fvi_cli.config.model.tables.entries import Entries
from fvi_cli.config.model.tables.from_arrays import PerAction, array_entries, indexed_variable
from fvi_cli.config.model.tables.order import with_next_states_last
from fvi_cli.config.reading.held_arrays import ARRAY_KEYS, Held, is_gymnasium, is_sparse
from fvi_cli.errors import Fault, InputError

_KEY = "model.table"
_OPTIONAL = ("states", "actions", "final_states")


def holds_arrays(section: TableSection) -> bool:
    return any(isinstance(getattr(section, name), Held) for name in ARRAY_KEYS)


def _sound_sparse(value: Any, name: str) -> Any:
    """As CSR, CSC or COO, none of which takes more memory than it did. One row of numbers becomes dense."""
    if value.ndim > 2:
        fix = "give a list with a sparse matrix for each action, or one matrix with a row for each pair"
        raise InputError(f"'{name}' is a sparse array of {value.ndim} dimensions", fix)
    try:
        # scipy trusts the indices of a matrix once it is built, and would crash on ones that were changed since.
        if value.format in ("csr", "csc", "bsr"):
            value.check_format(full_check=True)
            if (np.diff(value.indptr) < 0).any():
                raise ValueError("indptr must not fall")
        if value.format not in ("csr", "csc"):
            value = value.tocoo(copy=True)  # Building the copy checks the indices.
    except ValueError as error:
        raise InputError(f"'{name}' is a damaged sparse matrix ({error})", "build it again") from None
    if value.ndim == 1 and value.shape[0] > limits.NODES:
        raise InputError(f"'{name}' has {value.shape[0]:,} entries; the limit is {limits.NODES:,}", "check its shape")
    return value.toarray() if value.ndim == 1 else value


def as_numbers(value: Any, name: str) -> Any:
    """An array of floats, or a sparse matrix. None becomes NaN."""
    if np.ma.is_masked(value):
        raise InputError(f"'{name}' has masked entries", "fill them: a reward of -inf rules an action out")
    if is_sparse(value):
        value = _sound_sparse(value, name)
        is_sound = value.dtype.kind in "iufb" and all(value.shape)
    else:
        try:
            is_sound = not np.iscomplexobj(value)
            value = np.asarray(value, float) if is_sound else value
            is_sound = is_sound and value.size > 0 and value.ndim > 0
        except (TypeError, ValueError):
            is_sound = False
    if not is_sound:
        raise InputError(f"'{name}' is not a rectangular array of real numbers", "check its rows' lengths and its type")
    return value


def _given(section: TableSection, name: str) -> Any:
    value = getattr(section, name)
    if isinstance(value, Held):
        value = value.value
    is_sequence = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object)
    if is_sequence and any(map(is_sparse, value)):
        return PerAction(as_numbers(matrix, name) for matrix in value)
    return as_numbers(value, name)


def _indices(section: TableSection, name: str) -> Array:
    numbers = _given(section, name)
    if not isinstance(numbers, np.ndarray) or numbers.ndim != 1 or (numbers != numbers.round()).any():
        raise InputError(f"'{name}' must be one row of whole numbers", "give one for each pair", f"{_KEY}.{name}")
    return numbers.astype(np.int64)


def _place_of(state: int, action: int | None) -> Fault:
    return Fault("", key=_KEY)


def python_entries(section: TableSection) -> Entries:
    if isinstance(section.probabilities, Held) and is_gymnasium(section.probabilities.value):
        expect_keys(section, "a table in Gymnasium's form", _KEY, needed=("probabilities",), optional=_OPTIONAL)
        return _gymnasium_entries(section, section.probabilities.value)
    needed = ("rewards", "probabilities")
    listed = None
    if section.s_indices is not None or section.a_indices is not None:
        expect_keys(section, "a table with a row for each pair", _KEY, ARRAY_KEYS, _OPTIONAL)
        listed = (_indices(section, "s_indices"), _indices(section, "a_indices"))
    else:
        expect_keys(section, "a table of arrays", _KEY, needed, (*_OPTIONAL, "order"))
    probabilities = _given(section, "probabilities")
    rewards = _given(section, "rewards")
    probabilities, rewards = with_next_states_last(section, probabilities, rewards, bool(listed))
    return array_entries(section, probabilities, rewards, _place_of, listed)


def _in_order(keys: list[Any]) -> list[Any]:
    if all(isinstance(key, int | np.integer) for key in keys):
        return sorted(keys)
    return keys


def _gymnasium_entries(section: TableSection, by_state: Mapping[Any, Mapping[Any, Any]]) -> Entries:
    """P[state][action] lists (probability, next state, reward, terminated). The last may be left out."""
    states = {state: index for index, state in enumerate(_in_order(list(by_state)))}
    every_action = dict.fromkeys(action for own in by_state.values() for action in own)
    actions = {action: index for index, action in enumerate(_in_order(list(every_action)))}
    pairs = []
    moves = []
    for state, own in by_state.items():
        for action, outcomes in own.items():
            try:
                for probability, following, reward, *flags in outcomes:
                    index = states.setdefault(following, len(states))
                    moves.append((float(probability), index, float(reward), bool(flags and float(flags[0]))))
            except (TypeError, ValueError):
                cause = f"P[{state!r}][{action!r}] is not a list of (probability, next state, reward, terminated)"
                raise InputError(cause, "pass the environment's own P, as env.unwrapped.P") from None
            pairs.append((states[state], actions[action], len(moves)))
    if not moves:
        raise InputError("P has no moves", "pass the environment's own P, as env.unwrapped.P")

    owners, choices, ends = np.array(pairs).T
    data, indices, rewards, done = np.array(moves).T.copy()
    return Entries(
        state=indexed_variable("state", section.states or list(map(str, states)), len(states)),
        action=indexed_variable("action", section.actions or list(map(str, actions)), len(actions)),
        owners=owners,
        choices=choices,
        rewards=rewards,
        indptr=np.append(0, ends),
        indices=indices.astype(np.int32),
        data=data,
        place_of=_place_of,
        per_transition=True,
        done=done != 0,
    )
