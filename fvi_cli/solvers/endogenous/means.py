"""W'(y) on a grid of y, from v' at the nodes. It is linear in v', so weights that many steps need are stored."""

import math
from collections.abc import Iterator
from dataclasses import replace as replace_fields
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.approximation import Approximator, Linear
from fvi_cli.arrays import Array, blocks, respaced
from fvi_cli.formulas.derivative import derivative
from fvi_cli.formulas.evaluate import Program, program
from fvi_cli.formulas.tree import ZERO, Node, largest_within, replace, variable
from fvi_cli.integration.rule import Rule
from fvi_cli.model.continuation import NEXT_VALUE
from fvi_cli.model.model import Model
from fvi_cli.model.preferences import Recursive
from fvi_cli.model.variables import PERIOD
from fvi_cli.solvers.endogenous.choice import finite_values
from fvi_cli.solvers.endogenous.conditions import Conditions, DoesNotApply

STEEPEST = 1e150  # stands for an infinite slope, so that a weight of 0 times it is 0
_PROBES = 65  # values of y, for finding those from which the next state is in range
_DENSE_PER_ENTRY = 12  # A dense product costs about this many times less for each entry than a sparse one.
_GRADED = 0.5 ** np.arange(1, 25)  # Points are added at these shares of the first cell, ever nearer to its lower end.
_THINNED_ABOVE = 1000  # With more nodes than this, the grid of y may have fewer points than there are nodes.
_SAME_POINT = 1e-12  # of the range


class _Formulas:
    """The formulas inside W, compiled into programs, and the special cases that they allow.

    They are *shared* if no finite state enters them or moves. Shared formulas are *certain* if no shock enters them,
    and *plain* if they include no reward. They are *straight* if the next state is linear in y.
    """

    def __init__(self, formulas: Conditions) -> None:
        future = formulas.future
        self.move: Node = future.transition[formulas.x]
        self.move_slope = derivative(self.move, formulas.y)
        finite_moves = [future.transition[state.name] for state in future.finite]
        reward_slope = derivative(future.reward, formulas.y)
        every = [self.move, self.move_slope, future.varying_discount, future.weight, reward_slope, *finite_moves]
        self.every: Program = program(*every)
        discrete = [state.name for state in future.discrete]
        self.is_shared = not future.finite and not any(formula.uses(discrete) for formula in every)
        self.is_certain = self.is_shared and not any(formula.uses(future.shocks) for formula in every)
        self.is_plain = self.is_shared and future.reward is ZERO
        by_draw = largest_within([self.move, self.move_slope], [*future.shocks, PERIOD])
        names = {term: variable(f"draw term {j}") for j, term in enumerate(by_draw)}
        self.draw_names = [each.name for each in names.values()]
        self.by_draw: Program = program(future.weight, future.varying_discount, *by_draw)
        self.staged_move = replace(self.move, names)
        self.staged_slope = replace(self.move_slope, names)
        self.is_straight = formulas.y not in self.move_slope.names


_formulas_of = lru_cache(maxsize=8)(_Formulas)


def _values(formulas: Conditions, model: Model, rule: Rule, grid: Array) -> dict[str, Any]:
    """The values of the formulas' variables, shaped to broadcast over [finite state, y, draw]."""
    values = {name: np.expand_dims(x, -1) if np.ndim(x) else x for name, x in finite_values(model).items()}
    return values | dict(rule.points) | {formulas.y: grid[None, :, None]}


def grid_of_y(formulas: Conditions, model: Model, rule: Rule, axis: Array, low: float, high: float) -> Array:
    """From `low` to `high`, spaced like the nodes over the part from which the next state can be in range."""
    own = _formulas_of(formulas)
    extent = axis[-1] - axis[0]
    if not high > low:
        return np.array([low, low + 1.0])
    probes = np.linspace(low, high, _PROBES)
    (moves,) = program(own.move)(_values(formulas, model, rule, probes))
    moves = np.broadcast_to(moves, np.broadcast_shapes(np.shape(moves), (1, _PROBES, 1)))
    start = moves[0, 0, 0]
    rise = moves[0, -1, 0] - start
    if lands_on_nodes(formulas) and rise:  # These lead to the nodes themselves, whose slopes are known best.
        inner = np.sort(low + (axis - start) * ((high - low) / rise))
        margin = _SAME_POINT * (high - low)
        return np.concatenate(([low], inner[(low + margin < inner) & (inner < high - margin)], [high]))
    if len(axis) > _THINNED_ABOVE and own.is_shared and np.ptp(moves[0, -1]) and rule.weights.any():
        # Each draw puts its own kinks into W', and the more draws share the weight, the smaller those are.
        smoothing = math.sqrt(rule.weights.sum() / rule.weights.max()) / 2
        axis = respaced(axis, max(_THINNED_ABOVE, int(len(axis) / max(smoothing, 1.0))))
    in_range = np.flatnonzero((moves.min(axis=(0, 2)) <= axis[-1]) & (moves.max(axis=(0, 2)) >= axis[0]))
    if not len(in_range):
        return low + (high - low) * (axis - axis[0]) / extent
    first = probes[max(in_range[0] - 1, 0)]
    last = probes[min(in_range[-1] + 1, _PROBES - 1)]
    inner = first + (last - first) * (axis - axis[0]) / extent
    inner[-1] = last
    grid = np.concatenate((probes[probes < first], inner, probes[probes > last]))
    if own.is_straight:
        return grid
    # A curved transition such as y^0.4 may be far steeper near the end than any one cell can show.
    return np.unique(np.concatenate((grid, low + (grid[1] - low) * _GRADED)))


class Later(NamedTuple):
    """Tomorrow's values, which recursive preferences need beside their slopes, and what interpolates them."""

    values: Array
    fit: Approximator


def _tilt(formulas: Conditions, model: Model, values: dict[str, Any], chances: Array) -> Array:
    """How much recursive preferences reweight each draw's marginal value."""
    continuation = replace_fields(formulas.future, preferences=model.preferences).continuation
    assert isinstance(continuation, Recursive)
    (outcomes,) = program(continuation.outcome)(values)
    return np.fmin(continuation.tilt(outcomes, chances, continuation.marginal_rate), STEEPEST)


class FutureSlopes:
    """W'(y) = E[d v'(x') dx'/dy], with v' interpolated. Past the range of x it is 0, as the next state stays put."""

    def __init__(
        self, formulas: Conditions, model: Model, rule: Rule, fit: Linear, grid: Array, later: Later | None = None
    ) -> None:
        own = _formulas_of(formulas)
        (axis,) = fit.nodes.axes
        self._exogenous = model.chain_matrix * model.recursion.discount
        self._states = model.finite_state_count
        values = _values(formulas, model, rule, grid)
        shape = (1 if own.is_shared else self._states, len(grid), len(rule))
        move, move_slope, discount, weight, reward_slope, *finite_moves = own.every(values)
        chances = model.continuation.chances(weight, rule.weights)
        move = np.broadcast_to(move, shape)
        if np.isnan(move).any():
            raise DoesNotApply("the next state is undefined for some action")
        first_nodes = 0 if own.is_shared else len(axis) * self._next_rows(model, finite_moves, chances * discount)
        if later is not None:
            next_values = later.fit.interpolate(later.values, [np.clip(move, axis[0], axis[-1])], first_nodes)
            chances = chances * _tilt(formulas, model, values | {NEXT_VALUE.name: next_values}, chances)
        self._own_slopes = None
        if np.any(reward_slope):
            self._own_slopes = np.broadcast_to(np.where(chances > 0, chances * reward_slope, 0.0), shape).sum(axis=-1)

        rounding = _SAME_POINT * (axis[-1] - axis[0])
        counts = (axis[0] - rounding <= move) & (move <= axis[-1] + rounding)
        factors = np.clip(move_slope, -STEEPEST, STEEPEST) * (chances * discount) * counts
        self._at_nodes = None  # the factors, where each y leads to the node of the same number
        if own.is_certain and len(grid) == len(axis) and np.abs(move[0, :, 0] - axis).max() <= rounding:
            self._at_nodes = factors[0, :, 0]
            return
        cells, left_weights, right_weights = fit.crossing(0, np.clip(move, axis[0], axis[-1]))
        cells = cells + first_nodes
        self._is_shared = own.is_shared
        self._cells = cells
        self._right = factors * right_weights
        self._left = factors * left_weights
        self._dense = None
        if own.is_shared and len(axis) <= _DENSE_PER_ENTRY * 2 * len(rule):
            places = (cells[0] * len(grid) + np.arange(len(grid))[:, None]).ravel()
            size = len(axis) * len(grid)
            dense = np.bincount(places, self._left.ravel(), size)
            dense += np.bincount(places + len(grid), self._right.ravel(), size)
            self._dense = dense.reshape(len(axis), len(grid))

    def _next_rows(self, model: Model, finite_moves: list[Any], factors: Array) -> Array:
        """For each draw, the row of slopes that it reads.

        The mean over tomorrow's exogenous state has already been taken, so rows are indexed by today's exogenous state
        and tomorrow's other finite states.
        """
        rows = (np.arange(self._states) // (self._states // model.exogenous_count))[:, None, None]
        for state, move in zip(model.finite, finite_moves):
            index = state.locate(np.asarray(move))
            if np.any((index < 0) & (factors != 0)):
                raise DoesNotApply(f"the next {state.name} can miss its values")
            rows = rows * len(state) + np.maximum(index, 0)
        return rows

    def _mean(self, mixed: Array) -> Array:
        if self._at_nodes is not None:
            return np.multiply(mixed, self._at_nodes, out=mixed)
        if self._dense is not None:
            return mixed @ self._dense
        tables = mixed if self._is_shared else mixed.reshape(1, -1)
        means = [
            np.einsum("ijk,ijk->ij", row.take(self._cells), self._left)
            + np.einsum("ijk,ijk->ij", row[1:].take(self._cells), self._right)
            for row in tables
        ]
        return np.concatenate(means)

    def __call__(self, slopes: Array) -> Array:
        mixed = (self._exogenous @ slopes.reshape(len(self._exogenous), -1)).reshape(slopes.shape)
        means = self._mean(mixed)
        if self._own_slopes is not None:
            means += self._own_slopes
        return means


def lands_on_nodes(formulas: Conditions) -> bool:
    """Whether the next state is a certain, linear function of y, so the grid of y can lead exactly to the nodes."""
    own = _formulas_of(formulas)
    return own.is_certain and own.is_straight


def can_interpolate(formulas: Conditions) -> bool:
    """Whether `FreshMeans` covers these formulas."""
    return _formulas_of(formulas).is_plain


class FreshMeans:
    """W and W' computed directly, for a step that is taken only once and would not repay storing its weights.

    No finite state may enter the future's formulas, and they may have no reward. For one draw, the next states rise or
    fall with y. `np.interp` then finds each beside the last, with no search.
    """

    def __init__(self, formulas: Conditions, model: Model, rule: Rule, axis: Array) -> None:
        self._own = _formulas_of(formulas)
        self._name = formulas.y
        self._axis = axis
        self._exogenous = model.chain_matrix * model.recursion.discount
        values = dict(rule.points) | {PERIOD: np.float64(model.period)}
        weight, discount, *terms = self._own.by_draw(values)
        factors = model.continuation.chances(weight, rule.weights) * discount
        kept = np.flatnonzero(factors) if factors.any() else np.zeros(1, np.intp)
        self._factors = factors[kept]
        self._terms = [np.broadcast_to(term, len(rule))[kept] for term in terms]
        if all((term == term[0]).all() for term in self._terms):  # a period without risk
            self._factors = self._factors.sum(keepdims=True)
            kept = kept[:1]
        self.rule = Rule({name: points[kept] for name, points in rule.points.items()}, self._factors)

    def _landings(self, y: Array, *formulas: Node) -> Iterator[tuple[Array, list[Any]]]:
        """Blocks of draws: their factors, and the formulas over [draw, y]."""
        for rows in blocks(len(self._factors), len(y)):
            values = {name: term[rows, None] for name, term in zip(self._own.draw_names, self._terms)}
            yield self._factors[rows], program(*formulas)(values | {self._name: y[None]})

    def slopes(self, grid: Array, later: Array) -> Array:
        rounding = _SAME_POINT * (self._axis[-1] - self._axis[0])
        axis = self._axis.copy()
        axis[[0, -1]] += [-rounding, rounding]
        mixed = self._exogenous @ later
        means = np.zeros((len(mixed), len(grid)))
        for factors, (move, move_slope) in self._landings(grid, self._own.staged_move, self._own.staged_slope):
            for mean, row in zip(means, mixed):
                found = np.interp(move, axis, row, left=0.0, right=0.0)
                found *= np.clip(move_slope, -STEEPEST, STEEPEST)
                mean += factors @ np.broadcast_to(found, (len(factors), len(grid)))
        return means

    def values(self, y: Array, later: Array) -> Array:
        """W at each row's own y. The values `later` must be finite."""
        means = np.zeros(y.shape)
        for mean, own_y, row in zip(means, y, self._exogenous @ later):
            for factors, (move,) in self._landings(own_y, self._own.staged_move):
                mean += factors @ np.broadcast_to(np.interp(move, self._axis, row), (len(factors), len(own_y)))
        return means
