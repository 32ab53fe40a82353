"""The compiled engine for Rust's operator: turning a block of log densities into weights in one vectorised pass."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from fvi_cli import timings
from fvi_cli.arrays import Array
from fvi_cli.solvers.engines.base import SMALLEST_LOG_WEIGHT
from fvi_cli.solvers.engines.compiled.loader import load
from fvi_cli.solvers.engines.compiled.source import PREAMBLE, constants, copied, entry_point
from fvi_cli.solvers.engines.compiled.threads import run_blocks

if TYPE_CHECKING:  # The preamble defines it.

    def accumulate(total: float, term: float) -> float: ...


def exponential(x: float) -> float:
    """exp(x) for -300 <= x <= 0, to 1e-15. Unlike the C library's, it vectorises."""
    # x = k log 2 + r, with |r| at most half of log 2. That constant comes in two parts, so that r keeps its digits.
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10
    # Taylor's series of exp(r), to the twelfth power.
    p = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600))))
    p = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * p)))))))
    # 2^k, by writing k into the exponent bits of a double.
    return p * np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)


def in_order(bits: int) -> int:
    """A double's bits as an integer that rises with it: a negative one's other bits are flipped. It undoes itself."""
    return bits ^ ((bits >> 63) & (2**63 - 1))


def largest(row: Array) -> float:
    """The doubles are compared as integers, since that vectorises without fast-math."""
    bits = row.view(np.int64)
    top = -(2**63) + 1
    for j in range(len(bits)):
        top = max(top, in_order(bits[j]))
    return np.int64(in_order(top)).view(np.float64)


def exponentiate_row(row: Array, top: float) -> tuple[float, float]:
    total = 0.0
    squares = 0.0
    for j in range(len(row)):
        below = row[j] - top
        weight = exponential(below if below > SMALLEST_LOG_WEIGHT else SMALLEST_LOG_WEIGHT)
        row[j] = weight
        total = accumulate(total, weight)
        squares = accumulate(squares, weight * weight)
    return total, squares


def exponentiate(logs: Array, summary: Array) -> None:
    for i in range(len(logs)):
        summary[i, 0] = largest(logs[i])
        summary[i, 1], summary[i, 2] = exponentiate_row(logs[i], summary[i, 0])


def weights_source() -> str:
    parts = [
        PREAMBLE,
        constants(SMALLEST_LOG_WEIGHT=SMALLEST_LOG_WEIGHT),
        copied(exponential, decorator='njit(fastmath={"contract"}, **INNER)'),  # fused multiply-adds, in the same order
        copied(in_order, largest, exponentiate_row),
        entry_point(exponentiate, "f8[:, ::1], f8[:, ::1]"),
    ]
    return "".join(parts)


class CompiledWeights:
    """A `WeightEngine`."""

    name = "compiled"

    def __init__(self) -> None:
        self._kernel = load(weights_source())

    def exponentiate(self, logs: Array, summary: Array) -> None:
        self._kernel.exponentiate(logs, summary)

    def run(self, work: Callable[[int, int], None], count: int, weights_each: int) -> None:
        run_blocks(work, count, weights_each * timings.COMPILED_DENSITY)
