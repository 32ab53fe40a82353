"""The order of a table's three axes, and telling users when theirs seems to be another."""

from collections.abc import Sequence
from itertools import permutations
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.model.probabilities import TOLERATED
from fvi_cli.config.model.schema import TableSection
from fvi_cli.errors import InputError

DEFAULT_ORDER = ("state", "action", "next_state")
Order = tuple[str, ...]


def order_of(section: TableSection) -> Order:
    order = tuple(section.order or DEFAULT_ORDER)
    if sorted(order) != sorted(DEFAULT_ORDER):
        raise InputError("it must name each axis once", "write, say, [action, state, next_state]", "model.table.order")
    return order


def written(order: Order) -> str:
    return f"[{', '.join(order)}]"


def in_default_order(array: Array, order: Order) -> Array:
    return array.transpose([order.index(axis) for axis in DEFAULT_ORDER])


def with_next_states_last(section: TableSection, probabilities: Any, rewards: Any, is_listed: bool) -> tuple[Any, Any]:
    """The two, transposed if the probabilities are a matrix whose rows are the next states.

    With one action the probabilities may lack its axis, as they always do in MATLAB if it is the last.
    """
    order = order_of(section)
    shape: tuple[int, ...] = getattr(probabilities, "shape", ())
    if len(shape) != 2 or order.index("state") < order.index("next_state"):
        return probabilities, rewards
    if is_listed:
        raise InputError("these arrays have a row for each pair", "remove it", "model.table.order")
    rows, columns = shape
    if rows > columns:  # There are never more next states than pairs, so these rows are the pairs.
        return probabilities, rewards
    is_by_move = getattr(rewards, "shape", ()) == shape
    return probabilities.T, rewards.T if is_by_move else rewards


def fits(shape: Sequence[int], order: Order, reward_shape: Sequence[int]) -> bool:
    """Whether probabilities of this shape, in this order, go with the rewards."""
    sizes = dict(zip(order, shape))
    if sizes["state"] != sizes["next_state"]:
        return False
    by_state = (sizes["state"],)
    by_pair = (sizes["state"], sizes["action"])
    return tuple(reward_shape) in (by_state, (*by_state, 1), (1, *by_state), by_pair, tuple(shape))


def sums_to_one(probabilities: Array, order: Order) -> bool:
    """Whether each row does, but for rows that are all 0."""
    sums = np.asarray(probabilities.sum(axis=order.index("next_state")))
    return bool(sums.any() and ((abs(sums - 1) <= TOLERATED) | (sums == 0)).all())


def other_order(shape: Sequence[int], order: Order, reward_shape: Sequence[int], numbers: Array | None) -> str | None:
    """The fix, if another order fits the shapes, and makes the rows of `numbers` sum to 1 if those are given."""
    for other in permutations(DEFAULT_ORDER):
        if other != order and fits(shape, other, reward_shape) and (numbers is None or sums_to_one(numbers, other)):
            return f"they would fit order: {written(other)}; add that under table"
    return None
