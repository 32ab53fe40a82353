"""The commands. Each imports what it needs when it runs, so that `fvi --help` starts at once."""

import json
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from fvi_cli.cli.options import (
    DEFAULT_OUT,
    Config,
    ConfigOrRun,
    Format,
    Formatted,
    Image,
    NoSave,
    Out,
    Panels,
    Quantity,
    Quiet,
    Settings,
)
from fvi_cli.cli.output import exit_statuses, say, show, show_table, warn, working
from fvi_cli.errors import InputError
from fvi_cli.report.table import Table
from fvi_cli.version import __version__

if TYPE_CHECKING:
    from fvi_cli.experiments.run import Run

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


def _overrides(settings: list[str] | None, several: bool = False) -> list[Any]:
    from fvi_cli.config.load import parse_setting

    return [parse_setting(setting, several) for setting in settings or []]


def _is_saved(source: str) -> bool:
    from fvi_cli.config.builtins import builtin

    return os.path.isdir(source) and (not builtin(source) or os.path.exists(os.path.join(source, "run.json")))


def _obtain(source: str, settings: list[str] | None, thorough: bool = False) -> "Run":
    """A saved run, or a new one."""
    from fvi_cli.config.load import load
    from fvi_cli.experiments.run import run, with_all_bounds

    if not _is_saved(source):
        return run(load(source, _overrides(settings)), thorough)
    from fvi_cli.experiments.run_format import open_run

    saved = open_run(Path(source), _overrides(settings), fast=thorough)
    return with_all_bounds(saved) if thorough else saved


class _Saving:
    """Saves a new run before its results are printed, and reports on both afterwards."""

    def __init__(self, done: "Run", source: str, out: Path, no_save: bool, quiet: bool) -> None:
        self.done, self.quiet, self.folder, self.error = done, quiet, None, None
        try:
            self.folder = None if no_save or _is_saved(source) else done.save(out)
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


@app.command()
def solve(
    config: Config,
    settings: Settings = None,
    format: Formatted = Format.table,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Solve a model: value, policy and the best error bound.

    Example: fvi solve growth --set approximator.nodes=1000
    """
    with exit_statuses(format):
        from fvi_cli.report.run_tables import points_table, solve_tables

        with working(quiet):
            done = _obtain(config, settings)
        with _Saving(done, config, out, no_save, quiet) as summary:
            show(format, summary, lambda: solve_tables(summary), lambda: points_table(summary, flat=True))


@app.command()
def bounds(
    source: ConfigOrRun,
    everything: Annotated[bool, Option("--all", help="Also show the minor bounds.")] = False,
    settings: Settings = None,
    format: Formatted = Format.table,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Show every error bound beside the actual error.

    Example: fvi bounds toymaker --set horizon=100
    """
    with exit_statuses(format):
        from fvi_cli.report.run_tables import bounds_csv, bounds_tables

        with working(quiet):
            done = _obtain(source, settings, thorough=True)
        with _Saving(done, source, out, no_save, quiet) as summary:
            show(format, summary, lambda: bounds_tables(summary, everything), lambda: bounds_csv(summary))


@app.command()
def sweep(
    config: Config,
    jobs: Annotated[int, Option(min=1, max=1024, metavar="N", help="Local processes.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    force: Annotated[bool, Option("--force", help="Redo runs that are already saved.")] = False,
    brief: Annotated[bool, Option("--brief", help="Compute only the bounds that 'fvi solve' does.")] = False,
    bound: Annotated[
        list[str] | None, Option(metavar="TEXT", help="List the bounds with this name or source, or all.")
    ] = None,
    values: Annotated[bool, Option("--values", help="List the value and policy at each report state.")] = False,
    settings: Settings = None,
    format: Formatted = Format.table,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Run every combination of some settings, and compare.

    Example: fvi sweep growth --set approximator.nodes=50,100,200
    """
    with exit_statuses(format):
        from fvi_cli.experiments.sweep import sweep as run_sweep
        from fvi_cli.report import sweep_tables

        if (scheduler and jobs > 1) or (bound and values):
            raise InputError(
                f"{'--bound and --values' if values and bound else '--jobs and --scheduler'} exclude each other",
                "give one",
            )
        with working(quiet):
            record = run_sweep(
                config,
                _overrides(settings, True),
                None if no_save else out,
                thorough=not brief,
                force=force,
                jobs=jobs,
                scheduler=scheduler,
            )

        def main_table(full: bool = False) -> Table:
            if bound:
                return sweep_tables.bounds_table(record, bound, full)
            return (sweep_tables.values_table if values else sweep_tables.runs_table)(record, full)

        others = [] if bound or values else sweep_tables.statistics_tables(record)
        show(format, record, lambda: [main_table(), *others], lambda: main_table(full=True))
        sys.stdout.flush()
        warn(warning for run in record["runs"] for warning in run["warnings"])
        if record["folder"] and not quiet:
            say(f"saved {record['folder']}")
        problems = [f"{sweep_tables.describe(run)}: {run['message']}" for run in record["runs"] if run["message"]]
        for problem in (problems := problems + ([record["message"]] if "message" in record else [])):
            say(f"error: {problem}")
        if problems:
            sys.exit(3)


@app.command()
def simulate(
    source: ConfigOrRun,
    paths: Annotated[int, Option(min=1, metavar="N", help="Paths, all from the first report state.")] = 1000,
    periods: Annotated[
        int | None, Option(min=1, metavar="N", help="Default: the horizon, or until discounting ends it.")
    ] = None,
    burn: Annotated[int | None, Option(min=0, metavar="N", help="Early periods that moments leave out.")] = None,
    seed: Annotated[int | None, Option(min=0, metavar="N", help="Default: the config's.")] = None,
    keep: Annotated[int, Option(min=1, metavar="N", help="Paths that JSON and CSV print whole.")] = 1,
    settings: Settings = None,
    format: Formatted = Format.table,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Simulate the policy: paths, moments, the distribution.

    Example: fvi simulate storage --format csv --keep 3
    """
    with exit_statuses(format):
        from fvi_cli.experiments.simulate import simulate as run_simulation
        from fvi_cli.report.simulation_tables import paths_table, simulation_tables

        with working(quiet):
            done = _obtain(source, settings)
            record = run_simulation(done, paths, periods, burn, seed, keep)
        with _Saving(done, source, out, no_save, quiet):
            show(format, record, lambda: simulation_tables(record), lambda: paths_table(record))


@app.command()
def export(
    source: ConfigOrRun,
    period: Annotated[int, Option(min=0, metavar="N", help="With a horizon, the period, from 0.")] = 0,
    settings: Settings = None,
    format: Formatted = Format.csv,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Print the whole value and policy table, as CSV by default.

    Example: fvi export growth > growth.csv
    """
    with exit_statuses(format):
        from fvi_cli.report.exports import export_table

        with working(quiet):
            done = _obtain(source, settings)
        with _Saving(done, source, out, no_save, quiet):
            show_table(format, export_table(done, period))


@app.command()
def plot(
    source: Annotated[str, Argument(metavar="RUN_OR_SWEEP", help="A saved run or sweep, or a config to run first.")],
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Default: a file in --out.")] = None,
    format: Annotated[Image | None, Option(case_sensitive=False, help="Default: the file's own, or png.")] = None,
    figure: Annotated[Panels | None, Option(help="For a run: which panels.")] = None,
    quantity: Annotated[list[Quantity] | None, Option(help="For a sweep: a panel's quantity; repeatable.")] = None,
    along: Annotated[str | None, Option(metavar="KEY", help="For a sweep: the setting on the x axis.")] = None,
    settings: Settings = None,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Draw a run or a sweep, and print the file's path.

    Example: fvi plot growth -o growth.pdf
    """
    with exit_statuses():
        try:
            from fvi_cli.report import figures
        except ImportError:
            raise InputError("fvi plot needs matplotlib", "pip install 'fvi-cli[plot]'") from None
        from fvi_cli.experiments.sweep import sweep_record

        kind = output.suffix[1:].lower() if output else (format or Image.png).value
        if kind not in list(Image) or (format and format.value != kind):
            raise InputError(f"cannot write '{output}' as {format or 'an image'}", "end its name in .png, .pdf or .svg")
        with working(quiet):
            record = (
                None
                if _is_saved(source) and os.path.exists(f"{source}/run.json")
                else sweep_record(source, _overrides(settings, True), None if no_save else out)
            )
            if figure if record else quantity or along:
                raise InputError(
                    "--figure is for a run, and --quantity and --along for a sweep", "leave out the other's"
                )
            done = None if record else _obtain(source, settings)
            panels = (
                figures.run_panels(done, figure or "all")
                if done
                else figures.sweep_panels(record or {}, quantity or ["value_error"], along)
            )
            image = figures.render(panels, kind)
        output = output or out / f"{Path(source).resolve().stem}.{kind}"
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_bytes(image)
        print(output)
        if done:
            warn(done.summary["warnings"])
            done.check()


@app.command()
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

        record = run_check(config, _overrides(settings, True))
        table = Table(
            f"{config} is valid",
            ["what", "setting"],
            [[key.replace("_", " "), x] for key, x in record["checked"].items()],
        )
        show(format, record, lambda: [] if quiet else [table], lambda: table)
        warn(record["warnings"])


@app.command()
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


@app.command()
def models(format: Formatted = Format.table) -> None:
    """List the built-in models."""
    with exit_statuses():
        from fvi_cli.config.starters import descriptions

        found = descriptions()
        table = Table("", ["model", "description"], list(found.items()))
        record = {"format": 1, "models": [{"name": name, "description": words} for name, words in found.items()]}
        show(format, record, lambda: [table], lambda: table)


@app.command()
def schema(model: Annotated[bool, Option("--model", help="For a model file, not a config.")] = False) -> None:
    """Print the JSON Schema of a config, for editors."""
    with exit_statuses():
        from fvi_cli.config.schema import json_schema

        print(json.dumps(json_schema(model), indent=2))
