"""Plain data that remembers where each of its keys was written. Every scalar in it is text, None or `Held`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from fvi_cli import limits
from fvi_cli.config.reading.held_arrays import ARRAY_KEYS, Held, is_gymnasium, is_sparse, wants_holding
from fvi_cli.errors import Fault, InputError

Place = tuple[str, int]  # a file or an option, and a line in it; the line is 0 where there is none


@dataclass
class Document:
    """`places` is by dotted key. Paths in the data start from `folder`. `faults` did not stop the reading.

    `guesses` say what was assumed where a file could be read in several ways. `early_reading` marks the config of a
    run that was saved in a format below 4, whose table must be read as it was then.
    """

    data: Any
    file: str = ""
    folder: Path = Path()
    places: dict[str, Place] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    guesses: list[Fault] = field(default_factory=list)
    early_reading: bool = False

    def locate(self, faults: Iterable[Fault]) -> InputError:
        """The faults in the order of their lines, each at its key or at the nearest enclosing one."""
        located = [self._located(fault) for fault in faults]
        return InputError(faults=sorted(located, key=lambda fault: (fault.file, fault.line)))

    def _located(self, fault: Fault) -> Fault:
        if fault.file:
            return fault
        key = fault.key
        while key and key not in self.places:
            key, _, _ = key.rpartition(".")
        file, line = self.places.get(key, (self.file, 0))
        return fault._replace(file=file, line=line)

    def changed(self, key: str, value: Any, place: Place) -> "Document":
        """A copy with one dotted key set. Only the path to it is copied."""
        data = _with_value(self.data, key, value, place)
        places = {other: old for other, old in self.places.items() if not other.startswith(f"{key}.")}
        places[key] = place
        parts = key.split(".")
        for depth in range(1, len(parts)):
            enclosing = ".".join(parts[:depth])
            places.setdefault(enclosing, place)
        return replace(self, data=data, places=places)


def _with_value(data: dict[str, Any], key: str, value: Any, place: Place) -> dict[str, Any]:
    changed = dict(data)
    holder: Any = changed
    parts = key.split(".")
    for depth, part in enumerate(parts):
        slot = _slot(holder, part)
        if slot is None or depth > limits.NESTING:
            file, line = place
            cause = f"'{'.'.join(parts[:depth])}' has no entry '{part}'"
            raise InputError(faults=[Fault(cause, "set the whole value instead", key, file=file, line=line)])
        if depth == len(parts) - 1:
            holder[slot] = value
        else:
            holder[slot] = _copy_of_entry(holder, slot)
            holder = holder[slot]
    return changed


def _slot(holder: Any, part: str) -> str | int | None:
    """The key or the index that one part of a dotted key stands for; None if the holder can have no such entry."""
    if isinstance(holder, dict) and part:
        return part
    if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder):
        return int(part)
    return None


def _copy_of_entry(holder: Any, slot: str | int) -> Any:
    """A shallow copy. An entry that is missing or empty becomes a mapping, so that keys can be set in it."""
    if isinstance(holder, dict):
        entry = holder.get(slot)
    else:
        entry = holder[slot]
    if entry is None:
        return {}
    if isinstance(entry, dict | list):
        return entry.copy()
    return entry


def as_document_data(value: Any, key: str = "") -> Any:
    """The Python data at a dotted key of a config or a model: as text, but for a table's arrays."""
    within_model = key.removeprefix("model.")
    if within_model == "table" and is_gymnasium(value) and not {"columns", *ARRAY_KEYS} & value.keys():
        return {"probabilities": Held(value)}
    if within_model in [f"table.{name}" for name in ARRAY_KEYS] and wants_holding(value):
        return Held(value)
    if within_model in ("", "model", "table") and isinstance(value, Mapping) and not is_sparse(value):
        return {str(name): as_document_data(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
    return as_text(value)


def as_text(value: Any, depth: int = 0) -> Any:
    """Python data as the YAML reader would have given it."""
    if hasattr(value, "tolist"):  # NumPy's arrays and scalars
        value = value.tolist()
    if is_sparse(value):
        fix = "give it as a table's probabilities or rewards, or convert it with toarray()"
        raise InputError("a sparse matrix cannot be used here", fix)
    if callable(value):
        raise InputError("a model holds formulas as strings, not Python functions", "write, say, 'log(c)'")
    if depth > limits.NESTING:
        raise InputError(f"the data nests over {limits.NESTING} deep", "flatten it")
    if isinstance(value, Mapping):
        return {str(key): as_text(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_text(item, depth + 1) for item in value]
    if value is None:
        return None
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)
