"""Run folders, named by their content and written by renaming, so that none is ever seen half-written."""

import hashlib
import json
import os
import re
import shutil
import time
import unicodedata
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from fvi_cli.config.data_file import DataFile
from fvi_cli.config.load import Problem
from fvi_cli.config.reading.text import file_error
from fvi_cli.errors import InputError
from fvi_cli.experiments.run_format import ARRAYS, portable_config, to_files
from fvi_cli.experiments.run_record import ARRAYS_OF_EVERY_RUN, read_run_record
from fvi_cli.experiments.solved import Solved
from fvi_cli.interrupt import scratch_folder
from fvi_cli.version import __version__

_PARTIAL = ".partial-"  # starts the name of a folder that is still being written
_ABANDONED_AFTER_SECONDS = 24 * 3600  # far longer than any save takes
_MOST_LABEL_CHARACTERS = 40  # keeps paths short
_HASH_DIGITS = 16  # 64 bits, so that no two runs share a name by chance


def folder_name(label: str, content: Any) -> str:
    """A safe form of the label, then a hash of the content and of this version."""
    unaccented = unicodedata.normalize("NFKD", label).encode("ascii", "ignore").decode()
    words = re.findall(r"[A-Za-z0-9_]+", unaccented)
    safe_label = "-".join(words)[:_MOST_LABEL_CHARACTERS] or "model"
    digest = hashlib.sha256(json.dumps([__version__, content]).encode()).hexdigest()
    return f"{safe_label}-{digest[:_HASH_DIGITS]}"


def run_name(problem: Problem) -> str:
    """The name of the run's folder, which depends on its config and on the content of its data file."""
    config = portable_config(problem)
    # The order of a model's states and actions matters. That of the config's own keys does not.
    settings = {key: value for key, value in config.items() if key != "model"}
    sorted_settings = json.dumps(settings, sort_keys=True)
    data_digest = problem.data_file.digest if problem.data_file else None
    return folder_name(problem.model.name, [config["model"], sorted_settings, data_digest])


def _arrays_are_whole(folder: Path) -> bool:
    with zipfile.ZipFile(folder / ARRAYS) as archive:
        names = {Path(member).stem for member in archive.namelist()}
        first_damaged = archive.testzip()
    return first_damaged is None and names >= ARRAYS_OF_EVERY_RUN


def saved_summary(folder: Path, every_bound: bool) -> dict[str, Any] | None:
    """The summary of a whole, undamaged run that has as many bounds as are wanted; otherwise None."""
    with suppress(InputError, OSError, AttributeError, zipfile.BadZipFile):
        summary = read_run_record(folder)["summary"]
        has_enough_bounds = summary["all_bounds"] or not every_bound
        if has_enough_bounds and _arrays_are_whole(folder):
            return dict(summary)
    return None


def _write(path: Path, content: bytes | Path) -> None:
    """Make a new file of these bytes, or a copy of this file, and wait until it is on the disk."""
    if isinstance(content, Path):
        shutil.copyfile(content, path)
    else:
        path.write_bytes(content)
    with path.open("ab") as file:
        os.fsync(file.fileno())


def _cannot_save(out: Path, error: OSError) -> InputError:
    return file_error(out, f"cannot save there: {error.strerror}", "free some space, or choose another --out")


def check_writable(out: Path) -> None:
    """Find out now, and not after hours of solving, if nothing can be saved."""
    candidates = (out, *out.absolute().parents)
    nearest_existing = next(folder for folder in candidates if os.path.lexists(folder))
    try:
        with scratch_folder(nearest_existing, _PARTIAL):
            pass
    except OSError as error:
        raise _cannot_save(out, error) from None


def _move_into_place(scratch: Path, folder: Path, names: Iterable[str]) -> None:
    try:
        scratch.rename(folder)
    except OSError:
        if folder.is_symlink() or not folder.is_dir():
            raise
        # A folder that has files cannot be replaced at a stroke, but each of its files can.
        for name in names:
            os.replace(scratch / name, folder / name)


def publish(out: Path, name: str, files: Mapping[str, bytes], data: DataFile | None = None) -> Path:
    """Write a folder whole, or replace the files of one that is there, each at a stroke and the last one last."""
    contents: dict[str, bytes | Path] = {}
    if data:
        contents[data.name] = data.content  # A copy: through a link, an edit would reach other runs.
    contents.update(files)
    folder = out / name
    try:
        with scratch_folder(out, _PARTIAL) as scratch:
            for file_name, content in contents.items():
                _write(scratch / file_name, content)
            _move_into_place(scratch, folder, contents)
    except OSError as error:
        raise _cannot_save(out, error) from None
    return folder


def clear_abandoned(out: Path) -> None:
    """Remove what killed processes left behind, once it is too old to be anyone's work in progress."""
    with suppress(OSError):
        for scratch in out.glob(f"{_PARTIAL}*"):
            if time.time() - scratch.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                shutil.rmtree(scratch, ignore_errors=True)


def save_run(done: Solved, out: Path) -> Path:
    """A run that is already there, with at least as many bounds, is left as it is."""
    name = run_name(done.problem)
    if saved_summary(out / name, every_bound=done.summary["all_bounds"]):
        return out / name
    return publish(out, name, to_files(done), done.problem.data_file)
