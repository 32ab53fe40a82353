"""Evaluating a policy whose value falls to minus infinity at a pole.

Two things differ from the usual case. The values may span a hundred orders of magnitude, so each is found relative to
its own size. And discounting does not make every policy's value finite: one that runs the stock down faster than
it is discounted is worth minus infinity everywhere. Such a policy is *improper*, and its linear system has a solution
with the wrong sign. Steeper values lead to a thriftier policy. If none is thrifty enough, the model has no solution.
"""

from functools import cache
from typing import Any

import numpy as np

from fvi_cli.approximation.poles import BesidePoles
from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.errors import SolveError
from fvi_cli.solvers.chain import Chain, Rows
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.operators.base import Operator

_THRIFT = 4.0  # Each steepening divides a CRRA saver's consumption by about this.
_MOST_STEEPENINGS = 20  # By then it is 1e-12 of the stock.
_LARGEST_VALUE = 1e200
_LARGEST_MATRIX = 5_000_000  # entries


class PoleEvaluator:
    def __init__(self, operator: Operator, approximator: BesidePoles, evaluator: Evaluator) -> None:
        self._operator = operator
        self._approximator = approximator
        self._evaluator = evaluator
        self._steepenings = 0

    def _continuation_matrix(self, is_dead: Array) -> Any:
        """`continued_linearly` as a scipy matrix."""
        sparse = library("scipy.sparse")
        shape = (len(is_dead), len(is_dead))
        matrix = sparse.identity(len(is_dead), format="csr")
        for on_pole, first, second, factor in self._approximator.sources(is_dead):
            kept = sparse.diags(np.isin(np.arange(len(is_dead)), on_pole, invert=True) * 1.0)
            weights = np.repeat([1 + factor, -factor], len(on_pole))
            extrapolated = sparse.csr_array((weights, (np.tile(on_pole, 2), np.append(first, second))), shape=shape)
            matrix = (kept + extrapolated) @ matrix
        return matrix

    def _relative_chain(self, chain: Chain, v: Array, sizes: Array) -> Chain:
        """Its value is the correction to v, in units of the sizes."""
        is_dead = v == -np.inf
        scales = np.where(is_dead, 0.0, 1 / sizes)

        def mean(corrections: Array) -> Array:
            return scales * chain.apply(self._approximator.continued_linearly(sizes * corrections, is_dead))

        def rows() -> Rows:
            assert chain.rows is not None
            sparse = library("scipy.sparse")
            moves = chain.matrix(chain.rows()) @ self._continuation_matrix(is_dead)
            return Rows.of(sparse.diags(scales) @ moves @ sparse.diags(sizes))

        live_values = np.where(is_dead, 0.0, v)
        stepped = chain.step(self._approximator.continued_linearly(live_values, is_dead))
        fits = chain.rows is not None and len(chain.rows().data) * len(chain.exogenous) <= _LARGEST_MATRIX
        return Chain(
            rewards=np.where(is_dead, 0.0, scales * (stepped - live_values)),
            discount=chain.discount,
            mean=mean,
            exogenous=np.ones((1, 1)),
            seconds=chain.seconds,
            rows=cache(rows) if fits else None,
            sums_to_one=False,
            may_be_singular=True,
        )

    def _steeper(self, v: Array, improper: Array) -> Array:
        power = min(law.pole.power for law in self._approximator.laws)
        top = v.max()
        steeper = top + _THRIFT ** (1 - power) * (v - top)
        self._steepenings += 1
        if self._steepenings > _MOST_STEEPENINGS or steeper[np.isfinite(v)].min() < -_LARGEST_VALUE:
            model = self._operator.model
            place = model.describe(self._operator.states[improper.argmax()])
            raise SolveError(
                f"the value is infinitely bad: every policy approaches {place}, where no reward is finite, faster "
                "than discounting makes up for\n  Fix: lower the discount or the risk aversion, raise the return, "
                "or add a horizon"
            )
        return steeper

    def evaluate(self, chain: Chain, v: Array, enough: float, finest: float) -> Array:
        """The policy's value, as `Evaluator.evaluate` gives it. For an improper policy it is v, made steeper."""
        sizes = self._approximator.sizes(v)
        relative = self._relative_chain(chain, v, sizes)
        evaluated = v + sizes * self._evaluator.evaluate(relative, np.zeros(len(v)), enough, finest)
        evaluated[v == -np.inf] = -np.inf
        improper = self._approximator.rising_from_poles(v) & ~self._approximator.rising_from_poles(evaluated)
        if improper.any():
            return self._steeper(v, improper)
        return evaluated
