"""When the objective is concave in the action, so that a local search is a global one."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Approximator
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.formulas.curvature import UNKNOWN, curvature
from fvi_cli.integration.rule import Rule
from fvi_cli.model.continuation import DEAD_MEAN
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.shape import required_slopes, reward_is_concave

_FEW_CHOICES = 16  # Trying so few is as quick as searching among them.


class _Need(NamedTuple):
    """v must be concave along this `axis`, and monotone along it in each direction of `slopes`."""

    axis: int
    slopes: set[int]


class Concavity:
    def __init__(self, model: Model, approximator: Approximator, rule: Rule) -> None:
        self.model = model
        self.rule = rule
        self.approximator = approximator

    @cached_property
    def in_choice(self) -> bool:
        """Whether there is one finite action, with many evenly rising values, and the reward is concave in it."""
        model = self.model
        # A requirement must be checked at every pair, so none may be skipped.
        if len(model.choices) != 1 or model.weight.names or model.requirements:
            return False
        if model.flow is not model.payoff:  # Part of the reward is in the continuation, so the rest may have any shape.
            return False
        (choice,) = model.choices
        if len(choice) <= _FEW_CHOICES or not choice.step:
            return False
        even = np.linspace(choice.values[0], choice.values[-1], len(choice))
        is_even = norm(choice.values - even) <= 8 * EPS * norm(choice.values)
        return is_even and reward_is_concave(model, [choice.name])

    @cached_property
    def _needs(self) -> list[_Need] | None:
        """What v must be like for the objective to be concave in the continuous actions; None if nothing would do."""
        model = self.model
        names = [control.name for control in model.controls]
        moved = [state for state in (*model.finite, *model.continuous) if model.transition[state.name].uses(names)]
        # Interpolation keeps concavity along each axis, but not jointly in two.
        reweighted = model.weight.uses(names) or model.varying_discount.uses(names)
        if len(moved) > 1 or reweighted or not (model.continuation.keeps_concavity and reward_is_concave(model, names)):
            return None
        if not moved:
            return []
        for axis, state in enumerate(model.continuous):
            if state is moved[0] and self.approximator.keeps_concavity:
                shape = curvature(model.transition[state.name], names, model.region)
                slopes = required_slopes(model, state, shape)
                if shape != UNKNOWN and len(slopes) == 2 and model.shocks:
                    slopes = required_slopes(self._with_the_rules_draws(), state, shape)
                if shape != UNKNOWN and len(slopes) < 2:
                    return [_Need(axis, slopes)]
        return None

    def _with_the_rules_draws(self) -> Model:
        """The model with each shock cut to the range of its draws. The tails beyond them may leave the state's."""
        ends = {name: Outcomes(np.array([x.min(), x.max()]), np.full(2, 0.5)) for name, x in self.rule.points.items()}
        return replace(self.model, shocks=ends)

    @property
    def is_possible(self) -> bool:
        """Whether some v would make the objective concave in the continuous actions."""
        return self._needs is not None

    def holds(self, mixed: Array, slack: float) -> bool:
        """Whether these next-period values do, but for dents below `slack`."""
        if self._needs is None:
            return False
        return all(self._is_met(need, mixed, slack) for need in self._needs)

    def _is_met(self, need: _Need, mixed: Array, slack: float) -> bool:
        nodes = self.approximator.nodes
        sizes = self.approximator.sizes(mixed)
        along = nodes.lines(mixed, need.axis)
        points = nodes.axes[need.axis]
        rises = np.diff(along)
        widths = np.diff(points)
        # How far each node lies below the chord between its neighbours.
        dents = (rises[..., 1:] * widths[:-1] - rises[..., :-1] * widths[1:]) / (widths[1:] + widths[:-1])
        noise = slack + 256 * EPS * norm((mixed / sizes)[mixed > DEAD_MEAN])
        if isinstance(sizes, np.ndarray):
            dents = dents / nodes.lines(sizes, need.axis)[:, 1:-1]
            rises = rises / nodes.lines(sizes, need.axis)[:, 1:]
        if dents.size and dents.max() > noise:
            return False
        return not any((slope * rises).min() < -noise for slope in need.slopes)
