"""Running a sweep: validate all of it, reuse what is finished, and save each run as it arrives."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fvi_cli import machine, progress
from fvi_cli.config.builtins import builtin
from fvi_cli.config.load import Override, Source, open_config
from fvi_cli.config.sweeps import Sweep, is_axis
from fvi_cli.errors import InputError
from fvi_cli.experiments import workers
from fvi_cli.experiments.run_format import portable_config
from fvi_cli.experiments.run_record import RECORD as RUN_RECORD
from fvi_cli.experiments.run_record import read_record
from fvi_cli.experiments.statistics import over_seeds, rates
from fvi_cli.experiments.store import check_writable, clear_abandoned, folder_name, publish, run_name, saved_summary
from fvi_cli.experiments.summary import FORMAT, failure, plain

RECORD = "sweep.json"


def sweep(
    source: Source,
    overrides: Sequence[Override] = (),
    out: Path | None = None,
    *,
    every_bound: bool = True,
    force: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    say: Callable[[str], None] = progress.report,
) -> dict[str, Any]:
    """The sweep's record. With no `out`, nothing is saved or reused. `say` gets what the user must see at once."""
    document, planned, todo = open_config(source), [], {}
    combinations = Sweep(document, overrides)
    with machine.shared_among(min(jobs, combinations.count)):  # Each run must fit beside the others.
        for settings, problem in combinations.runs():
            planned.append((settings, name := run_name(problem)))
            todo[name] = workers.Job(portable_config(problem), problem.data_file, every_bound)
            progress.report(f"validated {len(planned):,} runs")
    found = {}
    if out:
        check_writable(out)
        clear_abandoned(out)
        for name in () if force else list(todo):
            if summary := saved_summary(out / name, every_bound):
                found[name] = summary | {"reused": True, "folder": str(out / name)}
                del todo[name]
    if scheduler and todo:
        outcomes = workers.on_cluster(todo, scheduler, say)
    else:
        outcomes = workers.locally(todo, jobs) if jobs > 1 and len(todo) > 1 else workers.serially(todo)
    total = len(found) + len(todo)
    with progress.within(lambda: f"{len(found):,} of {total:,} runs done"):
        for name, (summary, files) in outcomes:
            try:
                folder = str(publish(out, name, files, todo[name].data)) if out and files else None
            except InputError as error:
                summary, folder = failure(str(error)), None
            found[name] = summary | {"reused": False, "folder": folder}
            progress.report("")
    runs = [found[name] | {"settings": settings} for settings, name in planned]
    record = plain(
        {"format": FORMAT, "runs": runs, "over_seeds": over_seeds(runs), "rates": rates(runs), "folder": None}
    )
    if out:
        name = folder_name(f"sweep {Path(document.file).stem}", planned)
        try:
            record["folder"] = str(publish(out, name, {RECORD: json.dumps(record, allow_nan=False).encode()}))
        except InputError as error:
            record["message"] = str(error)
    return record


def sweep_record(
    source: str, overrides: Sequence[Override], out: Path | None, every_bound: bool
) -> dict[str, Any] | None:
    """The record in a saved sweep's folder, or that of a config's sweep, run now; None for a single run."""
    if (Path(source) / RUN_RECORD).exists():
        return None
    if Path(source).is_dir() and not builtin(source):
        if overrides:
            raise InputError("a saved sweep is already solved", "leave out --set, or give the config")
        record = read_record(Path(source) / RECORD)
        if not isinstance(record.get("runs"), list):
            raise InputError(f"{source} is damaged", "run the sweep again")
        return record
    swept = open_config(source).data.get("sweep") or any(is_axis(key, value) for key, value, _ in overrides)
    return sweep(source, overrides, out, every_bound=every_bound) if swept else None
