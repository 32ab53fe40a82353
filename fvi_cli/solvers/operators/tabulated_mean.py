"""The fitted operator of a model whose future depends on a few post-decision quantities.

In each step the mean next value is tabulated over those, and the search at the nodes reads the table in place of a sum
over draws. The actions that it finds are then valued by the true sum, so the table's error costs only a little of the
maximum, and `shortfall` measures how much. Where all actions are finite, true steps follow until nothing is lost.
That still makes it another operator than the papers' L T.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Approximator, Linear, Nodes
from fvi_cli.approximation.cubic import Cubic
from fvi_cli.approximation.poles import BesidePoles
from fvi_cli.arrays import Array, blocks, respaced, spread
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.tree import ONE, ZERO, Node, constant, variable
from fvi_cli.integration.rule import Rule
from fvi_cli.model.continuation import DEAD
from fvi_cli.model.model import Model
from fvi_cli.model.post_decision import PostDecision, post_decision
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.variables import Continuous, Control, Finite
from fvi_cli.solvers.engines import costs
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.array.means import Means
from fvi_cli.solvers.engines.base import Effort, FormulaEngine
from fvi_cli.solvers.engines.choice import formula_engine
from fvi_cli.solvers.engines.staging import Prepared, Staged
from fvi_cli.solvers.operators.base import Step
from fvi_cli.solvers.operators.fitted import FittedOperator

_FEWEST_DRAWS = 8  # With fewer, the sum is about as cheap as the table.
_FEWEST_CHOICES = 8  # where there is no continuous action
_MOST_SMOOTH_QUANTITIES = 3
_FEWEST_SMOOTH_ENTRIES = 1_000_000  # in a step's sums. With fewer, they are quick, and more accurate than a table.
_FINER = 3  # times the nodes of its state, along the only quantity
_ACTION_POINTS = 21  # along a quantity that no state enters, such as a portfolio's share
# Where a true search follows, the table must save so many times its size. It is filled by NumPy under either engine.
_WORTH_TABULATING = {"array": 4, "compiled": 40}
_CHECKED_NODES = 200
_NEARLY = 0.05  # of a range
_SAMPLE = 4096  # pairs, to find where the quantities lie


class Layout(NamedTuple):
    """`searched` has the certain reward, and moves to a case and the quantities. `averaged` takes those as actions."""

    found: PostDecision
    searched: Model
    averaged: Model
    by_choice: bool  # whether the finite actions reach the future in other ways too


def _case_states(model: Model, by_choice: bool) -> dict[Finite, Node]:
    """Finite states that carry today's finite states, and perhaps the choices, into the table."""
    carried = (*model.finite, *model.choices) if by_choice else model.finite
    return {replace(own, name=f"(case {own.name})"): variable(own.name) for own in carried}


@lru_cache(maxsize=8)
def layout(model: Model, is_smooth: bool) -> Layout | None:
    """None unless a table would be smaller than the search. A spline can be coarse, and so have more dimensions."""
    found = post_decision(model)
    if found is None or not (model.controls or model.choice_count >= _FEWEST_CHOICES):
        return None
    if not model.continuation.is_additive or model.extends:
        return None
    most = min(_MOST_SMOOTH_QUANTITIES if is_smooth else 2, len(model.continuous) + max(len(model.controls), 1) - 1)
    ranges = [model.region.range(quantity) for quantity in found.quantities]
    if not 1 <= len(ranges) <= most or not all(0 < each.width < math.inf for each in ranges):
        return None
    if any(requirement.condition.uses(model.shocks) for requirement in model.requirements):
        return None
    future = found.future
    formulas = (future.reward, future.weight, future.varying_discount, *future.transition.values())
    by_choice = any(formula.uses([choice.name for choice in model.choices]) for formula in formulas)
    cases = _case_states(model, by_choice)
    searched = replace(
        model,
        recursion=Recursion(1.0),
        finite=tuple(cases),
        continuous=tuple(Continuous(name, *each) for name, each in zip(found.names, ranges)),
        preferences=None,
        shocks={},
        weight=ONE,
        reward=found.certain_reward,
        varying_discount=ONE,
        transition={own.name: move for own, move in cases.items()} | dict(zip(found.names, found.quantities)),
    )
    controls = tuple(Control(name, constant(each.low), constant(each.high)) for name, each in zip(found.names, ranges))
    averaged = replace(future, controls=controls, allowed=ONE, requirements=())
    return Layout(found, searched, averaged, by_choice)


def pays(model: Model, rule: Rule, approximator: Approximator) -> bool:
    entries = model.finite_state_count * approximator.nodes.count * approximator.width * len(rule)
    if approximator.is_smooth and entries < _FEWEST_SMOOTH_ENTRIES:
        return False
    return len(rule) >= _FEWEST_DRAWS and layout(model, approximator.is_smooth) is not None


def _axes(model: Model, own: Layout, nodes: Nodes, most: float) -> tuple[Array, ...]:
    """Each quantity is spaced like a state that enters it, over the values that it takes, and reaches its own ends."""
    rng = np.random.default_rng(0)
    states = model.sample_states(_SAMPLE, rng)
    actions = model.actions_at(states, np.clip(rng.uniform(-0.2, 1.2, (_SAMPLE, len(model.actions))), 0, 1))
    axes = []
    for quantity, whole in zip(own.found.quantities, own.searched.continuous):
        entering = [axis for axis, state in zip(nodes.axes, model.continuous) if state.name in quantity.names]
        if not entering and len(own.found.quantities) == 1:
            entering = list(nodes.axes)
        like = max(entering, key=len, default=np.linspace(0, 1, _ACTION_POINTS))
        if len(own.found.quantities) == 1:
            like = respaced(like, int(min(_FINER * len(like), most)))
        taken = np.clip(np.nan_to_num(model.at(quantity, states, actions), nan=whole.low), whole.low, whole.high)
        # An end that the sample nearly reaches is taken as it is, since the spacing may be finest there.
        ends = np.array([taken.min(), taken.max()])
        low, high = np.where(np.abs(ends - whole.range) < _NEARLY * whole.range.width, whole.range, ends)
        inner = low + (high - low) * (like[1:-1] - like[0]) / (like[-1] - like[0])
        axes.append(np.unique([whole.low, low, *inner, high, whole.high]))
    return tuple(axes)


class _Table:
    """For one period: the search that reads the table, and the means that fill it."""

    def __init__(self, search: FormulaEngine, staged: Staged, means: Means) -> None:
        self.search = search
        self.staged = staged
        self.means = means

    def in_period(self, period: int) -> "_Table":
        staged = self.staged.in_period(period)
        means = Means(self.means.staged.in_period(period), self.means.approximator)
        return _Table(self.search.restaged(staged), staged, means)


class TabulatedMeanOperator(FittedOperator):
    tabulates_means = True
    _fit_of_table: Approximator
    is_only_a_start = False  # A true search then climbs from what the table suggests.

    def __init__(
        self, model: Model, approximator: Approximator, rule: Rule, engine: str, work: float, scan: int | None
    ) -> None:
        own = layout(model, approximator.is_smooth)
        assert own is not None
        self._layout = own
        # A table in two dimensions is too coarse to give the final actions, and one beside a pole has the wrong shape.
        is_rough = len(own.found.quantities) > 1 or isinstance(approximator, BesidePoles)
        self._is_polished = self.is_only_a_start or (is_rough and not approximator.is_smooth)
        super().__init__(
            model, approximator, rule, engine if self._is_polished or engine == "compiled" else "array", work, scan
        )
        most = 2 * self.scan if self.is_only_a_start else math.inf
        if approximator.is_smooth:  # The mean is smoother than the value, so a spline needs no more nodes for it.
            most = max(approximator.nodes.shape)
        self._points = Nodes(_axes(model, own, approximator.nodes, most))
        staged = Staged(own.searched, Rule(), source=model)
        self._fit_of_table = Linear(self._points)
        if isinstance(approximator, Cubic):
            self._fit_of_table = Cubic(self._points, approximator.fit)
        array = ArrayEngine(staged, self._fit_of_table)
        trials = self.scan * self._scan_rounds

        def seconds_per_state() -> float:
            return costs.maximisation(staged, array.approximator, trials, scanning=0.3)

        search = formula_engine(array, "array" if self.is_only_a_start else engine, work, self.size, seconds_per_state)
        self._table = _Table(search, staged, Means(Staged(own.averaged, rule), approximator))
        self._last: tuple[Array, Array] | None = None  # the last values, and their table

    def _moved_to(self, period: int) -> "TabulatedMeanOperator":
        later = super()._moved_to(period)
        assert isinstance(later, TabulatedMeanOperator)
        later._table = self._table.in_period(period)
        later._last = None
        return later

    @cached_property
    def _searched_nodes(self) -> Prepared:
        return self._table.staged.prepare(self.states)

    @cached_property
    def _pairs(self) -> tuple[Prepared, Array]:
        """A state and a row of actions for each entry of the table."""
        model = self.model
        choices = model.choice_rows if self._layout.by_choice else model.choice_rows[:1]
        finite_states, choice, point = np.indices((model.finite_state_count, len(choices), self._points.count)).reshape(
            3, -1
        )
        prepared = self._table.means.staged.prepare(self.states[:: self.nodes.count])
        return prepared.take(finite_states), np.column_stack((choices[choice], self._points.points[point]))

    @property
    def _landings_are_shared(self) -> bool:
        """Whether today's finite state only weighs the draws, as it does where a transition uses next(chain)."""
        model = self._layout.averaged
        today = [state.name for state in model.finite]
        if not today or model.chains or not model.continuation.is_linear or self._layout.by_choice:
            return False
        weighs_alike = not any(each.uses(self._layout.found.names) for each in (model.weight, model.varying_discount))
        return weighs_alike and not any(move.uses(today) for move in model.transition.values())

    def _shared_means(self, mixed: Array) -> Array:
        """`Means.mean` for the whole table, with each draw's next value interpolated once for all finite states."""
        means = self._table.means
        prepared, actions = self._pairs
        count = self._points.count
        of_states = means.variables(prepared.terms[::count], actions[::count])
        weights = means.chances_at(of_states) * evaluate(means.staged.discount, of_states)
        weights = np.broadcast_to(weights, (self.model.finite_state_count, len(self.rule)))
        found = np.empty((len(weights), count))
        for rows in blocks(count, len(self.rule)):
            landings = means.landings(rows, means.variables(prepared.terms[rows], actions[rows]), np.zeros(0))
            if landings.failed is not None:
                return means.mean(mixed, prepared, actions)
            later = means.approximator.interpolate(mixed, landings.coordinates, landings.offset)
            found[:, rows] = weights @ np.broadcast_to(later, (rows.stop - rows.start, len(self.rule))).T
        return found.ravel()

    def _tabulated(self, mixed: Array) -> Array:
        if self._last is None or not np.array_equal(mixed, self._last[0]):  # Taste shocks ask once for each choice.
            means = self._table.means
            rewards = means.reward(*self._pairs) if self._layout.averaged.reward is not ZERO else np.zeros(1)
            later = self._shared_means(mixed) if self._landings_are_shared else means.mean(mixed, *self._pairs)
            table = self.model.continuation.pair_values(rewards, later)
            # No feasible action need lead to an entry that is undefined. If one does, its true value will say so.
            fit = self._fit_of_table
            self._last = (mixed, fit.coefficients(np.fmax(fit.continued(np.fmax(table, -np.inf)), DEAD)))
        return self._last[1]

    @property
    def _table_size(self) -> int:
        cases = self.model.finite_state_count * (self.model.choice_count if self._layout.by_choice else 1)
        return cases * self._points.count

    def _true_values(self, mixed: Array, prepared: Prepared, policy: Array) -> Array:
        actions = np.ascontiguousarray(self.actions(policy))
        means = self.kernels.mean(mixed, prepared, actions)
        values = self.model.continuation.pair_values(self.kernels.reward(prepared, actions), means)
        return np.where(np.isnan(actions).any(axis=1), -np.inf, values)

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        return super().greedy(v, states.view(), near)  # Only at the array of nodes itself is the table the last word.

    def _search(
        self, mixed: Array, states: Array, prepared: Prepared, policy: Array | None, effort: Effort, globally: bool
    ) -> Step:
        if not self.model.controls and (policy is not None or self.model.horizon) and globally:
            # The table may rank two finite actions wrongly, so a step that can end the iteration does not read it.
            return super()._search(mixed, states, prepared, policy, effort, globally)
        is_concave = self._local_is_global(mixed, effort.slack)
        globally = globally or policy is None
        scans = globally and not is_concave
        at_nodes = prepared is vars(self).get("prepared")
        is_polished = self._is_polished or not at_nodes
        trials = len(states) * self.model.choice_count * (self.scan ** len(self.model.controls) if scans else 1)
        if is_polished and trials < _WORTH_TABULATING[self.engine] * self._table_size and policy is not None:
            return super()._search(mixed, states, prepared, policy, effort, globally)

        start = self.encode(self._no_actions(len(states))) if policy is None else policy
        searched = self._searched_nodes if at_nodes else self._table.staged.prepare(states)
        values, found = self._best(self._table.search, self._tabulated(mixed), states, searched, start, effort, scans)
        if np.isnan(values).any():
            return super()._search(mixed, states, prepared, policy, effort, globally)
        if is_polished:
            values, found = self.kernels.best(mixed, prepared, found, effort._replace(other_choices=False))
        elif self.is_smooth and self.model.horizon:  # A spline's table is as accurate as the values that filled it.
            return Step(values, found)
        else:
            values = np.where(values == -np.inf, values, self._true_values(mixed, prepared, found))
        if policy is not None:  # Keeping the better of the two makes the iteration rise, and so settle.
            before = self._true_values(mixed, prepared, policy)
            keeps = before >= values
            values = np.where(keeps, before, values)
            found[keeps] = policy[keeps]
        return Step(values, found, bool(self.model.controls) and (globally or is_concave))

    def shortfall(self, v: Array, values: Array, actions: Array) -> float:
        if not self.model.controls:
            return 0.0
        rows = spread(self.size, _CHECKED_NODES)
        rows = rows[np.isfinite(values[rows])]
        states = self.states[rows]
        effort = Effort(0.0, self.scan, rounds=0, other_choices=not self.model.taste_scale)
        best, _ = self.kernels.best(self._mixed(v), self.staged.prepare(states), self.encode(actions[rows]), effort)
        return float(np.nanmax(best - self.follow(v, states, actions[rows]), initial=0.0))


class TabulatedScanOperator(TabulatedMeanOperator):
    """For checks. The table only takes the place of their scans, and so need be no finer than those."""

    is_only_a_start = True
