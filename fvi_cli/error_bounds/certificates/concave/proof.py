"""The proved residual certificate, for concave models with one continuous state.

For a concave piecewise linear w, with M >= sup(T w - w) and m <= inf(T_pi w - w),

    w + m / (1 - beta)  <=  v_pi  <=  v*  <=  w + M / (1 - beta).                                    (1)

The integral is enclosed by two finite rules, the maximum and the gaps between check points by chords, and pi
interpolates the check points' actions, so that joint concavity keeps T_pi w above its own chords. Nothing here
relies on the solver: its output only says where to look. docs/bounds.md has the argument.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

from fvi_cli import progress
from fvi_cli.approximation import Nodes
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.concave.centres import Centres, Stationary
from fvi_cli.error_bounds.certificates.concave.grid import CheckGrid, distance
from fvi_cli.error_bounds.certificates.concave.hypotheses import Hypotheses
from fvi_cli.error_bounds.certificates.concave.residual import drift, step_residual, terminal_residual
from fvi_cli.error_bounds.certificates.concave.resolution import Resolution
from fvi_cli.error_bounds.certificates.concave.step import EnclosedStep, Stepper
from fvi_cli.error_bounds.certificates.residual import Residual
from fvi_cli.error_bounds.certificates.terms import attribute
from fvi_cli.error_bounds.records import Certificate, Enclosure, Terms
from fvi_cli.formulas.ranges import Interval
from fvi_cli.model.recursion import Recursion
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

_MOST_FOR_TAILS = 0.3  # of the bound, or of `accuracy`. With more, the proof by boxes does better.
_TOLERATED_DRIFT = 0.1  # A proof is reused while the change in the values widens its residual by less than this share.


class _ProvedPeriod(NamedTuple):
    before: Array
    after: Array
    residual: Residual
    table: PolicyTable


class ConcaveProof:
    """w and the policy come from `source`, the solution or a finer one: on its nodes, or on those of a `resolution`.

    Any method may raise `NotCertified`.
    """

    def __init__(
        self,
        solution: Solution,
        source: Solution,
        hypotheses: Hypotheses,
        recursion_with: Callable[[int], Recursion],
        resolution: Resolution | None,
    ) -> None:
        operator = solution.operator
        assert operator.approximator is not None and hypotheses.cut is not None
        self.solution = solution
        self.hypotheses = hypotheses
        self.model = hypotheses.cut.model
        self.approximator = operator.approximator
        axis = resolution.axis if resolution else source.operator.nodes.axes[0]
        self.grid = CheckGrid(self.model, axis, is_own=resolution is not None)
        self._resolution = resolution
        self._source = source
        self._recursion_with = recursion_with
        self._by_period: list[Interval] = []  # the enclosure of each period from the last
        self.stepper = Stepper(self.grid, hypotheses, solution)
        self._centres = Centres(source, self.stepper, hypotheses.slope, solution.status == "converged")

    @cached_property
    def _for_ever(self) -> Stationary:
        return self._centres.for_ever(self._resolution.slack if self._resolution else 0.0)

    @cached_property
    def w(self) -> Array:
        """That of the first period. With a horizon, it is known once all periods are proved."""
        if self.solution.plan.horizon:
            return self._centres.in_period(self.solution.first)
        return self._for_ever.w

    @cached_property
    def offset(self) -> Interval:
        """The range of v - w over all states."""
        return distance(self.approximator, self.grid.rows(self.solution.values), self.grid.axis, self.w)

    def _enclose(self, before: Array, after: Array, near: Array, remaining: int) -> EnclosedStep:
        self.stepper.move_to(self.solution.period_with(remaining))
        return self.stepper.enclose(before, after, near, keeps_near=self._source.has_smooth_policy)

    @cached_property
    def step(self) -> EnclosedStep:
        """T w, for an infinite horizon."""
        w, near = self._for_ever
        return self._enclose(w, w, near, 1)

    def _table(self, step: EnclosedStep) -> PolicyTable:
        model = self.solution.model.in_period(step.bracket.lower.model.period)
        return PolicyTable(model, Nodes((self.grid.checks,)), step.actions, unbroken=True)

    def _over_the_horizon(self) -> tuple[Residual, list[PolicyTable]]:
        """The periods' residuals, added up with discounting, and the table of each period from the last."""
        stages = self._source.stages
        assert stages is not None
        after = self._centres.in_period(0)
        summed = terminal_residual(self.grid, after)
        proved: _ProvedPeriod | None = None
        tables = []
        for remaining in range(1, stages.last + 1):
            progress.report(f"proving period {remaining:,} of {stages.last:,}")
            recursion = self._recursion_with(remaining)
            before = after
            after = self._centres.in_period(remaining)
            moved = Interval(0.0, math.inf)
            if proved and not self.model.uses_period:
                moved = drift(before - proved.before, after - proved.after, recursion, norm(after))
            if not proved or moved.width > _TOLERATED_DRIFT * proved.residual.width:
                step = self._enclose(before, after, self._centres.near(remaining), remaining)
                if self.grid.is_own:
                    after = self._centres.take(step, remaining)
                proved = _ProvedPeriod(before, after, step_residual(self.grid, step, after), self._table(step))
                moved = Interval(0.0, 0.0)
            summed = proved.residual.widened(moved).before(summed, recursion)
            tables.append(proved.table)
            self._by_period.append(Interval(summed.low, summed.high))
        return summed, tables

    def _later(self, remaining: int) -> Enclosure:
        """The enclosure of the true value when `remaining` periods are left."""
        w = self._centres.in_period(remaining)
        ends = self._by_period[remaining - 1]
        rounding = self.grid.error_in_reading(w) + 8 * EPS * ends.width
        return Enclosure(partial(self.grid.value_at, w), ends.low - rounding, ends.high + rounding)

    def _terms(self, summed: Residual) -> Terms:
        kind = self.hypotheses.kind
        distance = self.offset.size
        if self._resolution is None:
            return attribute(self.solution, summed.sizes, kind, distance)
        # The residual is then the proof's own, and all the run's errors show in its distance from w.
        sizes = dict(summed.sizes)
        sizes["proof"] = sizes["nodes"] + sizes["at nodes"]
        sizes["at nodes"] = min(distance, self.solution.gap)  # for the unfinished iteration
        distance = max(distance - sizes["at nodes"] - summed.width / 2, 0.0)  # w has an error of its own.
        sizes["integration"] = min(distance, self._resolution.by_rule)
        sizes["nodes"] = max(distance - sizes["integration"], min(self.offset.size, self._resolution.residual))
        return attribute(self.solution, sizes, kind)

    def certificate(self) -> Certificate:
        if self.solution.plan.horizon:
            summed, tables = self._over_the_horizon()
        else:
            summed = step_residual(self.grid, self.step, self.w).for_ever(self._recursion_with(1))
            tables = [self._table(self.step)]
        width = summed.width
        if not math.isfinite(width):
            raise NotCertified("the residual is not finite")
        if summed.sizes.get("tails", 0.0) > _MOST_FOR_TAILS * (self.solution.plan.accuracy or width):
            raise NotCertified("a shock takes the state out of its range too often for the concave proof")
        noise = self.grid.error_in_reading(self.w) + 8 * EPS * width  # with that of these last sums
        why_weaker = None
        if self.hypotheses.claimed:
            why_weaker = "it rests on 'assume' for this: " + "; ".join(self.hypotheses.claimed)
        return Certificate(
            centre=lambda states: self.grid.value_at(self.w, states),
            low=summed.low - noise,
            high=summed.high + noise,
            loss=width + 2 * noise,
            table=lambda remaining: tables[min(remaining, len(tables)) - 1],
            terms=self._terms(summed),
            centre_nodes=self.grid.linear.nodes,
            offset=self.offset,
            why_weaker=why_weaker,
            cell_errors=summed.cells,
            later=self._later if self.solution.plan.horizon else None,
        )
