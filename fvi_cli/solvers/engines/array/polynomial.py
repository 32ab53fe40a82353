"""The array engine for polynomials, where the shocks move only states that the actions do not.

Each term of the polynomial is then a factor in the *steered* states, which the actions move, times a factor in the
others. The mean of the second factor is taken once for each state, and the search needs no draws.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.approximation import Approximator
from fvi_cli.approximation.base import Jet
from fvi_cli.approximation.polynomials import Basis
from fvi_cli.approximation.sparse import Sparse
from fvi_cli.arrays import Array, blocks, distinct_rows
from fvi_cli.formulas.evaluate import program
from fvi_cli.model.continuation import NEXT_VALUE
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.array.means import NextValue
from fvi_cli.solvers.engines.base import FormulaEngine
from fvi_cli.solvers.engines.staging import Prepared, Staged

_BLOCK_TERMS = 1 << 18


def _separates(staged: Staged, approximator: Approximator) -> bool:
    model = staged.model
    if not isinstance(approximator, Sparse) or model.finite or staged.weight.names or staged.outcome is not NEXT_VALUE:
        return False
    actions = [action.name for action in model.actions]
    is_steered_at_random = any(move.uses(actions) and staged.is_random(move) for move in staged.moves)
    return staged.continuation.is_linear and not is_steered_at_random


class _Factor(NamedTuple):
    """Some axes, their own basis, and which of its terms is a factor of each term of the whole polynomial."""

    axes: list[int]
    basis: Basis
    terms: Array


@lru_cache(maxsize=64)
def _factor(whole: Basis, axes: tuple[int, ...]) -> _Factor:
    return _Factor(list(axes), *whole.of_variables(list(axes)))


class _Groups(NamedTuple):
    """States that agree on all that the other states' moves depend on share one mean of each of their terms."""

    of_state: Array
    exogenous: Array
    means: Array  # [group, term]


class PolynomialEngine(ArrayEngine):
    approximator: Sparse

    def __init__(self, staged: Staged, approximator: Approximator) -> None:
        super().__init__(staged, approximator)
        actions = [action.name for action in self.model.actions]
        is_steered = [move.uses(actions) for move in staged.moves]
        whole = self.approximator.basis
        self.steered = _factor(whole, tuple(axis for axis, own in enumerate(is_steered) if own))
        self._others = _factor(whole, tuple(axis for axis, own in enumerate(is_steered) if not own))
        self._last: tuple[Prepared, _Groups] | None = None  # A solve asks about its nodes again and again.

    @property
    def draws_at_once(self) -> int:
        return len(self.staged.weights) if self.staged.is_random(self.staged.payoff) else 1

    def terms_at(self, factor: _Factor, values: dict[str, Any], shape: tuple[int, int]) -> Array:
        """[term, pair and draw]"""
        if not factor.axes:
            return np.ones((1, shape[0] * shape[1]))
        moves = program(*(self.staged.moves[axis] for axis in factor.axes))(values)
        clipped = [
            np.broadcast_to(np.clip(move, *self.model.continuous[axis].reach), shape)
            for axis, move in zip(factor.axes, moves)
        ]
        return factor.basis(self.approximator.standardised(clipped, factor.axes))

    def _independent_axes(self) -> list[list[int]]:
        """The other states, in sets that share no shock. The mean of their product is the product of their means."""
        moves = [self.model.transition[state.name] for state in self.model.continuous]
        sets: list[list[int]] = []
        for axis in self._others.axes:
            shocks = moves[axis].names & self.model.shocks.keys()
            linked = [each for each in sets if any(moves[other].uses(shocks) for other in each)]
            sets = [each for each in sets if each not in linked]
            sets.append(sorted([axis, *(other for each in linked for other in each)]))
        return sets

    def _term_means(self, factor: _Factor, terms: Array) -> Array:
        """[state, term], over the draws that differ in what these axes' moves use."""
        staged = self.staged
        moves = [staged.moves[axis] for axis in factor.axes]
        used = [j for j, name in enumerate(staged.draw_terms) if any(name in move.names for move in moves)]
        distinct, of_draw = distinct_rows(staged.draws[used].T)
        weights = np.bincount(of_draw, staged.weights)
        draws = dict(zip(staged.draw_terms, staged.draws[:, distinct]))
        means = np.empty((len(terms), factor.basis.size))
        for rows in blocks(len(terms), len(weights) * factor.basis.size, _BLOCK_TERMS):
            shape = (rows.stop - rows.start, len(weights))
            found = self.terms_at(factor, self.variables(terms[rows], np.empty((0, 0))) | draws, shape)
            means[rows] = (found.reshape(-1, *shape) @ weights).T
        return means

    def groups(self, prepared: Prepared) -> _Groups:
        if self._last is not None and self._last[0] is prepared:
            return self._last[1]
        moves = [self.staged.moves[axis] for axis in self._others.axes]
        used = [j for j, name in enumerate(self.staged.state_terms) if any(name in move.names for move in moves)]
        keys = np.column_stack((prepared.exogenous, prepared.terms[:, used]))
        examples, of_state = distinct_rows(keys)
        means = np.ones((len(examples), self._others.basis.size))
        for axes in self._independent_axes():
            own = _factor(self._others.basis, tuple(self._others.axes.index(axis) for axis in axes))
            means *= self._term_means(own._replace(axes=axes), prepared.terms[examples])[:, own.terms]
        self._last = (prepared, _Groups(of_state, prepared.exogenous[examples], means))
        return self._last[1]

    def in_steered_states(self, v: Array, groups: _Groups) -> Array:
        """The mean next value as a polynomial in the steered states: its coefficients as [term, group]."""
        by_exogenous = v.reshape(-1, self.approximator.width)
        found = np.empty((self.steered.basis.size, len(groups.means)))
        for index in np.unique(groups.exogenous):
            coefficients = np.zeros((self.steered.basis.size, self._others.basis.size))
            coefficients[self.steered.terms, self._others.terms] = by_exogenous[index]
            own = groups.exogenous == index
            found[:, own] = coefficients @ groups.means[own].T
        return found

    def next_value(self, v: Array, prepared: Prepared) -> "_SeparatedValue":
        return _SeparatedValue(self, v, prepared)

    def mean(self, v: Array, prepared: Prepared, actions: Array) -> Array:
        return self.next_value(v, prepared).mean(self, v, slice(None), actions)

    def stencils(self, prepared: Prepared, actions: Array, v: Array | None = None) -> tuple[Array, Array]:
        groups = self.groups(prepared)
        steered = self.terms_at(self.steered, self.variables(prepared.terms, actions), (len(actions), 1))
        weight = groups.means[:, self._others.terms][groups.of_state]
        weight *= steered[self.steered.terms].T
        first = prepared.exogenous.astype(np.int32) * self.approximator.width
        return first[:, None] + np.arange(self.approximator.width, dtype=np.int32), weight


class _SeparatedValue(NextValue):
    _means: PolynomialEngine

    def __init__(self, means: PolynomialEngine, v: Array, prepared: Prepared) -> None:
        super().__init__(means, v, prepared)
        groups = means.groups(prepared)
        self._group = groups.of_state
        self._coefficients = means.in_steered_states(v, groups)

    def mean(self, engine: FormulaEngine, v: Array, rows: Array | slice, actions: Array) -> Array:
        means = self._means
        states = self._prepared.terms[rows]
        groups = self._group[rows]
        found = np.empty(len(actions))
        for some in blocks(len(actions), len(self._coefficients), _BLOCK_TERMS):
            terms = means.terms_at(means.steered, means.variables(states[some], actions[some]), (len(groups[some]), 1))
            found[some] = np.einsum("tp,tp->p", self._coefficients.take(groups[some], axis=1), terms)
        return found

    @cached_property
    def _axes_moved_by_controls(self) -> list[int]:
        controls = [control.name for control in self._means.model.controls]
        return [axis for axis in self._means.steered.axes if self._means.staged.moves[axis].uses(controls)]

    @cached_property
    def _with_derivatives(self) -> Array:
        """[group, derivative, term]"""
        steered = self._means.steered
        axes = self._axes_moved_by_controls
        variables = [steered.axes.index(axis) for axis in axes]
        found = self._means.approximator.with_derivatives(steered.basis, self._coefficients, variables, axes)
        return np.ascontiguousarray(found.transpose(2, 0, 1))

    def jet(self, rows: Array, values: dict[str, Any], axes: Sequence[int]) -> Jet:
        table = self._with_derivatives
        terms = self._means.terms_at(self._means.steered, values, (len(rows), 1)).T
        found = np.empty((len(rows), table.shape[1], 1))
        for some in blocks(len(rows), table[0].size, _BLOCK_TERMS):
            found[some] = table[self._group[rows[some]]] @ np.ascontiguousarray(terms[some])[:, :, None]
        return Jet.of_rows(list(found.transpose(1, 0, 2)), len(axes))


def array_engine(staged: Staged, approximator: Approximator) -> ArrayEngine:
    kind = PolynomialEngine if _separates(staged, approximator) else ArrayEngine
    return kind(staged, approximator)
