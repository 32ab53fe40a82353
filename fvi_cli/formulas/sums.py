"""Splitting a sum into the terms that use some variables and those that do not."""

from collections.abc import Collection
from typing import NamedTuple

from fvi_cli.formulas.tree import ZERO, Node, walk


class Parts(NamedTuple):
    """A formula as the sum of two: the terms without some variables, which are usually the shocks, and those with."""

    certain: Node
    random: Node


def plus(a: Node, b: Node) -> Node:
    if a is ZERO:
        return b
    if b is ZERO:
        return a
    return a + b


def split_sum(formula: Node, names: Collection[str]) -> Parts:
    def is_term(node: Node) -> bool:
        return node.op not in ("add", "sub", "neg") or not node.uses(names)

    parts: dict[Node, Parts] = {}
    for node in walk([formula], stop=is_term):
        if is_term(node):
            parts[node] = Parts(ZERO, node) if node.uses(names) else Parts(node, ZERO)
            continue
        last = parts[node.args[-1]]
        if node.op != "add":
            last = Parts(-last.certain, -last.random)
        if node.op != "neg":
            first = parts[node.args[0]]
            last = Parts(plus(first.certain, last.certain), plus(first.random, last.random))
        parts[node] = last
    return parts[formula]
