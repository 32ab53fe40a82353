"""Anderson's acceleration of a fixed-point iteration (Walker and Ni 2011).

The next iterate is the combination of the last few steps' results whose residuals come nearest to cancelling.
"""

import numpy as np

from fvi_cli.arrays import Array

_MEMORY = 6  # steps
_RIDGE = 1e-10  # keeps the small system regular


class Anderson:
    def __init__(self, size: int) -> None:
        self._results = np.empty((_MEMORY, size))
        self._residuals = np.empty((_MEMORY, size))
        self._products = np.zeros((_MEMORY, _MEMORY))
        self._count = 0

    def forget(self) -> None:
        self._count = 0

    def following(self, result: Array, residual: Array) -> Array:
        """Record a step's result and residual, and return the next iterate."""
        slot = self._count % _MEMORY
        self._count += 1
        used = min(self._count, _MEMORY)
        self._results[slot] = result
        self._residuals[slot] = residual
        self._products[slot, :used] = self._products[:used, slot] = self._residuals[:used] @ residual
        products = self._products[:used, :used]
        try:
            weights = np.linalg.solve(products * (1 + _RIDGE * np.eye(used)), np.ones(used))
        except np.linalg.LinAlgError:
            self.forget()
            return result
        return (weights / weights.sum()) @ self._results[:used]
