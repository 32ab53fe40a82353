"""A table that does not stand in the config itself, as a run folder keeps it."""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

_KEPT_SUFFIXES = (".npz", ".mat", ".xlsx")  # Any other file is read as CSV.


@lru_cache(maxsize=16)
def _digest(path: Path, modified: int, size: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_digest(path: Path) -> str:
    status = path.stat()
    return _digest(path, status.st_mtime_ns, status.st_size)


@dataclass(frozen=True, eq=False)
class DataFile:
    """`name` is the one inside a run folder. The `source` is the user's file, its bytes, or the arrays of an .npz."""

    name: str
    source: Path | bytes | Mapping[str, Any]

    @classmethod
    def at(cls, path: Path) -> "DataFile":
        suffix = path.suffix.lower()
        return cls(f"table{suffix}" if suffix in _KEPT_SUFFIXES else "table.csv", path)

    @cached_property
    def content(self) -> Path | bytes:
        if isinstance(self.source, Path | bytes):
            return self.source
        buffer = io.BytesIO()
        np.savez(buffer, **self.source)
        return buffer.getvalue()

    def read(self) -> bytes:
        return self.content.read_bytes() if isinstance(self.content, Path) else self.content

    @property
    def digest(self) -> str:
        if isinstance(self.content, Path):
            return file_digest(self.content)
        return hashlib.sha256(self.content).hexdigest()
