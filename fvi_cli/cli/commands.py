"""The command tree. Each command imports what it needs when it runs, so that `fvi --help` starts at once."""

from typing import Annotated

import typer
from typer import Option

from fvi_cli.cli.file_commands import check, models, new, schema
from fvi_cli.cli.run_commands import bounds, export, simulate, solve
from fvi_cli.cli.sweep_commands import plot, sweep
from fvi_cli.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"fvi {__version__}")
        raise typer.Exit


@app.callback()
def main(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Dynamic programming with an honest error bound on every answer.

    \b
    For example:
      fvi solve growth --set parameters.beta=0.9
      fvi bounds growth --set accuracy=1e-5
      fvi new storage
    """


for command in (solve, bounds, sweep, simulate, plot, export, check, new, models, schema):
    app.command()(command)
