"""Newton's method for many small maximisations over the unit box. Arrays have the problems along the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation.base import Jet
from fvi_cli.arrays import EPS, Array

_MOST_STEPS = 60
_SHRINKING = 0.25  # of a step that gained too little
_SUFFICIENT_GAIN = 1e-4  # of what the slope promised, as in Armijo's rule
_NOISE = 16 * EPS  # of a value
_TINY = 1e-300

# The jet at some of the problems, given by their indices, and at their shares as [action, problem]
Function = Callable[[Array, Array], Jet]


class Ascent(NamedTuple):
    """`shares` are the best that were evaluated. `polished` are one more step on, which the values cannot confirm.

    A problem has `stalled` if its slope promised more than any step gave, as at a kink or at a constraint.
    """

    values: Array
    shares: Array
    polished: Array
    stalled: Array


def _newton_step(gradient: Array, hessian: Array, is_free: Array) -> Array:
    """To the top of the parabola over the free variables, by Gaussian elimination.

    A pivot of the wrong sign is flipped, and one that is too small is raised, so that the step always leads uphill.
    """
    matrix = -hessian * (is_free & is_free[:, None])
    step = gradient * is_free
    for j in range(len(step)):
        matrix[j, j] = np.maximum(np.abs(matrix[j, j]), np.abs(step[j])) + _TINY
        factors = matrix[j + 1 :, j] / matrix[j, j]
        matrix[j + 1 :, j + 1 :] -= factors[:, None] * matrix[j, j + 1 :]
        step[j + 1 :] -= factors * step[j]
    for j in reversed(range(len(step))):
        step[j] /= matrix[j, j]
        step[:j] -= matrix[:j, j] * step[j]
    return step


def _target(shares: Array, gradient: Array, hessian: Array) -> Array:
    """Follow the Newton step. Where it meets a face of the box, fix that variable and go on with the others."""
    is_free = ~(((shares <= 0) & (gradient <= 0)) | ((shares >= 1) & (gradient >= 0)))
    target = shares
    for _ in shares:
        step = _newton_step(gradient, hessian, is_free)
        whole = target + step
        if whole.min() >= 0 and whole.max() <= 1:
            return whole
        face = 1.0 * (step > 0)
        room = np.where(step == 0, np.inf, (face - target) / step)
        length = np.minimum(room.min(axis=0), 1.0)
        meets = room <= length
        target = np.where(meets, face, np.clip(target + length * step, 0, 1))
        gradient = gradient + np.einsum("ijp,jp->ip", hessian, length * step)
        is_free = is_free & ~meets & (length < 1)
    return target


def _is_usable(jet: Jet) -> Array:
    return np.isfinite(jet.value + jet.gradient.sum(axis=0) + jet.hessian.sum(axis=(0, 1)))


def ascend(function: Function, rows: Array, start: Array, slack: float) -> Ascent:
    """A local maximum of these problems, to within `slack`. One with no finite jet at its start has the value -inf."""
    count = len(rows)
    shares = start.copy()
    polished = start.copy()
    values = np.full(count, -np.inf)
    stalled = np.zeros(count, bool)
    promised = np.zeros(count)  # by the slope, for the whole way to `polished`
    length = np.ones(count)  # the share of that way which is tried next
    active = np.arange(count)
    trial = start
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        jet = function(rows[active], trial)
        needed = values[active] + _SUFFICIENT_GAIN * length[active] * promised[active]
        gains = _is_usable(jet) & (jet.value > needed)
        length[active] = np.minimum(length[active] * np.where(gains, 1 / _SHRINKING, _SHRINKING), 1.0)
        if gains.any():
            moved = active[gains]
            here = trial[:, gains]
            gradient = jet.gradient[:, gains]
            values[moved] = jet.value[gains]
            shares[:, moved] = here
            polished[:, moved] = _target(here, gradient, jet.hessian[:, :, gains])
            promised[moved] = (gradient * (polished[:, moved] - here)).sum(axis=0)
        negligible = slack + _NOISE * np.abs(values[active])
        goes_on = length[active] * promised[active] > negligible
        stalled[active] = promised[active] > negligible / _SHRINKING**2
        active = active[goes_on]
        trial = shares[:, active] + length[active] * (polished[:, active] - shares[:, active])
    return Ascent(values, shares, np.where(stalled, shares, polished), stalled)
