"""Interval ranges of trees over a box cut by inequalities.

Plain interval arithmetic cannot see that y - k >= 0 when k <= y. So sums are also kept as linear forms over their
nonlinear terms, and each known inequality is used to cancel one term. A sum that cancels to within rounding is 0.
"""

import itertools
import math
from collections.abc import Iterable, Mapping

import numpy as np

from fvi_cli.arrays import EPS
from fvi_cli.formulas.intervals import ANYTHING, Interval, hull, operation_range, power, times
from fvi_cli.formulas.tree import ONE, Node, apply, operands, walk

# A linear form: the coefficient of each term. The term ONE carries the constant, so 2 log(x) - 3 is
# {log(x): 2, ONE: -3}.
Form = dict[Node, float]

_LONGEST_FORM = 16  # terms. A longer sum counts as one term, which keeps the work at each node small.
_CANCELLATION = 8 * EPS  # A sum that is within this share of its terms' sizes is taken to be rounding alone.
_MOST_CUT_VARIABLES = 2  # With more, `close_range` would have too few pieces along each.

# For the operations that a slightly negative argument would ruin: the position of that argument.
_GUARDED_ARGUMENT = {"log": 0, "sqrt": 0, "pow": 0, "crra": 0, "div": 1}


def _total(terms: list[float]) -> float:
    """The sum, or exactly 0 if the terms cancel to within rounding."""
    total = sum(terms)
    if math.isfinite(total) and abs(total) <= _CANCELLATION * sum(map(abs, terms)):
        return 0.0
    return total


def _plus_multiple(a: Form, b: Form, factor: float) -> Form:
    """a + factor * b, without the terms that cancel."""
    result = {}
    for term in a | b:
        coefficient = _total([a.get(term, 0.0), factor * b.get(term, 0.0)])
        if coefficient != 0:
            result[term] = coefficient
    return result


def _scaled(form: Form, factor: float) -> Form:
    return _plus_multiple({}, form, factor)


def _is_number(node: Node) -> bool:
    """Whether the node is a finite constant."""
    return math.isfinite(node.value)


def _cut(whole: Interval, count: int) -> list[Interval]:
    """The interval in pieces. A positive one is cut evenly in logarithms, since powers change fastest near 0."""
    if whole.low > 0:
        edges = np.geomspace(whole.low, whole.high, count + 1)
    else:
        edges = np.linspace(whole.low, whole.high, count + 1)
    return [Interval(low, high) for low, high in itertools.pairwise(edges.tolist())]


def inequalities(condition: Node) -> list[Node]:
    """Terms that are at least 0 wherever the condition holds."""
    terms = []
    for comparison in operands(condition, "and"):
        if comparison.op not in ("lt", "le"):
            continue
        smaller, larger = comparison.args
        # max(a, b) <= min(c, d) says that each of a and b is at most each of c and d.
        for high in operands(larger, "min"):
            for low in operands(smaller, "max"):
                terms.append(high - low)
    return terms


class Region:
    """The points of a box at which each of `facts` is at least 0."""

    def __init__(self, box: Mapping[str, Interval], facts: Iterable[Node] = ()) -> None:
        self.box = dict(box)
        self.facts = tuple(facts)
        self._ranges: dict[Node, Interval] = {ONE: Interval(1.0, 1.0)}
        self._forms: dict[Node, Form] = {}  # of the nodes whose range is final
        self._fact_forms: list[Form] = []

        # Using a fact takes its form and a range for each of its terms. These come from a pass that uses no facts.
        for fact in self.facts:
            self.range(fact)
        self._fact_forms = [self._forms[fact] for fact in self.facts]
        self._forms = {}  # The next walk visits the facts' own terms again, and tightens them.

    def range(self, root: Node) -> Interval:
        """An interval that holds the tree's value at every point of the region where it is defined."""
        if root in self._forms:
            return self._ranges[root]
        with np.errstate(all="ignore"):
            for node in walk([root], stop=self._forms.__contains__):
                if node in self._forms:
                    continue
                # The plain range is stored first, because a nonlinear node is a term of its own form.
                self._ranges[node] = self._plain_range(node)
                self._forms[node] = self._form(node)
                if node.names:
                    self._ranges[node] = self._tighten(self._ranges[node], self._forms[node])
        return self._ranges[root]

    def _plain_range(self, node: Node) -> Interval:
        """The range by interval arithmetic, from those of the arguments."""
        if node.op == "var":
            return self.box.get(node.name, ANYTHING)
        if node.op == "const":
            return hull([node.value])
        args = [self._ranges[arg] for arg in node.args]
        if node.op == "mul" and node.args[0] is node.args[1]:  # Taken as independent, x * x could be negative.
            return power(args[0], Interval(2.0, 2.0))
        return operation_range(node.op, args)

    def _form(self, node: Node) -> Form:
        """The node as a short linear form with finite coefficients. Failing that, it is a term by itself."""
        form = self._expanded(node)
        if form is None or len(form) > _LONGEST_FORM or not all(map(math.isfinite, form.values())):
            return {node: 1.0}
        return form

    def _expanded(self, node: Node) -> Form | None:
        """The form of a constant or a linear operation, from those of its arguments; None for any other node."""
        if _is_number(node):
            return {ONE: node.value}
        if not node.args:
            return None
        a = node.args[0]
        b = node.args[-1]
        match node.op:
            case "add":
                return _plus_multiple(self._forms[a], self._forms[b], 1)
            case "sub":
                return _plus_multiple(self._forms[a], self._forms[b], -1)
            case "neg":
                return _scaled(self._forms[a], -1)
            case "mul" if _is_number(a):
                return _scaled(self._forms[b], a.value)
            case "mul" if _is_number(b):
                return _scaled(self._forms[a], b.value)
            case "div" if _is_number(b) and b.value != 0:
                return _scaled(self._forms[a], 1 / b.value)
        return None

    def _form_range(self, form: Form) -> Interval:
        """The range of a form whose terms vary independently."""
        parts = [times(self._ranges[term], Interval(factor, factor)) for term, factor in form.items()]
        low = _total([part.low for part in parts])
        high = _total([part.high for part in parts])
        return hull((low, high))

    def _tighten(self, plain: Interval, form: Form) -> Interval:
        """A node's plain range, narrowed by its form, and by each fact that shares a term with the form."""
        collected = self._form_range(form)  # Like terms are collected in a form, so it knows that x - x is 0.
        low = max(plain.low, collected.low)
        high = min(plain.high, collected.high)
        for fact in self._fact_forms:
            for term in (fact.keys() & form.keys()) - {ONE}:
                # Write form = factor * fact + rest, where the rest is free of this term. As the fact is at least 0,
                # the form is at least the rest if the factor is positive, and at most the rest if it is negative.
                factor = form[term] / fact[term]
                rest = self._form_range(_plus_multiple(form, fact, -factor))
                if factor > 0:
                    low = max(low, rest.low)
                else:
                    high = min(high, rest.high)
        # The ends can cross, by rounding or because the region is empty.
        return Interval(min(low, high), max(low, high))

    def may_be_undefined(self, node: Node) -> bool:
        """Whether this operation, a root or a logarithm say, may meet a negative argument that it cannot take."""
        if node.op not in ("log", "sqrt", "pow", "crra"):
            return False
        if self.range(node.args[0]).low >= 0:
            return False
        # A negative number has whole powers only. An exponent that is not constant has the value NaN.
        if node.op == "pow":
            return not node.args[1].value.is_integer()
        if node.op == "crra":
            gamma = node.args[1].value
            return gamma == 1 or not gamma.is_integer()
        return True

    def is_defined(self, root: Node) -> bool:
        """Whether no operation of the tree leaves its domain. Poles are not sought: they show as an infinite range."""
        return not any(self.may_be_undefined(node) for node in walk([root]))

    def close_range(self, root: Node, names: Iterable[str], pieces: int = 64) -> Interval:
        """A range that is tighter where a variable appears more than once, from the box cut along some of `names`.

        Interval arithmetic lets each appearance vary by itself. What that overstates shrinks with the box.
        """
        bounded = [name for name in sorted(root.names.intersection(names)) if math.isfinite(self.box[name].size)]
        cut_names = bounded[:_MOST_CUT_VARIABLES]
        cut_sides = [_cut(self.box[name], round(pieces ** (1 / len(cut_names)))) for name in cut_names]
        ends: list[float] = []
        for sides in itertools.product(*cut_sides):
            piece = Region(self.box | dict(zip(cut_names, sides)), self.facts)
            ends.extend(piece.range(root))
        over_pieces = hull(ends)
        over_whole = self.range(root)
        return Interval(max(over_pieces.low, over_whole.low), min(over_pieces.high, over_whole.high))

    def guard(self, root: Node) -> Node:
        """The tree, protected where rounding could put a difference that is at least 0 under a root or a logarithm.

        A divisor is protected too, since there the wrong sign would turn infinity into minus infinity.
        """
        guarded: dict[Node, Node] = {}
        for node in walk([root]):
            if not node.args:
                guarded[node] = node
                continue
            args = [guarded[arg] for arg in node.args]
            position = _GUARDED_ARGUMENT.get(node.op)
            if position is not None and self._is_sum_that_reaches_zero(node.args[position]):
                args[position] = apply("nonnegative", args[position])
            guarded[node] = apply(node.op, *args)
        return guarded[root]

    def _is_sum_that_reaches_zero(self, node: Node) -> bool:
        return node.op in ("add", "sub") and self.range(node).low == 0
