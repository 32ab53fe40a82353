"""One period's residual, enclosed over all states: from below under a policy, and from above under any action."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.boxes import objectives
from fvi_cli.error_bounds.certificates.boxes.evaluator import (
    NO_GRID,
    Boxes,
    Enclosing,
    Evaluator,
    Grid,
    new_boxes,
    one_for_each,
)
from fvi_cli.error_bounds.certificates.boxes.interpolants import Interpolant, edge_rounding, trees
from fvi_cli.error_bounds.certificates.boxes.kernel import machine
from fvi_cli.error_bounds.certificates.boxes.objectives import Objective
from fvi_cli.error_bounds.certificates.boxes.policies import PolicyPieces, at_points
from fvi_cli.error_bounds.certificates.boxes.post_decision import Means, enclose_means
from fvi_cli.error_bounds.certificates.boxes.search import Found, Results, Seen, results_of, search
from fvi_cli.error_bounds.certificates.boxes.tails import RiskyTails, kept_range, mean_in_tails
from fvi_cli.formulas.ranges import Interval, Region
from fvi_cli.formulas.tree import ZERO
from fvi_cli.integration.rules import continuous_shocks, tail_allowance
from fvi_cli.model.continuation import mix
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model
from fvi_cli.solvers.mixed_actions import MixedActions
from fvi_cli.solvers.operators.tastes import soft_maximum
from fvi_cli.solvers.policy_table import PolicyTable

Tolerance = Callable[[Seen], float]

_LEAST_PROBABILITY = 1e-11  # Under taste shocks, a less likely choice is only shown to be about as unlikely as this.
_POINT_REFINEMENTS = 12
_UNDERFLOW = 1e-300


def reward_in_tails(model: Model) -> float:
    """What the outcomes that the cells and the lists leave out can add to the mean reward."""
    random_reward = objectives.split_by_shocks(model.reward, model).random
    allowance = tail_allowance(model)
    if not math.isfinite(allowance):
        raise NotCertified("could not bound the mean of the reward in the tail of an unbounded shock")
    if random_reward is ZERO:
        return allowance
    return allowance + mean_in_tails(random_reward, model, "the reward")


def shocks_can_ruin(model: Model) -> bool:
    """Whether some outcomes of the shocks may make an action's reward minus infinity, or leave the model undefined."""
    kept = {name: kept_range(law) for name, law in model.shocks.items() if isinstance(law, Law)}
    region = Region(model.region.box | kept, model.region.facts)
    random_reward = objectives.split_by_shocks(model.reward, model).random
    formulas = [random_reward, model.varying_discount, *model.transition.values()]
    if any(formula.uses(model.shocks) and not region.is_defined(formula) for formula in formulas):
        return True
    is_required = any(requirement.condition.uses(model.shocks) for requirement in model.requirements)
    return is_required or region.range(random_reward).low == -math.inf


class Functions(NamedTuple):
    """Next period's value w and this period's value u, as the kernel reads them.

    `allowance` bounds the errors that the kernel's enclosures leave out, such as the shocks' far tails. It must be
    added to each end of the residual.
    """

    period: int
    grid: Grid
    scale: float  # of the values
    allowance: float
    means: Means | None = None  # of a post-decision quantity, once they are enclosed
    soft_excess: float = 0.0  # under taste shocks: how far the soft maximum of the choices' own u is above u


class Residuals:
    """The searches over one model's residual. `depth` is how many times a shock's range can be halved."""

    def __init__(self, model: Model, depth: int) -> None:
        self.model = model
        self.depth = depth
        self._reward_in_tails = reward_in_tails(model)
        self._discount_in_tails = mean_in_tails(model.continuation.discount, model, "the discount")
        self._risky_tails = RiskyTails(model) if model.continuation.aversion else None
        self.post_decision = objectives.post_decision_quantity(model)
        self._evaluators: dict[tuple[object, ...], Evaluator] = {}
        self.policy = self._evaluator(objectives.under_a_policy, False)

    def _evaluator(self, build: Callable[..., Objective], *options: object) -> Evaluator:
        key = (build, *options)
        if key not in self._evaluators:
            self._evaluators[key] = Evaluator(self.model, build(self.model, *options), self.depth)
        return self._evaluators[key]

    def with_means(self, f: Functions, table: PolicyTable, tolerance: float, budget: float) -> Functions:
        """The same with the mean enclosed ahead, if the model allows that."""
        y = self.post_decision
        if y is None:
            return f
        model = self.model.in_period(f.period)
        taken = model.at(y, table.states, table.actions)
        evaluator = self._evaluator(objectives.mean_given, y)
        means = enclose_means(evaluator, f.period, f.grid, model.region.range(y), taken, tolerance, budget)
        if means is None:
            return f
        return f._replace(means=means, allowance=f.allowance + means.allowance)

    def functions(self, period: int, w: Interpolant, u: Interpolant, table: PolicyTable, most: float) -> Functions:
        """Prepare w and u for the kernel, and add up their allowance. `most` is the greatest mean discount."""
        model = self.model
        axes = w.linear.nodes.axes
        rows = [mix(model.chain_matrix, w.rows.ravel()).reshape(w.rows.shape), u.rows]
        scale = max(norm(w.rows), norm(u.rows))
        in_mixing = EPS * (model.exogenous_count + 4 * len(model.chains)) * scale if model.chains else 0.0
        allowance = most * (in_mixing + edge_rounding(w.rows, axes)) + edge_rounding(u.rows, axes)
        allowance += self._reward_in_tails + self._discount_in_tails * scale + EPS * scale + _UNDERFLOW
        if self._risky_tails:
            allowance += self._risky_tails.allowance(w.rows, most)
        soft_excess = 0.0
        if model.taste_scale:
            # Each choice gets a u of its own. The soft maximum is convex, so between nodes it exceeds u no further.
            probabilities = MixedActions.from_rows(model, table(model.grid(w.linear.nodes.points))).probabilities
            own = u.rows.reshape(-1, 1) + model.taste_scale * np.log(np.maximum(probabilities, _LEAST_PROBABILITY))
            rows += list(own.T.reshape(model.choice_count, *u.rows.shape))
            soft_excess = float((soft_maximum(own, model.taste_scale).values - u.rows.ravel()).max())
            allowance += EPS * (4 * scale + 64 * model.choice_count * model.taste_scale)
        stacked = np.concatenate(rows)
        return Functions(
            period, Grid(axes, trees(stacked, axes), len(stacked)), scale, allowance, soft_excess=soft_excess
        )

    # Under any action

    def _whole_boxes(self, sides: int, cases: Array) -> Boxes:
        shares = sides - len(self.model.continuous)
        lows = [state.low for state in self.model.continuous] + [0.0] * shares
        highs = [state.high for state in self.model.continuous] + [1.0] * shares
        return new_boxes(np.tile(lows, (len(cases), 1)), np.tile(highs, (len(cases), 1)), np.arange(len(cases)))

    def pair_in(self, box: Boxes, period: int) -> tuple[Array, Array]:
        """The state in the middle of a box under any action, and the actions there as shares of their ranges."""
        model = self.model.in_period(period)
        finite_index, choice = divmod(int(box.pieces[0]), model.choice_count)
        middle = (box.lows + box.highs) / 2
        state = model.grid(middle[:, : len(model.continuous)])[finite_index]
        return state, np.concatenate((model.choice_rows[choice], middle[0, len(model.continuous) :]))

    def _results(self, enclosing: Enclosing, period: int, boxes: Boxes) -> Results:
        raw = enclosing(boxes)
        undefined = raw[:, machine.STATUS] == machine.NOT_DEFINED
        if undefined.any():
            state, _ = self.pair_in(boxes.take(undefined.argmax(axis=0, keepdims=True)), period)
            place = self.model.in_period(period).describe(state)
            raise NotCertified(f"the model is undefined for some feasible actions or shocks near {place}")
        return results_of(raw, enclosing.context.side, enclosing.evaluator.work(raw[:, machine.EVALUATIONS]))

    def _over_everything(
        self,
        evaluator: Evaluator,
        f: Functions,
        side: int,
        tolerance: Tolerance,
        budget: float,
        seen: Seen | None = None,
    ) -> Found:
        cases = np.arange(self.model.finite_state_count * self.model.choice_count)
        enclosing = evaluator.bound_to(
            f.period, f.grid, one_for_each(cases), side, f.means.upper if f.means else NO_GRID
        )
        start = self._whole_boxes(evaluator.objective.sides, cases)
        return search(partial(self._results, enclosing, f.period), start, f.grid.axes, tolerance, budget, seen)

    def greatest(self, f: Functions, tolerance: Tolerance, budget: float, attained: float, enough: float) -> Found:
        """Search for M. The caller must add `f.allowance` to the bound.

        The residual is already known to reach `attained`, and the search may stop once its bound is down to `enough`.
        """

        def generous(seen: Seen) -> float:
            return max(tolerance(seen), enough - seen.greatest if seen.greatest > -math.inf else 0.0)

        evaluator = self._evaluator(objectives.under_any_action, f.means is not None)
        found = self._over_everything(evaluator, f, 1, generous, budget, Seen(attained, math.inf))
        if not math.isfinite(found.bound):
            state, _ = self.pair_in(found.worst, f.period)
            place = self.model.in_period(f.period).describe(state)
            raise NotCertified(f"could not bound the reward from above near {place}")
        return found._replace(bound=found.bound + f.soft_excess)

    def _both_ends(self, evaluator: Evaluator, f: Functions, tolerance: Tolerance, budget: float) -> Interval:
        low, high = (side * self._over_everything(evaluator, f, side, tolerance, budget / 2).bound for side in (-1, 1))
        return Interval(low, high)

    def terminal(self, f: Functions, tolerance: Tolerance, budget: float) -> Interval:
        """The range of the terminal value minus u."""
        evaluator = self._evaluator(objectives.terminal_error)
        low, high = self._both_ends(evaluator, f, tolerance, budget)
        if not math.isfinite(high - low):
            raise NotCertified("could not bound the terminal value")
        return Interval(low - f.allowance, high + f.allowance)

    def mean_discount(self, period: int, tolerance: float, budget: float) -> Interval:
        """The range of a varying discount's mean under the shocks' own law, over the feasible states and actions."""
        unused = Functions(period, NO_GRID, 0.0, 0.0)
        low, high = self._both_ends(self._evaluator(objectives.mean_discount), unused, lambda seen: tolerance, budget)
        return Interval(max(low, 0.0), max(high, 0.0) + self._discount_in_tails + EPS)

    # Under a policy

    def _under_policy(self, attempt_at: Callable[[int], Enclosing], attempts: int, boxes: Boxes) -> Results:
        """Bound minus the residual on each box, under a policy that has fallback actions.

        Where one attempt is infeasible, the policy makes the next. So a box gets the worst bound among the attempts
        that any of its points may use, and an infinite one unless some attempt is feasible on all of it.
        """
        raw = attempt_at(0)(boxes)
        evaluator = attempt_at(0).evaluator
        work = evaluator.work(raw[:, machine.EVALUATIONS])
        results = results_of(raw, -1, work)
        bounds = results.bounds.copy()
        pending = np.flatnonzero(raw[:, machine.STATUS] != machine.USABLE)
        if self.model.taste_scale:  # Its parts are summed, and one that is not usable leaves the sum unknown.
            bounds[pending] = np.inf
        for attempt in range(1, attempts):
            if not len(pending):
                break
            later = attempt_at(attempt)(boxes.take(pending))
            own = results_of(later, -1, evaluator.work(later[:, machine.EVALUATIONS]))
            work[pending] += own.work
            bounds[pending] = np.maximum(bounds[pending], own.bounds)
            # The later attempt leads the refinement where the earlier ones are of no use anywhere in the box.
            takes_over = raw[pending, machine.STATUS] >= machine.NOT_ALLOWED
            raw[pending[takes_over]] = later[takes_over]
            pending = pending[later[:, machine.STATUS] != machine.USABLE]
        bounds[pending] = np.inf
        return replace(results_of(raw, -1, work), bounds=bounds)

    def least(self, f: Functions, table: PolicyTable, attempts: int, tolerance: Tolerance, budget: float) -> Found:
        """Search for m. The bound is on minus the residual, so m = -bound - `f.allowance`.

        It is infinite unless, at every state, one of the table's first `attempts` actions is shown to be feasible.
        """
        policy = PolicyPieces(table)
        evaluator = self._evaluator(objectives.under_a_policy, f.means is not None)

        @cache
        def attempt_at(attempt: int) -> Enclosing:
            return evaluator.bound_to(
                f.period, f.grid, policy.pieces(attempt), -1, f.means.lower if f.means else NO_GRID
            )

        enclose = partial(self._under_policy, attempt_at, attempts)
        return search(enclose, policy.boxes, f.grid.axes, tolerance, budget)

    def at(self, f: Functions, states: Array, actions: Array, tolerance: float, budget: float) -> tuple[Array, Array]:
        """The residual at these states and actions lies between the two results."""
        pieces, boxes = at_points(self.model, states, actions)
        enclosing = self.policy.bound_to(f.period, f.grid, pieces, -1)
        raw = enclosing(boxes)
        spent = 0.0
        for _ in range(_POINT_REFINEMENTS if continuous_shocks(self.model) else 0):
            rough = np.flatnonzero(raw[:, machine.SHOCK_SLACK] > tolerance)
            if not len(rough) or 4 * spent > budget:
                break
            thresholds = raw[rough, machine.LARGEST_CELL_SLACK] / 16
            most = 8 * (raw[rough, machine.EVALUATIONS] + 8)
            raw[rough] = enclosing(replace(boxes.take(rough), thresholds=thresholds, most=most))
            spent += float(self.policy.work(raw[rough, machine.EVALUATIONS]).sum())
        is_usable = raw[:, machine.STATUS] == machine.USABLE
        lower = np.where(is_usable, raw[:, machine.LOWER] - f.allowance, -np.inf)
        return lower, np.where(is_usable, raw[:, machine.UPPER] + f.allowance, np.inf)
