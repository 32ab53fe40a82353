"""The numeric arrays, sparse matrices and cell arrays of a MATLAB file of versions 4 to 7.

scipy's compiled reader of versions 5 to 7 trusts the file's type codes and sizes, so that one damaged byte can crash
the process. These versions are therefore read here, with NumPy, which checks every size against the bytes at hand.

After its header, such a file is a series of *elements*: a type code, a count of bytes, and those bytes. A variable is
an element that holds further ones: its flags, its shape, its name and its numbers. It may be compressed as a whole.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.config.reading.array_files import check_size, unpacked_limit
from fvi_cli.config.reading.text import file_error, unreadable
from fvi_cli.errors import InputError

HOW_TO_SAVE = "write it with save('table.mat', 'P', 'R', '-v7')"

_HEADER_BYTES = 128  # The last four are the version and the mark of the byte order.
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
_VERSION_7_3 = (b"\x00\x02IM", b"\x02\x00MI")
_TAG_BYTES = 8  # of a type code and a count. Elements are padded to a multiple of this.
_SMALL_BYTES = 4  # So few bytes can stand in the tag's second half, and the code and the count then share the first.
_NAME_WITHIN_BYTES = 1024  # A variable's flags, shape and name take far fewer.

# The type codes of elements
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_VARIABLE = 14
_COMPRESSED = 15

# A variable's flags: its class is their lowest byte.
_CLASS_MASK = 0xFF
_CELL = 1
_SPARSE = 5
_NUMERIC = range(6, 16)
_OBJECT = 17  # such as a string or a table. It has no shape.
_IS_LOGICAL = 0x200
_IS_COMPLEX = 0x800


class MatlabFile(NamedTuple):
    variables: dict[str, Any]  # those that were asked for. A cell array is a list.
    names: list[str]  # of all the file's variables


class _Element(NamedTuple):
    code: int
    content: memoryview


class _Heading(NamedTuple):
    flags: int
    shape: tuple[int, ...]
    name: str


class _Elements:
    """Reads elements one after another. Damage raises `ValueError` or `struct.error`."""

    def __init__(self, content: memoryview, byte_order: str) -> None:
        self.rest = content
        self.byte_order = byte_order

    def take(self) -> _Element:
        code, count = struct.unpack_from(f"{self.byte_order}II", self.rest)
        small_count, small_code = divmod(code, 1 << 16)
        if small_count:
            element = _Element(small_code, self.rest[_SMALL_BYTES:_TAG_BYTES][:small_count])
            count = small_count
            end = _TAG_BYTES
        else:
            element = _Element(code, self.rest[_TAG_BYTES:][:count])
            padding = 0 if code == _COMPRESSED else -count % _TAG_BYTES
            end = _TAG_BYTES + count + padding
        if len(element.content) < count:
            raise ValueError("it ends too soon")
        self.rest = self.rest[end:]
        return element

    def as_numbers(self, element: _Element) -> Array:
        if element.code not in _NUMBER_TYPES:
            raise ValueError(f"{element.code} is no type of number")
        return np.frombuffer(element.content, self.byte_order + _NUMBER_TYPES[element.code])

    def take_integers(self) -> Array:
        numbers = self.as_numbers(self.take())
        if numbers.dtype.kind == "f":
            raise ValueError("a size or an index is no integer")
        return numbers.astype(np.int64)

    def inside(self, element: _Element) -> "_Elements":
        if element.code != _VARIABLE:
            raise ValueError(f"{element.code} is no type of variable")
        return _Elements(element.content, self.byte_order)

    def take_heading(self) -> _Heading:
        flags, _ = self.take_integers().tolist()
        shape = () if flags & _CLASS_MASK == _OBJECT else tuple(self.take_integers().tolist())
        if min(shape, default=0) < 0:
            raise ValueError("a size is negative")
        return _Heading(flags, shape, name=bytes(self.take().content).decode("latin-1"))


def _dense(elements: _Elements, heading: _Heading) -> Array:
    """MATLAB stores whole numbers in the smallest type that holds them, and column by column."""
    numbers = elements.as_numbers(elements.take())
    return numbers.reshape(heading.shape, order="F").astype(float)


def _sparse(elements: _Elements, heading: _Heading) -> Any:
    """A CSC matrix, whose stored arrays may have spare room at their ends."""
    rows = elements.take_integers()
    column_starts = elements.take_integers()
    stored = elements.take()
    _, columns = heading.shape
    if len(column_starts) <= columns or column_starts[0] or (np.diff(column_starts[: columns + 1]) < 0).any():
        raise ValueError(f"the columns of '{heading.name}' are out of order")
    count = column_starts[columns]
    if heading.flags & _IS_LOGICAL and len(stored.content) == count:
        # MATLAB writes a byte for each logical entry, but gives it the type code of a double.
        numbers = np.frombuffer(stored.content, np.uint8)
    else:
        numbers = elements.as_numbers(stored)
    arrays = (numbers[:count].astype(float), rows[:count], column_starts[: columns + 1])
    matrix = library("scipy.sparse").csc_array(arrays, shape=heading.shape)
    matrix.check_format(full_check=True)
    return matrix


def _matrix(path: Path, elements: _Elements, heading: _Heading, name: str) -> Any:
    kind = heading.flags & _CLASS_MASK
    if heading.flags & _IS_COMPLEX or not (kind == _SPARSE or kind in _NUMERIC):
        fix = "make it a real array, or a cell array with a real matrix for each action"
        raise file_error(path, f"'{name}' holds something other than real numbers", fix)
    if kind == _SPARSE:
        return _sparse(elements, heading)
    check_size(path, np.dtype(float).itemsize * math.prod(heading.shape), unpacked_limit())
    return _dense(elements, heading)


def _cells(path: Path, elements: _Elements, heading: _Heading) -> list[Any]:
    matrices = []
    for number in range(1, math.prod(heading.shape) + 1):
        cell = elements.inside(elements.take())
        name = f"{heading.name}{{{number}}}"
        if not cell.rest:
            raise file_error(path, f"'{name}' is empty", "give each action a matrix")
        matrices.append(_matrix(path, cell, cell.take_heading(), name))
    # The actions of a cell array with several rows and columns are numbered row by row.
    by_rows = np.arange(len(matrices)).reshape(heading.shape, order="F").ravel()
    return [matrices[index] for index in by_rows]


def _unpacked(path: Path, packed: memoryview, byte_order: str, is_whole: bool) -> _Elements:
    """The elements of a compressed variable: all of them, or just enough for its heading."""
    start = zlib.decompressobj().decompress(packed, _NAME_WITHIN_BYTES)
    code, count = struct.unpack_from(f"{byte_order}II", start)
    content = start
    if is_whole:
        check_size(path, count, unpacked_limit())
        stream = zlib.decompressobj()
        content = stream.decompress(packed, count + 2 * _TAG_BYTES)  # Its tag and its padding are not in the count.
        if not stream.eof:  # Only at the end is the checksum tested.
            raise ValueError("a compressed variable does not end where it should")
    element = _Element(code, memoryview(content)[_TAG_BYTES:])
    return _Elements(packed, byte_order).inside(element)


def _variables(path: Path, file: _Elements, wanted: Collection[str]) -> Iterator[tuple[str, Any]]:
    """Each variable's name, with its value if it is wanted."""
    while file.rest:
        element = file.take()
        if element.code == _COMPRESSED:
            elements = _unpacked(path, element.content, file.byte_order, is_whole=False)
        else:
            elements = file.inside(element)
        heading = elements.take_heading()
        if heading.name not in wanted:
            yield heading.name, None
            continue
        if element.code == _COMPRESSED:
            elements = _unpacked(path, element.content, file.byte_order, is_whole=True)
            elements.take_heading()
        if heading.flags & _CLASS_MASK == _CELL:
            yield heading.name, _cells(path, elements, heading)
        else:
            yield heading.name, _matrix(path, elements, heading, heading.name)


def _version_4(content: bytes) -> dict[str, Any]:
    """scipy reads this version in plain Python, which cannot crash."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # It only warns of some damage.
        return library("scipy.io").loadmat(io.BytesIO(content))


def _all_variables(path: Path, content: bytes, wanted: Collection[str]) -> dict[str, Any]:
    if 0 in content[:4]:  # Later versions start with text.
        return _version_4(content)
    mark = content[_HEADER_BYTES - 4 : _HEADER_BYTES]
    if mark in _VERSION_7_3:
        raise file_error(path, "this is a .mat file of version 7.3, and only 7 and below are read", HOW_TO_SAVE)
    if mark not in _BYTE_ORDERS:
        raise ValueError("it lacks MATLAB's header")
    file = _Elements(memoryview(content)[_HEADER_BYTES:], _BYTE_ORDERS[mark])
    return dict(_variables(path, file, wanted))


def read_matlab(path: Path, wanted: Collection[str]) -> MatlabFile:
    try:
        check_size(path, path.stat().st_size, unpacked_limit())
        content = path.read_bytes()
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    try:
        with np.errstate(invalid="ignore"):  # Damaged bytes can make a signalling NaN, which is refused later.
            found = _all_variables(path, content, wanted)
    except InputError:
        raise
    except Exception as error:  # Damage shows in struct, zlib, NumPy and scipy, each with errors of its own.
        cause = f"it is damaged, or not a .mat file of version 7 or below ({error!s:.120})"
        raise file_error(path, cause, HOW_TO_SAVE) from None
    variables = {name: found[name] for name in wanted if name in found}
    return MatlabFile(variables, names=[name for name in found if name])
