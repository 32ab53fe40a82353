"""The commands that help to write a model or a config."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from fvi_cli.cli.options import (
    DEFAULT_OUT,
    Config,
    Format,
    Formatted,
    NoSave,
    Out,
    Quiet,
    Settings,
)
from fvi_cli.cli.output import exit_statuses, say, show, warn
from fvi_cli.cli.runs import overrides
from fvi_cli.report.table import Table


def check(
    config: Config,
    settings: Settings = None,
    format: Formatted = Format.table,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Validate a config and its sweep without solving or writing."""
    with exit_statuses():
        from fvi_cli.experiments.check import check as run_check

        record = run_check(config, overrides(settings, several=True))
        rows = [[key.replace("_", " "), setting] for key, setting in record["checked"].items()]
        table = Table(f"{config} is valid", ["what", "setting"], rows)
        tables = [] if quiet else [table]
        show(format, record, tables=lambda: tables, csv_table=lambda: table)
        warn(record["warnings"])


def new(
    model: Annotated[str, Argument(metavar="MODEL", help="The built-in to start from; 'fvi models' lists them.")],
    folder: Annotated[Path, Option("--out", metavar="DIR", help="Where the two files go.")] = Path(),
    name: Annotated[str | None, Option(help="Their name; default: the built-in's.")] = None,
    quiet: Quiet = False,
) -> None:
    """Write an editable model and a config for it.

    Example: fvi new savings --name household
    """
    with exit_statuses():
        from fvi_cli.config.starters import write_starter

        files = write_starter(model, folder, name)
        print(*files, sep="\n")
        if not quiet:
            say(f"next: fvi solve {files[-1]}")


def models(format: Formatted = Format.table) -> None:
    """List the built-in models."""
    with exit_statuses():
        from fvi_cli.config.starters import descriptions

        found = descriptions()
        table = Table("", ["model", "description"], list(found.items()))
        entries = [{"name": name, "description": description} for name, description in found.items()]
        show(format, {"format": 1, "models": entries}, tables=lambda: [table], csv_table=lambda: table)


def schema(model: Annotated[bool, Option("--model", help="For a model file, not a config.")] = False) -> None:
    """Print the JSON Schema of a config, for editors."""
    with exit_statuses():
        from fvi_cli.config.plan.schema import json_schema

        print(json.dumps(json_schema(model), indent=2))
