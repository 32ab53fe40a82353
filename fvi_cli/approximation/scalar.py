"""Plain functions that the approximators' scalar stencils share. The compiled engine copies their source.

Like the stencils themselves, they may use only `math`, `np`, their arguments and the other functions listed in the
approximator's `scalar`. So their constants are local. Their arrays may be bare pointers: no slices, and no `len`.
"""

from fvi_cli.arrays import Array


def find_cell(reals: Array, start: int, count: int, x: float) -> int:
    """The cell of x among the `count` rising points at reals[start:]."""
    low = 0
    high = count - 2
    # On an even axis this guess is right, and spares the bisection.
    guess = int((x - reals[start]) / (reals[start + count - 1] - reals[start]) * (count - 1))
    if 0 <= guess <= high and reals[start + guess] <= x < reals[start + guess + 1]:
        return guess
    while low < high:
        middle = (low + high + 1) // 2
        if x >= reals[start + middle]:
            low = middle
        else:
            high = middle - 1
    return low


def extend(count: int, size: int, first: int, width: int, x: Array, at: int, index: Array, weight: Array) -> int:
    """Multiply a stencil of `count` nodes by one more axis, in place, and return its new count.

    The axis has `size` nodes. Its `width` nodes from `first` on have the weights x[at], x[at + 1], ...
    """
    for old in range(count - 1, -1, -1):  # Going backwards, no entry is overwritten before it is read.
        first_index = index[old] * size + first
        old_weight = weight[old]
        for j in range(width):
            index[old * width + j] = first_index + j
            weight[old * width + j] = old_weight * x[at + j]
    return count * width
