"""The loops of the compiled engine for sparse tables, as plain functions that `tables.py` copies into its kernel.

`rows` is a matrix as (indptr, indices, data). `pairs` is (each state's first row, rewards, ceilings), where a ceiling
is a row's value when it was last computed, less its patch's total rise until then.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fvi_cli.arrays import Array

PATCH = 32  # states that share one total of rises
NEAR = 64  # the most patches that count as a neighbourhood
BATCH = 2048  # rows that are listed before they are computed, so that their memory can be fetched ahead
CACHED_VALUES = 400_000  # More than this many outgrow the processor's cache.

# How far ahead memory is asked for, so that it has arrived when it is read.
ENTRIES_AHEAD = 256
STATES_AHEAD = 8
ROWS_AHEAD = 12
VALUES_AHEAD = 5  # rows. Their values can be asked for only once their indices have arrived.

if TYPE_CHECKING:  # The preamble defines these.

    def pointer(array: Array) -> Any: ...
    def prefetch(data: Any, index: int) -> None: ...


def pointers(arrays: Any) -> Any:
    first, second, third = arrays
    return pointer(first), pointer(second), pointer(third)


def row_mean(rows: Any, row: int, v: Any) -> float:
    """`rows` and `v` are pointers. Two sums let the processor overlap the additions, in a fixed order."""
    indptr, indices, data = rows
    at = indptr[row]
    stop = indptr[row + 1]
    even = 0.0
    odd = 0.0
    while at + 1 < stop:
        even += data[at] * v[indices[at]]
        odd += data[at + 1] * v[indices[at + 1]]
        at += 2
    if at < stop:
        even += data[at] * v[indices[at]]
    return even + odd


def fetch_row(rows: Any, row: int) -> None:
    indptr, indices, data = rows
    for entry in (indptr[row], indptr[row + 1] - 1):
        prefetch(indices, entry)
        prefetch(data, entry)


def fetch_values(rows: Any, row: int, v: Any) -> None:
    indptr, indices, _ = rows
    for entry in range(indptr[row], indptr[row + 1]):
        prefetch(v, indices[entry])


def multiply(arrays: Any, v: Array, out: Array, start: int, stop: int) -> None:
    rows = pointers(arrays)
    indptr, indices, data = rows
    for i in range(start, stop):
        ahead = indptr[i] + ENTRIES_AHEAD
        prefetch(data, ahead)
        prefetch(data, ahead + 8)  # the next line of the cache
        prefetch(indices, ahead)
        if len(v) > CACHED_VALUES:
            fetch_values(rows, min(i + STATES_AHEAD, stop - 1), pointer(v))
        out[i] = row_mean(rows, i, pointer(v))


def improve(
    arrays: Any,
    pairs: Any,
    beta: float,
    most_actions: int,
    v: Array,
    risen: Array,
    values: Array,
    policy: Array,
    start: int,
    stop: int,
) -> None:
    """`values` comes in as the mean of v under `policy`. Both go out improved."""
    rows = pointers(arrays)
    first, rewards, ceilings = pointers(pairs)
    rivals = np.zeros(BATCH + most_actions + ROWS_AHEAD, np.int64)
    owners = np.empty(BATCH + most_actions, np.int64)
    state = start
    while state < stop:
        # Value the present actions, and list the others that could beat them.
        count = 0
        while state < stop and count < BATCH:
            current = policy[state]
            rise = risen[state // PATCH]
            best = rewards[current] + beta * values[state]
            for row in range(first[state], first[state + 1]):
                # Every row is written, and the next overwrites it unless it is a rival. That needs no branch.
                rivals[count] = row
                owners[count] = state
                count += (row != current) & (not ceilings[row] + rise < best)
            values[state] = best
            ceilings[current] = best - rise
            state += 1
        for j in range(count):
            fetch_row(rows, rivals[j + ROWS_AHEAD])
            if len(v) > CACHED_VALUES:
                fetch_values(rows, rivals[j + VALUES_AHEAD], pointer(v))
            row = rivals[j]
            owner = owners[j]
            value = rewards[row] + beta * row_mean(rows, row, pointer(v))
            ceilings[row] = value - risen[owner // PATCH]
            if value > values[owner]:
                values[owner] = value
                policy[owner] = row


def banded(arrays: Any, beta: float, below: int, above: int, x: Array) -> None:
    """Solve (I - beta P) y = x in place. The matrix is diagonally dominant, so elimination needs no pivoting."""
    indptr, indices, data = pointers(arrays)
    count = len(x)
    upper = np.empty((count, above))  # each finished row, right of its diagonal and divided by it
    widths = np.empty(count, np.int64)  # how many of those entries it has
    row = np.zeros(below + above + 1)  # the one being eliminated, with its diagonal at `below`
    for i in range(count):
        row[below] = 1.0
        left = below  # Only row[left : right + 1] is ever touched.
        right = below
        for entry in range(indptr[i], indptr[i + 1]):
            place = indices[entry] - i + below
            row[place] -= beta * data[entry]
            left = min(left, place)
            right = max(right, place)
        total = x[i]
        for place in range(left, below):
            pivot = i + place - below
            factor = row[place]
            row[place] = 0.0
            total -= factor * x[pivot]
            right = max(right, place + widths[pivot])
            for j in range(widths[pivot]):
                pointer(row)[place + 1 + j] -= factor * pointer(upper)[pivot * above + j]
        x[i] = total / row[below]
        widths[i] = right - below
        for j in range(widths[i]):
            upper[i, j] = row[below + 1 + j] / row[below]
            row[below + 1 + j] = 0.0
    for i in range(count - 2, -1, -1):
        for j in range(widths[i]):
            x[i] -= upper[i, j] * x[i + 1 + j]


def reaches(arrays: Any, first: Array, reach: Array, start: int, stop: int) -> None:
    """The first and last patch that each patch can move to. It gives up once they are NEAR apart."""
    indptr, indices, _ = pointers(arrays)
    states = len(first) - 1
    for patch in range(start, stop):
        low = np.int32(states)
        high = np.int32(0)
        for i in range(patch * PATCH, min((patch + 1) * PATCH, states)):
            for entry in range(indptr[first[i]], indptr[first[i + 1]]):
                low = min(low, indices[entry])
                high = max(high, indices[entry])
            if high // PATCH - low // PATCH >= NEAR:
                break
        reach[patch, 0] = low // PATCH
        reach[patch, 1] = high // PATCH


def add_rises(reach: Array, rises: Array, largest: float, risen: Array) -> None:
    """Add to each patch's total the largest of the rises in the patches that it reaches."""
    for patch in range(len(risen)):
        low = reach[patch, 0]
        high = reach[patch, 1]
        rise = largest
        if high - low < NEAR and largest < math.inf:
            rise = -math.inf
            for other in range(low, high + 1):
                rise = max(rise, rises[other])
        risen[patch] += rise


def richest(pairs: Any, policy: Array, start: int, stop: int) -> None:
    """The step from v = 0: each row's ceiling is its reward, and the policy takes the largest."""
    first, rewards, ceilings = pointers(pairs)
    for i in range(start, stop):
        best = first[i]
        for row in range(first[i], first[i + 1]):
            ceilings[row] = rewards[row]
            if rewards[row] > rewards[best]:
                best = row
        policy[i] = best


def gather(arrays: Any, policy: Array, old: Any, old_policy: Array, new: Any, start: int, stop: int) -> None:
    """Copy the policy's rows into `new`. Those that the old policy shares come from its matrix, which `new` may be."""
    rows = pointers(arrays)
    indptr, indices, data = pointers(new)
    in_place = new[2] is old[2]
    for i in range(start, stop):
        ahead = min(i + STATES_AHEAD, stop - 1)
        if policy[ahead] != old_policy[ahead]:
            fetch_row(rows, policy[ahead])
        if policy[i] != old_policy[i]:
            from_indptr, from_indices, from_data = rows
            shift = from_indptr[policy[i]] - indptr[i]
        elif in_place:
            continue
        else:
            from_indptr, from_indices, from_data = pointers(old)
            shift = from_indptr[i] - indptr[i]
        for entry in range(indptr[i], indptr[i + 1]):
            indices[entry] = from_indices[entry + shift]
            data[entry] = from_data[entry + shift]
