"""Lists that formulas index at run time.

A tree holds numbers only, so a list stands in it as its *handle*: a constant that gives its place in a registry here.
Two operations take one. `index(handle, x)` is x as a position in the list, or NaN if it is none. `lookup(handle, i)` is
the entry at such a position.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fvi_cli.arrays import Array

INDEX_ROUNDING = 1e-9  # how far from a whole number an index may be, as x / 0.1 is


@dataclass(frozen=True)
class Listing:
    """`name` is for messages. A list of formulas has no `numbers`, and is only indexed."""

    name: str
    length: int
    numbers: tuple[float, ...] = ()

    @cached_property
    def entries(self) -> Array:
        return np.array(self.numbers, float)


_LISTINGS: list[Listing] = []
_HANDLES: dict[Listing, int] = {}


def register(listing: Listing) -> int:
    """The list's handle. Equal lists have the same."""
    if listing not in _HANDLES:
        _HANDLES[listing] = len(_LISTINGS)
        _LISTINGS.append(listing)
    return _HANDLES[listing]


def listing_of(handle: float) -> Listing:
    return _LISTINGS[int(handle)]


def index(handle: float, x: Any) -> Any:
    whole = np.rint(x)
    is_position = (np.abs(x - whole) <= INDEX_ROUNDING) & (whole >= 0) & (whole < listing_of(handle).length)
    return np.where(is_position, whole, np.nan)


def rank(handle: float, x: Any) -> Any:
    """How many entries of a rising list are below x."""
    return 1.0 * np.searchsorted(listing_of(handle).entries, x)


def lookup(handle: float, position: Any) -> Any:
    is_known = position >= 0
    entries = listing_of(handle).entries[np.where(is_known, position, 0).astype(np.intp)]
    return np.where(is_known, entries, np.nan)
