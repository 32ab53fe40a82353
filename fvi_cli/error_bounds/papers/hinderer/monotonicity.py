"""Hinderer's (1976) tests of whether the value is monotone in the horizon.

By (4.6), m more stages take V^c into an interval that follows from the best reward. If all of that interval is above
V^c, the value rises every m stages from c on (Corollary 4.3), and so stays below its limit (Corollary 5.1).
"""

from typing import NamedTuple

from fvi_cli.error_bounds.papers.hinderer.labels import labelled_row
from fvi_cli.error_bounds.papers.hinderer.stages import NEEDS_DISCOUNTING, Staging
from fvi_cli.error_bounds.papers.hinderer.values import ends
from fvi_cli.error_bounds.records import Bound
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.extrapolation import power


class _Trend(NamedTuple):
    direction: int  # 1 if the user's value rises, whether it is a reward or a cost, and -1 if it falls
    start: int  # his c
    stride: int  # his m


def _first_trend(staging: Staging) -> _Trend | None:
    """The first test that holds beyond rounding, trying the shortest stride first."""
    beta = staging.beta
    sign = staging.solution.model.sign
    for stride in range(1, max(staging.k, staging.lag) + 1):
        for start, v in enumerate(staging.values):
            later = ends(staging.best_reward, geometric(beta, stride)) + ends(v, power(beta, stride))
            lowest, highest = later.ravel()
            rounding = 4 * staging.noise * geometric(beta, start + stride) * (1 + power(beta, stride))
            if v.max() + rounding <= lowest:
                return _Trend(sign, start, stride)
            if v.min() - rounding >= highest:
                return _Trend(-sign, start, stride)
    return None


def monotonicity_rows(staging: Staging) -> list[Bound]:
    """The two corollaries. They give no figure, so each row's `reason` holds its verdict."""
    trend = _first_trend(staging)
    if trend is None:
        details = {"holds": False, "direction": 0}
        over_stages = "neither test holds for these stages"
        against_limit = over_stages
    else:
        details = {"holds": True, "direction": trend.direction}
        moves = "rises" if trend.direction > 0 else "falls"
        side = "below" if trend.direction > 0 else "above"
        over_stages = f"it holds: from stage {trend.start} on, every {trend.stride} stage(s) the value {moves}"
        against_limit = f"it holds: the value is {side} the infinite horizon's"
    first = labelled_row("Corollary 4.3", "value", reason=over_stages, details=details)
    if staging.beta >= 1:
        return [first, labelled_row("Corollary 5.1", "value", reason=NEEDS_DISCOUNTING)]
    return [first, labelled_row("Corollary 5.1", "value", reason=against_limit, details=details)]
