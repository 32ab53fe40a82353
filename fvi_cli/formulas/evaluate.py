"""Trees to numbers, with NumPy's broadcasting."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from fvi_cli.formulas.operations import OPERATIONS
from fvi_cli.formulas.tree import Node, walk

Values = Mapping[str, Any]


class Program:
    """Several trees as one list of steps. Shared subtrees are computed once, and temporaries are freed early."""

    def __init__(self, roots: Sequence[Node]) -> None:
        order = walk(roots)
        slot = {node: i for i, node in enumerate(order)}
        last_use = {arg: node for node in order for arg in node.args}
        self._start: list[Any] = [np.float64(node.value) if node.op == "const" else None for node in order]
        self._inputs = [(slot[node], node.name) for node in order if node.op == "var"]
        self._outputs = [slot[root] for root in roots]
        kept = set(roots)
        self._steps = [
            (
                slot[node],
                OPERATIONS[node.op],
                [slot[arg] for arg in node.args],
                [slot[arg] for arg in node.args if last_use[arg] is node and arg not in kept],
            )
            for node in order
            if node.args
        ]

    def __call__(self, values: Values) -> list[Any]:
        slots = self._start.copy()
        for i, name in self._inputs:
            slots[i] = values[name]
        with np.errstate(all="ignore"):
            for i, function, args, spent in self._steps:
                slots[i] = function(*[slots[j] for j in args])
                for j in spent:
                    slots[j] = None
        return [slots[i] for i in self._outputs]


@lru_cache(maxsize=512)
def program(*roots: Node) -> Program:
    return Program(roots)


def evaluate(root: Node, values: Values) -> Any:
    return program(root)(values)[0]


def column(root: Node, values: Values, count: int) -> Any:
    """The tree at `count` points, as an array even where it is constant."""
    return np.broadcast_to(evaluate(root, values), count)
