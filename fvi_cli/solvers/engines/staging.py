"""A model's formulas, with everything that depends on the state alone or on the shocks alone computed ahead."""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.formulas.evaluate import program
from fvi_cli.formulas.tree import Node, largest_within, replace, variable
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model


class Prepared(NamedTuple):
    """States made ready for an engine: the terms that depend on them alone, and their exogenous index."""

    terms: Array
    exogenous: Array

    def take(self, rows: Array | slice) -> "Prepared":
        return Prepared(self.terms[rows], self.exogenous[rows])


class Limits(NamedTuple):
    low: Node
    high: Node


class Staged:
    """The formulas over the actions and two new sets of variables: `state_terms` and `draw_terms`.

    `draws` has a row for each draw term, and `weights` are the rule's. `moves` are the next states, the finite ones
    first; with `finite_only`, those alone.
    """

    def __init__(self, model: Model, rule: Rule, finite_only: bool = False) -> None:
        self.model = model
        self.weights = rule.weights
        moving = model.finite if finite_only else (*model.finite, *model.continuous)
        moves = [model.transition[state.name] for state in moving]
        limits = [limit for control in model.controls for limit in (control.low, control.high)]
        formulas = [model.payoff, model.weight, *moves, *limits]

        self._by_state = largest_within(formulas, [state.name for state in model.states])
        by_draw = largest_within(formulas, rule.points)
        self.state_terms = [f"state term {j}" for j in range(len(self._by_state))]
        self.draw_terms = [f"draw term {j}" for j in range(len(by_draw))]
        self.draws = np.array(program(*by_draw)(rule.points), float).reshape(len(by_draw), len(rule))

        new = dict(zip(self._by_state + by_draw, map(variable, self.state_terms + self.draw_terms)))
        self.payoff = replace(model.payoff, new)
        self.weight = replace(model.weight, new)
        self.moves = [replace(move, new) for move in moves]
        self.limits = [Limits(replace(control.low, new), replace(control.high, new)) for control in model.controls]

        # If the next state follows from the finite actions and the exogenous state, one mean serves many states.
        endogenous = [state.name for state in (*model.finite, *model.continuous)]
        self.shares_means = not model.controls and not any(
            formula.uses(endogenous) for formula in (model.weight, *moves)
        )

    def is_random(self, *formulas: Node) -> bool:
        return any(formula.uses(self.draw_terms) for formula in formulas)

    @property
    def reweights(self) -> bool:
        """Whether the draws' probabilities are the rule's weights times the formula `weight`, rescaled to sum to 1."""
        return bool(self.weight.names)

    @property
    def successors(self) -> int:
        """How many draws the mean of the next value needs."""
        return len(self.weights) if self.is_random(*self.moves) else 1

    def prepare(self, states: Array) -> Prepared:
        terms = np.empty((len(states), len(self._by_state)))
        for rows in blocks(len(states)):
            for j, term in enumerate(program(*self._by_state)(self.model.values(states[rows]))):
                terms[rows, j] = term
        return Prepared(terms, self.model.finite_index(states, self.model.chains))
