"""The names that a model's formulas may use, and the faults and warnings found while reading them."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.formulas.indexing import Matrix
from fvi_cli.formulas.parse import PERIOD, Value, names_in, parse, parts
from fvi_cli.formulas.tokens import is_name
from fvi_cli.formulas.tree import ONE, Node, constant, variable
from fvi_cli.model.variables import as_written, base_name

Text = str | list[str]  # a formula as it is written, or a list of them that makes a vector

_FIRST_LABEL_CODE = 7_000_003  # far from any number that a formula would compare a label with by mistake
_COUNT_ROUNDING = 1e-9  # how far from a whole number a computed count may be
_LONGEST_CIRCLE_SHOWN = 12  # names, which fill about a line


def coordinates(name: str, size: int | None) -> list[str]:
    """The names of a variable's scalars. Here and throughout, a size of None means a scalar and not a vector."""
    if size is None:
        return [name]
    return [f"{name}[{j}]" for j in range(size)]


def size_of(value: Value) -> int | None:
    if isinstance(value, Node):
        return None
    return len(value)


def as_value(scalars: list[Node], size: int | None) -> Value:
    """The scalar or the vector with these coordinates."""
    if size is None:
        return scalars[0]
    return tuple(scalars)


class Pending(NamedTuple):
    """A name that must wait for the names that it `uses`. Calling `read` puts it in the scope."""

    uses: set[str]
    key: str
    read: Callable[[], None]


class Scope:
    """Its methods raise `InputError`. Inside `with scope.at(key)`, that is noted and the reading goes on."""

    def __init__(self) -> None:
        self.names: dict[str, Value] = {}
        self.matrices: dict[str, Matrix] = {}
        # The section that each name is from: parameters, states, actions, shocks or definitions
        self.kinds: dict[str, str] = {}
        self.label_codes: dict[str, int] = {}
        self.faults: list[Fault] = []
        self.warnings: list[str] = []
        # What was assumed of a file. Each is a warning, and is shown beside any faults, as it may be their cause.
        self.guesses: list[Fault] = []
        self.has_origins = False  # The config names states at which play starts.
        self.early_reading = False  # see `Document`
        self.table_arrays: dict[str, Any] | None = None  # of a table that a Python caller gave, for saving it

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Note any fault under this key, unless it has its own, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.faults += [fault._replace(key=fault.key or key) for fault in error.faults]

    # Adding names

    def claim(self, name: str, kind: str) -> None:
        """Reserve a name for one section."""
        if not is_name(name):
            raise InputError(f"'{name}' cannot be a name", "use letters, digits and _, and not 'and', 'or' or 'not'")
        owner = self.kinds.setdefault(name, kind)
        if owner != kind:
            raise InputError(f"'{name}' is also the name of one of the {owner}", "rename one of the two")

    def declare(self, name: str, size: int | None) -> None:
        """Let formulas use this variable."""
        scalars = [variable(scalar) for scalar in coordinates(name, size)]
        self.names[name] = as_value(scalars, size)

    def declare_label(self, owner: str, label: str, code: float) -> None:
        """Let formulas use a label of the variable `owner`, under the two names that `parse` looks for."""
        self.names[f'"{label}"'] = constant(code)
        self.names[f'{owner}=="{label}"'] = constant(code)

    def listed(self, texts: list[str], owner: str) -> tuple[Array, tuple[str, ...] | None]:
        """A variable's values and labels. If not all texts are numbers, they are declared as labels, with codes."""
        if not texts:
            raise InputError("the list of values is empty", "list at least one")
        # In a formula, another variable's label stands for its code. Here it is that label again.
        if not any(
            text in self.label_codes and text not in self.names and plain_number(text) is None for text in texts
        ):
            with suppress(InputError):
                return np.array([self.number(text) for text in texts]), None
        return self.labelled(texts, owner)

    def labelled(self, texts: Sequence[str], owner: str) -> tuple[Array, tuple[str, ...]]:
        """Declare a variable's labels. Returns their codes, and themselves."""
        for label in texts:
            code = self.label_codes.setdefault(label, _FIRST_LABEL_CODE + len(self.label_codes))
            self.declare_label(owner, label, code)
        return np.array([self.label_codes[label] for label in texts], float), tuple(texts)

    def define(
        self,
        formulas: Mapping[str, Any],
        kind: str,
        key_of: Callable[[str], str],
        others: Mapping[str, Pending] | None = None,
    ) -> None:
        """Parse named formulas that may use each other, and the `others`, in any order.

        Faults are noted at each name's dotted key. All that can be read without the others is read before them.
        """
        others = others or {}
        pending = dict(others)
        for name, text in formulas.items():
            self.names.setdefault(name, ONE)  # a stand-in, so that one fault does not cause others
            uses: set[str] = set()
            with self.at(key_of(name)):
                self.claim(name, kind)
                uses = self.names_in(text)
            pending[name] = Pending(uses, key_of(name), partial(self._define_one, name, text, kind))
        graph = {name: sorted(each.uses & pending.keys()) for name, each in pending.items()}
        try:
            order = list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]  # reversed, so that each name uses the next
            cause = f"circular {kind}: {' -> '.join(circle[:_LONGEST_CIRCLE_SHOWN])}"
            self.faults.append(Fault(cause, "write one of them without the others", pending[circle[0]].key))
            return
        waiting = set(others)
        for name in order:
            if waiting.intersection(graph[name]):
                waiting.add(name)
        for name in sorted(order, key=waiting.__contains__):
            with self.at(pending[name].key):
                pending[name].read()

    def names_in(self, text: Any) -> set[str]:
        """The names that a formula reads, or any of a nest of lists of them."""
        if isinstance(text, str):
            if plain_number(text) is not None:
                return set()
            return names_in(text, self.label_codes)
        return {name for item in text for name in self.names_in(item)}

    def _define_one(self, name: str, text: Any, kind: str) -> None:
        if self.kinds.get(name) != kind:  # The claim failed, and the name keeps its meaning.
            return
        if isinstance(text, list) and isinstance(text[0], list):
            self.matrices[name] = Matrix(self._numbers(text))
            return
        value = self.value(text)
        # A list that is typed out is as long as its file allows. One that is built from others could explode.
        if len(parts(value)) > max(limits.DIMENSION, len(text) if isinstance(text, list) else 0):
            raise InputError(f"this has over {limits.DIMENSION:,} coordinates", "shorten it")
        if kind == "parameters":
            for part in parts(value):
                self.fixed(part, finite=False)
        self.names[name] = value

    def _numbers(self, texts: Any, where: str = "") -> Array:
        """Lists within lists, to any depth."""
        if isinstance(texts[0], str):
            return np.array([self.number(text, finite=False) for text in texts])
        rows = [self._numbers(row, f"{where}[{number}]") for number, row in enumerate(texts)]
        for number, row in enumerate(rows):
            if row.shape != rows[0].shape:
                own, first = (" by ".join(map(str, each.shape)) for each in (row, rows[0]))
                cause = f"row {number + 1}{where and f' of {where}'} has {own} entries, and the first has {first}"
                raise InputError(cause, "give a matrix rows of one length")
        return np.array(rows)

    # From text to formulas

    def value(self, text: Text, extra: Mapping[str, Value] | None = None) -> Value:
        """A scalar or a vector. `extra` holds names that only this formula may use."""
        if isinstance(text, list):
            return tuple(part for item in text for part in parts(self.value(item, extra)))
        number = plain_number(text)
        if number is not None:
            return constant(number)
        if extra or self.matrices:
            return parse(text, {**self.names, **self.matrices, **(extra or {})})
        return parse(text, self.names)

    def scalar(self, text: Text) -> Node:
        nodes = parts(self.value(text))
        if len(nodes) != 1:
            raise InputError(f"this is a vector of size {len(nodes)}", "reduce it with sum or mean, or index it")
        return nodes[0]

    def vector(self, text: Text, size: int | None) -> tuple[Node, ...]:
        """One formula for each coordinate. A scalar serves them all."""
        return _broadcast(self.value(text), size or 1, fix="match the 'dimension'")

    def for_action(self, name: str, value: Value) -> dict[str, Node]:
        """One formula for each coordinate of an action, by that coordinate's name."""
        if self.kinds.get(name) != "actions":
            actions = [other for other, kind in self.kinds.items() if kind == "actions"]
            raise InputError(f"'{name}' is not an action", suggest(name, actions))
        scalars = [scalar.name for scalar in parts(self.names[name])]
        nodes = _broadcast(value, len(scalars), fix="match the action's dimension")
        return dict(zip(scalars, nodes))

    def forbid(self, node: Node, kinds: Collection[str], fix: str) -> Node:
        """The same formula, if it depends on no name of these kinds."""
        for name in sorted(node.names):
            base = base_name(name)
            if self.kinds.get(base) in kinds:
                raise InputError(f"this depends on '{as_written(base)}', which is one of the {self.kinds[base]}", fix)
        return node

    # From text to numbers

    def fixed(self, node: Node, finite: bool = True) -> float:
        """The value of a formula that may use parameters only."""
        self.forbid(node, ("states", "actions", "shocks"), "only parameters can be used here")
        if PERIOD in node.names:
            raise InputError("this depends on the period", "only parameters can be used here")
        if math.isnan(node.value) or (finite and math.isinf(node.value)):
            raise InputError(f"this comes to {node.value}, not a finite number", "check the formula and its parameters")
        return node.value

    def number(self, text: Text, finite: bool = True) -> float:
        if isinstance(text, str):
            number = plain_number(text)  # A large table is read much faster without a tree for each numeral.
            if number is not None:
                return number
        return self.fixed(self.scalar(text), finite)

    def count(self, text: str, what: str, most: int) -> int:
        """A whole number from 1 to `most`. `what` names it in messages."""
        number = self.number(text)
        if number < 1 or abs(number - round(number)) >= _COUNT_ROUNDING:
            raise InputError(f"{what} is {number:g}", "use a whole number, at least 1")
        if number > most:
            raise InputError(f"{what} is {number:.6g}; the limit is {most:,}", f"lower {what}")
        return round(number)

    def size(self, dimension: str | None, *texts: Text) -> int | None:
        """The dimension as given, or as the first vector among the texts has it; None for a scalar."""
        if dimension is not None:
            return self.count(dimension, "dimension", limits.DIMENSION)
        for text in texts:
            size = size_of(self.value(text))
            if size is not None:
                return size
        return None


def _broadcast(value: Value, size: int, fix: str) -> tuple[Node, ...]:
    nodes = parts(value)
    if len(nodes) == 1:
        return nodes * size
    if len(nodes) != size:
        raise InputError(f"this has {len(nodes)} coordinates, not {size}", fix)
    return nodes
