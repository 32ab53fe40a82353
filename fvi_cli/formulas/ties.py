"""Deciding conditions, floor and ceil on decimal grids as exact arithmetic would.

On a grid of tenths 0.7 + 0.1 - 0.8 comes to -1e-16, and a condition on it would go the wrong way. So beside each term
we build a second formula, its *tolerance*, which bounds what rounding can have done to it. Two sides that differ by
no more than their tolerances are a tie. And under a root or a logarithm, or as a divisor, where 1e-16 is far from 0,
a term within its tolerance of 0 is *snapped* to it.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, product
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.operations import KINKED, STEPPED, TIE
from fvi_cli.formulas.ranges import Interval, Region
from fvi_cli.formulas.tree import INFINITY, ZERO, Node, apply, constant, replace, variable, walk

_WIDEST_TIE = 1e-3  # keeps a huge term from making everything a tie
_LARGEST_EXACT = 2.0**53  # Larger whole numbers are rounded.
_SAFE_TIE = 1e-12  # a narrower tie is taken on trust; a wider one is checked in many digits
_LARGEST_CHECKED_GRID = 1_000_000
_CHECKED_TIES = 40  # of each condition, since each is a walk through the tree in Python

_COMPARISONS = ("lt", "le", "eq")
_EXACT_ON_WHOLE_NUMBERS = ("add", "sub", "mul", "neg", "min", "max", "abs", "nonnegative")
_ARGUMENTS_READ_AS_TRUTH = {"and": 2, "or": 2, "not": 1, "where": 1}
_ARGUMENT_SINGULAR_AT_ZERO = {"log": 0, "sqrt": 0, "pow": 0, "crra": 0, "div": 1}


class Decision(NamedTuple):
    """A condition, floor or ceil as it was `written` and as it is `evaluated`: a tie where |distance| <= margin."""

    written: Node
    evaluated: Node
    distance: Node
    margin: Node


class Ties:
    """Rewrites formulas so that they forgive rounding. `grids` holds the values of every finite variable.

    A continuous variable meets a tie by accident only. But a formula can be flat in one of the continuous `shocks`
    over a whole range, as max(u, 0) is, and then a tie has a positive probability.
    """

    def __init__(self, grids: Mapping[str, Array], shocks: Iterable[str] = ()) -> None:
        self._grids = grids
        self._shocks = frozenset(shocks) - grids.keys()
        self._known = self._shocks.union(grids)
        self._region = Region({name: Interval(float(x.min()), float(x.max())) for name, x in grids.items()})
        self._rewritten: dict[Node, Node] = {}
        self._tolerance: dict[Node, Node] = {}  # ZERO for a term that is computed exactly
        self._decisions: list[Decision] = []

    def forgiving(self, root: Node) -> Node:
        """The formula in which x + 0.1 - a >= 0 holds at x = 0.7 and a = 0.8, and floor(x / 0.1) is 3 at x = 0.3."""
        for node in walk([root], self._rewritten.__contains__):
            if node not in self._rewritten:
                self._rewritten[node] = self._rewrite(node)
                self._tolerance[node] = self._tolerance_of(node)
        return self._rewritten[root]

    def condition(self, root: Node) -> Node:
        """The same for a formula that counts as true wherever it is not 0."""
        self.forgiving(root)
        return self._truth(root)

    def misjudged(self, weight: Node = ZERO) -> str | None:
        """A place where many digits show that a tie is none, or that rounding went past the widest tie.

        In the shocks' `weight` no tie is taken on trust: a probability of 1e-14 is not 0 if it leads to a great loss.
        """
        in_weight = set(walk([weight]))
        for decision in self._decisions:
            safe = 0.0 if decision.evaluated in in_weight else _SAFE_TIE
            if not decision.written.uses(self._shocks) and self._region.range(decision.margin).high > safe:
                place = self._misjudged_place(decision, safe)
                if place:
                    return place
        return None

    def _misjudged_place(self, decision: Decision, safe: float) -> str | None:
        names = sorted(decision.written.names)
        if math.prod(len(self._grids[name]) for name in names) > _LARGEST_CHECKED_GRID:
            return None
        points = product([self._grids[name] for name in names])
        values = dict(zip(names, points.T))
        distance = np.abs(column(decision.distance, values, len(points)))
        margin = column(decision.margin, values, len(points))
        evaluated = column(decision.evaluated, values, len(points))
        doubtful = np.flatnonzero((margin > safe) & ((distance <= margin) | (margin == _WIDEST_TIE)))
        widest = doubtful[np.argsort(-margin[doubtful])[:_CHECKED_TIES]]
        least_tied = doubtful[np.argsort(-distance[doubtful])[:_CHECKED_TIES]]
        for row in np.union1d(widest, least_tied):
            # A tree of constants is folded in many digits.
            constants = {variable(name): constant(x) for name, x in zip(names, points[row])}
            if replace(decision.written, constants).value != evaluated[row]:
                return ", ".join(f"{name} = {x:.10g}" for name, x in zip(names, points[row]))
        return None

    def _rewrite(self, node: Node) -> Node:
        if not node.args:
            return node
        args = [self._rewritten[arg] for arg in node.args]
        for i in range(_ARGUMENTS_READ_AS_TRUTH.get(node.op, 0)):
            args[i] = self._truth(node.args[i])
        if self._is_singular_at_zero(node):
            i = _ARGUMENT_SINGULAR_AT_ZERO[node.op]
            args[i] = self._snapped(node.args[i])
        margin = self._margin(*node.args) if node.op in (*_COMPARISONS, "floor", "ceil") else None
        if margin is None:
            return apply(node.op, *args)
        if node.op in _COMPARISONS:
            distance = args[0] - args[1]
        else:
            distance = args[0] - apply("floor", args[0] + 0.5)
        if node.op == "eq":
            evaluated = apply("le", apply("abs", distance), margin)
        elif node.op in ("lt", "floor"):
            evaluated = apply(node.op, args[0] + margin, *args[1:])
        else:
            evaluated = apply(node.op, args[0] - margin, *args[1:])
        self._decisions.append(Decision(_as_difference(node), evaluated, distance, margin))
        return evaluated

    @staticmethod
    def _is_singular_at_zero(node: Node) -> bool:
        if node.op == "pow" and node.args[1].value.is_integer():
            return node.args[1].value < 0
        return node.op in _ARGUMENT_SINGULAR_AT_ZERO

    def _snapped(self, node: Node) -> Node:
        value = self._rewritten[node]
        margin = self._margin(node)
        can_cancel = any(part.op in ("add", "sub") for part in walk([node]))
        if margin is None or not can_cancel or node.uses(self._shocks):
            return value
        reach = self._region.range(node)
        if reach.low > _WIDEST_TIE or reach.high < -_WIDEST_TIE:
            return value
        self._truth(node)  # This records the decision, so that `misjudged` checks it.
        return apply("snap", value, margin)

    def _is_flat_in_the_shocks(self, node: Node) -> bool:
        """Whether the term can stay the same over a range of the continuous shocks."""
        if not node.uses(self._shocks):
            return True
        return any((part.op in STEPPED or part.op in KINKED) and part.uses(self._shocks) for part in walk([node]))

    def _truth(self, node: Node) -> Node:
        if self._margin(node) is None:
            return self._rewritten[node]
        return self.forgiving(apply("not", apply("eq", node, ZERO)))

    def _margin(self, *sides: Node) -> Node | None:
        """How far apart these sides may be in a tie; None if there is no computed rounding to forgive."""
        if not all(side.names <= self._known and self._is_flat_in_the_shocks(side) for side in sides):
            return None
        if not any(side.args and self._tolerance[side] is not ZERO for side in sides):
            return None
        total = _sum(*(self._tolerance[side] for side in sides))
        return apply("where", apply("lt", total, INFINITY), apply("min", total, _WIDEST_TIE), ZERO)

    def _is_exact(self, leaf: Node) -> bool:
        if leaf.name in self._shocks:
            return True
        if leaf.op == "const":
            return (leaf.value.is_integer() and abs(leaf.value) < _LARGEST_EXACT) or math.isinf(leaf.value)
        values = self._grids[leaf.name]
        return bool((values == values.round()).all())

    def _tolerance_of(self, node: Node) -> Node:
        if node.op in STEPPED or not node.names <= self._known:
            return ZERO
        value = self._rewritten[node]
        own = TIE * apply("abs", value)
        if not node.args:
            return ZERO if self._is_exact(node) else own
        args = [self._rewritten[arg] for arg in node.args]
        tolerances = [self._tolerance[arg] for arg in node.args]
        if node.op == "where":
            if tolerances[1] is ZERO and tolerances[2] is ZERO:
                return ZERO
            return apply("where", self._truth(node.args[0]), tolerances[1], tolerances[2])
        if node.op in _EXACT_ON_WHOLE_NUMBERS and all(tolerance is ZERO for tolerance in tolerances):
            may_lose_digits = node.op in ("add", "sub", "mul") and node.names <= self._grids.keys()
            if not (may_lose_digits and _LARGEST_EXACT <= self._region.range(node).size < math.inf):
                return ZERO
        if node.op in ("neg", "abs", "nonnegative"):
            return tolerances[0]
        if node.op in ("add", "sub"):
            # TIE is many roundings wide, so the terms' tolerances cover the sum's own, unless one of them has none.
            return _sum(*tolerances, own) if ZERO in tolerances else _sum(*tolerances)
        if node.op in ("min", "max"):
            # An argument counts only as far as its tolerance reaches past the one that was chosen.
            reaches = [tolerance - apply("abs", value - arg) for arg, tolerance in zip(args, tolerances)]
            return apply("max", *reaches)
        passed_on = []  # A constant factor's own rounding is within `own`. As a base, the exponent magnifies it.
        for i, tolerance in enumerate(tolerances):
            if tolerance is not ZERO and (node.args[i].op != "const" or node.op not in ("mul", "div")):
                moved = apply(node.op, *args[:i], args[i] + tolerance, *args[i + 1 :])
                passed_on.append(apply("abs", moved - value))
        return _sum(own, *passed_on)


def _sum(*terms: Node) -> Node:
    total = ZERO
    for term in terms:
        if total is ZERO:
            total = term
        elif term is not ZERO:
            total = total + term
    return total


def _as_difference(node: Node) -> Node:
    """A comparison as one of a difference with 0, so that its operands are not rounded to doubles before it."""
    if node.op not in _COMPARISONS:
        return node
    return apply(node.op, node.args[0] - node.args[1], ZERO)
