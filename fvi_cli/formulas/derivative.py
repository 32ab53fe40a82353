"""Symbolic derivatives of smooth trees."""

import math
from collections.abc import Container, Iterable, Mapping
from functools import lru_cache

from fvi_cli.formulas.operations import KINKED, SPECIAL, STEPPED
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant, fold, walk

_NOT_SMOOTH = STEPPED | KINKED | (frozenset(SPECIAL) - {"ndtr"}) | {"lookup", "lgamma"}


def _passes_through(root: Node, names: frozenset[str], ops: Container[str]) -> bool:
    """Whether the variables reach one of these operations, or the condition of a `where`.

    The branches of a `where` do not count: while its condition is fixed, it is just one of them.
    """
    for node in walk([root]):
        if node.op == "where":
            if node.args[0].uses(names):
                return True
        elif node.op in ops and node.uses(names):
            return True
    return False


def is_smooth(root: Node, names: Iterable[str]) -> bool:
    """Whether the variables pass through no step, kink or special function."""
    return not _passes_through(root, frozenset(names), _NOT_SMOOTH)


def has_steps(root: Node, names: Iterable[str]) -> bool:
    """Whether the tree can jump as the variables move."""
    return _passes_through(root, frozenset(names), STEPPED)


def times(a: Node, b: Node) -> Node:
    """a * b, simplified where a factor is 0 or 1. `apply` leaves those in, and derivatives are full of them."""
    if a is ZERO or b is ZERO:
        return ZERO
    if a is ONE:
        return b
    if b is ONE:
        return a
    return a * b


def _power(base: Node, exponent: Node) -> Node:
    """base^exponent, simplified where the exponent is 0 or 1."""
    if exponent is ZERO:
        return ONE
    if exponent is ONE:
        return base
    return base**exponent


def partial(node: Node, i: int) -> Node:
    """The derivative of an operation with respect to its argument `i`; at a kink, that of one side."""
    a = node.args[0]
    b = node.args[-1]
    match node.op, i:
        case ("add", _) | ("sub", 0) | ("nonnegative", _):
            return ONE
        case ("sub", 1) | ("neg", _):
            return constant(-1)
        case "mul", 0:
            return b
        case "mul", 1:
            return a
        case "div", 0:
            return 1 / b
        case "div", 1:
            return -a * b**-2
        case "pow", 0:
            return times(b, _power(a, b - 1))
        case "pow", 1:
            return node * apply("log", a)
        case "exp", _:
            return node
        case "log", _:
            return a**-1
        case "sqrt", _:
            return 0.5 * a**-0.5
        case "sin", _:
            return apply("cos", a)
        case "cos", _:
            return -apply("sin", a)
        case "tanh", _:
            return 1 - node**2
        case "ndtr", _:
            return apply("exp", -(a**2) / 2) / math.sqrt(2 * math.pi)
        case "abs", _:
            return apply("where", apply("lt", a, 0), -1, 1)
        case ("min", 0) | ("max", 1):
            return apply("le", a, b)
        case ("min", 1) | ("max", 0):
            return apply("lt", b, a)
        case "crra", 0:
            return _power(a, -b)
        case "crra", 1:
            return node * (1 / (1 - b) - apply("log", a))
    raise ValueError(f"{node.op} is not smooth")


@lru_cache(maxsize=512)  # A formula that no parameter has changed is the same object, and keeps its derivatives.
def derivative(root: Node, name: str) -> Node:
    """The derivative of a tree for which `is_smooth` holds, or which has only kinks. Raises `ValueError` otherwise."""
    slopes: dict[Node, Node] = {}
    for node in walk([root], stop=lambda node: name not in node.names):
        if name not in node.names:
            slopes[node] = ZERO
        elif node.op == "var":
            slopes[node] = ONE
        elif node.op == "snap":  # It only removes rounding.
            slopes[node] = slopes[node.args[0]]
        elif node.op in STEPPED:  # Flat wherever it has a slope at all
            slopes[node] = ZERO
        elif node.op == "where":
            condition, if_true, if_false = node.args
            slopes[node] = apply("where", condition, slopes[if_true], slopes[if_false])
        else:
            slopes[node] = _chain_rule(node, slopes)
    return slopes[root]


def _chain_rule(node: Node, slopes: Mapping[Node, Node]) -> Node:
    """The derivative of an operation, from the `slopes` of its arguments."""
    terms = [times(partial(node, i), slopes[arg]) for i, arg in enumerate(node.args) if slopes[arg] is not ZERO]
    if not terms:
        return ZERO
    return fold("add", terms)
