"""A run as the files of its folder, and back. docs/experiments.md describes the formats."""

import io
import json
import platform
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fvi_cli.config.load import Override, Problem, build_problem, resolve
from fvi_cli.config.reading.document import Document, as_text
from fvi_cli.config.reading.npz_file import read_arrays
from fvi_cli.config.reading.text import file_error
from fvi_cli.experiments.run_arrays import to_arrays, to_details, to_solution, to_tables
from fvi_cli.experiments.run_record import PLAIN_FORMAT, RECORD, TASTE_FORMAT, file_digest, read_run_record
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.summary import plain
from fvi_cli.version import __version__, installed_version

ARRAYS = "solution.npz"


def data_name(path: Path) -> str:
    """The name of a model's data file inside a run folder."""
    return "table.npz" if path.suffix.lower() == ".npz" else "table.csv"


def portable_config(problem: Problem) -> dict[str, Any]:
    """The resolved config, naming its data file as a run folder does."""
    if problem.data_file is None:
        return problem.config
    model = problem.config["model"]
    return problem.config | {"model": model | {"table": model["table"] | {"file": data_name(problem.data_file)}}}


@cache
def _versions() -> dict[str, str | None]:
    libraries = {name: installed_version(name) for name in ("numpy", "scipy", "numba")}
    return {"fvi": __version__, "python": platform.python_version(), **libraries}


def to_files(done: Solved) -> dict[str, bytes]:
    """The folder's files but for the model's own data file. The record comes last, as it marks the run complete."""
    record = {
        "format": TASTE_FORMAT if done.solution.model.taste_scale else PLAIN_FORMAT,
        "versions": _versions(),
        "seed": done.solution.plan.integration.seed,
        "config": portable_config(done.problem),
        "solution": to_details(done.solution),
        "summary": done.summary,
    }
    data_file = done.problem.data_file
    if data_file:
        record["digests"] = {data_name(data_file): file_digest(data_file)}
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
        document = Document(as_text(record["config"]), str(folder / RECORD), folder)
        problem = build_problem(resolve(document, overrides))
        solution = to_solution(problem, record["solution"], arrays, may_compile)
        return Solved(dict(record["summary"]), problem, solution, to_tables(solution, arrays))
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise file_error(folder, f"the run is damaged ({error})", "solve its config again") from None
