"""The functions that the search encloses, each as a program for the kernel.

The residual is F(x, a) = E[r + d w(x')] - u(x), with d the discount, w next period's value and u this period's. With no
horizon u is w. The kernel's grid has w in its first rows, already averaged over the chains, and u in those after. A
box's sides are the continuous states, and then each continuous action's share of its range, unless the actions are a
policy's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from fvi_cli.error_bounds.certificates.boxes.kernel import machine
from fvi_cli.error_bounds.certificates.boxes.program import Program, Slot, truth
from fvi_cli.formulas import tree
from fvi_cli.formulas.indexing import both
from fvi_cli.formulas.lists import Listing, register
from fvi_cli.formulas.sums import plus
from fvi_cli.formulas.tree import INFINITY, ONE, ZERO, Node, apply, clip, constant, fold, largest_within, variable
from fvi_cli.integration.rules import continuous_shocks
from fvi_cli.model.model import Model
from fvi_cli.model.post_decision import split_by_shocks
from fvi_cli.model.shape import box_of
from fvi_cli.model.variables import CROSSING_SHARE, PERIOD

# Finite variables that the proof adds to the model's. The brackets keep their names apart from the user's.
CHAIN_INDEX = "(chain index)"
OWN_ROW = "(own row)"  # the row of the grid that holds u
CASE = "(case)"  # the finite index times the number of choices, plus the choice

LARGEST_EXPONENT = 200.0  # in a soft minimum. A bound on the residual holds only if theta times it is well below this.

_POST_DECISION = "(post-decision)"
_NEXT_VALUE = "(next value)"
_OWN_VALUE = "(own value)"


class Objective(NamedTuple):
    program: Program
    sides: int
    variables: list[Slot]  # the sides, the continuous shocks, then the extras
    special: dict[int, Slot]
    is_weighted: bool
    is_random: bool  # If not, the shocks are left out altogether.
    has_row_for_each_choice: bool = False  # Each choice has a u of its own, after the common one.


def _next_row(model: Model) -> Node:
    """A formula for the row of the grid that holds w at the next finite state."""
    row = variable(CHAIN_INDEX)
    for state in model.finite:
        midpoints = tuple((state.values[:-1] + state.values[1:]) / 2)
        rank = apply("rank", register(Listing("", len(midpoints), midpoints)), model.transition[state.name])
        row = row * len(state) + rank
    return row


def _allowed(model: Model) -> Node:
    allowed = truth(model.allowed)
    for control in model.controls:
        if not box_of(model).range(control.high - control.low).low >= 0:
            crossing = control.low - control.high
            allowed = both(allowed, apply("le", crossing, CROSSING_SHARE * apply("abs", control.low)))
    return allowed


def _checked_reward(model: Model) -> Node:
    """The reward, made undefined where a requirement fails."""
    if not model.requirements:
        return model.reward
    valid = fold("and", [requirement.condition for requirement in model.requirements])
    return model.reward + apply("where", apply("or", valid, apply("le", model.reward, -INFINITY)), 0, math.nan)


class _Builder:
    def __init__(self, model: Model, free_actions: bool, is_random: bool = True, sides: Sequence[str] = ()) -> None:
        self.model = model
        self.is_random = is_random
        self.free_actions = free_actions
        shocks = continuous_shocks(model) if is_random else []
        sides = list(sides or [state.name for state in model.continuous])
        if free_actions:
            sides += [f"(share of {control.name})" for control in model.controls]
        self.sides = len(sides)
        finite = [*(each.name for each in (*model.discrete, *model.choices)), PERIOD, CHAIN_INDEX, OWN_ROW, CASE]
        finite_shocks = [name for name in model.shocks if name not in continuous_shocks(model)]
        self.program = Program(len(sides) + len(shocks), finite, finite_shocks, model.region)
        self.variables = [self.program.name(name, self.program.new_slot()) for name in sides]
        self.variables += [self.program.name(name, self.program.new_slot(machine.EACH_CELL)) for name in shocks]
        if free_actions:
            for control in model.controls:
                share = variable(f"(share of {control.name})")
                self.define(control.name, plus(control.low, share * plus(control.high, -control.low)))

    def define(self, name: str, formula: Node) -> Node:
        return self.named(name, self.program.add(formula))

    def named(self, name: str, slot: Slot) -> Node:
        self.program.name(name, slot)
        return variable(name)

    def extra(self) -> Node:
        """A number that each piece supplies, in the order of these calls."""
        self.variables.append(self.program.new_slot())
        return self.named(f"(extra {len(self.variables)})", self.variables[-1])

    def own_value(self) -> Node:
        point = [variable(state.name) for state in self.model.continuous]
        return self.named(_OWN_VALUE, self.program.interpolate(variable(OWN_ROW), point))

    def discounted_next_value(self) -> Node:
        model = self.model
        point = [model.transition[state.name] for state in model.continuous]
        later = self.program.interpolate(_next_row(model), point)
        discount = model.continuation.discount
        return self.named(_NEXT_VALUE, self.program.emit(machine.WEIGH, self.program.add(discount), later))

    def objective(
        self, allowed: Node, certain: Node, random: Node, finish: Callable[[Node], Node] = lambda mean: mean
    ) -> Objective:
        """finish(certain + the mean of random)."""
        program = self.program
        weight = self.model.weight if self.is_random else ONE
        special = {
            machine.ALLOWED: program.add(allowed),
            machine.CERTAIN_REWARD: program.add(certain),
            machine.WEIGHT: program.add(weight),
            machine.MEAN: program.new_slot(machine.AFTER),
            machine.MEAN_WEIGHT: program.new_slot(machine.AFTER),
            machine.TOTAL: program.new_slot(),
            machine.SPARE: program.new_slot(),
        }
        mean = self.named("(mean)", special[machine.MEAN])
        if weight.names:
            # The mean is divided by the total weight, which is known only as an interval. That widens the quotient in
            # proportion to its size, so we divide the whole residual, which is near 0, and not its large terms.
            whole = program.add(plus(certain, random))
            special[machine.INTEGRAND] = program.emit(machine.WEIGH, special[machine.WEIGHT], whole)
            result = mean / self.named("(mean weight)", special[machine.MEAN_WEIGHT])
        else:
            special[machine.INTEGRAND] = program.add(random)
            result = certain + mean
        special[machine.RESULT] = program.add(finish(result))
        return Objective(program, self.sides, self.variables, special, bool(weight.names), self.is_random)

    def residual(self, bonus: Node = ZERO, factor: Node = ONE) -> Objective:
        """If the builder is not random, the mean is read from the kernel's second grid."""
        model = self.model
        reward = split_by_shocks(_checked_reward(model), model)
        certain = plus(reward.certain, bonus) - self.own_value()
        if self.is_random:
            random = plus(reward.random, self.discounted_next_value())
        else:
            y = post_decision_quantity(model)
            assert y is not None
            random = self.named("(tabulated mean)", self.program.interpolate(variable(CASE), [y], in_second_grid=True))
        if model.continuation.aversion and model.shocks:
            return self._soft_minimum(plus(certain, random))
        return self.objective(_allowed(model), certain, random, lambda mean: mean if factor is ONE else factor * mean)

    def _soft_minimum(self, residual: Node) -> Objective:
        """-log(E exp(-theta residual)) / theta. Where it matters the residual is near 0, so nothing overflows there."""
        theta = self.model.continuation.aversion
        exponent = -theta * residual
        if self.free_actions and theta > 0:  # This raises the value of terrible actions, whose bound is from above.
            exponent = apply("min", exponent, LARGEST_EXPONENT)

        def finish(mean: Node) -> Node:
            if self.free_actions and theta < 0:  # The mean is then above the residual, by about theta times its square.
                return mean
            return -apply("log", apply("max", 1 - theta * mean, math.exp(-LARGEST_EXPONENT))) / theta

        # In this form the integrand has the residual's own units, in which the kernel weighs each cell's slack.
        return self.objective(_allowed(self.model), ZERO, (1 - apply("exp", exponent)) / theta, finish)


def post_decision_quantity(model: Model) -> Node | None:
    """The one term free of shocks through which the continuous states and actions reach the mean, if there is one."""
    continuous = [each.name for each in (*model.continuous, *model.controls)]
    if len(continuous) < 2 or not model.shocks or model.weight.uses(continuous) or not model.continuation.is_linear:
        return None
    formulas = [split_by_shocks(_checked_reward(model), model).random, model.varying_discount]
    known = [*(each.name for each in (*model.states, *model.actions)), PERIOD]
    terms = [term for term in largest_within([*formulas, *model.transition.values()], known) if term.uses(continuous)]
    if len(terms) == 1 and math.isfinite(model.region.range(terms[0]).size):
        return terms[0]
    return None


def mean_given(model: Model, y: Node) -> Objective:
    """The mean, as a function of the post-decision quantity."""
    changes = {y: variable(_POST_DECISION)}
    reward = tree.replace(split_by_shocks(_checked_reward(model), model).random, changes)
    restated = replace(
        model,
        varying_discount=tree.replace(model.varying_discount, changes),
        transition={name: tree.replace(move, changes) for name, move in model.transition.items()},
    )
    builder = _Builder(restated, free_actions=False, sides=[_POST_DECISION])
    return builder.objective(ONE, ZERO, plus(reward, builder.discounted_next_value()))


def under_any_action(model: Model, is_tabulated: bool = False) -> Objective:
    objective = _Builder(model, free_actions=True, is_random=not is_tabulated).residual()
    return objective._replace(has_row_for_each_choice=bool(model.taste_scale))


def under_a_policy(model: Model, is_tabulated: bool = False) -> Objective:
    """Its extras are: each state's two ends of a cell; then each continuous action at the cell's corners.

    Under taste shocks two more follow at the corners: the choice's probability, and the policy's mean taste shock.
    That is concave in the probabilities, so between the corners it is at least its interpolant.
    """
    builder = _Builder(model, free_actions=False, is_random=not is_tabulated)
    shares = []
    for state in model.continuous:
        left = builder.extra()
        right = builder.extra()
        shares.append((variable(state.name) - left) / (right - left))

    def blend() -> Node:
        corners = [builder.extra() for _ in range(2 ** len(shares))]
        for share in reversed(shares):
            # Written so, an action that is the same at both ends stays exactly that.
            corners = [low + share * (high - low) for low, high in zip(corners[::2], corners[1::2])]
        return corners[0]

    for control in model.controls:
        builder.define(control.name, clip(blend(), control.low, control.high))
    if not model.taste_scale:
        return builder.residual()
    probability = blend()
    return builder.residual(bonus=blend(), factor=probability)


def mean_discount(model: Model) -> Objective:
    return _Builder(model, free_actions=True).objective(_allowed(model), ZERO, model.varying_discount)


def terminal_error(model: Model) -> Objective:
    """The terminal value minus u."""
    assert isinstance(model.terminal, Node)
    builder = _Builder(model, free_actions=False, is_random=False)
    return builder.objective(ONE, model.terminal - builder.own_value(), constant(0))
