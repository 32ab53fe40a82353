"""The tolerance that applies where the user gave none. It follows the values' scale, so that units do not matter."""

import numpy as np

from fvi_cli.approximation.poles import BesidePoles
from fvi_cli.arrays import Array, finite_norm, norm
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.plan import DEFAULT_TOLERANCE, Settings

_BESIDE_POLE = 0.1  # A stock that falls magnifies errors, so they shrink more slowly than by the discount.
_LEAST_SCALE = 1e-280  # The tolerance must not underflow.


def scaled_down(settings: Settings, scale: float) -> float:
    """For values of this size. Below 1 it is a share of that, rounded up to a power of ten."""
    if settings.is_tolerance_given or not 0 < scale < 1:
        return settings.tolerance_or_default
    return settings.tolerance_or_default * float(10 ** np.ceil(np.log10(max(scale, _LEAST_SCALE))))


def tolerance_for(settings: Settings, operator: Operator, v: Array) -> float:
    """Beside a pole it is always a share of the usual value, which may be 1e20 for an ordinary saver."""
    if isinstance(operator.approximator, BesidePoles) and not settings.is_tolerance_given:
        return _BESIDE_POLE * settings.tolerance_or_default * operator.approximator.usual_size(v)
    scale = norm(v)
    if scale == np.inf:
        scale = finite_norm(v)
    return scaled_down(settings, scale)


def is_as_good_as_asked(settings: Settings, gap: float, values: Array) -> bool:
    """Whether a gap that rounding has kept above our own tolerance is only so because all the values are large.

    The tolerance itself does not grow with them, since a penalty at a few states would then spoil the others.
    """
    typical = float(np.median(np.abs(values[np.isfinite(values)])))
    return not settings.tolerance and gap <= DEFAULT_TOLERANCE * typical
