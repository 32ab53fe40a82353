"""A table written in the model's own file, as nested lists of formulas."""

from typing import Any

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.model.tables.entries import Entries, indices_of
from fvi_cli.config.model.tables.from_arrays import array_entries, indexed_variable
from fvi_cli.config.model.tables.order import Order, fits, order_of, other_order
from fvi_cli.errors import Fault, InputError

_KEY = "model.table"
_REWARDS = f"{_KEY}.rewards"
_PROBABILITIES = f"{_KEY}.probabilities"
# A null stands for a whole row, so the dense array can be much larger than the file.
_MOST_PROBABILITIES = 50 * limits.YAML_VALUES
_NOUNS = {"state": "states", "action": "actions", "next_state": "states"}


def _shape(nested: Any) -> tuple[int, ...]:
    """By the first entry at each depth that is not null."""
    shape: list[int] = []
    level = [nested]
    while len(shape) < 3:
        lists = [each for each in level if isinstance(each, list) and each]
        if not lists:
            break
        shape.append(len(lists[0]))
        level = [entry for each in lists for entry in each]
    return tuple(shape)


class _Reader:
    """Fills an array from nested lists. Faults go to the scope, at their own row's key."""

    def __init__(self, scope: Scope, axes: Order, sizes: dict[str, int], default: float) -> None:
        self.scope = scope
        self.axes = axes
        self.numbers = np.full([sizes[axis] for axis in axes], default)
        self.skipped: Array | None = None  # the rows that do not matter, by all axes but the last
        self.final_states: set[int] = set()  # whose rows may be null

    def read(self, nested: Any, key: str, index: tuple[int, ...] = ()) -> None:
        is_row = len(index) == len(self.axes) - 1
        if is_row and self.skipped is not None and self.skipped[index]:
            return
        if nested is None and dict(zip(self.axes, index)).get("state") in self.final_states:
            return
        with self.scope.at(key):
            entries = self._checked(nested or [], len(index))
            if is_row:
                self._read_row(entries, index, key.startswith(_PROBABILITIES))
                return
            for position, entry in enumerate(entries):
                if entry is not None or key.startswith(_PROBABILITIES):
                    self.read(entry, f"{key}.{position}", (*index, position))

    def _checked(self, nested: Any, depth: int) -> list[Any]:
        if not isinstance(nested, list):
            raise InputError("a list, such as [1, 2] is needed here", "check the brackets and the indentation")
        axis = self.axes[depth]
        count = self.numbers.shape[depth]
        if len(nested) == count:
            return nested
        if axis == "action":
            fix = "give one for each action, with null where it is not allowed"
            raise InputError(f"this row has {len(nested)} entries for {count} actions", fix)
        what = "probabilities" if axis == "next_state" and self.skipped is not None else "entries"
        raise InputError(f"this row has {len(nested)} {what} for {count} {_NOUNS[axis]}", "give one for each")

    def _read_row(self, texts: list[Any], index: tuple[int, ...], finite: bool) -> None:
        for position, text in enumerate(texts):
            if text is not None and not isinstance(text, str):
                raise InputError("one number, name or formula is needed here", "check the brackets")
            if text:
                self.numbers[(*index, position)] = self.scope.number(text, finite=finite)


def _sizes(section: TableSection, order: Order) -> dict[str, int]:
    shape = _shape(section.probabilities)
    reward_shape = _shape(section.rewards)
    if len(shape) < 3 or not reward_shape:
        raise InputError("the probabilities must be lists in lists in a list", "see docs/reference.md", _PROBABILITIES)
    sizes = dict(zip(order, shape))
    if not fits(shape, order, reward_shape):
        fix = other_order(shape, order, reward_shape, None)
        if fix:
            raise InputError(f"the probabilities have the shape {shape} and the rewards {reward_shape}", fix, _KEY)
    if len(reward_shape) < 3:
        if reward_shape[0] != sizes["state"]:
            cause = f"there are rewards for {reward_shape[0]} states and probabilities for {sizes['state']}"
            raise InputError(cause, "give both one entry for each state", _KEY)
        if len(reward_shape) == 2:
            sizes["action"] = reward_shape[1]
    sizes["next_state"] = sizes["state"]
    if sizes["state"] ** 2 * sizes["action"] > _MOST_PROBABILITIES:
        raise InputError("the table is too large to stand inline", "put it in a CSV or an .npz file", _KEY)
    return sizes


def inline_entries(section: TableSection, scope: Scope, sign: int) -> Entries:
    order = order_of(section)
    sizes = _sizes(section, order)
    faults_before = len(scope.faults)

    dimensions = len(_shape(section.rewards))
    axes = order if dimensions == 3 else ("state", "action")[:dimensions]
    rewards = _Reader(scope, axes, sizes, default=-sign * np.inf)  # A pair is forbidden until it has a reward.
    rewards.read(section.rewards, _REWARDS)

    probabilities = _Reader(scope, order, sizes, default=0.0)
    if section.final_states:
        state = indexed_variable("state", section.states, sizes["state"])
        probabilities.final_states = set(indices_of(state, section.final_states, f"{_KEY}.final_states").tolist())
    if order[-1] == "next_state":
        is_forbidden = sign * rewards.numbers == -np.inf
        if dimensions == 3:
            probabilities.skipped = is_forbidden.all(axis=-1)
        else:
            by_pair = np.broadcast_to(is_forbidden.reshape(sizes["state"], -1), (sizes["state"], sizes["action"]))
            probabilities.skipped = by_pair if order[0] == "state" else by_pair.T
    probabilities.read(section.probabilities, _PROBABILITIES)
    if len(scope.faults) > faults_before:
        # A table with holes would show faults that are not there. Raising stops it, and the caller's scope takes
        # this fault back.
        raise InputError(faults=[scope.faults.pop()])

    def place_of(state: int, action: int | None) -> Fault:
        known = {"state": state, "action": action or 0}
        path = [str(known[axis]) for axis in order[: order.index("next_state")]]
        return Fault("", key=".".join([_PROBABILITIES, *path]))

    return array_entries(section, probabilities.numbers, rewards.numbers, place_of, listed=None)
