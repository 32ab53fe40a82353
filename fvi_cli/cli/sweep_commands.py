"""The commands that compare runs and draw them."""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fvi_cli.cli.options import (
    DEFAULT_OUT,
    Config,
    Format,
    Formatted,
    Image,
    NoBounds,
    NoSave,
    Out,
    Panels,
    Quantity,
    Quiet,
    Settings,
)
from fvi_cli.cli.output import NO_ANSWER, exit_statuses, say, show, warn, working
from fvi_cli.cli.runs import obtain, overrides, saving, without_bounds
from fvi_cli.errors import InputError

_NUMBER = re.compile(r"[\d.,e+-]*\d")

Brief = Annotated[bool, Option("--brief", help="For a sweep: compute only the bounds that 'fvi solve' does.")]


def sweep(
    config: Config,
    jobs: Annotated[int, Option(min=1, max=1024, metavar="N", help="Local processes.")] = 1,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler to run on.")] = None,
    force: Annotated[bool, Option("--force", help="Redo runs that are already saved.")] = False,
    brief: Brief = False,
    column: Annotated[list[str] | None, Option(metavar="NAME", help="Show this measure; repeatable.")] = None,
    bound: Annotated[list[str] | None, Option(metavar="TEXT", help="List bounds by name or source, or all.")] = None,
    values: Annotated[bool, Option("--values", help="List the value and policy at each report state.")] = False,
    summary: Annotated[bool, Option("--summary", help="Show only the means over seeds and the rates.")] = False,
    settings: Settings = None,
    no_bounds: NoBounds = False,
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
        from fvi_cli.report.sweep_tables import View

        if scheduler and jobs > 1:
            raise InputError("--jobs and --scheduler exclude each other", "give one of them")
        view = View(columns=column or [], bounds=bound or [], values=values, summary=summary)
        changes = overrides(without_bounds(settings, no_bounds), several=True)
        folder = None if no_save else out
        every_bound = not (brief or no_bounds)
        with working(quiet):
            record = run_sweep(
                config, changes, folder, every_bound=every_bound, force=force, jobs=jobs, scheduler=scheduler, say=say
            )
        show(format, record, tables=lambda: view.tables(record), csv_table=lambda: view.csv_table(record))
        if record["folder"] and not quiet:
            reused = sum(run["reused"] for run in record["runs"])
            sys.stdout.flush()
            say(f"saved {record['folder']}; {reused:,} run(s) were reused")
        _report_problems(record)


def _merged(warnings: Iterable[str]) -> list[str]:
    """Warnings that differ in their numbers alone are given once."""
    by_wording: dict[str, list[str]] = {}
    for warning in dict.fromkeys(warnings):
        by_wording.setdefault(_NUMBER.sub("", warning), []).append(warning)
    merged = []
    for first, *others in by_wording.values():
        if others:
            merged.append(f"{first} (and {len(others)} more like this)")
        else:
            merged.append(first)
    return merged


def _report_problems(record: dict[str, Any]) -> None:
    """Give a sweep's warnings and errors, and exit if there is any error."""
    from fvi_cli.report.sweep_tables import describe

    sys.stdout.flush()
    runs = record["runs"]
    warn(_merged(warning for run in runs for warning in run["warnings"]))
    errors = [f"{describe(run)}: {run['message']}" for run in runs if run["message"]]
    if "message" in record:
        errors.append(record["message"])
    for error in errors:
        say(f"error: {error}")
    if errors:
        sys.exit(NO_ANSWER)


def plot(
    source: Annotated[str, Argument(metavar="RUN_OR_SWEEP", help="A saved run or sweep, or a config to run first.")],
    output: Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Default: a file in --out.")] = None,
    format: Annotated[Image | None, Option(case_sensitive=False, help="Default: the file's own, or png.")] = None,
    figure: Annotated[Panels | None, Option(help="For a run: which panels.")] = None,
    quantity: Annotated[list[Quantity] | None, Option(help="For a sweep: a panel's quantity; repeatable.")] = None,
    along: Annotated[str | None, Option(metavar="KEY", help="For a sweep: the setting on the x axis.")] = None,
    brief: Brief = False,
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
            from fvi_cli.report import figures, run_figures, sweep_figures
        except ImportError:
            raise InputError("fvi plot needs matplotlib", "pip install 'fvi-cli[plot]'") from None
        from fvi_cli.experiments.sweep import sweep_record

        image_format = _image_format(output, format)
        path = output or out / f"{Path(source).resolve().stem}.{image_format}"
        folder = None if no_save else out

        def write(panels: Sequence[figures.Panel]) -> None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(figures.render(panels, image_format))
            print(path)

        with working(quiet):
            record = sweep_record(source, overrides(settings, several=True), folder, every_bound=not brief)
            if record is None:
                _refuse_options(quantity, along)
                done = obtain(source, settings)
            else:
                _refuse_options(figure)
        if record is None:
            with saving(done, source, out, no_save=no_save, quiet=quiet):
                write(run_figures.run_panels(done, figure or Panels.all))
        else:
            write(sweep_figures.sweep_panels(record, quantity or [Quantity.value_error], along))
            _report_problems(record)


def _image_format(output: Path | None, asked: Image | None) -> str:
    """The file's own format, which must agree with --format if both are given."""
    if output is None:
        return (asked or Image.png).value
    suffix = output.suffix.removeprefix(".").lower()
    if suffix not in list(Image) or (asked and asked.value != suffix):
        raise InputError(f"cannot write '{output}' as {asked or 'an image'}", "end its name in .png, .pdf or .svg")
    return suffix


def _refuse_options(*misplaced: object) -> None:
    """Raise if the user gave any of these options of `fvi plot`, which are for the other kind of source."""
    if any(misplaced):
        raise InputError("--figure is for a run, and --quantity and --along for a sweep", "leave it out")
