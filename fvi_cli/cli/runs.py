"""Getting a run for a command, from a config or a saved folder, and saving it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fvi_cli.cli.output import say, warn
from fvi_cli.errors import InputError

if TYPE_CHECKING:
    from fvi_cli.config.load import Override
    from fvi_cli.experiments.run import Run


def overrides(settings: list[str] | None, several: bool = False) -> list["Override"]:
    """The --set options, parsed. With `several`, one may give several values to sweep over."""
    from fvi_cli.config.load import parse_setting

    return [parse_setting(setting, several) for setting in settings or []]


def without_bounds(settings: list[str] | None, no_bounds: bool) -> list[str] | None:
    """--no-bounds is a setting like any other, so that such a run has a folder of its own."""
    return [*(settings or []), "bounds.skip=true"] if no_bounds else settings


def is_saved(source: str) -> bool:
    """Whether the source names a saved run. A built-in's name wins over a folder of that name that holds no run."""
    from fvi_cli.config.builtins import builtin

    if not os.path.isdir(source):
        return False
    return not builtin(source) or os.path.exists(os.path.join(source, "run.json"))


def obtain(source: str, settings: list[str] | None, every_bound: bool = False) -> "Run":
    """A saved run, or a new one."""
    from fvi_cli.config.load import load
    from fvi_cli.experiments.run import open_run, reassessed, run

    if not is_saved(source):
        return run(load(source, overrides(settings)), every_bound)
    saved = open_run(Path(source), overrides(settings), may_compile=every_bound)
    if every_bound or settings:
        return reassessed(saved, every_bound)
    return saved


@contextmanager
def saving(done: "Run", source: str, out: Path, *, no_save: bool, quiet: bool) -> Iterator[dict[str, Any]]:
    """Save a new run, and yield its summary with its folder, for the caller to print. Then report on the run.

    A failure to save or to converge is raised only after the printing, so that the results are not lost.
    """
    folder = None
    save_error = None
    try:
        if not no_save and not is_saved(source):
            folder = str(done.save(out))
    except InputError as error:
        save_error = error

    yield done.summary | {"folder": folder}

    sys.stdout.flush()  # On a terminal, the results then come before the messages.
    warn(done.summary["warnings"])
    if folder and not quiet:
        say(f"saved {folder}")
    if save_error:
        raise save_error
    done.check()
