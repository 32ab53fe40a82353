"""The function w that the proof is about, in each period. Any concave piecewise linear one gives a true bound.

Usually it is the computed value. On the proof's own axis it starts from that, and then takes Bellman steps of its own.
They remove the spline's residual, which would count in every period, and leave its distance from w, which counts once.
"""

from typing import NamedTuple

from fvi_cli.arrays import Array, span
from fvi_cli.error_bounds.certificates.concave.step import EnclosedStep, Stepper
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.solution import Solution

_MOST_IMPROVEMENTS = 5
_SETTLED = 3  # times the slack. After a smaller change in w, another step would gain little.
_EVALUATION_SHARE = 0.002  # of the residual that the proof expects, for that which a policy's evaluation may leave


class Stationary(NamedTuple):
    w: Array
    near: Array  # good actions for it at the check points


class Centres:
    """From the values of `source`. `slope` is the direction in which w must be monotone, or 0."""

    def __init__(self, source: Solution, stepper: Stepper, slope: int, has_converged: bool) -> None:
        self._source = source
        self._stepper = stepper
        self._grid = stepper.grid
        self._slope = slope
        self._has_converged = has_converged
        # What the proof's own steps add to the computed values, by the periods that remained at the step.
        self._corrections: dict[int, Array] = {}

    def _majorant(self, values: Array) -> Array:
        return self._grid.concave_majorant(values, self._slope, self._has_converged)

    def _computed(self, remaining: int) -> Array:
        if self._grid.is_own:
            return self._grid.rows(self._source.value_at(self._grid.node_states, remaining))
        return self._grid.rows(self._source.values_with(remaining))

    def near(self, remaining: int) -> Array:
        """Good actions at the check points."""
        return self._source.table_with(remaining)(self._grid.states)

    def in_period(self, remaining: int) -> Array:
        """A period that takes no step of its own has the correction of the nearest later one that does."""
        values = self._computed(remaining)
        stepped = [own for own in self._corrections if own <= remaining]
        if stepped:
            values = values + self._corrections[max(stepped)]
        return self._majorant(values)

    def take(self, step: EnclosedStep, remaining: int) -> Array:
        """Let that period's w be this step on the proof's own axis, and return it. The last period must come first."""
        middle = self._grid.at_nodes(step.attained + step.least_best) / 2 + step.noise
        self._corrections[remaining] = middle - self._computed(remaining)
        return self.in_period(remaining)

    def for_ever(self, slack: float) -> Stationary:
        """With no horizon. The chords will add about `slack`."""
        w = self.in_period(1)
        near = self.near(1)
        if not self._grid.is_own:
            return Stationary(w, near)
        stepper = self._stepper
        evaluator = Evaluator("auto")
        for _ in range(_MOST_IMPROVEMENTS):  # Policy iteration
            budget = stepper.rules.budget(w, w, near)
            upper = stepper.rules.bracket(budget.cells).upper
            precision = _EVALUATION_SHARE * budget.residual
            actions = stepper.greedy_at_nodes(w, budget, self._grid.actions_at_nodes(near))
            before = w
            chain = upper.chain(upper.encode(actions))
            w = self._majorant(evaluator.evaluate(chain, w.ravel(), precision, precision))
            near = self._grid.actions_at_checks(actions)
            if span(w - before) < _SETTLED * slack:
                break
        return Stationary(w, near)
