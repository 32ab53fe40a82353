"""A model's formulas, with everything that depends on the state alone or on the shocks alone computed ahead."""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.formulas.evaluate import program
from fvi_cli.formulas.tree import Node, largest_within, replace, variable
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model

# Engines see minus infinity as DEAD, so that a zero weight times it is 0. A mean below DEAD_MEAN is minus infinity.
DEAD, DEAD_MEAN = -1e300, -1e250


class Sites(NamedTuple):
    """States made ready for an engine: the terms that depend on them alone, and their exogenous index."""

    terms: Array
    exogenous: Array

    def take(self, rows: Array | slice) -> "Sites":
        return Sites(self.terms[rows], self.exogenous[rows])


class Staged:
    """The formulas over the actions and the variables `site_names` and `draw_names`.

    `moves` are the next states, the finite ones first; with `finite_only`, those alone.
    """

    def __init__(self, model: Model, rule: Rule, finite_only: bool = False) -> None:
        self.model, self.weights = model, rule.weights
        moves = [model.transition[state.name] for state in (*model.finite, *(() if finite_only else model.continuous))]
        limits = [limit for control in model.controls for limit in (control.low, control.high)]
        roots = [model.payoff, model.weight, *moves, *limits]
        self._by_state = largest_within(roots, (state.name for state in model.states))
        by_draw = largest_within(roots, rule.points)
        self.site_names = [f"site {j}" for j in range(len(self._by_state))]
        self.draw_names = [f"draw {j}" for j in range(len(by_draw))]
        changes = dict(zip(self._by_state + by_draw, map(variable, self.site_names + self.draw_names)))
        self.payoff, self.weight, *rest = (replace(root, changes) for root in roots)
        self.moves: list[Node] = rest[: len(moves)]
        self.limits = list(zip(rest[len(moves) :: 2], rest[len(moves) + 1 :: 2]))
        self.draws = np.array(program(*by_draw)(rule.points), float).reshape(len(by_draw), len(rule))

    def is_random(self, *formulas: Node) -> bool:
        return any(formula.uses(self.draw_names) for formula in formulas)

    @property
    def tilted(self) -> bool:
        return bool(self.weight.names)

    @property
    def successors(self) -> int:
        """How many draws the mean of the next value needs."""
        return len(self.weights) if self.is_random(*self.moves) else 1

    def sites(self, states: Array) -> Sites:
        terms = np.empty((len(states), len(self._by_state)))
        for rows in blocks(len(states)):
            for j, term in enumerate(program(*self._by_state)(self.model.values(states[rows]))):
                terms[rows, j] = term
        return Sites(terms, self.model.finite_index(states, self.model.chains))
