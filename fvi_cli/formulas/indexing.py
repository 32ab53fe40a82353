"""Formulas for an entry of a list or a matrix, and the condition that every index is in its list."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fvi_cli.arrays import Array
from fvi_cli.formulas.lists import Listing, listing_of, register
from fvi_cli.formulas.tree import ONE, Node, apply, constant, fold, walk


@dataclass(frozen=True, eq=False)
class Matrix:
    """Numbers along two axes or more. A formula can only index it."""

    entries: Array

    def at(self, positions: Sequence[Node]) -> Node | tuple[Node, ...]:
        """With a position for every axis, an entry. Without the last, a vector."""
        kept = self.entries[tuple(slice(None) if each.names else int(each.value) for each in positions)]
        flat: Node | None = None
        for position, length in zip([each for each in positions if each.names], kept.shape):
            flat = position if flat is None else flat * length + position

        def entry(numbers: Array) -> Node:
            return constant(float(numbers)) if flat is None else number_at(numbers.ravel().tolist(), flat)

        if len(positions) == self.entries.ndim:
            return entry(kept)
        return tuple(entry(kept[..., j]) for j in range(kept.shape[-1]))


def place_among(labelled: Node, codes: Sequence[Node]) -> Node:
    """The place, from 0, of the code that a formula has."""
    if all(code.value == place for place, code in enumerate(codes)):  # as in a table, which may have millions
        return labelled
    return fold("max", [place * apply("eq", labelled, code) for place, code in enumerate(codes)])


def select(position: Node, options: Sequence[Node], first: int = 0) -> Node:
    """The formula for options[position - first], by bisection, which keeps the tree shallow."""
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    lower = select(position, options[:half], first)
    upper = select(position, options[half:], first + half)
    return apply("where", apply("lt", position, first + half - 0.5), lower, upper)


def position_in(name: str, length: int, index: Node) -> Node:
    """The index as a position in a list of this length; NaN where it is none."""
    return apply("index", register(Listing(name, length)), index)


def number_at(numbers: Sequence[float] | Array, position: Node) -> Node:
    return apply("lookup", register(Listing("", len(numbers), tuple(numbers))), position)


def rank_among(rising: Sequence[float] | Array, x: Node) -> Node:
    """How many of these numbers are below x."""
    return apply("rank", register(Listing("", len(rising), tuple(rising))), x)


def entry_at(entries: Sequence[Node], position: Node) -> Node:
    if any(entry.names for entry in entries):
        # Adding 0 times the position keeps it in the tree even where there is one entry, and passes its NaN on.
        return select(position, entries) + 0 * position
    return number_at([entry.value for entry in entries], position)


class IndexUse(NamedTuple):
    """One place where a formula indexes a list. It counts only where `reached` holds."""

    listing: Listing
    formula: Node
    position: Node
    reached: Node

    @property
    def is_valid(self) -> Node:
        is_position = apply("eq", self.position, self.position)  # false for NaN
        if self.reached is ONE:
            return is_position
        return apply("or", apply("not", self.reached), is_position)


def _guard_of(node: Node, argument: int) -> Node:
    """The condition on which an operation reads this argument. As in Python, `and` and `or` read from the left."""
    if argument == 0 or node.op not in ("where", "and", "or"):
        return ONE
    if node.op == "or" or argument == 2:
        return apply("not", node.args[0])
    return node.args[0]


def both(a: Node, b: Node) -> Node:
    if a is ONE:
        return b
    if b is ONE:
        return a
    return apply("and", a, b)


def _either(a: Node, b: Node) -> Node:
    if a is ONE or b is ONE:
        return ONE
    return apply("or", a, b)


def index_uses(root: Node, reached: Node = ONE) -> list[IndexUse]:
    """Every index in a formula that is evaluated where `reached` holds. where(t < 3, d[t], 0) needs no d[3]."""
    order = walk([root])
    has_index: set[Node] = set()
    for node in order:
        if node.op == "index" or not has_index.isdisjoint(node.args):
            has_index.add(node)
    conditions = {root: reached}
    uses = []
    for node in reversed(order):  # Now every user of a node comes before it.
        if node not in has_index:
            continue
        if node.op == "index":
            handle, index = node.args
            uses.append(IndexUse(listing_of(handle.value), index, node, conditions[node]))
        for number, argument in enumerate(node.args):
            if argument in has_index:
                by_this_way = both(conditions[node], _guard_of(node, number))
                if argument in conditions:
                    by_this_way = _either(conditions[argument], by_this_way)
                conditions[argument] = by_this_way
    return uses[::-1]  # An index inside another is then checked first.
