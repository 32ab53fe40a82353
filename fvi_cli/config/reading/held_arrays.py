"""A table's arrays as a Python caller passes them. They go around the text that everything else in a config becomes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

ARRAY_KEYS = ("rewards", "probabilities", "s_indices", "a_indices")
_MANY_NUMBERS = 10_000  # from which nested lists are not worth reading as text, which has the better messages


@dataclass(frozen=True, eq=False)
class Held:
    value: Any


def is_sparse(value: Any) -> bool:
    """Whether it is one of scipy's matrices, found without importing scipy."""
    return hasattr(value, "tocsr")


def is_gymnasium(value: Any) -> bool:
    """Whether it is like Gymnasium's P: by state, a mapping from actions to lists of outcomes."""
    if is_sparse(value):  # A DOK matrix is a mapping too.
        return False
    return isinstance(value, Mapping) and bool(value) and all(isinstance(own, Mapping) for own in value.values())


def wants_holding(value: Any) -> bool:
    """Whether it is, or starts with, an array of numbers, a sparse matrix, or a large nest of plain numbers."""
    if is_gymnasium(value):
        return True
    size = 1
    while isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object and value.ndim):
        if not len(value):
            return False
        size *= len(value)
        value = value[0]
    if is_sparse(value):
        return True
    if hasattr(value, "__array__") and np.ndim(value):
        return np.asarray(value).dtype.kind in "iufb"
    return isinstance(value, int | float) and size >= _MANY_NUMBERS
