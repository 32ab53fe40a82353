"""The names that a model's formulas may use, and the faults and warnings found while reading them."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.parse import Value, names_in, parse, parts
from fvi_cli.formulas.tokens import is_name
from fvi_cli.formulas.tree import Node, constant, variable
from fvi_cli.model.variables import base_name

FIRST_LABEL_CODE = 7_000_003  # far from any number that a formula would compare a label with by mistake


def coordinates(name: str, size: int | None) -> list[str]:
    return [name] if size is None else [f"{name}[{j}]" for j in range(size)]


class Scope:
    def __init__(self) -> None:
        self.names: dict[str, Value] = {}
        self.kinds: dict[str, str] = {}
        self.labels: dict[str, int] = {}
        self.faults: list[Fault] = []
        self.warnings: list[str] = []

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Note any fault under this key, and carry on after the block."""
        try:
            yield
        except InputError as error:
            self.faults += [fault._replace(key=fault.key or key) for fault in error.faults]

    def claim(self, name: str, kind: str) -> None:
        if not is_name(name):
            raise InputError(f"'{name}' cannot be a name", "use letters, digits and _, and not 'and', 'or' or 'not'")
        if self.kinds.setdefault(name, kind) != kind:
            raise InputError(f"'{name}' is also the name of one of the {self.kinds[name]}", "rename one of the two")

    def declare(self, name: str, size: int | None) -> list[str]:
        scalars = coordinates(name, size)
        self.names[name] = variable(name) if size is None else tuple(map(variable, scalars))
        return scalars

    def value(self, text: str | list[str], extra: Mapping[str, Value] | None = None) -> Value:
        if isinstance(text, list):
            return tuple(part for item in text for part in parts(self.value(item, extra)))
        number = plain_number(text)
        return constant(number) if number is not None else parse(text, {**self.names, **extra} if extra else self.names)

    def scalar(self, text: str | list[str], extra: Mapping[str, Value] | None = None) -> Node:
        value = parts(self.value(text, extra))
        if len(value) != 1:
            raise InputError(f"this is a vector of size {len(value)}", "reduce it with sum or mean, or index it")
        return value[0]

    def vector(self, text: str | list[str], size: int | None) -> tuple[Node, ...]:
        """One formula for each coordinate. A scalar serves them all."""
        value, wanted = parts(self.value(text)), size or 1
        if len(value) not in (1, wanted):
            raise InputError(f"this has {len(value)} coordinates, not {wanted}", "match the 'dimension'")
        return value * (wanted // len(value))

    def forbid(self, node: Node, kinds: Iterable[str], fix: str) -> Node:
        for name in sorted(node.names):
            base = base_name(name)
            if self.kinds.get(base, "") in kinds:
                raise InputError(f"this depends on '{base}', which is one of the {self.kinds[base]}", fix)
        return node

    def fixed(self, node: Node, finite: bool = True) -> float:
        self.forbid(node, ("states", "actions", "shocks"), "only parameters can be used here")
        if math.isnan(node.value) or (finite and math.isinf(node.value)):
            raise InputError(f"this comes to {node.value}, not a finite number", "check the formula and its parameters")
        return node.value

    def number(self, text: str | list[str], finite: bool = True) -> float:
        number = plain_number(text) if isinstance(text, str) else None
        return self.fixed(self.scalar(text), finite) if number is None else number

    def count(self, text: str, what: str, most: int) -> int:
        number = self.number(text)
        if not (number >= 1 and abs(number - round(number)) < 1e-9):
            raise InputError(f"{what} is {number:g}", "use a whole number, at least 1")
        if number > most:
            raise InputError(f"{what} is {number:.6g}; the limit is {most:,}", f"lower {what}")
        return round(number)

    def size(self, dimension: str | None, *texts: Any) -> int | None:
        """The dimension as given, or as the first vector among the texts has it; None for a scalar."""
        if dimension is not None:
            return self.count(dimension, "dimension", limits.DIMENSION)
        vectors = (value for text in texts if text is not None and isinstance(value := self.value(text), tuple))
        return next(map(len, vectors), None)

    def listed(self, texts: list[str], owner: str) -> tuple[Array, tuple[str, ...] | None]:
        """A list of values: numbers if all of them are, and otherwise labels with their codes."""
        if not texts:
            raise InputError("the list of values is empty", "list at least one")
        try:
            return np.array([self.number(text) for text in texts]), None
        except InputError:
            pass
        for text in texts:
            code = constant(self.labels.setdefault(text, FIRST_LABEL_CODE + len(self.labels)))
            self.names[f'"{text}"'] = self.names[f'{owner}=="{text}"'] = code
        return np.array([self.labels[text] for text in texts], float), tuple(texts)

    def define(self, formulas: Mapping[str, Any], kind: str, key_of: Any) -> None:
        """Parse named formulas that may use each other in any order."""
        needs: dict[str, set[str]] = {}
        for name, text in formulas.items():
            needs[name] = set()
            self.names.setdefault(name, constant(1))  # so that one fault does not cause others
            with self.at(key_of(name)):
                self.claim(name, kind)
                items = text if isinstance(text, list) else [text]
                needs[name] = {used for item in items for used in names_in(item, self.labels) if used in formulas}
        try:
            order = list(TopologicalSorter({name: sorted(used) for name, used in needs.items()}).static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
            cause = f"circular {kind}: {' -> '.join(circle[:12])}"
            self.faults.append(Fault(cause, "write one of them without the others", key_of(circle[0])))
            return
        for name in order:
            with self.at(key_of(name)):
                value = self.value(formulas[name])
                if len(parts(value)) > limits.DIMENSION:
                    raise InputError(f"this has over {limits.DIMENSION:,} coordinates", "shorten it")
                for part in parts(value) if kind == "parameters" else ():
                    self.fixed(part, finite=False)
                if self.kinds.get(name) == kind:
                    self.names[name] = value
