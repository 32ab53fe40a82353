"""Trees to numbers, with NumPy's broadcasting."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.formulas.operations import OPERATIONS
from fvi_cli.formulas.tree import Node, walk

Values = Mapping[str, Any]

_KEPT_PROGRAMS = 512  # far more than one model has formulas, yet a long sweep cannot fill the memory with them


class _Step(NamedTuple):
    """One operation. The numbers are slots: places in the list that holds each node's value."""

    result: int
    function: Callable[..., Any]
    arguments: list[int]
    spent: list[int]  # the arguments that nothing needs afterwards


class Program:
    """Several trees as one list of steps. Shared subtrees are computed once, and temporaries are freed early."""

    def __init__(self, roots: Sequence[Node]) -> None:
        order = walk(roots)
        slot = {node: i for i, node in enumerate(order)}
        last_user = {arg: node for node in order for arg in node.args}
        kept = set(roots)
        self._initial_slots: list[Any] = [None] * len(order)
        self._inputs: dict[str, int] = {}
        self._steps: list[_Step] = []
        self._outputs = [slot[root] for root in roots]
        for node in order:
            if node.op == "const":
                self._initial_slots[slot[node]] = np.float64(node.value)
            elif node.op == "var":
                self._inputs[node.name] = slot[node]
            else:
                arguments = [slot[arg] for arg in node.args]
                spent = [slot[arg] for arg in node.args if last_user[arg] is node and arg not in kept]
                self._steps.append(_Step(slot[node], OPERATIONS[node.op], arguments, spent))

    def __call__(self, values: Values) -> list[Any]:
        """The value of each tree. Where one is undefined it is NaN, with no warning."""
        slots = self._initial_slots.copy()
        for name, i in self._inputs.items():
            slots[i] = values[name]
        with np.errstate(all="ignore"):
            for result, function, arguments, spent in self._steps:
                slots[result] = function(*[slots[i] for i in arguments])
                for i in spent:
                    slots[i] = None
        return [slots[i] for i in self._outputs]


@lru_cache(maxsize=_KEPT_PROGRAMS)
def program(*roots: Node) -> Program:
    return Program(roots)


def evaluate(root: Node, values: Values) -> Any:
    """The tree at the values of its variables, which broadcast together. A constant tree gives a scalar."""
    return program(root)(values)[0]


def column(root: Node, values: Values, count: int) -> Any:
    """The tree at `count` points, as an array even where it is constant."""
    return np.broadcast_to(evaluate(root, values), count)
