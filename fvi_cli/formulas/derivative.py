"""Symbolic derivatives of smooth trees."""

from collections.abc import Iterable

from fvi_cli.formulas.operations import KINKED, SPECIAL, STEPPED
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant, walk


def is_smooth(root: Node, names: Iterable[str]) -> bool:
    """Whether the variables pass through no step, kink or special function."""
    names = frozenset(names)
    return not any(
        node.args[0].uses(names) if node.op == "where" else node.uses(names)
        for node in walk([root])
        if node.op in STEPPED or node.op in KINKED or node.op in SPECIAL
    )


def has_steps(root: Node, names: Iterable[str]) -> bool:
    """Whether the tree can jump as the variables move."""
    names = frozenset(names)
    return any(
        node.args[0].uses(names) if node.op == "where" else node.op in STEPPED and node.uses(names)
        for node in walk([root])
    )


def _times(a: Node, b: Node) -> Node:
    if ZERO in (a, b):
        return ZERO
    return b if a is ONE else a if b is ONE else a * b


def _raise(base: Node, exponent: Node) -> Node:
    return ONE if exponent is ZERO else base if exponent is ONE else base**exponent


def partial(node: Node, i: int) -> Node:
    """The derivative of a smooth operation with respect to its argument `i`."""
    a, b = node.args[0], node.args[-1]
    match node.op, i:
        case ("add", _) | ("sub", 0) | ("nonnegative", _):
            return ONE
        case ("sub", 1) | ("neg", _):
            return constant(-1)
        case "mul", _:
            return node.args[1 - i]
        case "div", _:
            return -a * b**-2 if i else 1 / b
        case "pow", _:
            return node * apply("log", a) if i else _times(b, _raise(a, b - 1))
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
        case "crra", _:
            return node * (1 / (1 - b) - apply("log", a)) if i else _raise(a, -b)
    raise ValueError(f"{node.op} is not smooth")


def derivative(root: Node, name: str) -> Node:
    """The derivative of a tree for which `is_smooth` holds."""
    slope: dict[Node, Node] = {}
    for node in walk([root], lambda node: name not in node.names):
        if name not in node.names or node.op == "var":
            slope[node] = ONE if node.name == name else ZERO
        elif node.op == "where":
            slope[node] = apply("where", node.args[0], slope[node.args[1]], slope[node.args[2]])
        else:
            terms = [_times(partial(node, i), slope[arg]) for i, arg in enumerate(node.args) if slope[arg] is not ZERO]
            slope[node] = terms[0] + terms[1] if len(terms) == 2 else terms[0] if terms else ZERO
    return slope[root]
