"""Transition densities at sample points, in logarithms and in a form that a matrix product evaluates.

For the usual families, log p(y | s, a) is a short sum of terms f(s, a) g(y). A law that can leave its range has an
atom on that edge, so a share of the points is put there too, and weighted by that probability.
"""

import math
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.evaluate import program
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant, fold, largest_within, replace, variable
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous

IMPOSSIBLE = -1e290  # the logarithm of 0, as a number that a matrix product can multiply by 0

_SAMPLE = 256  # states and actions, for the mean probability of an edge
_NEGLIGIBLE_CHANCE = 1e-12
_LEAST_SHARE = 0.01  # of the points for the edges that can be reached, over the dimension
_GREATEST_SHARE = 0.3


class EdgeShares(NamedTuple):
    """For each continuous state, the share of the points that lie on its lower and on its upper edge."""

    below: Array
    above: Array

    def any(self) -> bool:
        return bool(self.below.any() or self.above.any())


def _chance_below(law: Law, state: Continuous) -> Node:
    return law.below(constant(state.low))


def _chance_above(law: Law, state: Continuous) -> Node:
    return 1 - law.below(constant(state.high))


def edge_shares(model: Model) -> EdgeShares:
    """Each edge that can be reached gets about as large a share as its mean probability."""
    rng = np.random.default_rng(0)
    states = model.sample_states(_SAMPLE, rng)
    actions = model.actions_at(states, rng.random((_SAMPLE, len(model.actions))))
    region = model.region

    def share(chance: Node, reaches_past: bool) -> float:
        if not reaches_past or not region.range(chance).high > _NEGLIGIBLE_CHANCE:
            return 0.0
        mean = np.nan_to_num(model.at(chance, states, actions)).mean()
        return float(np.clip(mean, _LEAST_SHARE / len(model.continuous), _GREATEST_SHARE))

    below = []
    above = []
    for state in model.continuous:
        law = model.densities[state.name]
        below.append(share(_chance_below(law, state), region.range(law.low).low < state.low))
        above.append(share(_chance_above(law, state), region.range(law.high).high > state.high))
    return EdgeShares(np.array(below), np.array(above))


def place_points(model: Model, unit: Array, shares: EdgeShares) -> Array:
    """Points of the unit cube, stretched so that the right shares fall past each edge, and then moved onto it."""
    low, high = np.array([state.range for state in model.continuous]).T
    inside = 1 - (shares.below + shares.above)
    return np.clip(low + (high - low) * (unit - shares.below) / inside, low, high)


class _Terms:
    """The terms of a log density, sorted by how they involve the point y."""

    def __init__(self) -> None:
        self.products: dict[Node, Node] = {ONE: ZERO}  # a factor g(y) -> its factor f(s, a)
        self.of_the_point = [ZERO]
        self.inseparable = [ZERO]

    def add_product(self, of_the_point: Node, of_the_pair: Node) -> None:
        self.products[of_the_point] = self.products.get(of_the_point, ZERO) + of_the_pair

    def add_coordinate(self, law: Law, state: Continuous, y: Node, share_below: float, share_above: float) -> None:
        inside = ONE
        if share_below:
            inside = inside - self._add_edge(apply("le", y, state.low), _chance_below(law, state), share_below)
        if share_above:
            inside = inside - self._add_edge(apply("le", state.high, y), _chance_above(law, state), share_above)
        # The points' own density, by which the law's is divided, is uniform between the edges.
        over_own_density = constant(math.log((state.high - state.low) / (1 - share_below - share_above)))
        terms = [*law.log_density(y, (state.low + state.high) / 2), over_own_density]
        if not (law.low.value <= state.low and law.high.value >= state.high):
            in_support = apply("and", apply("le", law.low, y), apply("le", y, law.high))
            terms.append(apply("where", in_support, 0, IMPOSSIBLE))
        for term in terms:
            self._add_term(term, y.name, inside)

    def _add_edge(self, on_edge: Node, chance: Node, share: float) -> Node:
        self.products[on_edge] = apply("where", apply("lt", 0, chance), apply("log", chance / share), IMPOSSIBLE)
        return on_edge

    def _add_term(self, term: Node, name: str, inside: Node) -> None:
        """Add a term that counts only for the points that are `inside` the edges."""
        if term.names == {name}:
            self.of_the_point.append(apply("where", inside, term, 0))
        elif name not in term.names:
            self.add_product(apply("where", inside, ONE, 0), term)
        elif term.op == "mul" and name not in term.args[0].names and term.args[1].names <= {name}:
            self.add_product(apply("where", inside, term.args[1], 0), term.args[0])
        else:
            self.inseparable.append(apply("where", inside, term, 0))


class LogDensities:
    """The logarithm of the transition density over the points' own density, for any states and actions."""

    def __init__(self, model: Model, points: Array, shares: EdgeShares) -> None:
        self.model = model
        terms = _Terms()
        self._points = {}
        for j, state in enumerate(model.continuous):
            y = variable(f"next {state.name}")
            self._points[y.name] = points[:, j]
            terms.add_coordinate(model.densities[state.name], state, y, float(shares.below[j]), float(shares.above[j]))
        terms.add_product(fold("add", terms.of_the_point), ONE)
        factors = program(*terms.products)(self._points)
        self._point_factors = np.array([np.broadcast_to(factor, len(points)) for factor in factors])

        # Even of the inseparable terms, the parts that do not involve the point are computed once for each pair.
        inseparable = fold("add", terms.inseparable)
        ahead = largest_within([inseparable], inseparable.names - self._points.keys())
        self._inseparable = replace(inseparable, {part: variable(f"part {j}") for j, part in enumerate(ahead)})
        self._pair_factors = program(*terms.products.values(), *ahead)

    def pair_factors(self, states: Array, actions: Array) -> Array:
        """What the logarithms need of each state and action, one pair a row."""
        factors = self._pair_factors(self.model.values(states, actions))
        return np.column_stack([np.broadcast_to(factor, len(states)) for factor in factors])

    def logarithms(self, pair_factors: Array) -> Array:
        """A row for each pair and a column for each point."""
        separable_count = len(self._point_factors)
        logs = pair_factors[:, :separable_count] @ self._point_factors
        if self._inseparable is not ZERO:
            parts = {f"part {j}": part[:, None] for j, part in enumerate(pair_factors[:, separable_count:].T)}
            logs += program(self._inseparable)(parts | self._points)[0]
        return logs
