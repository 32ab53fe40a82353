"""Plain functions that the approximators' scalar stencils share. The compiled engine copies their source."""

from fvi_cli.arrays import Array


def find_cell(reals: Array, start: int, count: int, x: float) -> int:
    """The cell of x among the `count` rising points at reals[start:]."""
    low, high = 0, count - 2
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
    """Multiply a stencil by one more axis of `size` nodes, on which nodes first, first + 1, ... weigh x[at:]."""
    for old in range(count - 1, -1, -1):
        base, share = index[old] * size + first, weight[old]
        for j in range(width):
            index[old * width + j] = base + j
            weight[old * width + j] = share * x[at + j]
    return count * width
