"""The residual certificate, equation (1) of docs/bounds.md, for a model of any shape.

w is the multilinear function through the computed values. Branch and bound finds M over all states and actions, and m
over all states under the policy table. Nothing here relies on the solver but for where to look.
"""

import math
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm, spread
from fvi_cli.error_bounds.certificates import sensitivity
from fvi_cli.error_bounds.certificates.base import Certifier, Expectation, NotCertified, require_a_closed_range
from fvi_cli.error_bounds.certificates.boxes import budget, objectives
from fvi_cli.error_bounds.certificates.boxes.interpolants import Interpolant, interpolant_of, offset, proof_grid
from fvi_cli.error_bounds.certificates.boxes.residuals import Functions, Residuals, reward_in_tails, shocks_can_ruin
from fvi_cli.error_bounds.certificates.boxes.search import WORK_OF_A_ROUND, Found, Seen
from fvi_cli.error_bounds.certificates.boxes.tails import kept_range, mean_in_tails
from fvi_cli.error_bounds.certificates.residual import Residual
from fvi_cli.error_bounds.certificates.terms import attribute
from fvi_cli.error_bounds.checking import sample_states
from fvi_cli.error_bounds.records import Certificate, Enclosure, Kind, Term
from fvi_cli.error_bounds.records import Residuals as PaperTerms
from fvi_cli.formulas.ranges import Interval
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.rules import continuous_shocks, is_stepped, sums_exactly
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import Recursion
from fvi_cli.solvers.plan import GREAT_EFFORT, Plan
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

# How many times a shock's range can be halved. The deeper trees take longer to build.
_DEPTH = 12
_GREAT_DEPTH = 16
_EFFORT_FOR_GREAT_DEPTH = 10

_MOST_AXES = 5  # A cell has 2^axes corners, and as many pieces.
_MOST_CORNERS = 40_000_000
_FEW_AXES = 3  # With more, the proof is refused if even its coarsest form would overrun the budget.
_MOST_OVERRUN = 10  # With no more, it may do so this many times.
_MOST_OVERRUN_IF_SMOOTH = 2  # With a horizon, as foreseen from the work of so many periods:
_TELLING_PERIOD = 3
_ROUNDS_IN_A_PERIOD = 4  # at the least

# Shares of the budget
_FOR_MEANS = 0.7  # of a period's work, for enclosing the mean along a post-decision quantity
_FOR_POLICY = 0.35  # of the rest of that period's work, for m
_FOR_DISCOUNT = 0.05
_FOR_TERMINAL = 0.1
_FOR_NODES = 0.05
_FOR_FIRST_PIECES = 0.02  # one in each cell, where the proof may choose how many cells there are

_PILOT_STATES = 1000
_PILOT_TERMS = 200_000  # states times draws
_SAMPLED_NODES = 48  # These nodes and periods serve only to split the bound into the terms that are reported.
_SAMPLED_PERIODS = 8
_DISCOUNT_PRECISION = 0.002  # of 1 less the mean discount
_WORTH_SOLVING_AGAIN = 0.2  # An action must gain this share of the residual's span.
_MOST_STARTS = 4


class _Period(NamedTuple):
    residual: Residual
    greatest: Found
    is_finished: bool


class Boxes(Certifier):
    @classmethod
    def is_for(cls, model: Model, plan: Plan) -> bool:
        is_summed = model.is_finite and sums_exactly(model)
        return plan.effort > 0 and not is_summed and not plan.approximation.self_approximating

    @classmethod
    def expect(cls, model: Model, plan: Plan) -> Expectation:
        require_a_closed_range(model)
        if not model.continuation.is_additive:
            raise NotCertified(sensitivity.WHY_ESTIMATED)
        nodes = plan.approximation.nodes
        if nodes.scattered is not None:
            raise NotCertified("the proof needs nodes on a grid")
        if nodes.dimension > _MOST_AXES or 4**nodes.dimension * nodes.count * model.finite_state_count > _MOST_CORNERS:
            raise NotCertified("the grid has too many nodes or dimensions for the proof")
        for law in model.shocks.values():
            if isinstance(law, Law) and kept_range(law) != law.range and model.weight.uses(continuous_shocks(model)):
                raise NotCertified("the probabilities depend on a continuous shock, and a shock is unbounded")
        reward_in_tails(model)
        mean_in_tails(model.continuation.discount, model, "the discount")
        objectives.under_any_action(model)  # This refuses an operation that the kernel lacks.
        return Expectation(Kind.PROVED)

    def __init__(self, solution: Solution, report_states: Array) -> None:
        super().__init__(solution, report_states)
        self._approximator = solution.operator.approximator
        self._budget = budget.instructions(solution)
        self._left = self._budget
        is_deep = solution.plan.effort >= _EFFORT_FOR_GREAT_DEPTH and is_stepped(self.model)
        self._residuals = Residuals(self.model, _GREAT_DEPTH if is_deep else _DEPTH)
        copies = self.model.finite_state_count * solution.first
        self._linear = proof_grid(self._approximator, _FOR_FIRST_PIECES * self._budget / copies / self._work_of_a_piece)
        self._refuse_if_far_over_budget()
        self._table = cache(self._table_with)
        self.w = self._interpolant(solution.first)
        self._proved_recursions: dict[int, Recursion] = {}
        self._periods: list[_Period] = []
        self._may_miss_ruin = not solution.plan.integration.is_exact(self.model) and shocks_can_ruin(self.model)
        self._bounds_the_loss = True
        self._at_nodes = 0.0
        self._last_functions: Functions | None = None  # of the period that was proved last

    @property
    def _work_of_a_piece(self) -> float:
        policy = self._residuals.policy
        return policy.work(policy.outcome_count if self._residuals.post_decision is None else 1)

    def _refuse_if_far_over_budget(self) -> None:
        pieces = self.model.finite_state_count * self._linear.nodes.count * self._work_of_a_piece
        least = self.solution.first * (pieces + _ROUNDS_IN_A_PERIOD * WORK_OF_A_ROUND)
        self._refuse_above(least, _MOST_OVERRUN if len(self._linear.axes) <= _FEW_AXES else 1)

    def _refuse_above(self, work: float, overrun: float) -> None:
        if work > overrun * self._budget:
            factor = math.ceil(work / overrun / self._budget)
            later = ", so it is left to 'fvi bounds'" if self.solution.plan.effort * factor <= GREAT_EFFORT else ""
            raise NotCertified(f"a proof needs at least {factor} times the present bounds.effort{later}")

    def _table_with(self, remaining: int) -> PolicyTable:
        """The kernel reads a multilinear table, so a smooth policy is tabulated on the proof's finer nodes."""
        solution = self.solution
        table = solution.table_with(remaining)
        if not solution.operator.is_smooth:
            return table
        nodes = self._linear.nodes
        return PolicyTable(table.model, nodes, solution.act(table, remaining, self.model.grid(nodes.points)))

    def _interpolant(self, remaining: int) -> Interpolant:
        return interpolant_of(self.model, self._approximator, self._linear, self.solution.values_with(remaining))

    def recursion_with(self, remaining: int) -> Recursion:
        """The recursion, with a proved range for the mean discount. A sampled range could miss the largest mean."""
        model = self.model
        known = super().recursion_with(remaining)
        is_integrated = model.varying_discount.uses(model.shocks) and model.continuation.is_linear
        if known.is_sure and (sums_exactly(model) or not is_integrated):
            return known
        period = self.solution.period_with(remaining) if model.uses_period else 0
        if period not in self._proved_recursions:
            tolerance = _DISCOUNT_PRECISION * max(1 - known.modulus, 1 / (model.horizon or math.inf))
            share = _FOR_DISCOUNT / (self.solution.first if model.uses_period else 1)
            means = self._residuals.mean_discount(period, tolerance, share * self._budget)
            if not means.high < (math.inf if model.horizon else 1):
                raise NotCertified("could not prove that the mean discount stays below 1")
            self._proved_recursions[period] = Recursion(1.0, means)
        return self._proved_recursions[period]

    def _functions(self, remaining: int, table: PolicyTable) -> Functions:
        most = self.recursion_with(remaining).modulus
        w = self._interpolant(remaining - 1)
        return self._residuals.functions(
            self.solution.period_with(remaining), w, self._interpolant(remaining), table, most
        )

    def _precision(self, f: Functions) -> budget.Precision:
        periods = self.model.recursion.effective_periods(self.solution.plan.horizon)
        return budget.precision(self.solution, f.scale, min(periods, self.solution.plan.horizon or periods))

    def _least(self, f: Functions, table: PolicyTable, work: float) -> Found:
        """Search for m under the policy that `FittedOperator.act` really follows.

        Where the table's action is infeasible, that policy tries fallback actions in turn, the table's `attempts`. It
        judges feasibility by the solver's draws, and the proof judges it by the true law. If the draws can miss an
        outcome with no finite reward, the policy may keep an action that the proof would have replaced. So then the
        first attempt must be shown feasible everywhere.
        """
        attempts = 1 if self._may_miss_ruin else table.attempts
        return self._residuals.least(f, table, attempts, self._precision(f).tolerance, work)

    def _pilot(self, remaining: int) -> Seen:
        """The solver's own residual at a sample of states."""
        solution = self.solution
        states = sample_states(solution, min(_PILOT_STATES, _PILOT_TERMS // len(solution.operator.rule) + 8))
        actions = solution.table_with(remaining)(states)
        stepped = solution.operator_with(remaining).follow(solution.values_with(remaining - 1), states, actions)
        residuals = np.nan_to_num(stepped - solution.value_at(states, remaining), neginf=0.0)
        return Seen(float(residuals.max()), float(residuals.min()))

    def _measure_at_nodes(self, f: Functions, remaining: int, tolerance: float) -> None:
        """How far the solver's values are from a true step at the nodes, which is mostly the error of its rule."""
        solution = self.solution
        if remaining not in 1 + spread(solution.first, _SAMPLED_PERIODS) and remaining != 2:
            return
        rows = spread(solution.operator.size, _SAMPLED_NODES * len(self._linear.axes) ** 2 + _SAMPLED_NODES)
        states = solution.operator.states[rows]
        work = _FOR_NODES * self._budget / min(solution.first, _SAMPLED_PERIODS)
        lower, upper = self._residuals.at(f, states, solution.actions_with(remaining)[rows], tolerance / 2, work)
        self._at_nodes = max(float(lower.max()), float(-upper.min()), 0.0)

    def _prove_period(self, remaining: int, work: float) -> _Period:
        table = self._table(remaining)
        f = self._functions(remaining, table)
        precision = self._precision(f)
        if self._residuals.post_decision is not None:
            pilot = self._pilot(remaining)  # It says how closely the mean is worth enclosing.
            f = self._residuals.with_means(f, table, precision.tolerance(pilot), _FOR_MEANS * work)
        if f.means:
            self._left -= f.means.work
            work = max(work - f.means.work, (1 - _FOR_MEANS) * work)
        least = self._least(f, table, _FOR_POLICY * work)
        # The policy that runs has no bound on its loss. But any feasible policy bounds the optimal value from below, so
        # one that uses the fallbacks still gives the value's interval.
        if not math.isfinite(least.bound) and self._may_miss_ruin:
            self._bounds_the_loss = False
            least = self._residuals.least(f, table, table.attempts, precision.tolerance, _FOR_POLICY * work)
        if not math.isfinite(least.bound):
            raise NotCertified("could not show that the policy table is feasible, with a finite reward, at every state")
        lowest_seen = -least.seen.greatest

        def tolerance(seen: Seen) -> float:
            return precision.tolerance(Seen(seen.greatest, lowest_seen))

        enough = precision.enough(-least.bound) - 2 * f.allowance
        greatest = self._residuals.greatest(f, tolerance, work - least.work, -least.seen.least, enough)
        self._left -= least.work + greatest.work
        self._last_functions = f
        self._measure_at_nodes(f, remaining, tolerance(greatest.seen))
        low = -least.bound - f.allowance
        high = greatest.bound + f.allowance
        if abs(self.model.continuation.aversion) * max(high, -low) > objectives.LARGEST_EXPONENT / 2:
            raise NotCertified("the residual is too large for a proof at this risk aversion")
        highest_seen = max(greatest.seen.greatest, low)
        lowest_seen = min(lowest_seen, high)
        is_finished = least.is_finished and greatest.is_finished
        if f.means and not f.means.is_finished:  # The residuals that were seen include the slack of the enclosed means.
            is_finished = False
            highest_seen = max(highest_seen - f.means.slack, min(highest_seen, pilot.greatest))
            lowest_seen = min(lowest_seen + f.means.slack, max(lowest_seen, pilot.least))
        seen = max(highest_seen - lowest_seen, highest_seen, -lowest_seen, 0.0)
        rounding = 2 * f.allowance + min(2 * precision.floor, high - low)
        sizes = {
            "at nodes": self._at_nodes,
            "nodes": max(seen - self._at_nodes, highest_seen - lowest_seen - 2 * self._at_nodes, 0.0),
            "proof": max(max(high - low, high, -low) - seen - rounding, 0.0),
            "rounding": 2 * f.allowance,
        }
        return _Period(Residual(low, high, sizes), greatest, is_finished)

    def _terminal(self) -> Residual:
        terminal = self.model.terminal
        assert isinstance(terminal, Node)
        if not terminal.names:
            rounding = EPS * abs(terminal.value) * (1 + 8 * (self._approximator.width if self._approximator else 0))
            return Residual(-rounding, rounding)
        last = self._interpolant(0)
        f = self._residuals.functions(0, last, last, self._table(1), most=0.0)
        precision = self._precision(f)
        low, high = self._residuals.terminal(f, precision.tolerance, _FOR_TERMINAL * self._budget)
        return Residual(low, high, {"nodes": high - low})

    @cached_property
    def _summed(self) -> list[Residual]:
        """With a horizon, the enclosure of each period by how many remain. Without one, the only enclosure."""
        horizon = self.solution.plan.horizon
        if not horizon:
            self._periods.append(self._prove_period(1, self._left))
            return [self._periods[0].residual.for_ever(self.recursion_with(1))]
        summed = [self._terminal()]
        for remaining in range(1, horizon + 1):
            progress.report(f"proving period {remaining:,} of {horizon:,}")
            fair_share = max(self._left, self._budget / 4) / (horizon - remaining + 1)
            self._periods.append(self._prove_period(remaining, min(fair_share, 2 * self._budget / horizon)))
            if remaining == _TELLING_PERIOD and self.solution.operator.is_smooth:
                self._refuse_above((self._budget - self._left) / remaining * horizon, _MOST_OVERRUN_IF_SMOOTH)
            summed.append(self._periods[-1].residual.before(summed[-1], self.recursion_with(remaining)))
        return summed

    def _enclosure(self, remaining: int) -> Enclosure:
        w = self._interpolant(remaining)
        summed = self._summed[min(remaining, len(self._summed) - 1)]
        size = max(summed.high, -summed.low)
        periods = self.solution.plan.horizon or self.recursion_with(1).effective_periods()
        # This covers the rounding in the sums over the periods, in 1 - beta, and in evaluating w at a state.
        rounding = EPS * (4 * periods * size + 8 * w.linear.width * norm(w.rows)) + w.locating_error()
        return Enclosure(w, summed.low - rounding, summed.high + rounding)

    def certificate(self) -> Certificate:
        solution = self.solution
        distance = offset(self._approximator, solution.values, self.w)
        summed = self._summed[-1]
        centre, low, high = self._enclosure(solution.first)
        if not 0 <= high - low < math.inf:
            raise NotCertified("the residual is not finite")
        return Certificate(
            centre,
            low,
            high,
            loss=high - low if self._bounds_the_loss else math.inf,
            table=self._table,
            terms=attribute(solution, summed.sizes, Kind.PROVED, distance.size),
            offset=distance,
            later=self._enclosure if solution.plan.horizon else None,
            is_unfinished=not all(period.is_finished for period in self._periods),
        )

    def better_starts(self) -> list[Array]:
        """The actions with the greatest residuals seen, if a search from them beats the solver's own action."""
        solution = self.solution
        if not self.model.controls:
            return []
        gains = []
        for remaining, period in enumerate(self._periods, 1):
            operator = solution.operator_with(remaining).plain
            later = solution.values_with(remaining - 1)
            state, start = self._residuals.pair_in(period.greatest.witness, operator.model.period)
            states = state[None]
            from_there = operator.within_choices(later, states, operator.model.at_starts(states, start), 0.0, False)
            own_start = solution.table_with(remaining)(states)[:, : len(self.model.actions)]
            own, _ = operator.greedy(later, states, own_start)
            gain = float(from_there.values[0] - own[0])
            if gain > _WORTH_SOLVING_AGAIN * period.residual.width:
                gains.append((gain, start))
        return [start for _, start in sorted(gains, key=lambda pair: -pair[0])[:_MOST_STARTS]]

    def loss_of(self, table: PolicyTable, certificate: Certificate) -> float | None:
        f = self._last_functions
        if f is None or self.solution.plan.horizon or table.nodes.scattered is not None:
            return None
        least = self._least(f, table, _FOR_POLICY * self._budget)
        residual = Interval(-least.bound - f.allowance, self._periods[0].residual.high)
        recursion = self.recursion_with(1)
        return recursion.for_ever(residual).width * (1 + 8 * EPS * recursion.effective_periods())

    def residuals(self, certificate: Certificate) -> PaperTerms | None:
        """The terms that the published bounds need.

        They are known only if v is w itself, so that T v - v is in [m, M].
        """
        solution = self.solution
        operator = solution.operator
        if self._approximator is None or not self._approximator.multilinear or self.model.varying_discount.names:
            return None
        residual = self._periods[0].residual
        table = self._table(1)
        states = np.concatenate((operator.states, self.report_states))
        stepped, actions = operator.greedy(solution.values, states, table(states))
        f = self._functions(1, table)
        lower, upper = self._residuals.at(f, states, actions, _FOR_NODES * residual.width, self._budget / 4)
        moved = stepped - self.w(states)
        rounding = certificate.offset.width + 8 * EPS * norm(solution.values)
        return PaperTerms(
            step=Term("step", norm(moved[: operator.size]) + rounding, Kind.PROVED),
            integral=Term("integral", float(np.maximum(moved - lower, upper - moved).max()), Kind.PROVED),
            maximiser=Term("maximiser", residual.high - float(lower.min()), Kind.PROVED),
            fit_of_step=Term("fit of Tv", residual.width, Kind.PROVED),
            fit_of_centre=Term("fit of w", rounding, Kind.PROVED),
        )
