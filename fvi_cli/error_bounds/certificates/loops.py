"""Whether rows of a table that a path may repeat for ever are exactly what the model's formulas say.

Elsewhere a rounding error counts once for each step. In such a loop any error at all would count without end: the
least reward would make a total infinite, and the least chance of leaving would be taken in the end.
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

_MOST_ROWS = 3000  # that are looked at one by one
_NOTHING = Interval(0.0, 0.0)
_ALL = Interval(1.0, 1.0)


class _Loops:
    def __init__(self, operator: Operator, proof: Proof) -> None:
        assert operator.table is not None
        self.operator = operator
        self.table = operator.table
        self.model: Model = operator.model
        self.labels = proof.labels
        self.rows = proof.loops[proof.loops < len(self.table.rewards)]  # The last may be the end's own.
        self.shocks = {name: law.range for name, law in self.model.shocks.items()}
        self.shocks |= {name: self.model.region.box[name] for name in cut_shocks(self.model)}

    def pairs(self, rows: Array) -> tuple[Array, Array]:
        return self.operator.states[self.table.owners[rows]], self.model.choice_rows[self.table.actions[rows]]

    def range_at(self, formula: Node, row: int) -> Interval:
        """Over all outcomes of the shocks. Constants are computed in many digits, so what cancels is exactly 0."""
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
        """Whether rounding leaves no doubt about which outcomes are possible."""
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
        errors = self.table.errors
        if errors is None:
            return True
        doubtful = self.rows[errors.reward[self.rows] > 0]
        if self.model.table is not None:
            return not len(doubtful)
        return self.is_everywhere(self.model.reward, doubtful, _NOTHING)

    def are_undiscounted(self) -> bool:
        discount = self.model.varying_discount
        if not discount.names:
            return True
        if not discount.uses(self.shocks):
            values = self.model.values(*self.pairs(self.rows))
            if np.all(evaluate(discount, values) == 1) and not np.any(self.model.rounding(discount, values)):
                return True
        return self.is_everywhere(discount, self.rows, _ALL)


def doubt_about_loops(operator: Operator, proof: Proof, is_total: bool) -> str | None:
    """Why the proof's loops may not be exactly such; None if they are."""
    loops = _Loops(operator, proof)
    if not len(loops.rows):
        return None
    if is_total and not loops.earn_nothing():
        return "a reward that can be repeated for ever is 0 only to within rounding; write it so that it is exactly 0"
    if not loops.are_undiscounted() or not loops.are_closed():
        return "some states seem never to be left, but a very rare outcome might leave them"
    return None
