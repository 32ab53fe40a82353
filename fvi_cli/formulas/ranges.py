"""Interval ranges of trees over a box cut by inequalities.

Plain interval arithmetic cannot see that y - k >= 0 when k <= y. So sums are also kept as linear forms over their
nonlinear terms, and each known inequality is used to cancel one term. A sum that cancels to within rounding is 0.
"""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS
from fvi_cli.formulas.operations import OPERATIONS
from fvi_cli.formulas.tree import ONE, Node, apply, operands, walk

Form = dict[Node, float]
_LONGEST_FORM = 16


class Interval(NamedTuple):
    low: float
    high: float

    @property
    def sign(self) -> int | None:
        """1 if never negative, -1 if never positive, 0 if both, None if neither."""
        if self.low >= 0:
            return 1 if self.high > 0 else 0
        return -1 if self.high <= 0 else None

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    @property
    def width(self) -> float:
        return self.high - self.low


ANYTHING = Interval(-math.inf, math.inf)


def _hull(values: Iterable[float]) -> Interval:
    found = [float(value) for value in values]
    return ANYTHING if any(map(math.isnan, found)) else Interval(min(found), max(found))


def _times(a: Interval, b: Interval) -> Interval:
    return _hull(x * y if x and y else 0.0 for x in a for y in b)


def _inverse(a: Interval) -> Interval:
    if not a.sign:
        return ANYTHING
    return _hull(1 / x if x else a.sign * math.inf for x in a)


def _power(base: Interval, exponent: Interval) -> Interval:
    if exponent.low == exponent.high and exponent.low.is_integer():
        ends = [np.power(x, abs(exponent.low)) for x in base]
        raised = _hull(ends + ([0.0] if base.sign is None and exponent.low else []))
        return _inverse(raised) if exponent.low < 0 else raised
    if base.low < 0 and exponent.low != exponent.high:
        return ANYTHING
    return _hull(np.power(max(x, 0.0) + 0.0, p) for x in base for p in exponent)


def _wave(a: Interval, op: str) -> Interval:
    if not a.high - a.low < 2 * math.pi or a.size > 1e9:
        return Interval(-1.0, 1.0)
    turns = range(math.ceil(a.low / (math.pi / 2)), math.floor(a.high / (math.pi / 2)) + 1)
    return _hull(OPERATIONS[op](x) for x in [*a, *(turn * math.pi / 2 for turn in turns)])


def _interval(op: str, args: list[Interval]) -> Interval:
    a, b = args[0], args[-1]
    match op:
        case "add" | "min" | "max" | "exp" | "floor" | "ceil" | "nonnegative" | "ndtr":
            return _hull(OPERATIONS[op](*ends) for ends in zip(*args))
        case "log" | "sqrt":
            return _hull(OPERATIONS[op](max(x, 0.0)) for x in a)
        case "sub":
            return _hull((a.low - b.high, a.high - b.low))
        case "neg":
            return Interval(-a.high, -a.low)
        case "mul":
            return _times(a, b)
        case "div":
            return _times(a, _inverse(b))
        case "pow":
            return _power(a, b)
        case "abs":
            return Interval(max(a.low, -a.high, 0.0), a.size)
        case "sin" | "cos":
            return _wave(a, op)
        case "where":
            return _hull((*args[1], *b))
        case "crra" if b.low == b.high:
            if b.low == 1:
                return _interval("log", [a])
            bent = Interval(1 - b.low, 1 - b.low)
            return _times(_power(a, bent), _inverse(bent))
        case "lt" | "le" | "eq" | "and" | "or" | "not" | "betainc" | "betaincinv" | "gammainc" | "gammaincc":
            return Interval(0.0, 1.0)
    return ANYTHING


def _total(terms: list[float]) -> float:
    total = sum(terms)
    return 0.0 if math.isfinite(total) and abs(total) <= 8 * EPS * sum(map(abs, terms)) else total


def _combine(a: Form, b: Form, factor: float) -> Form:
    merged = {term: _total([a.get(term, 0.0), factor * b.get(term, 0.0)]) for term in a | b}
    return {term: weight for term, weight in merged.items() if weight}


def _cuts(whole: Interval, count: int) -> list[float]:
    return (np.geomspace if whole.low > 0 else np.linspace)(*whole, count + 1).tolist()


def inequalities(condition: Node) -> list[Node]:
    """Terms that are at least 0 wherever the condition holds."""
    links = [link for link in operands(condition, "and") if link.op in ("lt", "le")]
    return [high - low for link in links for high in operands(link.args[1], "min")
            for low in operands(link.args[0], "max")]  # fmt: skip


class Region:
    """The points of a box at which each of `facts` is at least 0."""

    def __init__(self, box: Mapping[str, Interval], facts: Iterable[Node] = ()) -> None:
        self.box, self.facts = dict(box), tuple(facts)
        self._forms: dict[Node, Form] = {}
        self._ranges: dict[Node, Interval] = {ONE: Interval(1.0, 1.0)}
        self._known: list[Form] = []
        for fact in self.facts:
            self.range(fact)
        self._known = [self._forms[fact] for fact in self.facts]
        self._forms = {}  # The next walk visits the facts' own terms again, and tightens them.

    def range(self, root: Node) -> Interval:
        if root in self._forms:
            return self._ranges[root]
        with np.errstate(all="ignore"):
            for node in walk([root], self._forms.__contains__):
                if node not in self._forms:
                    self._ranges[node] = self._plain(node)
                    self._forms[node] = self._form(node)
                    if node.names:
                        self._ranges[node] = self._tighten(self._ranges[node], self._forms[node])
        return self._ranges[root]

    def _plain(self, node: Node) -> Interval:
        if not node.args:
            return self.box.get(node.name, ANYTHING) if node.op == "var" else _hull([node.value])
        if node.op == "mul" and node.args[0] is node.args[1]:
            return _power(self._ranges[node.args[0]], Interval(2.0, 2.0))
        return _interval(node.op, [self._ranges[arg] for arg in node.args])

    def _form(self, node: Node) -> Form:
        forms, form = [self._forms[arg] for arg in node.args], {node: 1.0}
        if math.isfinite(node.value):
            form = {ONE: node.value}
        elif node.op in ("add", "sub"):
            form = _combine(forms[0], forms[1], 1 if node.op == "add" else -1)
        elif node.op == "neg":
            form = _combine({}, forms[0], -1)
        elif node.op == "mul" and (fixed := [i for i in (0, 1) if math.isfinite(node.args[i].value)]):
            form = _combine({}, forms[1 - fixed[0]], node.args[fixed[0]].value)
        elif node.op == "div" and math.isfinite(node.args[1].value) and node.args[1].value:
            form = _combine({}, forms[0], 1 / node.args[1].value)
        return form if len(form) <= _LONGEST_FORM and all(map(math.isfinite, form.values())) else {node: 1.0}

    def _sum(self, form: Form) -> Interval:
        ends = [_times(self._ranges[term], Interval(weight, weight)) for term, weight in form.items()]
        return _hull((_total([end.low for end in ends]), _total([end.high for end in ends])))

    def _tighten(self, plain: Interval, form: Form) -> Interval:
        own = self._sum(form)
        low, high = max(plain.low, own.low), min(plain.high, own.high)
        for fact in self._known:
            for term in (fact.keys() & form.keys()) - {ONE}:
                factor = form[term] / fact[term]
                rest = self._sum(_combine(form, fact, -factor))
                low, high = (max(low, rest.low), high) if factor > 0 else (low, min(high, rest.high))
        return Interval(min(low, high), max(low, high))

    def may_be_undefined(self, node: Node) -> bool:
        """Whether this operation, a root or a logarithm say, may meet a negative argument that it cannot take."""
        if node.op not in ("log", "sqrt", "pow", "crra") or self.range(node.args[0]).low >= 0:
            return False
        if node.op == "pow":
            return not node.args[1].value.is_integer()
        if node.op == "crra":
            return node.args[1].value == 1 or not node.args[1].value.is_integer()
        return True

    def is_defined(self, root: Node) -> bool:
        """Whether no operation of the tree leaves its domain. Poles are not sought: they show as an infinite range."""
        return not any(self.may_be_undefined(node) for node in walk([root]))

    def close_range(self, root: Node, names: Iterable[str], pieces: int = 64) -> Interval:
        """A range that is tighter where a variable appears more than once, from the box cut along some variables."""
        cut = [name for name in sorted(root.names.intersection(names)) if math.isfinite(self.box[name].size)][:2]
        edges = [_cuts(self.box[name], round(pieces ** (1 / len(cut)))) for name in cut]
        boxes = itertools.product(*([Interval(*ends) for ends in itertools.pairwise(own)] for own in edges))
        found = _hull(end for box in boxes for end in Region(self.box | dict(zip(cut, box)), self.facts).range(root))
        return Interval(max(found.low, self.range(root).low), min(found.high, self.range(root).high))

    def guard(self, root: Node) -> Node:
        """The tree, protected where rounding could put a difference that is at least 0 under a root or a logarithm."""
        new: dict[Node, Node] = {}
        for node in walk([root]):
            args = [new[arg] for arg in node.args]
            at = {"log": 0, "sqrt": 0, "pow": 0, "crra": 0, "div": 1}.get(node.op)
            if at is not None and node.args[at].op in ("add", "sub") and self.range(node.args[at]).low == 0:
                args[at] = apply("nonnegative", args[at])
            new[node] = apply(node.op, *args) if args else node
        return new[root]
