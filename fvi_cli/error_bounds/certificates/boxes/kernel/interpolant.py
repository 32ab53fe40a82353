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
    DEFINEDNESS,
    RANGE,
    UNDEFINED,
    finish,
    get,
    put,
    put_range,
    put_slope,
    slope,
)

# For each axis, `g.cursor` holds the first and last cells that the argument touches, and that of its centre.
FIRST_CELL = 0
LAST_CELL = 1
MIDDLE_CELL = 2
CURSOR_FIELDS = 3

VALUE_FIELD = 0


def axis_length(g: Any, axis: int) -> int:
    return g.axis_starts[axis + 1] - g.axis_starts[axis]


def line_length(g: Any) -> int:
    return axis_length(g, g.axes - 1) if g.axes else 1


def tree_place(g: Any, line: int, node: int, field: int) -> int:
    return 2 * ((line * 2 * line_length(g) + node) * (g.axes + 1) + field)


def along_line(g: Any, line: int, field: int, first: int, last: int) -> Pair:
    """The least and the greatest of a field over some nodes of one line. The tree's leaves follow its inner nodes."""
    least = math.inf
    greatest = -math.inf
    left = first + line_length(g)
    right = last + line_length(g)
    while left <= right:
        for node in (left, right):
            place = tree_place(g, line, node, field)
            least = lesser(least, g.trees[place])
            greatest = greater(greatest, g.trees[place + 1])
        left = (left + 1) >> 1
        right = (right - 1) >> 1
    return least, greatest


def last_node(g: Any, axis: int, field: int) -> int:
    """A slope is kept at the lower node of its cell, so along its own axis the upper node is left out."""
    return g.cursor[CURSOR_FIELDS * axis + LAST_CELL] + (field != axis + 1)


def over_cells(g: Any, row: int, field: int) -> Pair:
    """The least and the greatest of a field over the cells at the cursor."""
    if g.axes == 0:
        place = tree_place(g, row, line_length(g), field)
        return g.trees[place], g.trees[place + 1]
    if g.axes == 1:
        return along_line(g, row, field, g.cursor[FIRST_CELL], last_node(g, g.axes - 1, field))
    lines = 1
    for axis in range(g.axes - 1):
        lines *= last_node(g, axis, field) - g.cursor[CURSOR_FIELDS * axis + FIRST_CELL] + 1
    found = (math.inf, -math.inf)
    first = g.cursor[CURSOR_FIELDS * (g.axes - 1) + FIRST_CELL]
    for number in range(lines):
        line = row
        digits = number
        for axis in range(g.axes - 1):
            start = g.cursor[CURSOR_FIELDS * axis + FIRST_CELL]
            count = last_node(g, axis, field) - start + 1
            line = line * axis_length(g, axis) + start + digits % count
            digits //= count
        found = hull(found, along_line(g, line, field, first, last_node(g, g.axes - 1, field)))
    return found


def place_cursor(k: Any, g: Any, axis: int, argument: int) -> None:
    """Record in `g.cursor` the cells that the argument touches along one axis, and in `g.point` its middle.

    Both are clipped to the ends of the axis.
    """
    start = g.axis_starts[axis]
    inner = axis_length(g, axis) - 2  # A point's cell is the number of inner nodes below it.
    low, high = get(k, argument + RANGE)
    centre = get(k, argument + CENTRE)
    middle = (centre[0] + centre[1]) / 2
    if not middle >= low:  # It may be NaN, if the centre is infinite.
        middle = low
    middle = min(middle, high)
    middle = min(max(middle, g.nodes[start]), g.nodes[start + inner + 1])
    first = rank(g.nodes, start + 1, inner, min(low, middle))
    if first < inner and g.nodes[start + first + 1] == min(low, middle):  # It only starts on that cell's edge.
        first += 1
    last = first
    if g.nodes[start + first + 1] < max(high, middle):
        last += rank(g.nodes, start + 1 + first, inner - first, max(high, middle))
    g.cursor[CURSOR_FIELDS * axis + FIRST_CELL] = first
    g.cursor[CURSOR_FIELDS * axis + LAST_CELL] = last
    g.cursor[CURSOR_FIELDS * axis + MIDDLE_CELL] = first + rank(g.nodes, start + 1 + first, last - first, middle)
    g.point[axis] = middle


def at_point(g: Any, row: int) -> Pair:
    """An interval around the value of one row's function at `g.point`."""
    total = 0.0
    largest = 0.0
    for corner in range(1 << g.axes):
        line = row
        node = 0
        weight = 1.0
        for axis in range(g.axes):
            if axis > 0:
                line = line * axis_length(g, axis - 1) + node
            cell = g.cursor[CURSOR_FIELDS * axis + MIDDLE_CELL]
            left = g.nodes[g.axis_starts[axis] + cell]
            share = (g.point[axis] - left) / (g.nodes[g.axis_starts[axis] + cell + 1] - left)
            is_upper = (corner >> axis) & 1
            weight *= share if is_upper else 1 - share
            node = cell + is_upper
        value = g.trees[tree_place(g, line, node + line_length(g), VALUE_FIELD)]
        total += weight * value
        largest = max(largest, abs(value))
    error = EPS * largest * (6 * g.axes + (1 << g.axes))
    return total - error, total + error


def in_one_row(k: Any, g: Any, out: int, row: int, arguments: int) -> None:
    """The mean-value form of one row's function of the arguments, by the chain rule."""
    put_range(k, out, over_cells(g, row, VALUE_FIELD), 0.0)
    centre = at_point(g, row)
    for axis in range(g.axes):
        argument = g.operands[arguments + axis]
        steepness = over_cells(g, row, axis + 1)
        low, high = get(k, argument + RANGE)
        start = g.nodes[g.axis_starts[axis]]
        end = g.nodes[g.axis_starts[axis + 1] - 1]
        if low >= end or high <= start:  # Beyond the axis, the function is flat.
            continue
        if low < start or high > end:
            steepness = hull(steepness, (0.0, 0.0))
        from_point = plus(get(k, argument + CENTRE), (-g.point[axis], -g.point[axis]))
        centre = plus(centre, times(steepness, from_point))
        for direction in range(k.directions):
            inner = slope(k, argument, direction)
            if size(inner) > 0:
                put_slope(k, out, direction, plus(slope(k, out, direction), times(steepness, inner)))
    put(k, out + CENTRE, centre)


def interpolate(k: Any, g: Any, out: int, row_slot: int, arguments: int, spare: int) -> None:
    """The slots of the coordinates are g.operands[arguments:]. Where the row is undecided, this is their hull."""
    definedness = k.slots[row_slot + DEFINEDNESS]
    for axis in range(g.axes):
        definedness = max(definedness, k.slots[g.operands[arguments + axis] + DEFINEDNESS])
    if definedness == UNDEFINED:
        put_range(k, out, (0.0, 0.0), UNDEFINED)
        return
    for axis in range(g.axes):
        place_cursor(k, g, axis, g.operands[arguments + axis])
    first, last = whole_numbers(get(k, row_slot + RANGE), g.rows)
    in_one_row(k, g, out, first, arguments)
    for row in range(first + 1, last + 1):
        in_one_row(k, g, spare, row, arguments)
        put(k, out + CENTRE, hull(get(k, spare + CENTRE), get(k, out + CENTRE)))
        put(k, out + RANGE, hull(get(k, spare + RANGE), get(k, out + RANGE)))
        for direction in range(k.directions):
            put_slope(k, out, direction, hull(slope(k, spare, direction), slope(k, out, direction)))
    k.slots[out + DEFINEDNESS] = definedness
    finish(k, out)
