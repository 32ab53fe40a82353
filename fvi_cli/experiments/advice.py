"""What a report says about an answer that is rough."""

import math

import numpy as np

from fvi_cli.arrays import span
from fvi_cli.error_bounds.records import Bound
from fvi_cli.solvers.solution import Solution

# Shares of the value's span
_ROUGH = 0.1
_ADVISED = 0.01


def least_error(bounds: list[Bound]) -> float:
    """The smallest figure for the value error, of whatever kind; infinity if there is none."""
    values = [row.value for row in bounds if row.quantity == "value_error" and row.value is not None]
    return min(values, default=math.inf)


def roughness(solution: Solution, error: float) -> dict[str, str]:
    """A key for the summary, if the error is large beside the value's own span."""
    if not solution.model.continuous or solution.plan.accuracy or error == math.inf:
        return {}
    value_span = span(solution.values[np.isfinite(solution.values)])
    if not error > _ROUGH * value_span > 0:
        return {}
    cause = f"the error may be {error:.2g}, in a value that spans {value_span:.2g}"
    return {"rough": f"this answer is rough: {cause}; add --set accuracy={_ADVISED * value_span:.1g}"}
