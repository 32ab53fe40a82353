"""Products of Chebyshev polynomials in several variables, each of which runs from -1 to 1."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array


class _Generation(NamedTuple):
    """The terms with a given number of factors. Each is its `parent` term times one polynomial in one variable."""

    terms: Array
    parents: Array
    variables: Array
    degrees: Array


class Basis:
    """`degrees` has a row for each term. With any row, it must have every row that is nowhere larger."""

    def __init__(self, degrees: Array) -> None:
        self.degrees = degrees
        self.size = len(degrees)
        self.highest = int(degrees.max(initial=0))
        self._numbers = {tuple(row): number for number, row in enumerate(degrees.tolist())}
        factors = (degrees > 0).sum(axis=1)
        self._constant = np.flatnonzero(factors == 0)
        self._generations = []
        for count in range(1, factors.max() + 1):
            terms = np.flatnonzero(factors == count)
            variables = (degrees[terms] > 0).argmax(axis=1)
            parents = self._with_degree(terms, variables, 0)
            self._generations.append(_Generation(terms, parents, variables, degrees[terms, variables]))

    def _with_degree(self, terms: Array, variables: Array | int, degree: int) -> Array:
        """The terms that these become, if one variable of each gets this degree."""
        rows = self.degrees[terms]
        rows[np.arange(len(rows)), variables] = degree
        return np.array([self._numbers[tuple(row)] for row in rows.tolist()], np.intp)

    def __call__(self, x: Array) -> Array:
        """From [variable, point] to [term, point]."""
        single = np.ones((self.highest + 2, *x.shape))
        single[1] = x
        for degree in range(2, self.highest + 1):
            single[degree] = 2 * x * single[degree - 1] - single[degree - 2]
        found = np.empty((self.size, x.shape[1]))
        found[self._constant] = 1.0
        for terms, parents, variables, degrees in self._generations:
            found[terms] = found[parents] * single[degrees, variables]
        return found

    @cached_property
    def _derivative_entries(self) -> list[list[tuple[Array, Array, Array]]]:
        """For each variable and each degree that a derivative has: its terms, those they come from, and the factors.

        T_n' is 2 n times the sum of T_(n-1), T_(n-3) and so on, in which T_0 counts half.
        """
        entries: list[list[tuple[Array, Array, Array]]] = [[] for _ in self.degrees.T]
        for variable, own in enumerate(self.degrees.T):
            for lower in range(self.highest):
                sources = np.flatnonzero((own > lower) & ((own - lower) % 2 == 1))
                factors = own[sources] * (2.0 if lower else 1.0)
                entries[variable].append((self._with_degree(sources, variable, lower), sources, factors))
        return entries

    def differentiated(self, coefficients: Array, variable: int) -> Array:
        """The coefficients of a derivative. The terms are along the first axis of a matrix."""
        found = np.zeros(coefficients.shape)
        for terms, sources, factors in self._derivative_entries[variable]:
            np.add.at(found, terms, factors[:, None] * coefficients[sources])
        return found

    def of_variables(self, variables: Sequence[int]) -> tuple["Basis", Array]:
        """The basis of these variables alone, and which of its terms is a factor of each of this one's."""
        if not variables:
            return Basis(np.zeros((1, 0), np.intp)), np.zeros(self.size, np.intp)
        degrees, factors = np.unique(self.degrees[:, variables], axis=0, return_inverse=True)
        return Basis(degrees), factors.ravel()
