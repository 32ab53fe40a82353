"""How much work the proof may take, and how closely it should look. Work is counted, so that results repeat."""

import math
from typing import NamedTuple

from fvi_cli import timings
from fvi_cli.arrays import EPS
from fvi_cli.error_bounds.certificates.boxes.search import Seen
from fvi_cli.solvers.solution import Solution

SECONDS = 1.0  # at an effort of 1, unless the solve took longer
_THREADS = 2  # that those seconds suppose

# The proof's own slack at each end is kept to these shares of:
_SHARE_OF_SPAN = 0.1  # the residual's span;
_SHARE_OF_SIZE = 0.02  # its size, which may be far larger;
_SHARE_OF_ACCURACY = 0.12  # and the residual that `accuracy` allows.
_SHARE_IN_REACH = 0.75  # A residual above this share of what `accuracy` allows leaves no room for the proof's slack.
_SHARE_OF_A_PERIOD = 0.25  # With a horizon, the slack is then this share of the span, and otherwise all of it.
_SHARE_USED = 0.9  # of the residual that `accuracy` allows. The rest is for the terminal value and the approximator.
_ROUNDINGS = 2000  # The kernel's outward rounding adds up to about this many rounding errors of the values.


def instructions(solution: Solution) -> float:
    """The work that the whole proof may take.

    It is in proportion to the effort, and grows with the solve's own cost.
    """
    operator = solution.operator
    by_array_engine = operator.seconds_per_state(v=solution.values) * operator.size * solution.iterations
    solve_seconds = by_array_engine * (1 - timings.SHARE_SAVED_BY_COMPILING) / _THREADS
    seconds_each = timings.BOX_INSTRUCTION
    if operator.is_smooth:  # Its proof reads a finer grid, which costs more with each dimension.
        solve_seconds = 0.0
        seconds_each *= 2 * len(solution.model.continuous) - 1
    return solution.plan.effort * max(SECONDS, solve_seconds) * _THREADS / seconds_each


class Precision(NamedTuple):
    """How closely to bound one period's residual.

    Slack below `floor` does not matter. `wanted` is the residual that the config's `accuracy` allows, or 0 if it sets
    none.
    """

    floor: float
    wanted: float
    is_one_of_many: bool  # Other periods may make up for this one.

    def tolerance(self, seen: Seen) -> float:
        """The slack at which a search may stop, given the residuals that it has seen so far."""
        span = max(seen.greatest - seen.least, 0.0)
        size = max(seen.greatest, -seen.least, 0.0)
        if self.wanted:
            # The accuracy is out of reach and the model will probably be solved again, so a rough bound will do.
            if max(span, size) > _SHARE_IN_REACH * self.wanted:
                return max(self.floor, span * (_SHARE_OF_A_PERIOD if self.is_one_of_many else 1), _SHARE_OF_SPAN * size)
            return max(self.floor, _SHARE_OF_ACCURACY * self.wanted)
        return max(self.floor, _SHARE_OF_SPAN * span, _SHARE_OF_SIZE * size)

    def enough(self, low: float) -> float:
        """The M that meets the accuracy, given m. There is no need to prove less."""
        if not self.wanted or low < -self.wanted:
            return -math.inf
        return min(low, 0.0) + _SHARE_USED * self.wanted


def precision(solution: Solution, scale: float, periods: float) -> Precision:
    """`scale` is that of the values, and `periods` is how many times a residual counts."""
    plan = solution.plan
    floor = max(_ROUNDINGS * EPS * scale, _SHARE_OF_SPAN * solution.used_tolerance / periods)
    return Precision(floor, (plan.accuracy or 0.0) / periods, is_one_of_many=bool(plan.horizon))
