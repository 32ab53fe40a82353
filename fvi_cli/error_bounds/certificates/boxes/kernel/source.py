"""The kernel's source. It is the same for every model, so it is compiled once for each installation."""

import inspect
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

from fvi_cli.arrays import EPS, Array
from fvi_cli.error_bounds.certificates.boxes.kernel import conditions, functions, interpolant, intervals, machine, slots
from fvi_cli.formulas.operations import TIE
from fvi_cli.solvers.engines.compiled.source import PREAMBLE, constants, copied


class Context(NamedTuple):
    """All that the kernel reads and writes. Inside it, each array is a bare pointer."""

    # Arrays of floats. The first six are one thread's scratch.
    slots: Array
    radius: Array  # of the box along each side, and then of each shock's cell
    split_scores: Array  # for each direction, how much precision its width has cost (see slots.py)
    outcome_scores: Array  # those scores before the continuous shocks, from which each cell starts again
    box_scores: Array  # those scores before any shock, from which each outcome starts again
    point: Array
    numbers: Array  # exponents, and lists that formulas index
    term_values: Array  # [case, outcome, term, end]
    chances: Array  # [outcome, end]
    cells: Array  # [shock, cell, field]
    nodes: Array  # the grid's axes, end to end
    trees: Array
    mean_nodes: Array  # the second grid, of a post-decision quantity
    mean_trees: Array
    part_extras: Array  # [part, extra]: numbers that belong to a piece, such as a policy's actions at its corners

    # Arrays of whole numbers. The first two are scratch.
    stack: Array
    cursor: Array
    code: Array
    sections: Array
    operands: Array
    special: Array
    variables: Array  # the slots of the box's sides, the continuous shocks and the extras
    term_slots: Array
    axis_starts: Array
    mean_axis_starts: Array
    part_starts: Array
    part_cases: Array

    # Counts
    sides: int
    shocks: int
    directions: int  # the two together
    extras: int
    terms: int
    certain_terms: int  # the first ones, which need no shock
    outcomes: int
    cell_count: int
    axes: int
    rows: int
    mean_axes: int
    mean_rows: int
    is_weighted: int
    side: int  # 1 if an upper bound is sought, and -1 for a lower one. It only guides the slacks.


FLOAT_ARRAYS = Context._fields.index("stack")
ARRAYS = Context._fields.index("sides")

# A call copies its arguments field by field. So the kernel cuts the context into three, and most functions take a small
# one: `k` for the slots, `g` for the grid, and `m` for the rest. Functions that take `m` are inlined.
_OF_SLOTS = ("slots", "radius", "split_scores", "numbers", "directions")
_OF_GRID = ("cursor", "point", "nodes", "trees", "axis_starts", "operands", "axes", "rows")
_OF_MEANS = ("cursor", "point", "mean_nodes", "mean_trees", "mean_axis_starts", "operands", "mean_axes", "mean_rows")
_OF_MACHINE = tuple(name for name in Context._fields if name not in _OF_SLOTS + _OF_GRID + _OF_MEANS)
_CALLED_ALL_THE_SAME = ("run", "integrate", "enclose_part", "enclose_box")  # since they are large
_INLINED = "inlined = njit(fastmath=False, forceinline=True, **INNER)\n"


def _fields(names: tuple[str, ...]) -> str:
    places = [Context._fields.index(name) for name in names]
    return ", ".join(f"pointer(context[{j}])" if j < ARRAYS else f"context[{j}]" for j in places)


def _entry_point() -> str:
    counts = len(Context._fields) - ARRAYS
    context_type = f"Tuple(({'f8[::1], ' * FLOAT_ARRAYS}{'i8[::1], ' * (ARRAYS - FLOAT_ARRAYS)}{'i8, ' * counts}))"
    return f"""
Slots = namedtuple("Slots", {_OF_SLOTS})
Grid = namedtuple("Grid", {_OF_GRID})
Machine = namedtuple("Machine", {("grid", "means", *_OF_MACHINE)})

@entry("void({context_type}, f8[:, ::1], f8[:, ::1], i8[::1], f8[::1], f8[::1], f8[:, ::1], i8, i8)")
def enclose(context, lows, highs, pieces, thresholds, most, out, start, stop):
    k = Slots({_fields(_OF_SLOTS)})
    m = Machine(Grid({_fields(_OF_GRID)}), Grid({_fields(_OF_MEANS)}), {_fields(_OF_MACHINE)})
    for i in range(start, stop):
        enclose_box(k, m, pointer(lows[i]), pointer(highs[i]), pieces[i], thresholds[i], most[i], pointer(out[i]))
"""


def _is_inlined(function: Callable[..., Any]) -> bool:
    return "m" in inspect.signature(function).parameters and function.__name__ not in _CALLED_ALL_THE_SAME


def _module_source(module: ModuleType) -> str:
    members = vars(module).items()
    numbers = {name: value for name, value in members if name.isupper() and isinstance(value, int | float)}
    own = [value for _, value in members if inspect.isfunction(value) and value.__module__ == module.__name__]
    # numba compiles a function anew for each plain whole number that it is passed, but not for NumPy's.
    whole = "".join(f"{name} = np.int64({value})\n" for name, value in numbers.items() if isinstance(value, int))
    called = [each for each in own if not _is_inlined(each)]
    inlined = [each for each in own if _is_inlined(each)]
    return constants(**numbers) + whole + copied(*called) + copied(*inlined, decorator="inlined")


@cache
def kernel_source() -> str:
    modules = (intervals, slots, functions, conditions, interpolant, machine)
    return "".join([PREAMBLE, _INLINED, constants(EPS=EPS, TIE=TIE), *map(_module_source, modules), _entry_point()])
