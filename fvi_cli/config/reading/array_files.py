"""The arrays in an .npz or a .mat file, which may be damaged or hostile."""

import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fvi_cli import machine
from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.config.reading.text import file_error, unreadable
from fvi_cli.errors import InputError

_MEMORY_SHARE = 0.5  # The rest is for the copies that converting and sorting the arrays make.


def read_arrays(path: Path) -> dict[str, Array]:
    """The numeric arrays of an .npz file. Nothing is unpickled, and nothing larger than memory is unpacked."""
    try:
        check_unpacked_size(path, _MEMORY_SHARE * machine.memory())
        with np.load(path, allow_pickle=False) as file:
            return {name: np.asarray(file[name]) for name in file.files}
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError:
        raise
    except Exception as error:  # A damaged header reaches Python's own tokeniser, which raises errors of many kinds.
        cause = f"this is not an .npz file of plain arrays ({error!s:.120})"
        fix = "save numeric arrays with numpy.savez; pickled objects are never loaded"
        raise file_error(path, cause, fix) from None


def read_matlab(path: Path, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of these variables that a .mat file has: arrays, sparse matrices, or cell arrays of either."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A variable that it skips is then missing, which the caller reports.
            found = library("scipy.io").loadmat(file, variable_names=names)
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise unreadable(path, error) from None
    except Exception as error:  # Version 7.3 is not implemented, and damage shows in many ways.
        cause = f"this is not a .mat file of version 7 or below ({error!s:.120})"
        raise file_error(path, cause, "write it with save('table.mat', 'P', 'R', '-v7')") from None
    return {name: found[name] for name in names if name in found}


def check_unpacked_size(path: Path, limit: float) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        cause = f"it unpacks to {size / 1e9:.1f} GB; the limit here is {limit / 1e9:.1f} GB"
        raise file_error(path, cause, "use fewer states, or the sparse layout")
