"""Models given as tables: inline, or in an .npz file in QuantEcon's layouts. CSV files are read in csv_table.py."""

import zipfile
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fvi_cli import limits, machine
from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import ModelSchema, TableSection
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.model.tables.csv_file import read_csv
from fvi_cli.config.model.tables.entries import Entries, labelled
from fvi_cli.config.model.variables import expect_keys
from fvi_cli.config.reading.text import file_error, unreadable
from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.tree import constant
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Finite

_FORMULA_KEYS = ("states", "actions", "feasible", "shocks", "definitions", "reward", "transition", "euler", "assume")
_LAYOUTS = "save R and Q; or R, s_indices, a_indices and Q's CSR arrays data, indices and indptr"


def build_table(model: Model, schema: ModelSchema, folder: Path, scope: Scope) -> Model:
    section, key = schema.table or TableSection(), "model.table"
    for name in _FORMULA_KEYS:
        if getattr(schema, name):
            scope.faults.append(Fault(f"a model with a table does not take '{name}'", "remove it", f"model.{name}"))
    for name in ("state", "action"):
        scope.kinds[name] = f"{name}s"
        scope.declare(name, None)
    with scope.at(key):
        if section.file is None:
            expect_keys(section, "an inline table", ("rewards", "probabilities"), ("states", "actions"), key)
            entries = _inline(section, scope, model.sign)
        elif section.file.lower().endswith(".npz"):
            expect_keys(section, "a table in an .npz file", ("file",), ("states", "actions"), key)
            entries = _npz(table_path(folder, section.file), section, model.sign)
        else:
            expect_keys(section, "a table in a CSV file", ("file",), (), key)
            entries = read_csv(table_path(folder, section.file))
        table = entries.to_table(model.sign, scope.warnings)
        model = replace(
            model, table=table, finite=(entries.state,), choices=(entries.action,), declared=("state", "action")
        )
        for own in (entries.state, entries.action) if schema.terminal or schema.exact else ():
            for label, code in zip(own.labels or (), own.values):
                scope.names[f'{own.name}=="{label}"'] = scope.names[f'"{label}"'] = constant(code)
        with scope.at("model.terminal"):
            if not isinstance(schema.terminal, list):
                terminal = scope.forbid(scope.scalar(schema.terminal or "0"), ["actions"], "use the state only")
                return replace(model, terminal=model.sign * terminal)
            if len(schema.terminal) != table.states:
                raise InputError(
                    f"there are {len(schema.terminal)} values for {table.states} states", "give one for each"
                )
            return replace(model, terminal=model.sign * np.array([scope.number(text) for text in schema.terminal]))
    return model


def table_path(folder: Path, file: str) -> Path:
    return folder / file.replace("\\", "/")


def _variable(name: str, texts: Sequence[str] | None, count: int) -> Finite:
    if texts is None:
        return Finite(name, np.arange(count, dtype=float))
    key, found = f"model.table.{name}s", labelled(name, texts)
    if len(texts) != count:
        raise InputError(f"there are {len(texts)} labels for {count} {name}s", "give one for each", key)
    if len(np.unique(found.values)) < count or len(set(texts)) < count:
        raise InputError(f"a label is repeated, such as '{Counter(texts).most_common(1)[0][0]}'", "list each once", key)
    return found


def _dense(section: TableSection, rewards: Array, rows: Array, where: Callable[[int, int], Fault]) -> Entries:
    """From a reward for each state and action, and a row of probabilities for each of those pairs."""
    owners, choices = np.divmod(np.arange(rewards.size), rewards.shape[1])
    state, action = (
        _variable("state", section.states, len(rewards)),
        _variable("action", section.actions, rewards.shape[1]),
    )
    return Entries(state, action, owners, choices, rewards.ravel(), *_compressed(rows), where)


def _compressed(rows: Array) -> tuple[Array, Array, Array]:
    row, column = np.nonzero(rows)
    return np.searchsorted(row, np.arange(len(rows) + 1)), column, np.asarray(rows[row, column], float)


def _inline(section: TableSection, scope: Scope, sign: int) -> Entries:
    texts, chances, key = section.rewards or [], section.probabilities or [], "model.table"
    states, actions = len(texts), len(texts[0]) if texts else 0
    if not actions or len(chances) != states:
        fix = "give both one entry for each state"
        raise InputError(f"there are rewards for {states} states and probabilities for {len(chances)}", fix, key)
    if states * actions * states > 50 * limits.YAML_VALUES:
        raise InputError("the table is too large to stand inline", "put it in a CSV or an .npz file", key)
    rewards, rows, count = (
        np.full((states, actions), -sign * np.inf),
        np.zeros((states, actions, states)),
        len(scope.faults),
    )
    for s in range(states):
        for name, entry in (("rewards", texts[s]), ("probabilities", chances[s])):
            if len(entry) != actions:
                fix = "give one for each action, with null where it is not allowed"
                raise InputError(f"this row has {len(entry)} entries for {actions} actions", fix, f"{key}.{name}.{s}")
        for a, (text, row) in enumerate(zip(texts[s], chances[s])):
            with scope.at(f"{key}.rewards.{s}"):
                rewards[s, a] = rewards[s, a] if text is None else scope.number(text, finite=False)
            with scope.at(f"{key}.probabilities.{s}.{a}"):
                if sign * rewards[s, a] > -np.inf:
                    if row is None or len(row) != states:
                        raise InputError(
                            f"this row has {len(row or [])} probabilities for {states} states", "give one for each"
                        )
                    rows[s, a] = [scope.number(item or "0") for item in row]
    if len(scope.faults) > count:
        raise InputError(faults=[scope.faults.pop()])
    return _dense(
        section, rewards, rows.reshape(-1, states), lambda s, a: Fault("", key=f"{key}.probabilities.{s}.{max(a, 0)}")
    )


def read_arrays(path: Path) -> dict[str, Array]:
    """The numeric arrays of an .npz file. Nothing is unpickled, and nothing larger than memory is unpacked."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > machine.memory() / 2:
            cause = f"it unpacks to {size / 1e9:.1f} GB; the limit here is {machine.memory() / 2e9:.1f} GB"
            raise file_error(path, cause, "use fewer states, or the sparse layout")
        with np.load(path, allow_pickle=False) as file:
            return {name: np.asarray(file[name]) for name in file.files}
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError:
        raise
    except Exception as error:  # A damaged header reaches Python's own tokeniser, which raises errors of many kinds.
        cause = f"this is not an .npz file of plain arrays ({str(error)[:120]})"
        raise file_error(
            path, cause, "save numeric arrays with numpy.savez; pickled objects are never loaded"
        ) from None


def _npz(path: Path, section: TableSection, sign: int) -> Entries:
    arrays = read_arrays(path)

    def take(name: str, dimensions: int, whole: bool = False) -> Array:
        found = arrays.pop(name, None)
        if (
            found is None
            or found.dtype.kind not in ("iu" if whole else "iufb")
            or found.ndim != dimensions
            or not found.size
        ):
            kind = "integers" if whole else "numbers"
            raise file_error(path, f"'{name}' must be an array of {kind} in {dimensions} dimension(s)", _LAYOUTS)
        return (
            (found if found.dtype in (np.int32, np.int64) else found.astype(np.int64))
            if whole
            else np.asarray(found, float)
        )

    def where(state: int, action: int) -> Fault:
        return Fault("", file=str(path))

    if "s_indices" not in arrays:
        rewards, rows = take("R", 2), take("Q", 3)
        if rows.shape != (*rewards.shape, len(rewards)):
            raise file_error(
                path, f"R has the shape {rewards.shape} and Q {rows.shape}", "make Q [state][action][next]"
            )
        return _dense(section, rewards, rows.reshape(-1, len(rewards)), where)
    rewards, owners, choices = take("R", 1), take("s_indices", 1, True), take("a_indices", 1, True)
    sparse = (
        _compressed(take("Q", 2))
        if "Q" in arrays
        else (take("indptr", 1, True), take("indices", 1, True), take("data", 1))
    )
    indptr, indices, data = sparse
    if not len(rewards) == len(owners) == len(choices) == len(indptr) - 1:
        raise file_error(path, "R, s_indices, a_indices and Q differ in their number of rows", _LAYOUTS)
    if indptr[0] != 0 or not indptr[-1] == len(indices) == len(data) or (indptr[1:] < indptr[:-1]).any():
        raise file_error(path, "indptr, indices and data are not a CSR matrix", _LAYOUTS)
    for name, index in (("s_indices", owners), ("a_indices", choices)):
        if index.min() < 0 or index.max() >= limits.NODES:
            row = int(((index < 0) | (index >= limits.NODES)).argmax())
            raise file_error(path, f"row {row}: {name} is {index[row]}, which is out of range", "count from 0")
    state = _variable("state", section.states, int(owners.max()) + 1)
    action = _variable("action", section.actions, int(choices.max()) + 1)
    return Entries(state, action, owners, choices, rewards, indptr, indices, data, where)
