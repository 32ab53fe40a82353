"""A multilinear function on the grid, at arguments that are slots.

Its slope along an axis, anywhere in a set of cells, lies between the least and the greatest slope of their edges. Those
come from `trees`, which ../interpolants.py builds: for each line of nodes along the last axis, a binary tree of the
least and greatest of some *fields*. Field 0 is the value at a node, and field 1 + j the slope from it along axis j.
"""

import math
from typing import Any

from fvi_cli.arrays import EPS
from fvi_cli.error_bounds.certificates.boxes.kernel.conditions import rank, whole_numbers
from fvi_cli.error_bounds.certificates.boxes.kernel.intervals import Pair, greater, hull, lesser, plus, size, times
from fvi_cli.error_bounds.certificates.boxes.kernel.slots import (
    CENTRE,
    DOUBT,
    RANGE,
    UNDEFINED,
    finish,
    get,
    put,
    put_range,
    put_slope,
    slope,
)

# For each axis, `k.cursor` holds the first and last cells that the argument touches, and that of its centre.
FIRST_CELL = 0
LAST_CELL = 1
MIDDLE_CELL = 2
CURSOR_FIELDS = 3

VALUE_FIELD = 0


def axis_length(k: Any, axis: int) -> int:
    return k.axis_starts[axis + 1] - k.axis_starts[axis]


def line_length(k: Any) -> int:
    return axis_length(k, k.axes - 1) if k.axes else 1


def tree_place(k: Any, line: int, node: int, field: int) -> int:
    return 2 * ((line * 2 * line_length(k) + node) * (k.axes + 1) + field)


def along_line(k: Any, line: int, field: int, first: int, last: int) -> Pair:
    """The least and the greatest of a field over some nodes of one line. The tree's leaves follow its inner nodes."""
    least = math.inf
    greatest = -math.inf
    left = first + line_length(k)
    right = last + line_length(k)
    while left <= right:
        for node in (left, right):
            place = tree_place(k, line, node, field)
            least = lesser(least, k.trees[place])
            greatest = greater(greatest, k.trees[place + 1])
        left = (left + 1) >> 1
        right = (right - 1) >> 1
    return least, greatest


def last_node(k: Any, axis: int, field: int) -> int:
    """A slope is kept at the lower node of its cell, so along its own axis the upper node is left out."""
    return k.cursor[CURSOR_FIELDS * axis + LAST_CELL] + (field != axis + 1)


def over_cells(k: Any, row: int, field: int) -> Pair:
    """The least and the greatest of a field over the cells at the cursor."""
    if k.axes == 0:
        place = tree_place(k, row, line_length(k), field)
        return k.trees[place], k.trees[place + 1]
    if k.axes == 1:
        return along_line(k, row, field, k.cursor[FIRST_CELL], last_node(k, k.axes - 1, field))
    lines = 1
    for axis in range(k.axes - 1):
        lines *= last_node(k, axis, field) - k.cursor[CURSOR_FIELDS * axis + FIRST_CELL] + 1
    found = (math.inf, -math.inf)
    first = k.cursor[CURSOR_FIELDS * (k.axes - 1) + FIRST_CELL]
    for number in range(lines):
        line = row
        digits = number
        for axis in range(k.axes - 1):
            start = k.cursor[CURSOR_FIELDS * axis + FIRST_CELL]
            count = last_node(k, axis, field) - start + 1
            line = line * axis_length(k, axis) + start + digits % count
            digits //= count
        found = hull(found, along_line(k, line, field, first, last_node(k, k.axes - 1, field)))
    return found


def place_cursor(k: Any, axis: int, argument: int) -> None:
    """Also puts a point of the argument's centre into `k.point`. Past an end of the axis, both stop at it."""
    start = k.axis_starts[axis]
    inner = axis_length(k, axis) - 2  # A point's cell is the number of inner nodes below it.
    low, high = get(k, argument + RANGE)
    centre = get(k, argument + CENTRE)
    middle = (centre[0] + centre[1]) / 2
    if not middle >= low:  # It may be NaN, if the centre is infinite.
        middle = low
    middle = min(middle, high)
    middle = min(max(middle, k.nodes[start]), k.nodes[start + inner + 1])
    first = rank(k.nodes, start + 1, inner, min(low, middle))
    if first < inner and k.nodes[start + first + 1] == min(low, middle):  # It only starts on that cell's edge.
        first += 1
    last = first
    if k.nodes[start + first + 1] < max(high, middle):
        last += rank(k.nodes, start + 1 + first, inner - first, max(high, middle))
    k.cursor[CURSOR_FIELDS * axis + FIRST_CELL] = first
    k.cursor[CURSOR_FIELDS * axis + LAST_CELL] = last
    k.cursor[CURSOR_FIELDS * axis + MIDDLE_CELL] = first + rank(k.nodes, start + 1 + first, last - first, middle)
    k.point[axis] = middle


def at_point(k: Any, row: int) -> Pair:
    total = 0.0
    largest = 0.0
    for corner in range(1 << k.axes):
        line = row
        node = 0
        weight = 1.0
        for axis in range(k.axes):
            if axis > 0:
                line = line * axis_length(k, axis - 1) + node
            cell = k.cursor[CURSOR_FIELDS * axis + MIDDLE_CELL]
            left = k.nodes[k.axis_starts[axis] + cell]
            share = (k.point[axis] - left) / (k.nodes[k.axis_starts[axis] + cell + 1] - left)
            is_upper = (corner >> axis) & 1
            weight *= share if is_upper else 1 - share
            node = cell + is_upper
        value = k.trees[tree_place(k, line, node + line_length(k), VALUE_FIELD)]
        total += weight * value
        largest = max(largest, abs(value))
    error = EPS * largest * (6 * k.axes + (1 << k.axes))
    return total - error, total + error


def in_one_row(k: Any, out: int, row: int, arguments: int) -> None:
    put_range(k, out, over_cells(k, row, VALUE_FIELD), 0.0)
    centre = at_point(k, row)
    for axis in range(k.axes):
        argument = k.operands[arguments + axis]
        steepness = over_cells(k, row, axis + 1)
        low, high = get(k, argument + RANGE)
        start = k.nodes[k.axis_starts[axis]]
        end = k.nodes[k.axis_starts[axis + 1] - 1]
        if low >= end or high <= start:  # Beyond the axis, the function is flat.
            continue
        if low < start or high > end:
            steepness = hull(steepness, (0.0, 0.0))
        from_point = plus(get(k, argument + CENTRE), (-k.point[axis], -k.point[axis]))
        centre = plus(centre, times(steepness, from_point))
        for direction in range(k.directions):
            inner = slope(k, argument, direction)
            if size(inner) > 0:
                put_slope(k, out, direction, plus(slope(k, out, direction), times(steepness, inner)))
    put(k, out + CENTRE, centre)


def interpolate(k: Any, out: int, row_slot: int, arguments: int, spare: int) -> None:
    """The slots of the coordinates are k.operands[arguments:]. Where the row is undecided, this is their hull."""
    doubt = k.slots[row_slot + DOUBT]
    for axis in range(k.axes):
        doubt = max(doubt, k.slots[k.operands[arguments + axis] + DOUBT])
    if doubt == UNDEFINED:
        put_range(k, out, (0.0, 0.0), UNDEFINED)
        return
    for axis in range(k.axes):
        place_cursor(k, axis, k.operands[arguments + axis])
    first, last = whole_numbers(get(k, row_slot + RANGE), k.rows)
    in_one_row(k, out, first, arguments)
    for row in range(first + 1, last + 1):
        in_one_row(k, spare, row, arguments)
        put(k, out + CENTRE, hull(get(k, spare + CENTRE), get(k, out + CENTRE)))
        put(k, out + RANGE, hull(get(k, spare + RANGE), get(k, out + RANGE)))
        for direction in range(k.directions):
            put_slope(k, out, direction, hull(slope(k, spare, direction), slope(k, out, direction)))
    k.slots[out + DOUBT] = doubt
    finish(k, out)
