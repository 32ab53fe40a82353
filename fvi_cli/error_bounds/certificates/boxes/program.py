"""Translating formulas into instructions for the kernel.

Each subformula gets a *slot* in the kernel's scratch array (see kernel/slots.py), and its *place* is its offset there.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.boxes.kernel import conditions, functions, machine, slots
from fvi_cli.formulas.lists import listing_of
from fvi_cli.formulas.precise import is_exactly_a_double
from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant, walk

_CONDITIONS = ("lt", "le", "eq", "and", "or", "not")
_COMPARISONS = {"lt": conditions.POSITIVE, "le": conditions.NOT_NEGATIVE, "eq": conditions.EQUAL}
_FUNCTIONS = {
    "exp": functions.EXP,
    "log": functions.LOG,
    "sin": functions.SIN,
    "cos": functions.COS,
    "ndtr": functions.NORMAL_CDF,
}
_STIRLING_SHIFT = 10
_STIRLING_TERMS = ((1, 12), (-1, 360), (1, 1260), (-1, 1680), (1, 1188), (-691, 360360), (1, 156))
_LIST_OPERATIONS = {"index": conditions.INDEX, "lookup": conditions.LOOKUP, "rank": conditions.RANK}


class Slot(NamedTuple):
    place: int
    section: int  # the first section of the program in which its value is known (see kernel/machine.py)


class FiniteTerm(NamedTuple):
    """A subformula of finite variables alone. NumPy computes it, so that its ties are decided as the solver's are."""

    formula: Node
    slot: Slot


class Program:
    """A list of instructions that grows as formulas are added.

    `directions` is the number of slopes in a slot: one for each side of a box and each continuous shock.
    """

    def __init__(
        self, directions: int, finite: Collection[str], finite_shocks: Collection[str], region: Region
    ) -> None:
        self._slot_size = slots.SLOPES + 2 * directions
        self._finite = frozenset(finite) | frozenset(finite_shocks)
        self._finite_shocks = finite_shocks
        self._region = region
        self._known: dict[Node, Slot] = {}
        self._names: dict[str, Slot] = {}
        self._sections: list[list[list[int]]] = [[] for _ in range(machine.AFTER + 1)]
        self._results: dict[tuple[int, ...], Slot] = {}
        self._constants: dict[int, Node] = {}
        self.length = 0  # of the scratch
        self.numbers: list[float] = [0.0]
        self.operands: list[int] = [0]
        self.finite_terms: list[FiniteTerm] = []

    def new_slot(self, section: int = machine.BEFORE) -> Slot:
        self.length += self._slot_size
        return Slot(self.length - self._slot_size, section)

    def name(self, name: str, slot: Slot) -> Slot:
        """Let later formulas use this slot as a variable."""
        self._names[name] = slot
        return slot

    def emit(self, operation: int, *inputs: Slot, fields: Sequence[int] = ()) -> Slot:
        key = (operation, *(slot.place for slot in inputs), *fields)
        if key not in self._results:
            out = self._results[key] = self.new_slot(max(slot.section for slot in inputs))
            instruction = [operation, out.place, *key[1:]]
            self._sections[out.section].append(instruction + [0] * (machine.INSTRUCTION - len(instruction)))
        return self._results[key]

    def interpolate(self, row: Node, coordinates: Sequence[Node], in_second_grid: bool = False) -> Slot:
        """The grid's function in this row of its values, at the point of the grid that is nearest to the given one."""
        row_slot = self.add(row)
        arguments = [self.add(coordinate) for coordinate in coordinates]
        start = len(self.operands)
        self.operands += [slot.place for slot in arguments]
        section = max(slot.section for slot in (row_slot, *arguments))
        return self.emit(machine.INTERPOLATE, row_slot._replace(section=section), fields=[start, int(in_second_grid)])

    def add(self, root: Node) -> Slot:
        """The slot that will hold the formula."""
        for node in walk([root], stop=lambda node: node in self._known or node.names <= self._finite):
            if node not in self._known:
                self._known[node] = self._slot_for(node)
        return self._known[root]

    def _slot_for(self, node: Node) -> Slot:
        if not node.names:
            slot = self.new_slot()
            self._constants[slot.place] = node
            return slot
        if node.names <= self._finite:
            slot = self.new_slot(machine.EACH_OUTCOME if node.uses(self._finite_shocks) else machine.BEFORE)
            self.finite_terms.append(FiniteTerm(node, slot))
            return slot
        if node.op == "var":
            return self._names[node.name]
        simpler = self._in_simpler_terms(node)
        if simpler is not None:
            return self.add(simpler)
        return self._instruction(node)

    def _in_simpler_terms(self, node: Node) -> Node | None:
        """The kernel has few operations, and the others are made of them."""
        a = node.args[0]
        b = node.args[-1]
        rules: dict[str, Callable[[], Node]] = {
            "sub": lambda: a + -b,
            "min": lambda: -apply("max", -a, -b),
            "abs": lambda: apply("max", apply("max", a, -a), 0),
            "nonnegative": lambda: apply("max", a, 0),
            "ceil": lambda: -apply("floor", -a),
            "sqrt": lambda: a**0.5,
            "tanh": lambda: 1 - 2 / (apply("exp", 2 * a) + 1),
            "lgamma": lambda: _by_stirling(a),
            "not": lambda: apply("eq", a, 0),
            "and": lambda: apply("min", truth(a), truth(b)),
            "or": lambda: apply("max", truth(a), truth(b)),
            "crra": lambda: apply("where", apply("eq", b, 1), apply("log", a), a ** (1 - b) / (1 - b)),
        }
        if node.op == "mul" and a is b:  # Taken as independent factors, x * x could be negative.
            return a**2
        if node.op == "lgamma" and self._region.range(a).low < 0:
            raise NotCertified("the proof needs an argument of lgamma that is not negative")
        if node.op == "div":
            return a * b**-1
        if node.op == "pow" and b.names:
            if self._region.range(a).low < 0:
                raise NotCertified("the proof needs a base that is not negative under an exponent that varies")
            return apply("exp", b * apply("log", a))
        if node.op == "pow" and b.value.is_integer() and b.value < -1:
            return (a**-b) ** -1
        if node.op == "pow" and b is ZERO:
            return ONE
        return rules[node.op]() if node.op in rules else None

    def _number(self, *numbers: float) -> int:
        self.numbers += numbers
        return len(self.numbers) - len(numbers)

    def _instruction(self, node: Node) -> Slot:
        a = node.args[0]
        b = node.args[-1]
        inputs = [self._known[arg] for arg in node.args]
        match node.op:
            case "add":
                return self.emit(machine.ADD, *inputs)
            case "neg":
                return self.emit(machine.NEGATE, *inputs)
            case "mul":
                return self.emit(machine.MULTIPLY, *inputs)
            case "max":
                return self.emit(machine.MAXIMUM, *inputs)
            case "where":
                return self.emit(machine.WHERE, self.add(truth(a)), *inputs[1:])
            case "lt" | "le" | "eq":
                return self.emit(_COMPARISONS[node.op], self.add(b - a), *inputs)
            case "exp" | "log" | "sin" | "cos" | "ndtr":
                return self.emit(_FUNCTIONS[node.op], *inputs)
            case "pow" if b.value == -1:
                return self.emit(functions.RECIPROCAL, inputs[0])
            case "pow" if math.isfinite(b.value):
                operation = functions.WHOLE_POWER if b.value.is_integer() else functions.POWER
                return self.emit(operation, inputs[0], fields=[self._number(b.value)])
            case "floor":
                return self.emit(conditions.FLOOR, *inputs)
            case "gammaln" if a.op == "add" and a.args[1] is ONE:  # Only a factorial is written so.
                return self.emit(conditions.LOG_FACTORIAL, *inputs)
            case "index" | "lookup" | "rank":
                listing = listing_of(a.value)
                fields = [self._number(*listing.numbers), listing.length]
                return self.emit(_LIST_OPERATIONS[node.op], inputs[1], fields=fields)
        raise NotCertified("the proof does not cover a truncated, beta or gamma law whose shape varies")

    # For the kernel

    def code(self) -> tuple[Array, Array]:
        """The instructions, and where each section starts and the last one ends."""
        instructions = [field for section in self._sections for instruction in section for field in instruction]
        starts = np.cumsum([0, *map(len, self._sections)])
        return np.array(instructions, np.int64), starts.astype(np.int64)

    def initial_slots(self) -> Array:
        """The scratch, with the constants in it. One such as 0.1 is an interval around its double."""
        scratch = np.zeros(self.length)
        for place, node in self._constants.items():
            if math.isnan(node.value):
                scratch[place + slots.DEFINEDNESS] = slots.UNDEFINED
                continue
            error = 0.0
            if node.digits or not is_exactly_a_double(node.value):
                error = EPS * abs(node.value)
            for part in (slots.CENTRE, slots.RANGE):
                scratch[place + part : place + part + 2] = node.value - error, node.value + error
        return scratch


def _by_stirling(x: Node) -> Node:
    """log gamma(x), from Stirling's series at x + 10.

    The series is then within its next term, 3e-17, and the interval around its constant has more room than that.
    """
    z = x + _STIRLING_SHIFT
    total = (z - 0.5) * apply("log", z) - z + 0.9189385332046728  # half of log(2 pi)
    for order, (numerator, denominator) in enumerate(_STIRLING_TERMS):
        total = total + constant(numerator) / denominator * z ** (-2 * order - 1)
    for shift in range(_STIRLING_SHIFT):
        total = total - apply("log", x + shift)
    return total


def truth(node: Node) -> Node:
    """1 where the formula counts as true, which is wherever it is not 0; else 0."""
    if node.op in _CONDITIONS:
        return node
    if not node.names:
        return constant(node.value != 0)
    return apply("not", apply("eq", node, 0))
