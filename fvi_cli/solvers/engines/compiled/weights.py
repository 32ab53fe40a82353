"""The compiled engine for Rust's operator: turning a block of log densities into weights in one vectorised pass."""

from typing import TYPE_CHECKING

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.solvers.engines.compiled.loader import PREAMBLE, copied, entries

if TYPE_CHECKING:  # The preamble defines it.

    def accumulate(total: float, term: float) -> float: ...


def exponential(x: float) -> float:
    """exp(x) for -300 <= x <= 0, to 1e-15. Unlike the C library's, it vectorises."""
    k = np.floor(x * 1.4426950408889634 + 0.5)
    r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10
    p = 1 / 40320 + r * (1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600))))
    p = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * p)))))))
    return p * np.int64((np.int64(np.int32(k)) + 1023) << 52).view(np.float64)


def largest(row: Array) -> float:
    """Compared as integers, which vectorises; flipping the low bits of negative numbers keeps their order."""
    bits, top = row.view(np.int64), np.int64(-(2**63) + 1)
    for j in range(len(bits)):
        top = max(top, bits[j] ^ ((bits[j] >> 63) & (2**63 - 1)))
    return np.int64(top ^ ((top >> 63) & (2**63 - 1))).view(np.float64)


def soften_row(row: Array, top: float) -> tuple[float, float]:
    total = squares = 0.0
    for j in range(len(row)):
        below = row[j] - top
        weight = exponential(below if below > -300.0 else -300.0)
        row[j] = weight
        total = accumulate(total, weight)
        squares = accumulate(squares, weight * weight)
    return total, squares


def soften(logs: Array, summary: Array) -> None:
    for i in range(len(logs)):
        summary[i, 0] = largest(logs[i])
        summary[i, 1], summary[i, 2] = soften_row(logs[i], summary[i, 0])


def weights_source() -> str:
    helpers = copied(exponential, 'njit(fastmath={"contract"}, **INNER)') + copied(largest) + copied(soften_row)
    return PREAMBLE + helpers + entries({soften: "f8[:, ::1], f8[:, ::1]"})
