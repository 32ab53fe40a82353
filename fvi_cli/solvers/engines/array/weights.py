"""The array engine for Rust's operator."""

from collections.abc import Callable

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.solvers.engines.base import SMALLEST_LOG_WEIGHT


class ArrayWeights:
    """A `WeightEngine`."""

    name = "array"

    def exponentiate(self, logs: Array, summary: Array) -> None:
        summary[:, 0] = logs.max(axis=1)
        logs -= summary[:, :1]
        np.maximum(logs, SMALLEST_LOG_WEIGHT, out=logs)
        weights = np.exp(logs, out=logs)
        summary[:, 1] = weights.sum(axis=1)
        summary[:, 2] = np.einsum("ij,ij->i", weights, weights)

    def run(self, work: Callable[[int, int], None], count: int, weights_each: int) -> None:
        work(0, count)
