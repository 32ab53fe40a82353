"""The commands about one run."""

from typing import Annotated

from typer import Option

from fvi_cli.cli.options import (
    DEFAULT_OUT,
    Config,
    ConfigOrRun,
    Format,
    Formatted,
    NoBounds,
    NoSave,
    Out,
    Quiet,
    Settings,
)
from fvi_cli.cli.output import exit_statuses, show, show_table, working
from fvi_cli.cli.runs import obtain, saving, without_bounds


def solve(
    config: Config,
    settings: Settings = None,
    no_bounds: NoBounds = False,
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
            done = obtain(config, without_bounds(settings, no_bounds))
        with saving(done, config, out, no_save=no_save, quiet=quiet) as summary:
            show(
                format,
                summary,
                tables=lambda: solve_tables(summary),
                csv_table=lambda: points_table(summary, flat=True),
            )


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
        from fvi_cli.report.bound_tables import bounds_csv, bounds_tables

        with working(quiet):
            done = obtain(source, settings, every_bound=True)
        with saving(done, source, out, no_save=no_save, quiet=quiet) as summary:
            show(
                format,
                summary,
                tables=lambda: bounds_tables(summary, everything),
                csv_table=lambda: bounds_csv(summary),
            )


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
    no_bounds: NoBounds = False,
    format: Formatted = Format.table,
    out: Out = DEFAULT_OUT,
    no_save: NoSave = False,
    quiet: Quiet = False,
) -> None:
    """Simulate the policy: paths, moments, the distribution.

    Example: fvi simulate storage --format csv --keep 3
    """
    with exit_statuses(format):
        from fvi_cli.experiments.simulation.simulate import simulate as run_simulation
        from fvi_cli.report.simulation_tables import paths_table, simulation_tables

        with working(quiet):
            done = obtain(source, without_bounds(settings, no_bounds))
            record = run_simulation(done, paths=paths, periods=periods, burn=burn, seed=seed, keep=keep)
        with saving(done, source, out, no_save=no_save, quiet=quiet):
            show(format, record, tables=lambda: simulation_tables(record), csv_table=lambda: paths_table(record))


def export(
    source: ConfigOrRun,
    period: Annotated[int, Option(min=0, metavar="N", help="With a horizon, the period, from 0.")] = 0,
    settings: Settings = None,
    no_bounds: NoBounds = False,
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
            done = obtain(source, without_bounds(settings, no_bounds))
        with saving(done, source, out, no_save=no_save, quiet=quiet):
            show_table(format, export_table(done, period))
