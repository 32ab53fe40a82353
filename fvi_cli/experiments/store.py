"""Run folders, named by their content and written by renaming, so that none is ever seen half-written."""

import hashlib
import json
import os
import re
import shutil
import time
import unicodedata
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fvi_cli.config.load import Problem
from fvi_cli.config.reading.text import file_error
from fvi_cli.errors import InputError
from fvi_cli.experiments.run_format import ARRAYS, data_name, portable_config, to_files
from fvi_cli.experiments.run_record import ARRAYS_OF_EVERY_RUN, file_digest, read_run_record
from fvi_cli.experiments.solved import Solved
from fvi_cli.interrupt import scratch_folder
from fvi_cli.version import __version__

_PARTIAL = ".partial-"
_ABANDONED_AFTER = 24 * 3600


def folder_name(label: str, content: Any) -> str:
    """A safe form of the label, then a hash of the content and of this version."""
    words = re.findall(r"[A-Za-z0-9_]+", unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode())
    key = hashlib.sha256(json.dumps([__version__, content]).encode()).hexdigest()
    return f"{'-'.join(words)[:40] or 'model'}-{key[:16]}"


def run_name(problem: Problem) -> str:
    config = portable_config(problem)
    # The order of a model's states and actions matters. That of the config's own keys does not.
    content = [config["model"], json.dumps({k: v for k, v in config.items() if k != "model"}, sort_keys=True)]
    return folder_name(problem.model.name, [*content, problem.data_file and file_digest(problem.data_file)])


def saved_summary(folder: Path, every_bound: bool) -> dict[str, Any] | None:
    """The summary of a whole, undamaged run that has as many bounds as are wanted; otherwise None."""
    with suppress(InputError, OSError, AttributeError, zipfile.BadZipFile):
        record = read_run_record(folder)
        with zipfile.ZipFile(folder / ARRAYS) as archive:
            names = {Path(member).stem for member in archive.namelist()}
            whole = archive.testzip() is None and names >= ARRAYS_OF_EVERY_RUN
        if whole and (record["summary"]["all_bounds"] or not every_bound):
            return dict(record["summary"])
    return None


def _write(path: Path, content: bytes | Path) -> None:
    if isinstance(content, Path):
        shutil.copyfile(content, path)
    with path.open("ab") as file:
        file.write(content if isinstance(content, bytes) else b"")
        file.flush()
        os.fsync(file.fileno())


def _cannot_save(out: Path, error: OSError) -> InputError:
    return file_error(out, f"cannot save there: {error.strerror}", "free some space, or choose another --out")


def check_writable(out: Path) -> None:
    """Find out now, and not after hours of solving, if nothing can be saved."""
    existing = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
    try:
        with scratch_folder(existing, _PARTIAL):
            pass
    except OSError as error:
        raise _cannot_save(out, error) from None


def publish(out: Path, name: str, files: Mapping[str, bytes], data: Path | None = None) -> Path:
    """Write a folder whole, or replace the files of one that is there, each at a stroke and the last one last."""
    folder = out / name
    try:
        with scratch_folder(out, _PARTIAL) as scratch:
            if data:
                _write(scratch / data_name(data), data)  # A copy: through a link, an edit would reach other runs.
            for file, content in files.items():
                _write(scratch / file, content)
            try:
                scratch.rename(folder)
            except OSError:
                if folder.is_symlink() or not folder.is_dir():
                    raise
                for file in ([data_name(data)] if data else []) + list(files):
                    os.replace(scratch / file, folder / file)
    except OSError as error:
        raise _cannot_save(out, error) from None
    return folder


def clear_abandoned(out: Path) -> None:
    """Remove what killed processes left behind, once it is too old to be anyone's work in progress."""
    with suppress(OSError):
        for scratch in out.glob(f"{_PARTIAL}*"):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER:
                shutil.rmtree(scratch, ignore_errors=True)


def save_run(done: Solved, out: Path) -> Path:
    """A run that is already there, with at least as many bounds, is left as it is."""
    name = run_name(done.problem)
    if saved_summary(out / name, done.summary["all_bounds"]):
        return out / name
    return publish(out, name, to_files(done), done.problem.data_file)
