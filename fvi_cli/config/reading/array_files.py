"""The arrays in an .npz file, which may be damaged, and the limit on what any file may unpack to."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from fvi_cli import machine
from fvi_cli.arrays import Array
from fvi_cli.config.reading.text import file_error, unreadable
from fvi_cli.errors import InputError

_MEMORY_SHARE = 0.5  # The rest is for the copies that converting and sorting the arrays make.
_NARROWEST_KEPT = np.dtype(np.int32).itemsize  # Narrower numbers are widened to 8 bytes once they are read.


def unpacked_limit() -> float:
    """In bytes, for the arrays of one file."""
    return _MEMORY_SHARE * machine.memory()


def check_size(path: Path, size: int, limit: float) -> None:
    if size > limit:
        cause = f"it unpacks to {size / 1e9:.3g} GB; the limit here is {limit / 1e9:.1f} GB"
        raise file_error(path, cause, "use fewer states, or the sparse layout; or if it is damaged, save it again")


def check_unpacked_size(path: Path, limit: float) -> None:
    """Of any zip archive."""
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()), limit)


def read_arrays(path: Path) -> dict[str, Array]:
    """The numeric arrays of an .npz file. Nothing is unpickled, and nothing larger than memory is unpacked."""
    try:
        check_unpacked_size(path, unpacked_limit())
        _check_declared_size(path)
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


def _check_declared_size(path: Path) -> None:
    """NumPy allocates the shape that an array's header declares, before it finds out whether the numbers are there."""
    size = 0
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                size += _declared_bytes(member)
    check_size(path, size, unpacked_limit())


def _declared_bytes(member: IO[bytes]) -> int:
    try:
        version = np.lib.format.read_magic(member)
    except ValueError:  # It is no array, and NumPy reads it as plain bytes.
        return 0
    if version == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(member)
    width = dtype.itemsize if dtype.itemsize >= _NARROWEST_KEPT else np.dtype(float).itemsize
    return width * abs(math.prod(shape))
