"""What floating point can do to one value of the objective in the concave proof."""

from dataclasses import dataclass

import numpy as np

from fvi_cli.arrays import EPS, Array, norm, product, span
from fvi_cli.formulas.evaluate import column, rounding
from fvi_cli.integration.brackets import cell_edges
from fvi_cli.integration.rule import Rule
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model
from fvi_cli.model.shape import overshoot
from fvi_cli.solvers.rounding import reward_rounding


@dataclass(frozen=True, eq=False)
class Allowance:
    """At `states`, for a piecewise linear w that has one row of values on `axis` for each slab."""

    model: Model
    axis: Array
    states: Array

    def _slope(self, w: Array) -> float:
        return norm(np.diff(w) / np.diff(self.axis))

    def for_objective(self, w: Array, rule: Rule, actions: Array) -> float:
        """The formulas, the interpolation and the sum over the rule, and a next state that is just out of range."""
        model, state = self.model, self.model.continuous[0]
        values = model.values(self.states, actions)
        ends = [values | {name: pick(x) for name, x in rule.points.items()} for pick in (np.min, np.max)]
        slip = sum(distance for distance in overshoot(model, state) if distance <= state.rounding)
        slip += max(float(np.nanmax(rounding(model.transition[state.name], end))) for end in ends)
        slip += 8 * EPS * state.range.size
        later = EPS * (len(rule) / 2 + model.exogenous_count + 16) * norm(w) + self._slope(w) * slip
        return model.discount * later + 4 * reward_rounding(model, rule, self.states, actions)

    def for_rules(self, w: Array, cells: int, actions: Array) -> float:
        """The rules' own masses and means. The integrand is steepest at the ends of a shock's range."""
        model, total = self.model, 0.0
        values, move = model.values(self.states, actions), model.transition[model.continuous[0].name]
        for name, law in model.shocks.items():
            if not isinstance(law, Law):
                continue
            edges, others = cell_edges(law, cells), {n: s for n, s in model.shocks.items() if n != name}
            (per_span, per_slope), reach, slope = law.cell_errors(edges), 0.0, 0.0
            steps = np.diff(edges)[[0, -1]] / 1e3  # nearer the ends than the cells' means are
            for draw in product([np.linspace(*other.range, 3) for other in others.values()]):
                fixed = values | dict(zip(others, draw))
                for end, step in ((edges[0], steps[0]), (edges[-1], -steps[1])):
                    rewards, moves = (
                        [column(f, fixed | {name: x}, len(actions)) for x in (end, end + step)]
                        for f in (model.reward, move)
                    )
                    rise = norm(rewards[1] - rewards[0]) + self._slope(w) * norm(moves[1] - moves[0])
                    reach, slope = max(reach, norm(rewards[0])), max(slope, rise / abs(step))
            width = law.range.high - law.range.low
            total += (
                per_span * (span(w) + (2 * reach + slope * width) * (name in model.reward.names)) + per_slope * slope
            )
        return total
