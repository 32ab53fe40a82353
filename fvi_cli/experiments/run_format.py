"""A run as the files of its folder, and back. docs/experiments.md describes the formats."""

import io
import json
import platform
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fvi_cli.config.data_file import DataFile
from fvi_cli.config.load import Override, Problem, at_parameters, build_problem, resolve
from fvi_cli.config.reading.array_files import read_arrays
from fvi_cli.config.reading.document import Document, as_text
from fvi_cli.config.reading.text import file_error
from fvi_cli.experiments.run_arrays import to_arrays, to_details, to_solution, to_tables
from fvi_cli.experiments.run_record import (
    EPISODE_FORMAT,
    EXIT_FORMAT,
    PLAIN_FORMAT,
    RECORD,
    TASTE_FORMAT,
    read_run_record,
)
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.summary import plain
from fvi_cli.model.variables import Finite
from fvi_cli.version import __version__, installed_version

ARRAYS = "solution.npz"
_STUDY_KEYS = {"moments", "unknowns", "data", "policy"}
_EARLY_FILES = ("table.csv", "table.npz")
_EARLY_TABLE_KEYS = {"file", "states", "actions", "rewards", "probabilities"}


def _labels(variable: Finite) -> list[str] | None:
    """None if its values just count from 0."""
    if variable.labels or not np.array_equal(variable.values, np.arange(len(variable))):
        return [str(variable.show(value)) for value in variable.values]
    return None


def portable_config(problem: Problem) -> dict[str, Any]:
    """The resolved config, naming its data file as a run folder does."""
    if problem.data_file is None:
        return problem.config
    model = problem.config["model"]
    table = model["table"]
    if not table.get("file"):  # A caller's arrays are saved with a row for each pair.
        labels = {"states": _labels(problem.model.finite[0]), "actions": _labels(problem.model.choices[0])}
        table = {key: value for key, value in (labels | {"final_states": table.get("final_states")}).items() if value}
    return problem.config | {"model": model | {"table": table | {"file": problem.data_file.name}}}


def _needs_the_present_reading(problem: Problem, table: dict[str, Any]) -> bool:
    """Whether the table could mean something else under `Document.early_reading`."""
    if problem.model.table is None or problem.document.early_reading:
        return False
    is_ordered_file = "file" in table and "order" in table
    is_workbook = table.get("file") == "table.xlsx"
    return is_ordered_file or is_workbook or "encoding" in table or bool(problem.model.table.exit_payoffs.any())


def _format(done: Solved) -> int:
    """The earliest that can hold the run, so that as many versions as possible can open it."""
    model = done.solution.model
    table = portable_config(done.problem)["model"].get("table") or {}
    plan = done.problem.plan
    is_new_method = plan.approximation.is_smooth or model.extends or done.problem.options.skip
    is_by_period = bool(table) and model.table is None
    is_new_model = is_by_period or model.observed or model.duration or model.dead_ends or model.is_transient
    has_study = _STUDY_KEYS & done.problem.config.keys()
    if is_new_method or is_new_model or has_study or _needs_the_present_reading(done.problem, table):
        return EXIT_FORMAT
    data_file = done.problem.data_file
    is_new_file = data_file is not None and (
        data_file.name not in _EARLY_FILES or not isinstance(data_file.source, Path)
    )
    if done.solution.plan.is_undiscounted or model.has_done_moves or is_new_file or table.keys() - _EARLY_TABLE_KEYS:
        return EPISODE_FORMAT
    return TASTE_FORMAT if model.taste_scale else PLAIN_FORMAT


def _migrated(record: dict[str, Any], folder: Path) -> Document:
    """The run's config, with the meaning that it had when it was solved."""
    document = Document(as_text(record["config"]), str(folder / RECORD), folder)
    document.early_reading = record["format"] < EXIT_FORMAT
    table = record["config"]["model"].get("table") or {}
    if record["format"] < EPISODE_FORMAT and table.get("file") == "table.csv":  # No column marked moves as done.
        return document.changed("model.table.columns", {"done": None}, (document.file, 0))
    return document


@cache
def _versions() -> dict[str, str | None]:
    libraries = {name: installed_version(name) for name in ("numpy", "scipy", "numba")}
    return {"fvi": __version__, "python": platform.python_version(), **libraries}


def to_files(done: Solved) -> dict[str, bytes]:
    """The folder's files but for the model's own data file. The record comes last, as it marks the run complete."""
    record = {
        "format": _format(done),
        "versions": _versions(),
        "seed": done.solution.plan.integration.seed,
        "config": portable_config(done.problem),
        "solution": to_details(done.solution),
        "summary": done.summary,
    }
    data_file = done.problem.data_file
    if data_file:
        record["digests"] = {data_file.name: data_file.digest}
    arrays: dict[str, Any] = to_arrays(done)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return {ARRAYS: buffer.getvalue(), RECORD: json.dumps(plain(record), indent=1, allow_nan=False).encode()}


def read_run(folder: Path, overrides: Sequence[Override] = (), may_compile: bool = False) -> Solved:
    """A saved run. Only with `may_compile` can it load the compiled engine."""
    record = read_run_record(folder)
    arrays = read_arrays(folder / ARRAYS)
    for key, _, (place, _) in overrides:
        if key.partition(".")[0] not in ("report", "bounds"):
            raise file_error(place, "a saved run is already solved", "set only report and bounds, or give the config")
    try:
        problem = build_problem(resolve(_migrated(record, folder), overrides), is_solved=True)
        if "unknowns" in record["summary"]:
            problem = at_parameters(
                problem, {name: each["value"] for name, each in record["summary"]["unknowns"].items()}
            )
        solution = to_solution(problem, record["solution"], arrays, may_compile)
        return Solved(dict(record["summary"]), problem, solution, to_tables(solution, arrays))
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise file_error(folder, f"the run is damaged ({error})", "solve its config again") from None


def from_files(files: Mapping[str, bytes]) -> Solved:
    """A run from the content of its folder's files."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        saved = read_run(Path(scratch))
    data_file = saved.problem.data_file
    if data_file:
        data_file = DataFile(data_file.name, files[data_file.name])
    return replace(saved, problem=replace(saved.problem, data_file=data_file))
