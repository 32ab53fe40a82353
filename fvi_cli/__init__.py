"""Dynamic programming with an honest error bound on every answer.

    >>> import fvi_cli
    >>> run = fvi_cli.solve("growth", {"parameters.beta": 0.9})
    >>> run.summary["points"][0]["kind"]
    'proved'

The names in `__all__` are the whole public interface. Every submodule is private.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fvi_cli.errors import InputError, SolveError
from fvi_cli.version import __version__

if TYPE_CHECKING:
    from fvi_cli.config.load import Problem, Source
    from fvi_cli.report.notebook import Run

__all__ = ["InputError", "SolveError", "__version__", "bounds", "load", "load_run", "solve"]


def load(config: "Source | Problem", overrides: Mapping[str, Any] | None = None) -> "Problem":
    """Validate a config: a path, a built-in's name or a mapping. `overrides` maps dotted keys to values."""
    from fvi_cli.config import load as loading
    from fvi_cli.config.reading.document import as_document_data

    place = ("overrides", 0)  # what messages give in place of a file and a line
    changes = [(key, as_document_data(value, key), place) for key, value in (overrides or {}).items()]
    if not isinstance(config, loading.Problem):
        return loading.load(config, changes)
    if not changes:
        return config
    return loading.build_problem(loading.resolve(config.document, changes))


def solve(
    config: "Source | Problem",
    overrides: Mapping[str, Any] | None = None,
    *,
    bounds: bool = True,
    start: "Run | None" = None,
) -> "Run":
    """Solve and certify, as `fvi solve` does, without saving. Raises `SolveError` if there is no trustworthy answer.

    Without `bounds` it gives the answer alone. With a `start`, it begins from that run's nodes and solution.
    """
    from fvi_cli.experiments.run import run
    from fvi_cli.report.notebook import Run

    if start is not None and not isinstance(start, Run):
        raise InputError("the start is no run", "pass what solve or load_run returned")
    if not bounds:
        overrides = {**(overrides or {}), "bounds.skip": True}
    return Run.of(run(load(config, overrides), start=start.solution if start else None)).check()


def bounds(source: "Source | Problem | Run", overrides: Mapping[str, Any] | None = None) -> "Run":
    """The run of a config, or a given run, with every bound in its summary, as `fvi bounds` has them."""
    from fvi_cli.experiments.run import reassessed, run
    from fvi_cli.report.notebook import Run

    if isinstance(source, str | os.PathLike) and Path(source, "run.json").is_file():
        source = load_run(source)
    if not isinstance(source, Run):
        return Run.of(run(load(source, overrides), every_bound=True)).check()
    if overrides:
        raise InputError("a run is already solved", "pass its config with the overrides")
    return Run.of(reassessed(source)).check()


def load_run(folder: str | os.PathLike[str]) -> "Run":
    """Open a saved run folder."""
    from fvi_cli.experiments.run import open_run
    from fvi_cli.report.notebook import Run

    return Run.of(open_run(Path(folder)))
