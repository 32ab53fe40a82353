"""Reading the JSON record of a saved run or sweep, and checking that it is whole."""

import json
from pathlib import Path
from typing import Any

from fvi_cli.config.data_file import file_digest
from fvi_cli.config.reading.text import file_error, unreadable

RECORD = "run.json"
PLAIN_FORMAT = 1
TASTE_FORMAT = 2  # Its rows of actions hold choice probabilities too. Runs without them keep the first format.
EPISODE_FORMAT = 3  # It has no discount, or a table that is read in a way that the earlier formats did not have.
EXIT_FORMAT = 4  # Its final states may pay, or it has a method, a key or a way to read a table that format 3 did not.
NEWEST_FORMAT = EXIT_FORMAT
ARRAYS_OF_EVERY_RUN = frozenset({"values", "actions", "steps", "draws", "weights"})
_EACH = "*"  # in a shape below: every entry of a mapping


def _keys(names: str, **inner: Any) -> dict[str, Any]:
    return dict.fromkeys(names.split()) | inner


# The keys that every run has. A list stands for a list of any length, and None for any value.
_BOUND = _keys("name source quantity value kind actual")
_SUMMARY = _keys(
    "format status message model objective parameters discount horizon iterations solve_seconds outside all_bounds",
    method=_keys("states seed", solver=_keys("method engine tolerance stop")),
    points=[_keys("state value action lower upper kind definitions true_value")],
    bounds=[_BOUND],
    best={_EACH: _BOUND},
    warnings=[None],
)
_SOLUTION = _keys(
    "status iterations gap method message seconds levels warnings options integration_nodes shocks tolerance stages"
)
_RUN = _keys("format versions seed", config=_keys("model"), solution=_SOLUTION, summary=_SUMMARY)


def _missing_key(data: Any, shape: Any, path: str) -> str | None:
    """The dotted path of the first thing that the data lacks."""
    if shape is None:
        return None
    if not isinstance(data, type(shape)):
        return path
    if isinstance(shape, list):
        data = dict(enumerate(data))
        shape = {_EACH: shape[0]}
    if _EACH in shape:
        shape = dict.fromkeys(data, shape[_EACH])
    for key, inner in shape.items():
        inner_path = f"{path}.{key}".lstrip(".")
        missing = _missing_key(data[key], inner, inner_path) if key in data else inner_path
        if missing:
            return missing
    return None


def read_record(path: Path) -> dict[str, Any]:
    """A run's or a sweep's JSON file, if this version can read it."""
    try:
        record = json.loads(path.read_bytes())
        version = int(record["format"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        cause = "there is no such file" if isinstance(error, FileNotFoundError) else "the file is damaged"
        raise file_error(path, f"this is not a saved run or sweep: {cause}", "name a folder that fvi wrote") from None
    if version > NEWEST_FORMAT:
        cause = f"it has format {version}, and this version reads up to {NEWEST_FORMAT}"
        raise file_error(path, cause, "upgrade fvi-cli")
    return record


def read_run_record(folder: Path) -> dict[str, Any]:
    """A run's record, if it has every key and the run's table is still the one that was solved."""
    record = read_record(folder / RECORD)
    missing = _missing_key(record, _RUN, "")
    if missing:
        raise file_error(folder / RECORD, f"the run is damaged: it lacks '{missing}'", "solve its config again")
    for name, digest in record.get("digests", {}).items():
        path = folder / Path(name).name
        try:
            unchanged = file_digest(path) == digest
        except OSError as error:
            raise unreadable(path, error) from None
        if not unchanged:
            raise file_error(path, "this table was changed after the run was solved", "solve a config that names it")
    return record
