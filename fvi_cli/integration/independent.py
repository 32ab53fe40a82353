"""Summing independent finite shocks without forming their product.

The mean of a sum is the sum of its terms' means, and each term needs only its own shocks. Next states that share no
shock are independent, so their joint law is the product of their own. Each such part is a small model of its own.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant, fold
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Finite

_FEW_OUTCOMES = 2000  # A product of no more than this many is simply formed.
_LEAST_GAIN = 10  # The parts are summed by NumPy, and the product may be by a compiled kernel.
_MOST_OUTCOMES = 1_000_000  # of one part
_MOST_TERMS = 3e9  # pairs times the outcomes of all parts
_MOST_ENTRIES = 100_000_000  # of the table, if every pair were feasible
_DEEPEST_SPLIT = 200  # A formula that is nested deeper stays whole.

Shocks = frozenset[str]


class Move(NamedTuple):
    """A model in which only these `states` move. The others go to their first values."""

    model: Model
    states: tuple[Finite, ...]

    @property
    def width(self) -> int:
        """The most distinct next states."""
        return min(outcome_count(self.model), math.prod(map(len, self.states)))


class Parts(NamedTuple):
    rewards: list[Model]  # The model's reward is the sum of theirs. The first has no shocks.
    moves: list[Move]


def outcome_count(model: Model) -> int:
    return math.prod(len(law.values) for law in model.shocks.values() if isinstance(law, Outcomes))


def _factors(weight: Node) -> list[Node]:
    found = []
    pending = [weight]
    while pending:
        node = pending.pop()
        if node.op == "mul":
            pending += node.args
        else:
            found.append(node)
    return found


def _with_their_ties(shocks: Shocks, ties: Iterable[Shocks]) -> Shocks:
    """These shocks, and all that a chain of ties joins to them."""
    ties = list(ties)
    while True:
        joined = shocks.union(*(tie for tie in ties if tie & shocks))
        if joined == shocks:
            return shocks
        shocks = joined


def _terms(node: Node, shocks: Shocks, depth: int = 0) -> list[Node]:
    """Formulas that sum to this one, split as far as it is linear in what is random."""
    if len(node.names & shocks) <= 1 or depth > _DEEPEST_SPLIT:
        return [node]

    def split(arg: Node) -> list[Node]:
        return _terms(arg, shocks, depth + 1)

    first = node.args[0]
    last = node.args[-1]
    if node.op == "add":
        return split(first) + split(last)
    if node.op == "sub":
        return split(first) + [-term for term in split(last)]
    if node.op == "neg":
        return [-term for term in split(first)]
    if node.op == "mul" and not first.uses(shocks):
        return [first * term for term in split(last)]
    if node.op in ("mul", "div") and not last.uses(shocks):
        return [apply(node.op, term, last) for term in split(first)]
    if node.op == "where" and not first.uses(shocks):
        if_true = [apply("where", first, term, ZERO) for term in split(node.args[1])]
        return if_true + [apply("where", first, ZERO, term) for term in split(last)]
    return [node]


class _Splitter:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.shocks = frozenset(model.shocks)
        self.factors = [factor for factor in _factors(model.weight) if factor.uses(self.shocks)]
        # Shocks are not independent where one's distribution depends on another.
        joint = [*self.factors, *(requirement.condition for requirement in model.requirements)]
        self.ties = [formula.names & self.shocks for formula in joint]
        self.still = {state.name: constant(state.values[0]) for state in model.finite}

    def shocks_of(self, formula: Node) -> Shocks:
        return _with_their_ties(formula.names & self.shocks, self.ties)

    def with_only(self, shocks: Shocks) -> Model:
        """The model with these shocks, in which nothing is earned and nothing moves."""
        model = self.model
        others = self.shocks - shocks
        return replace(
            model,
            shocks={name: law for name, law in model.shocks.items() if name in shocks},
            weight=fold("mul", [factor for factor in self.factors if factor.uses(shocks)] or [ONE]),
            requirements=tuple(each for each in model.requirements if not each.condition.uses(others)),
            reward=ZERO,
            varying_discount=ONE,
            transition=self.still,
        )

    def rewards(self) -> list[Model]:
        by_shocks: dict[Shocks, list[Node]] = {frozenset(): []}
        for term in _terms(self.model.reward, self.shocks):
            by_shocks.setdefault(self.shocks_of(term), []).append(term)
        return [replace(self.with_only(own), reward=fold("add", terms or [ZERO])) for own, terms in by_shocks.items()]

    def moves(self) -> list[Move]:
        model = self.model
        own = {state: self.shocks_of(model.transition[state.name]) for state in model.finite}
        by_shocks: dict[Shocks, list[Finite]] = {}
        if model.varying_discount.names or not own:  # Where the discount is 0, any of the next states may be undefined.
            by_shocks[self.shocks_of(model.varying_discount).union(*own.values())] = list(own)
        else:
            for state, shocks in own.items():
                by_shocks.setdefault(_with_their_ties(shocks, own.values()), []).append(state)
        moves = []
        for shocks, states in by_shocks.items():
            transition = self.still | {state.name: model.transition[state.name] for state in states}
            part = replace(self.with_only(shocks), transition=transition, varying_discount=model.varying_discount)
            moves.append(Move(part, tuple(states)))
        return moves


@lru_cache(maxsize=8)
def _parts_if_they_pay(model: Model) -> Parts | None:
    splitter = _Splitter(model)
    parts = Parts(splitter.rewards(), splitter.moves())
    counts = [outcome_count(part) for part in (*parts.rewards, *(move.model for move in parts.moves))]
    width = math.prod(move.width for move in parts.moves)
    pairs = model.finite_state_count * model.choice_count
    pays = _LEAST_GAIN * (sum(counts) + width) <= outcome_count(model)
    fits = max(counts) <= _MOST_OUTCOMES and pairs * width * model.exogenous_count <= _MOST_ENTRIES
    if pays and fits and pairs * sum(counts) <= _MOST_TERMS:
        return parts
    return None


def independent_parts(model: Model) -> Parts | None:
    """None unless everything in the model is finite, the parts save work, and the table that they make will fit."""
    all_finite = model.is_finite and all(isinstance(law, Outcomes) for law in model.shocks.values())
    if not all_finite or outcome_count(model) <= _FEW_OUTCOMES or not model.continuation.is_linear:
        return None
    if model.observed or (model.duration or ONE).uses(model.shocks):
        return None
    return _parts_if_they_pay(model)
