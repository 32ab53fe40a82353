"""The method for an infinite horizon: the policy first, from coarse nodes to fine ones, and then its value."""

import math
from typing import NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.approximation.poles import BesidePoles
from fvi_cli.arrays import Array, norm, respaced
from fvi_cli.model.poles import Pole
from fvi_cli.model.recursion import Recursion
from fvi_cli.solvers.chain import Chain
from fvi_cli.solvers.endogenous.acceleration import Anderson
from fvi_cli.solvers.endogenous.choice import Chosen
from fvi_cli.solvers.endogenous.conditions import Conditions
from fvi_cli.solvers.endogenous.step import EndogenousStep
from fvi_cli.solvers.operators.base import Operator, Step

_STRIDE = 6  # Each level has this many times as many nodes as the one before.
_LEAST_COARSE_WORK = 2500  # nodes times draws. With less, a step takes about as long on any number of nodes.
_FEWEST_NODES = 24
_COARSE_PRECISION = 3  # A coarse level stops at a change of this over its nodes squared, about its interpolation error.

_PLAIN_UNTIL = 0.1  # Steps are accelerated once they change the slopes by less than this share.
_SETBACK = 3  # Acceleration restarts when a step's change is this many times the least so far.
_MOST_SETBACKS = 8
_SMALL_SLOPE = 1e-3  # This share of a typical slope is added to the divisor of a relative change, which could be 0.


class Iterated(NamedTuple):
    """`changes` has each step's largest relative change in a slope."""

    step: EndogenousStep
    chosen: Chosen
    changes: list[float]
    converged: bool


def _scales(slopes: Array) -> Array:
    """The factors that turn a change in each slope into a relative change."""
    sizes = np.abs(slopes)
    inner = sizes[:, 1:-1] if sizes.shape[1] > 2 else sizes  # An end's slope may stand for an infinite one.
    middle = inner[:, inner.shape[1] // 2 :].mean() or inner.mean() or 1.0
    sizes += _SMALL_SLOPE * middle
    return np.reciprocal(sizes, out=sizes).ravel()


def settle(step: EndogenousStep, slopes: Array, precision: float, most: int) -> Iterated:
    anderson = Anderson(slopes.size)
    changes: list[float] = []
    least = math.inf
    setbacks = 0
    scales = None
    for _ in range(most):
        chosen = step(slopes)
        if isinstance(step.slope_fit, BesidePoles):  # These slopes grow by many orders of magnitude as they settle.
            sizes = np.abs(chosen.slopes.ravel())
            scales = 1 / (sizes + _SMALL_SLOPE * step.slope_fit.usual_size(sizes))
        elif scales is None or least > _PLAIN_UNTIL:
            scales = _scales(chosen.slopes)
        residual = (chosen.slopes - slopes).ravel()
        residual *= scales
        change = norm(residual)
        changes.append(change)
        if change <= precision:
            return Iterated(step, chosen, changes, converged=True)
        if change > _SETBACK * least:
            anderson.forget()
            setbacks += 1
            least = math.inf
        least = min(least, change)
        slopes = chosen.slopes
        if change < _PLAIN_UNTIL and setbacks < _MOST_SETBACKS:
            slopes = step.unstraightened(anderson.following(step.straightened(slopes), residual), slopes)
    return Iterated(step, chosen, changes, converged=False)


def _axes(axis: Array, work_per_node: int) -> list[Array]:
    """The nodes of each level, from the coarsest to `axis` itself."""
    axes = [axis]
    while len(axes[0]) * work_per_node > _LEAST_COARSE_WORK and len(axes[0]) >= _STRIDE * _FEWEST_NODES:
        axes.insert(0, respaced(axis, len(axes[0]) // _STRIDE))
    return axes


def _carried(coarse: Iterated, step: EndogenousStep) -> Array:
    """Starting slopes for a finer level.

    The coarse policy is interpolated, since it is far straighter than the slopes.
    """
    y = np.array([np.interp(step.axis, coarse.step.axis, row) for row in coarse.chosen.y])
    return step.tidied(step.chooser.slopes_at(np.clip(y, step.chooser.low, step.chooser.high)))


def from_a_policy(
    formulas: Conditions, operator: Operator, poles: tuple[Pole, ...], actions: Array, precision: float, most: int
) -> Iterated:
    """On the operator's own nodes, from actions that are nearly right."""
    model = operator.model
    (axis,) = operator.nodes.axes
    step = EndogenousStep(formulas, model, operator.rule, axis, poles, reused=True)
    y = np.nan_to_num(model.at(formulas.quantity, operator.states, actions)).reshape(step.chooser.shape)
    slopes = step.chooser.slopes_at(np.clip(y, step.chooser.low, step.chooser.high))
    return settle(step, step.tidied(slopes), precision, most)


def find_policy(
    formulas: Conditions, operator: Operator, poles: tuple[Pole, ...], precision: float, most: int
) -> list[Iterated]:
    """The result on each level. `precision` is for a step's relative change in the slopes."""
    model = operator.model
    (finest,) = operator.nodes.axes
    levels: list[Iterated] = []
    for axis in _axes(finest, model.finite_state_count * math.isqrt(len(operator.rule))):
        progress.report(f"endogenous grid, {len(axis):,} nodes")
        step = EndogenousStep(formulas, model, operator.rule, axis, poles, reused=True)
        slopes = _carried(levels[-1], step) if levels else step.first()
        own_precision = precision if axis is finest else max(precision, _COARSE_PRECISION / len(axis) ** 2)
        levels.append(settle(step, slopes, own_precision, most))
    return levels


class FixedPolicy(Operator):
    """The operator of one policy, whose fixed point is that policy's value."""

    evaluation_share = 0.0  # There is no other policy to move on to, so this one is evaluated in full at once.

    def __init__(self, operator: Operator, actions: Array) -> None:
        self.model = operator.model
        self.size = operator.size
        self.rule = operator.rule
        self.approximator = operator.approximator
        self.states = operator.states
        self._operator = operator
        self._policy = operator.encode(actions)
        self._chain = operator.chain(self._policy)
        self.rewards = self._chain.rewards
        self.is_dead = self.rewards == -np.inf

    @property
    def recursion(self) -> Recursion:
        return self._operator.recursion

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        if not self.model.continuation.is_linear:
            return Step(self.follow(v, self.states, self.actions(self._policy)), self._policy)
        assert self.approximator is not None
        v = self.approximator.continued(v)
        return Step(self._chain.step(np.where(v == -np.inf, 0.0, v)), self._policy)

    def chain(self, policy: Array) -> Chain:
        return self._chain

    def linearised(self, policy: Array, v: Array) -> Chain:
        return self._operator.linearised(policy, v)

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        return self._operator.follow(v, states, actions)


def first_values(iterated: Iterated) -> Array:
    """The integral of the slopes, which is the value but for a constant in each finite state."""
    slopes = iterated.chosen.slopes.copy()
    slopes[:, [0, -1]] = slopes[:, [1, -2]]
    rises = (slopes[:, 1:] + slopes[:, :-1]) * (np.diff(iterated.step.axis) / 2)
    values = np.zeros(slopes.shape)
    values[:, -2::-1] = -np.cumsum(rises[:, ::-1], axis=1)  # The top is where a value is usually smallest in size.
    return values.ravel()
