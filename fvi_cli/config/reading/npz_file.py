"""The arrays in an .npz file, which may be damaged or hostile."""

import zipfile
from pathlib import Path

import numpy as np

from fvi_cli import machine
from fvi_cli.arrays import Array
from fvi_cli.config.reading.text import file_error, unreadable
from fvi_cli.errors import InputError

_MEMORY_SHARE = 0.5  # The rest is for the copies that converting and sorting the arrays make.


def read_arrays(path: Path) -> dict[str, Array]:
    """The numeric arrays of an .npz file. Nothing is unpickled, and nothing larger than memory is unpacked."""
    try:
        _check_unpacked_size(path)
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


def _check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limit = _MEMORY_SHARE * machine.memory()
    if size > limit:
        cause = f"it unpacks to {size / 1e9:.1f} GB; the limit here is {limit / 1e9:.1f} GB"
        raise file_error(path, cause, "use fewer states, or the sparse layout")
