"""The proved residual certificate, for concave models with one continuous state and one continuous action.

For a concave piecewise linear w, with M >= sup(T w - w) and m <= inf(T_pi w - w),

    w + m / (1 - beta)  <=  v_pi  <=  v*  <=  w + M / (1 - beta).                                    (1)

The integral is enclosed by two finite rules, the maximum and the gaps between check points by chords, and pi
interpolates the check points' actions, so that joint concavity keeps T_pi w above its own chords. Nothing here
relies on the solver: its output only says where to look. docs/bounds.md has the argument.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fvi_cli import progress
from fvi_cli.approximation import Approximator, Linear, Nodes
from fvi_cli.arrays import EPS, Array, norm, span, spread, subdivide, upper_hull
from fvi_cli.bounds.allowance import Allowance
from fvi_cli.bounds.checking import attribute, checking_engine, stage_table
from fvi_cli.bounds.chords import ceiling, roofs
from fvi_cli.bounds.hypotheses import Hypotheses, mismatch
from fvi_cli.bounds.records import Certificate, Residuals
from fvi_cli.formulas.evaluate import rounding
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.brackets import brackets
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.rules import Integration, continuous_shocks
from fvi_cli.solvers.fitted import FittedOperator
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

_MOST_POINTS = 1_500_000_000  # check points times draws, over all periods
_PILOT_CELLS = 96


class Unprovable(Exception):
    """The computed values rule a proof out. The message says why."""


def distance(approximator: Approximator, values: Array, axis: Array, other: Array) -> tuple[float, float]:
    """The least and the greatest of L values - g, for the piecewise linear g through `other`. One row per slab."""
    low, high = math.inf, -math.inf
    for own, theirs in zip(values, other):
        edges, bends = approximator.pieces(own)
        x = np.union1d(edges, axis)
        apart = np.interp(x, edges, approximator(own, edges[:, None])) - np.interp(x, axis, theirs)
        bend = bends[np.searchsorted(edges, x[:-1], side="right") - 1] + 4 * EPS * approximator.width * norm(own)
        low = min(low, float((np.minimum(apart[:-1], apart[1:]) - bend).min()))
        high = max(high, float((np.maximum(apart[:-1], apart[1:]) + bend).max()))
    return low, high


@dataclass(frozen=True, eq=False)
class _Period:
    """T w at the check points, one row per slab. `lower` is what `actions` attain at least, and `upper` a ceiling.

    `attained` is their value under the upper rule, whose own T is concave and lies between it and `upper`.
    """

    actions: Array
    lower: Array
    attained: Array
    upper: Array
    noise: float
    rules: tuple[FittedOperator, FittedOperator]
    target: float


class ConcaveProof:
    def __init__(self, solution: Solution, hypotheses: Hypotheses) -> None:
        assert isinstance(solution.operator, FittedOperator)
        self.solution, self.hypotheses, self.model = solution, hypotheses, solution.model
        self.approximator = solution.operator.approximator
        self.linear = Linear(Nodes((self.approximator.nodes.axes[0],)))
        self.axis, self.periods = self.linear.nodes.axes[0], min(solution.plan.horizon or 1, 60)
        self.parts = max(4 if solution.operator.size <= 250_000 else 2, 256 // len(self.axis))
        self.check = subdivide(self.axis, self.parts)
        self.states = self.model.grid(self.check[:, None])
        self._allowance = Allowance(self.model, self.axis, self.states)
        self._operators: dict[int, tuple[FittedOperator, FittedOperator]] = {}

    def shaped(self, values: Array) -> Array:
        """The least function above the values that is concave, and monotone where the transition needs that."""
        if not np.isfinite(values).all():
            raise Unprovable("the value is not finite at every node")
        hull, way = np.array([upper_hull(self.axis, row) for row in self._rows(values)]), self.hypotheses.slope
        if not way:
            return hull
        w = np.maximum.accumulate(hull[:, ::way], axis=1)[:, ::way]
        if (w - hull).max() > 0.02 * span(hull) + 1e-9 * norm(hull) and self.solution.status == "converged":
            raise Unprovable(mismatch(self.model))
        return w

    def _rows(self, values: Array) -> Array:
        return values.reshape(self.model.slab_count, -1)

    def _at_checks(self, w: Array) -> Array:
        return np.array([np.interp(self.check, self.axis, row) for row in w])

    def _rules(self, cells: int) -> tuple[FittedOperator, FittedOperator]:
        """Operators on w for the lower and the upper rule."""
        if cells not in self._operators:
            lower, upper = brackets(self.model.shocks, cells, self.hypotheses.convex_shocks)
            above = self._operator(upper, checking_engine(self.solution))
            self._operators[cells] = self._operator(lower, above.engine), above
        return self._operators[cells]

    def _operator(self, rule: Rule, engine: str) -> FittedOperator:
        return FittedOperator(self.model, self.linear, rule, engine, len(self.states) * self.periods)

    def _ceiling(
        self,
        w: Array,
        upper: FittedOperator,
        states: Array,
        start: Array,
        stride: Array | None,
        target: float,
        noise: float,
    ) -> tuple[Array, Array, Array, Array]:
        control = self.model.controls[0]
        low, high = (np.array(self.model.at(limit, states)) for limit in (control.low, control.high))
        low = np.minimum(low, high)
        stride = 1e-4 * (high - low) if stride is None else stride

        def objective(rows: Array, x: Array) -> Array:
            return upper.follow(w.ravel(), states[rows], x[:, None])

        return ceiling(objective, low, high, start[:, 0], stride, target, noise)

    def _search(self, w: Array, upper: FittedOperator, states: Array, near: Array, slack: float) -> Array:
        values, actions = upper.polish(w.ravel(), states, near, slack)
        if values.min() == -np.inf:
            raise Unprovable(f"no action has a finite reward at {self.model.describe(states[values.argmin()])}")
        return actions

    def _pilot(self, w: Array, following: Array, near: Array) -> tuple[int, float]:
        """From a few cells: how many shock cells keep the integral's share small, and the size of the residual."""
        count = len(continuous_shocks(self.model))
        cells, (lower, upper) = (16, self._rules(16)) if count < 3 else (6, self._rules(6))
        bends = (
            np.abs(np.diff(np.diff(following) / np.diff(self.axis))).max(axis=0, initial=0.0) * np.diff(self.axis)[1:]
        )
        chosen = np.union1d(spread(len(self.axis) - 1, _PILOT_CELLS), np.argsort(-bends)[:16])
        columns = (chosen[:, None] * self.parts + np.array([0, self.parts // 2])).ravel()
        rows = (np.arange(len(w))[:, None] * len(self.check) + columns).ravel()
        actions = self._search(w, upper, self.states[rows], near[rows], 0.0)
        below, above = (rule.follow(w.ravel(), self.states[rows], actions) for rule in (lower, upper))
        residual = above - self._at_checks(following).ravel()[rows]
        # The rules' own error is nearly the same at a node and mid-cell, so the difference shows the cell's.
        scale = max(norm(residual[1::2] - residual[::2]), span(residual) - norm(above - below), 1e4 * EPS * norm(above))
        most = _MOST_POINTS / len(self.states) / self.periods / Integration(nodes=1).size(self.model)
        wanted = cells * math.sqrt(norm(above - below) / (0.15 * scale)) if scale else cells
        cells = int(max(4, min(wanted, min(most, 50_000) ** (1 / max(count, 1)))))
        return 1 << math.ceil(math.log2(cells)) if self.periods > 1 else cells, scale

    def _period(self, w: Array, following: Array, table: PolicyTable) -> _Period:
        near = table(self.states)
        cells, scale = self._pilot(w, following, near)
        (lower, upper), rough = self._rules(cells), self._rules(max(min(cells, 12), cells // 12))[1]
        actions = self._search(w, rough, self.states, near, 0.002 * scale)
        noise = self._allowance.for_objective(w, upper.rule, actions)
        target, stride = max(0.03 * scale, 16 * noise), None
        if rough is not upper:  # Finding the strides under the cheap rule leaves three points for the dear one.
            found, _, _, stride = self._ceiling(w, rough, self.states, actions, None, target / 2, noise)
            actions = found[:, None]
        found, attained, bound, _ = self._ceiling(w, upper, self.states, actions, stride, target, noise)
        noise += 3 * max(
            self._allowance.for_objective(w, upper.rule, found[:, None]) - noise, 0.0
        )  # as chords magnify it
        noise += self._allowance.for_rules(w, cells, found[:, None])
        least = lower.follow(w.ravel(), self.states, found[:, None]) if lower.rule.points else attained
        if not np.isfinite(least + bound + noise).all():
            place = self.model.describe(self.states[np.isfinite(least + bound + noise).argmin()])
            raise Unprovable(f"the objective is not finite near {place}")
        least, attained, bound = map(self._rows, (least - noise, attained - noise, bound + noise))
        return _Period(found[:, None], least, attained, bound, noise, (lower, upper), target)

    def _residual(self, period: _Period, following: Array) -> tuple[float, float, Array, dict[str, float]]:
        """m, M, each cell's own share of them, and the size of each source of error."""
        w = self._at_checks(following)
        over, under = roofs(self.check, period.attained, period.upper, w), period.lower - w
        at_nodes = (period.attained - w)[:, :: self.parts]
        cells = over.reshape(len(w), -1, self.parts).max(axis=2) - (at_nodes[:, :-1] + at_nodes[:, 1:]) / 2
        middle = ((period.attained + period.lower) / 2 - w)[:, :: self.parts]
        terms = {
            "nodes": float(cells.max()),
            "at nodes": norm(middle),
            "enclosure": norm(period.attained - period.lower) + norm(period.upper - period.attained) - 3 * period.noise,
            "rounding": 5 * period.noise,
        }
        return float(under.min()), float(over.max()), np.maximum(cells.max(axis=0), 0.0), terms

    @cached_property
    def w(self) -> Array:
        return self.shaped(self.solution.values)

    @cached_property
    def _stationary(self) -> _Period:
        return self._period(self.w, self.w, stage_table(self.solution, 1))

    def _table(self, period: _Period) -> PolicyTable:
        return PolicyTable(self.model, Nodes((self.check,)), period.actions, unbroken=True)

    def _terminal(self, w: Array) -> tuple[float, float]:
        formula = self.model.terminal
        assert isinstance(formula, Node)
        exact, base = self._rows(self.model.at(formula, self.states)), self._at_checks(w)
        noise = float(np.max(rounding(formula, self.model.values(self.states)))) + 4 * EPS * norm(w)
        return float((exact - base).min()) - noise, float(roofs(self.check, exact - noise, exact + noise, base).max())

    def _finite_horizon(self) -> tuple[float, float, Array, dict[str, float], list[PolicyTable]]:
        """Add up the periods' residuals. Hinderer's Lemma 4.4 covers a period that is much like the last proved."""
        stages, beta = self.solution.stages, self.model.discount
        assert stages is not None
        w = self.shaped(stages.values[0])
        (low, high), tables = self._terminal(w), []
        cells, terms, proved = np.zeros(len(self.axis) - 1), {"nodes": high - low}, None
        for remaining in range(1, stages.last + 1):
            progress.report(f"proving period {remaining:,} of {stages.last:,}")
            before, w, moved = w, self.shaped(stages.values[remaining]), (0.0, math.inf)
            if proved:
                earlier, later = beta * (before - proved[0]), w - proved[1]
                slip = 8 * EPS * norm(w)
                moved = float(earlier.min() - later.max()) - slip, float(earlier.max() - later.min()) + slip
            if not proved or moved[1] - moved[0] > 0.1 * (proved[3] - proved[2]):
                period = self._period(before, w, stage_table(self.solution, remaining))
                proved, moved = (before, w, *self._residual(period, w), self._table(period)), (0.0, 0.0)
            low, high = beta * low + proved[2] + moved[0], beta * high + proved[3] + moved[1]
            cells, terms = beta * cells + proved[4], {k: beta * terms.get(k, 0.0) + x for k, x in proved[5].items()}
            tables.append(proved[6])
        return low, high, cells, terms, tables

    def certificate(self) -> Certificate:
        solution, w = self.solution, self.w
        if solution.plan.horizon:
            low, high, cells, terms, tables = self._finite_horizon()
        else:
            amplify, tables = 1 / (1 - self.model.discount), [self._table(self._stationary)]
            low, high, cells, terms = self._residual(self._stationary, w)
            low, high, cells, terms = (
                low * amplify,
                high * amplify,
                cells * amplify,
                {k: x * amplify for k, x in terms.items()},
            )
        if not math.isfinite(high - low):
            raise Unprovable("the residual is not finite")
        offset, slip = (
            distance(self.approximator, self._rows(solution.values), self.axis, w),
            8 * EPS * (norm(w) + high - low),
        )
        claimed = self.hypotheses.claimed
        return Certificate(
            "conditional" if claimed else "proved",
            lambda states: self._operators[min(self._operators)][0].value_at(w.ravel(), states),
            low - slip,
            high + slip,
            high - low + 2 * slip,
            lambda remaining: tables[min(remaining, len(tables)) - 1],
            attribute(solution, terms, max(offset[1], -offset[0])),
            offset,
            why_weaker="it rests on 'assume' for this: " + "; ".join(claimed) if claimed else None,
            cell_errors=cells,
        )

    def residuals(self, certificate: Certificate, report_states: Array) -> Residuals:
        """For an infinite horizon. T v is enclosed by T w, which is within beta (v - w) of it."""
        solution, period, w, beta = self.solution, self._stationary, self.w, self.model.discount
        operator, (lower, upper) = solution.operator, period.rules
        states = np.concatenate((operator.states, report_states))
        near = certificate.table(1)(report_states)
        on_nodes = operator.greedy(solution.values, operator.states, solution.actions)
        stepped, actions = map(np.concatenate, zip(on_nodes, operator.greedy(solution.values, report_states, near)))
        start = self._search(w, upper, report_states, actions[operator.size :], 0.0)
        extra = self._ceiling(w, upper, report_states, start, None, period.target, period.noise)[2]
        top = np.append(period.upper[:, :: self.parts], extra + period.noise)
        shifts = [beta * end + way * period.noise for end, way in zip(certificate.offset, (-1, 1))]
        least, most = (rule.follow(w.ravel(), states, actions) + shift for rule, shift in zip((lower, upper), shifts))
        bulge = float(roofs(self.check, period.attained, period.upper, period.lower).max())
        own = distance(self.approximator, period.lower[:, :: self.parts], self.check, period.lower)
        centre = distance(self.approximator, w, self.axis, w)
        return Residuals(
            step=norm(on_nodes[0] - solution.values),
            integral=float(np.maximum(stepped - least, most - stepped).max()),
            maximiser=float((top + shifts[1] - least).max()),
            fit_of_step=max(own[1], -own[0]) + bulge + shifts[1] - shifts[0],
            fit_of_centre=max(centre[1], -centre[0]),
        )
