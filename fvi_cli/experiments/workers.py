"""Where a sweep's runs are computed: in this process, in local ones, or on a Dask cluster.

A job is a resolved config, and its result is a summary and the bytes of a run folder. Only the sweep's own process
writes, so workers need no shared disk.
"""

import multiprocessing
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from fvi_cli import interrupt, machine, progress
from fvi_cli.config.load import build_problem
from fvi_cli.config.reading.document import Document, as_text
from fvi_cli.errors import InputError, SolveError
from fvi_cli.experiments.run import run
from fvi_cli.experiments.run_format import to_files
from fvi_cli.experiments.summary import failure
from fvi_cli.version import __version__

Outcome = tuple[dict[str, Any], dict[str, bytes]]  # a summary, and no files if the run failed
_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.25


class Job(NamedTuple):
    config: dict[str, Any]
    data: Path | None
    every_bound: bool


def execute(
    config: dict[str, Any], data: Path | bytes | None, every_bound: bool, version: str = __version__
) -> Outcome:
    if version != __version__:
        return failure(f"the worker has fvi-cli {__version__}, not {version}\n  Fix: install the same version"), {}
    try:
        if isinstance(data, bytes):
            with tempfile.TemporaryDirectory() as scratch:
                (path := Path(scratch) / Path(config["model"]["table"]["file"]).name).write_bytes(data)
                return execute(config, path, every_bound)
        document = Document(as_text(config))
        if data:
            document = document.changed("model.table.file", str(data), ("", 0))
        done = run(build_problem(document), every_bound, repeatable=True)
        return done.summary, to_files(done)
    except (InputError, SolveError) as error:
        return failure(str(error)), {}
    except Exception as error:  # One run's fault, even one of ours, must not cost the others.
        return failure(f"{type(error).__name__}: {error}"), {}


def serially(jobs: Mapping[str, Job]) -> Iterator[tuple[str, Outcome]]:
    return ((name, execute(*job)) for name, job in jobs.items())


def _start_worker(processes: int) -> None:
    machine.share_among(processes)
    interrupt.handle_signals_as_worker()

    def leave_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        interrupt.tidy()
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()


def _silently(job: Job) -> Outcome:
    with progress.listening(None):
        return execute(*job)


def _as_completed(futures: Collection[Any], while_waiting: Callable[[], None]) -> Iterator[Any]:
    """The futures, of a process pool or of Dask, as they finish. It calls `while_waiting` a few times a second."""
    done: SimpleQueue[Any] = SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left = len(futures)
    while left:
        try:
            yield done.get(timeout=_POLL_SECONDS)
            left -= 1
        except Empty:
            while_waiting()


def _keep_progress_alive() -> None:
    """So that the display appears before the first long run ends."""
    progress.report("")


def locally(jobs: Mapping[str, Job], processes: int) -> Iterator[tuple[str, Outcome]]:
    """A worker that dies takes the pool with it. The first unfinished job is then tried alone, to find the culprit."""
    waiting, alone = dict(jobs), False
    while waiting:
        batch = list(waiting)[: 1 if alone else None]
        count = min(processes, len(batch))
        # A forked worker starts at once, but forking is safe only on Linux and with no other thread running.
        context = multiprocessing.get_context(
            "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
        )
        pool = ProcessPoolExecutor(count, context, _start_worker, (count,))
        try:
            with interrupt.deferred():
                futures = {pool.submit(_silently, waiting[name]): name for name in batch}
            for future in _as_completed(futures, _keep_progress_alive):
                outcome, name = future.result(), futures.pop(future)
                del waiting[name]
                yield name, outcome
            alone = False
        except BrokenProcessPool:
            if alone:
                del waiting[batch[0]]
                yield batch[0], (failure("its process died, perhaps for lack of memory\n  Fix: lower the nodes"), {})
            alone = not alone
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _on_worker(config: dict[str, Any], data: bytes | None, every_bound: bool, version: str) -> Outcome:
    os.environ.setdefault("FVI_THREADS", "1")  # Dask already runs one task for each core that it was given.
    return execute(config, data, every_bound, version)


class _WorkerWatch:
    """Says so each time that the cluster is found to have no workers, since the sweep would otherwise seem to hang."""

    def __init__(self, client: Any, address: str, say: Callable[[str], None]) -> None:
        self.client = client
        self.address = address
        self.say = say
        self.was_waiting = False

    def __call__(self) -> None:
        _keep_progress_alive()
        try:
            waiting = not self.client.nthreads()
        except Exception:  # The scheduler is lost. The futures will say so.
            return
        if waiting and not self.was_waiting:
            self.say(f"waiting for Dask workers: the scheduler has none; start some with 'dask worker {self.address}'")
        self.was_waiting = waiting


def on_cluster(jobs: Mapping[str, Job], address: str, say: Callable[[str], None]) -> Iterator[tuple[str, Outcome]]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask", "pip install 'fvi-cli[cluster]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address}: {error}", "start one with 'dask scheduler'"
        ) from None
    with client:
        # As a task, unlike scattered data, a file can be sent again if the worker that holds it is lost.
        files = {job.data: None for job in jobs.values() if job.data}
        sent = {path: client.submit(bytes, path.read_bytes(), pure=False) for path in files}
        futures = {
            client.submit(
                _on_worker, job.config, job.data and sent[job.data], job.every_bound, __version__, pure=False
            ): name
            for name, job in jobs.items()
        }
        for future in _as_completed(list(futures), _WorkerWatch(client, address, say)):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = failure(f"the cluster lost it: {type(error).__name__}: {error}"), {}
            yield futures.pop(future), outcome
