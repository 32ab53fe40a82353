"""The rows of a table as any format gives them, and the checks that make a `Table` of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.config.model.probabilities import rescale
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError
from fvi_cli.model.table import PairErrors, Table, starts, take_rows
from fvi_cli.model.variables import Finite


def labelled(name: str, texts: Sequence[str]) -> Finite:
    """A table's states or actions: numbers if all of them are, and otherwise labels as typed."""
    numbers = [plain_number(text) for text in texts]
    if None in numbers:
        return Finite(name, np.arange(len(texts), dtype=float), tuple(texts))
    return Finite(name, np.array(numbers, float))


@dataclass
class Entries:
    """One row for each pair of state and action, in any order.

    `where(state, action)` gives a pair's place in its file; the action is -1 for the state as such. With
    `per_transition`, `rewards` follows `data` instead of the rows.
    """

    state: Finite
    action: Finite
    owners: Array
    choices: Array
    rewards: Array
    indptr: Array
    indices: Array
    data: Array
    where: Callable[[int, int], Fault]
    per_transition: bool = False

    def name(self, row: int) -> Fault:
        s, a = int(self.owners[row]), int(self.choices[row])
        words = f"state {self.state.show(self.state.values[s])}, action {self.action.show(self.action.values[a])}"
        return self.where(s, a)._replace(cause=words)

    def _faults(self, rows: Array, cause: str, fix: str) -> list[Fault]:
        named = (self.name(int(row)) for row in rows[: InputError.SHOWN])
        return [fault._replace(cause=f"{fault.cause} {cause}", fix=fix) for fault in named]

    def _keep(self, rows: Array) -> None:
        self.indptr, entries = take_rows(self.indptr, rows)
        self.owners, self.choices = self.owners[rows], self.choices[rows]
        self.rewards = self.rewards[entries if self.per_transition else rows]
        self.indices, self.data = self.indices[entries], self.data[entries]

    def _by_row(self, x: Array) -> Array:
        return np.add.reduceat(x, self.indptr[:-1]) if self.per_transition and len(x) else x

    def _ignore_impossible_moves(self) -> None:
        """A move of probability 0 earns nothing, whatever its reward. A pair with no other move keeps its -inf."""
        has_possible_move = self._by_row(self.data > 0) > 0
        ignored = (self.data == 0) & np.repeat(has_possible_move, np.diff(self.indptr))
        self.rewards = np.where(ignored, 0.0, self.rewards)

    def to_table(self, sign: int, warnings: list[str]) -> Table:
        self.rewards = self.rewards if sign > 0 else -self.rewards
        if self.per_transition:
            self._ignore_impossible_moves()
        forbidden = self._by_row(self.rewards == -np.inf) > 0
        if forbidden.any():
            self._keep(np.flatnonzero(~forbidden))
        keys = self.owners.astype(np.int64) * len(self.action) + self.choices
        if (keys[1:] < keys[:-1]).any():
            self._keep(order := np.argsort(keys, kind="stable"))
            keys = keys[order]
        faults = self._faults(np.flatnonzero(keys[1:] == keys[:-1]), "is repeated", "give each pair once")
        undefined = np.flatnonzero(self._by_row(~np.isfinite(self.rewards)) > 0)
        faults += self._faults(
            undefined, "has a reward that is not a finite number", "correct it, or leave the pair out"
        )
        if len(self.indices) and not 0 <= self.indices.min() <= self.indices.max() < len(self.state):
            outside = np.flatnonzero((self.indices < 0) | (self.indices >= len(self.state)))[: InputError.SHOWN]
            rows, fix = (
                np.searchsorted(self.indptr, outside, side="right") - 1,
                "give that state a row, or correct the index",
            )
            faults += self._faults(rows, "leads to a next state that is out of range and never defined", fix)
        first = starts(self.owners, len(self.state))
        for s in np.flatnonzero(first[1:] == first[:-1])[: InputError.SHOWN]:
            cause = f"state {self.state.show(self.state.values[s])} has no allowed action"
            faults.append(self.where(int(s), -1)._replace(cause=cause, fix="give it an action with a finite reward"))
        try:
            rescale(self.indptr, self.data, self.name, warnings)
        except InputError as error:
            faults += error.faults
        if faults:
            raise InputError(faults=faults)
        rewards, errors = self.rewards, None
        if self.per_transition:
            rewards = self._by_row(self.rewards * self.data)
            sizes = self._by_row(np.abs(self.rewards) * self.data)
            errors = PairErrors(EPS * sizes * (np.diff(self.indptr) + 2), np.zeros(len(sizes)))
        indices = np.asarray(self.indices, np.int32)
        return Table(first, self.choices, np.ascontiguousarray(rewards), self.indptr, indices, self.data, errors)
