"""The formula tree. Equal subtrees are one object, and no pass over a tree recurses."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from weakref import WeakValueDictionary

import numpy as np

from fvi_cli.formulas import precise
from fvi_cli.formulas.operations import OPERATIONS


class Node:
    """A constant (`value`), a variable (`name`) or an operation on `args`. `names` are the variables below it.

    Make one with `constant`, `variable` or `apply`, never directly, so that `is` tells whether two trees are equal.
    The `value` of anything but a constant is NaN, so a test such as `node.value >= 0` holds for constants only.
    A computed constant keeps in `digits` what its double cannot hold, for further arithmetic on constants.
    """

    __slots__ = ("__weakref__", "args", "digits", "name", "names", "op", "value")

    def __init__(self, op: str, args: tuple[Node, ...] = (), value: float = float("nan"), name: str = "") -> None:
        self.op = op
        self.args = args
        self.value = value
        self.name = name
        self.digits: precise.Precise | None = None
        self.names: frozenset[str] = frozenset()
        if name:
            self.names = frozenset([name])
        for arg in args:
            if self.names <= arg.names:
                self.names = arg.names  # Sharing the set saves memory in a large tree.
            else:
                self.names = self.names | arg.names

    def uses(self, names: Iterable[str]) -> bool:
        """Whether any of these variables appears in the tree."""
        return not self.names.isdisjoint(names)

    def __add__(self, other: Term) -> Node:
        return apply("add", self, other)

    def __radd__(self, other: Term) -> Node:
        return apply("add", other, self)

    def __sub__(self, other: Term) -> Node:
        return apply("sub", self, other)

    def __rsub__(self, other: Term) -> Node:
        return apply("sub", other, self)

    def __mul__(self, other: Term) -> Node:
        return apply("mul", self, other)

    def __rmul__(self, other: Term) -> Node:
        return apply("mul", other, self)

    def __truediv__(self, other: Term) -> Node:
        return apply("div", self, other)

    def __rtruediv__(self, other: Term) -> Node:
        return apply("div", other, self)

    def __pow__(self, other: Term) -> Node:
        return apply("pow", self, other)

    def __neg__(self) -> Node:
        return apply("neg", self)


Term = Node | float

# Every node in use, by its contents. The key of an operation holds the ids of its arguments, which it keeps alive.
_NODES: WeakValueDictionary[tuple[object, ...], Node] = WeakValueDictionary()


def constant(value: float) -> Node:
    value = float(value) + 0.0  # This turns -0.0 into 0.0.
    return _NODES.setdefault(("const", value.hex()), Node("const", value=value))


def variable(name: str) -> Node:
    return _NODES.setdefault(("var", name), Node("var", name=name))


ZERO = constant(0)
ONE = constant(1)
INFINITY = constant(math.inf)


def _as_node(term: Term) -> Node:
    if isinstance(term, Node):
        return term
    return constant(term)


def apply(op: str, *terms: Term) -> Node:
    """The operation on the terms. Constants are folded, but nothing else, so parameters do not change the shape."""
    args = tuple(map(_as_node, terms))
    if op == "where" and args[0].op == "const":
        condition, if_true, if_false = args
        if condition.value != 0:
            return if_true
        return if_false
    if all(arg.op == "const" for arg in args):
        return _folded(op, args)
    return _NODES.setdefault((op, *map(id, args)), Node(op, args))


def _folded(op: str, args: Sequence[Node]) -> Node:
    """An operation on constants: in many digits where that is possible, and otherwise in doubles."""
    number = None
    if all(math.isfinite(arg.value) for arg in args):
        number = precise.compute(op, [arg.digits or precise.from_double(arg.value) for arg in args])
    if number is None:
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op](*(np.float64(arg.value) for arg in args)))
    if precise.fits_a_double(number):
        return constant(float(number.value))
    node = Node("const", value=float(number.value))
    node.digits = number
    return _NODES.setdefault(("const", number), node)


def fold(op: str, terms: Sequence[Node]) -> Node:
    """A binary operation over one term or more, as a balanced tree."""
    middle = len(terms) // 2
    if middle == 0:
        return terms[0]
    return apply(op, fold(op, terms[:middle]), fold(op, terms[middle:]))


def clip(node: Term, low: Term, high: Term) -> Node:
    return apply("min", apply("max", node, low), high)


def walk(roots: Iterable[Node], stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """Each node once, arguments first. The walk lists the nodes where `stop` holds but does not enter them."""
    order: list[Node] = []
    seen: set[Node] = set()
    # A node goes on the stack twice: first to be entered, and then, under its arguments, to be listed.
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, was_entered = stack.pop()
        if was_entered:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not stop(node):
                stack.extend((arg, False) for arg in reversed(node.args))
    return order


def replace(root: Node, changes: Mapping[Node, Node]) -> Node:
    """The tree with each subtree in `changes` replaced. The replacements themselves are left as they are."""
    new = dict(changes)
    for node in walk([root], stop=changes.__contains__):
        if node in new:
            continue
        if node.args:
            new[node] = apply(node.op, *(new[arg] for arg in node.args))
        else:
            new[node] = node
    return new[root]


def largest_within(roots: Iterable[Node], names: Iterable[str]) -> list[Node]:
    """The largest subtrees that use some of `names` and no other variable: what can be computed ahead."""
    allowed = frozenset(names)

    def inside(node: Node) -> bool:
        return bool(node.names) and node.names <= allowed

    return [node for node in walk(roots, stop=inside) if inside(node)]


def operands(root: Node, op: str) -> list[Node]:
    """The terms of a nest of one operation: a, b and c for min(a, min(b, c))."""
    return [node for node in walk([root], stop=lambda node: node.op != op) if node.op != op]
