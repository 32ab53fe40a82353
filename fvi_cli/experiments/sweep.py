"""Running a sweep: validate all of it, reuse what is finished, and save each run as it arrives."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fvi_cli import machine, progress
from fvi_cli.config.builtins import builtin
from fvi_cli.config.data_file import DataFile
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


class _Planned(NamedTuple):
    """One run of a sweep. Different settings can make the same run, and then share its name."""

    settings: dict[str, Any]
    name: str


def _validate(combinations: Sweep, every_bound: bool, processes: int) -> tuple[list[_Planned], dict[str, workers.Job]]:
    """Every run in order, and the job of each distinct one by its name."""
    planned = []
    jobs = {}
    with machine.shared_among(min(processes, combinations.count)):  # Each run must fit beside the others.
        for settings, problem in combinations.runs():
            name = run_name(problem)
            planned.append(_Planned(settings, name))
            jobs[name] = workers.Job(portable_config(problem), problem.data_file, every_bound)
            progress.report(f"validated {len(planned):,} runs")
    return planned, jobs


def _reusable(jobs: Mapping[str, workers.Job], out: Path) -> dict[str, dict[str, Any]]:
    """The summaries of the jobs that are already saved, by name."""
    found = {}
    for name, job in jobs.items():
        summary = saved_summary(out / name, job.every_bound)
        if summary:
            found[name] = summary | {"reused": True, "folder": str(out / name)}
    return found


def _outcomes(
    jobs: Mapping[str, workers.Job], processes: int, scheduler: str | None, say: Callable[[str], None]
) -> Iterator[tuple[str, workers.Outcome]]:
    """Each job's name and outcome, as they finish."""
    if scheduler and jobs:
        return workers.on_cluster(jobs, scheduler, say)
    if processes > 1 and len(jobs) > 1:
        return workers.locally(jobs, processes)
    return workers.serially(jobs)


def _save_outcome(outcome: workers.Outcome, out: Path | None, name: str, data: DataFile | None) -> dict[str, Any]:
    """The run's summary, with its folder. A run that cannot be saved counts as failed."""
    summary = outcome.summary
    folder = None
    if out and outcome.files:
        try:
            folder = str(publish(out, name, outcome.files, data))
        except InputError as error:
            summary = failure(str(error))
    return summary | {"reused": False, "folder": folder}


def _save_record(record: dict[str, Any], out: Path, name: str) -> dict[str, Any]:
    """The record with its folder, or else with a message that says why it has none."""
    content = json.dumps(record, allow_nan=False).encode()
    try:
        folder = publish(out, name, {RECORD: content})
    except InputError as error:
        return record | {"message": str(error)}
    return record | {"folder": str(folder)}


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
    document = open_config(source)
    planned, all_jobs = _validate(Sweep(document, overrides), every_bound, processes=jobs)

    summaries = {}
    if out:
        check_writable(out)
        clear_abandoned(out)
        if not force:
            summaries = _reusable(all_jobs, out)
    to_do = {name: job for name, job in all_jobs.items() if name not in summaries}

    with progress.within(lambda: f"{len(summaries):,} of {len(all_jobs):,} runs done"):
        for name, outcome in _outcomes(to_do, processes=jobs, scheduler=scheduler, say=say):
            summaries[name] = _save_outcome(outcome, out, name, to_do[name].data)
            progress.report("")  # shows the new count

    runs = [summaries[run.name] | {"settings": run.settings} for run in planned]
    record = plain(
        {"format": FORMAT, "runs": runs, "over_seeds": over_seeds(runs), "rates": rates(runs), "folder": None}
    )
    if not out:
        return record
    return _save_record(record, out, folder_name(f"sweep {Path(document.file).stem}", planned))


def _read_saved_sweep(source: str) -> dict[str, Any]:
    record = read_record(Path(source) / RECORD)
    if not isinstance(record.get("runs"), list):
        raise InputError(f"{source} is damaged", "run the sweep again")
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
        return _read_saved_sweep(source)
    if open_config(source).data.get("sweep") or any(is_axis(key, value) for key, value, _ in overrides):
        return sweep(source, overrides, out, every_bound=every_bound)
    return None
