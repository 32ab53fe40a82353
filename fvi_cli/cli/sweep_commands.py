"""The commands that compare runs and draw them."""

import re
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from fvi_cli.cli.options import (
    DEFAULT_OUT,
    Config,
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
from fvi_cli.cli.output import exit_statuses, say, show, warn, working
from fvi_cli.cli.runs import Saving, obtain, overrides
from fvi_cli.errors import InputError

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
        view, changes = View(column or [], bound or [], values, summary), overrides(settings, several=True)
        with working(quiet):
            folder = None if no_save else out
            record = run_sweep(
                config, changes, folder, every_bound=not brief, force=force, jobs=jobs, scheduler=scheduler, say=say
            )
        show(format, record, lambda: view.tables(record), lambda: view.tables(record, full=True)[0])
        if record["folder"] and not quiet:
            sys.stdout.flush()
            say(f"saved {record['folder']}; {sum(run['reused'] for run in record['runs']):,} run(s) were reused")
        _report_problems(record)


def _report_problems(record: dict[str, Any]) -> None:
    from fvi_cli.report.sweep_tables import describe

    sys.stdout.flush()
    alike: dict[str, list[str]] = {}  # Warnings that differ in their figures alone are given once.
    for warning in dict.fromkeys(warning for run in record["runs"] for warning in run["warnings"]):
        alike.setdefault(re.sub(r"[\d.,e+-]*\d", "", warning), []).append(warning)
    warn(same[0] + f" (and {len(same) - 1} more like this)" * (len(same) > 1) for same in alike.values())
    problems = [f"{describe(run)}: {run['message']}" for run in record["runs"] if run["message"]]
    for problem in (problems := problems + ([record["message"]] if "message" in record else [])):
        say(f"error: {problem}")
    if problems:
        sys.exit(3)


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
            from fvi_cli.report import figures
        except ImportError:
            raise InputError("fvi plot needs matplotlib", "pip install 'fvi-cli[plot]'") from None
        from fvi_cli.experiments.sweep import sweep_record

        kind = output.suffix[1:].lower() if output else (format or Image.png).value
        if kind not in list(Image) or (format and format.value != kind):
            raise InputError(f"cannot write '{output}' as {format or 'an image'}", "end its name in .png, .pdf or .svg")
        output = output or out / f"{Path(source).resolve().stem}.{kind}"

        def write(panels: list[figures.Panel]) -> None:
            output.parent.mkdir(parents=True, exist_ok=True)
            output.write_bytes(figures.render(panels, kind))
            print(output)

        with working(quiet):
            record = sweep_record(source, overrides(settings, several=True), None if no_save else out, not brief)
            if figure if record else quantity or along:
                raise InputError("--figure is for a run, and --quantity and --along for a sweep", "leave it out")
            done = None if record else obtain(source, settings)
        if done:
            with Saving(done, source, out, no_save, quiet):
                write(figures.run_panels(done, figure or "all"))
        elif record:
            write(figures.sweep_panels(record, quantity or ["value_error"], along))
            _report_problems(record)
