"""Deciding comparisons, floor and ceil on decimal grids as exact arithmetic would."""

from collections.abc import Collection

from fvi_cli.formulas.operations import TIE
from fvi_cli.formulas.tree import Node, apply, walk

_WIDEST = 1e-3  # keeps an infinite term from making everything a tie


def forgiving(root: Node, gridded: Collection[str], whole: Collection[str]) -> Node:
    """The tree, with a tie wherever two sums over the `gridded` variables differ by no more than their rounding.

    Then x + 0.1 - a >= 0 holds at x = 0.7, a = 0.8, and floor(0.3 / 0.1) is 3. Sums of the `whole` variables and of
    whole numbers are exact already, and are left alone.
    """
    new: dict[Node, Node] = {}
    size: dict[Node, Node] = {}  # the term with every sign made positive
    exact: dict[Node, bool] = {}
    for node in walk([root]):
        args = [new[arg] for arg in node.args]
        if node.op in ("lt", "le", "eq", "floor", "ceil") and node.names.issubset(gridded):
            sums = [arg for arg in node.args if arg.args and not exact[arg]]
            margin = apply("min", TIE * sum((size[arg] for arg in sums[1:]), size[sums[0]]), _WIDEST) if sums else None
            if margin is not None and node.op == "eq":
                new[node] = apply("le", apply("abs", args[0] - args[1]), margin)
            elif margin is not None:
                args[0] = args[0] + margin if node.op in ("lt", "floor") else args[0] - margin
        new.setdefault(node, apply(node.op, *args) if args else node)
        if node.op in ("add", "sub", "mul"):
            size[node] = apply("mul" if node.op == "mul" else "add", *(size[arg] for arg in node.args))
        elif node.op == "div":
            size[node] = size[node.args[0]] / apply("abs", args[1])
        else:
            size[node] = size[node.args[0]] if node.op == "neg" else apply("abs", new[node])
        closed = node.op in ("add", "sub", "mul", "neg", "min", "max", "abs", "where") and all(
            map(exact.get, node.args)
        )
        rounded = node.op in ("lt", "le", "eq", "and", "or", "not", "floor", "ceil")
        exact[node] = closed or rounded or node.value.is_integer() or node.name in whole
    return new[root]
