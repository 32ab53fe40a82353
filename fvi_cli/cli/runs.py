"""Getting a run for a command, from a config or a saved folder, and saving it."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fvi_cli.cli.output import say, warn
from fvi_cli.errors import InputError

if TYPE_CHECKING:
    from fvi_cli.experiments.run import Run


def overrides(settings: list[str] | None, several: bool = False) -> list[Any]:
    from fvi_cli.config.load import parse_setting

    return [parse_setting(setting, several) for setting in settings or []]


def is_saved(source: str) -> bool:
    from fvi_cli.config.builtins import builtin

    return os.path.isdir(source) and (not builtin(source) or os.path.exists(os.path.join(source, "run.json")))


def obtain(source: str, settings: list[str] | None, every_bound: bool = False) -> "Run":
    """A saved run, or a new one."""
    from fvi_cli.config.load import load
    from fvi_cli.experiments.run import open_run, reassessed, run

    if not is_saved(source):
        return run(load(source, overrides(settings)), every_bound)
    saved = open_run(Path(source), overrides(settings), may_compile=every_bound)
    return reassessed(saved, every_bound) if every_bound or settings else saved


class Saving:
    """Saves a new run before its results are printed, and reports on both afterwards."""

    def __init__(self, done: "Run", source: str, out: Path, no_save: bool, quiet: bool) -> None:
        self.done, self.quiet, self.folder, self.error = done, quiet, None, None
        try:
            self.folder = None if no_save or is_saved(source) else done.save(out)
        except InputError as error:
            self.error = error

    def __enter__(self) -> dict[str, Any]:
        return self.done.summary | {"folder": self.folder and str(self.folder)}

    def __exit__(self, kind: type | None, *details: object) -> None:
        if kind is not None:
            return
        sys.stdout.flush()
        warn(self.done.summary["warnings"])
        if self.folder and not self.quiet:
            say(f"saved {self.folder}")
        if self.error:
            raise self.error
        self.done.check()
