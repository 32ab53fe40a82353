"""Checking, against the model's formulas, the rows of a table that a path may repeat for ever.

A *loop* is an end component on which a proof with no discount relies. Elsewhere a rounding error counts once for each
step, and the bound allows for it. In a loop it would count without end. A reward of 1e-20 that was rounded to 0 makes
the total infinite, and an exit with a probability of 1e-20 is taken sooner or later.
"""

import math

import numpy as np

from fvi_cli.arrays import Array, blocks, product
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.ranges import Interval, Region
from fvi_cli.formulas.tree import Node, constant, replace, variable, walk
from fvi_cli.integration.rules import cut_shocks
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.undiscounted.closed import FAINT, is_faint
from fvi_cli.solvers.undiscounted.results import Proof

_MOST_ROWS = 3000  # If more rows than this would have to be checked one by one, the check fails.
_EXACTLY_ZERO = Interval(0.0, 0.0)
_EXACTLY_ONE = Interval(1.0, 1.0)


class _Loops:
    def __init__(self, operator: Operator, proof: Proof) -> None:
        assert operator.table is not None
        self.operator = operator
        self.table = operator.table
        self.model: Model = operator.model
        self.labels = proof.labels
        # The absorbing state that `closed` adds has no row in this table.
        self.rows = proof.loops[proof.loops < len(self.table.rewards)]
        self.shocks = {name: law.range for name, law in self.model.shocks.items()}
        self.shocks |= {name: self.model.region.box[name] for name in cut_shocks(self.model)}

    def pairs(self, rows: Array) -> tuple[Array, Array]:
        return self.operator.states[self.table.owners[rows]], self.model.choice_rows[self.table.actions[rows]]

    def range_at(self, formula: Node, row: int) -> Interval:
        """The formula's range at this row's state and action, over all outcomes of the shocks.

        Constants are computed in many digits, so terms that cancel give exactly 0.
        """
        states, actions = self.pairs(np.array([row]))
        values = self.model.values(states[0], actions[0])
        fixed = replace(formula, {variable(name): constant(x) for name, x in values.items()})
        return Region(self.shocks, []).range(fixed)

    def is_everywhere(self, formula: Node, rows: Array, wanted: Interval) -> bool:
        return len(rows) <= _MOST_ROWS and all(self.range_at(formula, row) == wanted for row in rows)

    def can_only_stay(self, rows: Array) -> bool:
        """Whether these rows of one loop stay in it, by the ranges of the next states over all outcomes."""
        model = self.model
        states, actions = self.pairs(rows)
        box = {name: Interval(float(np.min(x)), float(np.max(x))) for name, x in model.values(states, actions).items()}
        region = Region(box | self.shocks, [])
        axes = []
        for j, chain in enumerate(model.chains):
            axes.append(chain.values[np.asarray(chain.matrix)[chain.nearest(states[:, j])].any(axis=0)])
        for state in model.finite:
            low, high = region.range(model.transition[state.name])
            axes.append(state.values[~((state.values < low - state.rounding) | (state.values > high + state.rounding))])
        return bool((self.labels[model.finite_index(product(axes))] == self.labels[self.table.owners[rows[0]]]).all())

    def has_sure_weights(self) -> bool:
        """Whether each outcome's weight is exact or exceeds its rounding error, so that we know which are possible."""
        model = self.model
        rule = self.operator.rule
        if not model.weight.names:
            return True
        if not model.weight.names & model.shocks.keys() <= rule.points.keys():
            return False
        for rows in blocks(len(self.rows), len(rule)):
            states, actions = self.pairs(self.rows[rows])
            values = model.values(states[:, None], actions[:, None]) | dict(rule.points)
            errors = model.rounding(model.weight, values)
            if np.any((errors > 0) & (evaluate(model.weight, values) <= errors)):
                return False
        return True

    def can_underflow(self) -> bool:
        """Whether a possible outcome may have been given the probability 0."""
        model = self.model
        rarest = math.prod(law.probabilities.min() for law in model.shocks.values() if isinstance(law, Outcomes))
        return rarest <= FAINT or any(node.op in ("exp", "pow") for node in walk([model.weight]))

    def are_closed(self) -> bool:
        """Whether no outcome of the shocks, however rare, was found able to leave a loop. False if that is unknown."""
        model = self.model
        has_faint_moves = is_faint(self.table)[self.rows].any()
        if model.table is not None:
            return not has_faint_moves
        is_cut = any(move.uses(cut_shocks(model)) for move in model.transition.values())
        if not (is_cut or has_faint_moves or self.can_underflow()) and self.has_sure_weights():
            return True
        own_labels = self.labels[self.table.owners[self.rows]]
        order = np.argsort(own_labels, kind="stable")
        checks = 0
        for rows in np.split(self.rows[order], np.flatnonzero(np.diff(own_labels[order])) + 1):
            checks += 1
            if checks > _MOST_ROWS:
                return False
            if not self.can_only_stay(rows):
                checks += len(rows)
                if checks > _MOST_ROWS or not all(map(self.can_only_stay, rows[:, None])):
                    return False
        return True

    def earn_nothing(self) -> bool:
        """Whether every reward in the loops is shown to be exactly 0."""
        errors = self.table.errors
        if errors is None:
            return True
        inexact = self.rows[errors.reward[self.rows] > 0]
        if self.model.table is not None:
            return not len(inexact)
        return self.is_everywhere(self.model.reward, inexact, _EXACTLY_ZERO)

    def are_undiscounted(self) -> bool:
        """Whether the discount is shown to be exactly 1 in the loops. Anything less acts as a chance of leaving."""
        discount = self.model.varying_discount
        if not discount.names:
            return True
        if not discount.uses(self.shocks):
            values = self.model.values(*self.pairs(self.rows))
            if np.all(evaluate(discount, values) == 1) and not np.any(self.model.rounding(discount, values)):
                return True
        return self.is_everywhere(discount, self.rows, _EXACTLY_ONE)


def why_loops_are_unproved(operator: Operator, proof: Proof, is_total: bool) -> str | None:
    """The reason why the loops may differ from what the proof assumes, or None if they pass every check."""
    loops = _Loops(operator, proof)
    if not len(loops.rows):
        return None
    if is_total and not loops.earn_nothing():
        return "a reward that can be repeated for ever is 0 only to within rounding; write it so that it is exactly 0"
    if not loops.are_undiscounted() or not loops.are_closed():
        return "some states seem never to be left, but a very rare outcome might leave them"
    return None
