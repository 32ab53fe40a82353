"""How errors add up over the periods under Epstein-Zin preferences, whose operator is no contraction.

To first order an error e in the next value becomes J e, where J is the policy's linearised step. A residual in every
period therefore adds up to (I - J)^-1 times itself. That is measured at the nodes, so the bounds are estimates.
"""

from dataclasses import replace

import numpy as np

from fvi_cli.formulas.ranges import Interval
from fvi_cli.model.recursion import Recursion
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.solution import Solution

WHY_ESTIMATED = "Epstein and Zin's operator is no contraction, so how its errors add up was measured to first order"

_PRECISION = 1e-3  # of the residual 1


def measured_recursion(solution: Solution, remaining: int) -> Recursion | None:
    """One with discounts that carry a constant error as J does. None if the errors seem to add up without end."""
    operator = solution.operator_with(remaining)
    later = solution.values_with(remaining - 1)
    chain = operator.linearised(operator.encode(solution.actions_with(remaining)), later)
    ones = np.ones(operator.size)
    if solution.plan.horizon:
        carried = chain.discount * chain.apply(ones)
        return Recursion(1.0, Interval(max(float(carried.min()), 0.0), float(carried.max())))
    chain = replace(chain, rewards=ones, may_be_singular=True)
    periods = Evaluator("auto").evaluate(chain, ones, _PRECISION, _PRECISION)
    if not (periods.min() > 1 - 2 * _PRECISION and periods.max() < np.inf):
        return None
    return Recursion(1.0, Interval(max(1 - 1 / float(periods.min()), 0.0), max(1 - 1 / float(periods.max()), 0.0)))
