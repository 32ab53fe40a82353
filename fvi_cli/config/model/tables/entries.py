"""The rows of a table as any format gives them, and the checks that make a `Table` of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.config.model.probabilities import rescale
from fvi_cli.config.reading.text import plain_number
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.formulas.tree import Node
from fvi_cli.model.table import PairErrors, Table, starts, take_rows
from fvi_cli.model.variables import Finite

# From the indices of a state and an action to a fault that holds only where they are written. With None for the
# action, it is the place of the state as such.
PlaceOf = Callable[[int, int | None], Fault]


def labelled(name: str, texts: Sequence[str]) -> Finite:
    """A table's states or actions: numbers if all of them are, and otherwise labels as typed."""
    numbers = [plain_number(text) for text in texts]
    if None in numbers:
        return Finite(name, np.arange(len(texts), dtype=float), tuple(texts))
    return Finite(name, np.array(numbers, float))


def indices_of(variable: Finite, texts: Sequence[str], key: str) -> Array:
    """Where the values that a user names stand among the variable's."""
    if variable.labels:
        by_label = {label: index for index, label in enumerate(variable.labels)}
        indices = np.array([by_label.get(text, -1) for text in texts], np.intp)
    else:
        indices = variable.locate(np.array([plain_number(text) for text in texts], float))
    for position in np.flatnonzero(indices < 0).tolist():
        fix = suggest(texts[position], variable.labels) if variable.labels else "use one of the table's"
        raise InputError(f"'{texts[position]}' is not a {variable.name}", fix, key)
    return indices


class UnreadRewards(NamedTuple):
    """A final state whose rows earn something, by pair or by move."""

    state: int
    stays: bool  # Its rows lead to no other state, so they look like a payoff and not like moves that were cut off.


@dataclass
class Entries:
    """One row for each pair of state and action, in any order."""

    state: Finite
    action: Finite
    owners: Array  # each row's state, as an index
    choices: Array  # each row's action, as an index
    rewards: Array
    # The probabilities of the next states, as a CSR matrix
    indptr: Array
    indices: Array
    data: Array
    place_of: PlaceOf
    per_transition: bool = False  # whether there is a reward for each entry of `data`, and not for each row
    done: Array | None = None  # for each entry of `data`
    state_rewards: Array | None = None  # each state's reward, if the rewards were given by state
    warnings: list[str] = field(default_factory=list)
    duration: Node | None = None  # of each pair, as a formula
    staged_action: Finite | None = None  # The user's, if `action` stands for a period and an action: see periods.py.
    # What `to_table` finds in the rows of the final states, which it drops
    final_rewards: Array = field(default_factory=lambda: np.zeros(0))  # by state; 0 at those that are not final
    unread_rewards: list[UnreadRewards] = field(default_factory=list)

    def to_table(self, sign: int, final_states: Sequence[str], warnings: list[str], may_stick: bool = False) -> Table:
        """The table of the allowed pairs, to be maximised. Raises all its faults together.

        The entries are changed on the way, because a large table leaves no room for a copy. If it `may_stick`, a
        state with no allowed action gets one row with a reward of minus infinity.
        """
        warnings += self.warnings
        if sign < 0:
            self.rewards = -self.rewards
        if self.per_transition:
            self._ignore_impossible_moves()
        self._drop_forbidden_pairs()
        final = self._final_states(final_states)
        if final is not None:
            self._note_final_rewards(final, sign)
            self._replace_final_rows(final)
        is_stuck = np.bincount(self.owners, minlength=len(self.state)) == 0
        if may_stick and is_stuck.any():
            self._add_rows_that_stay(np.flatnonzero(is_stuck), is_done=False)
        pair_numbers = self._sort()
        first_rows = starts(self.owners, len(self.state))

        faults = self._repeated_pairs(pair_numbers)
        faults += self._undefined_rewards()
        faults += self._undefined_next_states()
        faults += self._states_without_action(first_rows)
        try:
            rescale(self.indptr, self.data, self._name_row, warnings)
        except InputError as error:
            faults += error.faults
        if faults:
            raise InputError(faults=faults)

        rewards, errors = self._expected_rewards()
        if is_stuck.any():
            rewards = np.where(is_stuck[self.owners], -np.inf, rewards)
        return Table(
            first=first_rows,
            actions=self.choices,
            rewards=np.ascontiguousarray(rewards),
            indptr=self.indptr,
            indices=np.asarray(self.indices, np.int32),
            data=self.data,
            errors=errors,
            done=self.done if self.done is not None and self.done.any() else None,
            final=final,
        )

    def _final_states(self, listed: Sequence[str]) -> Array | None:
        """Those that are listed, and those without rows that only moves which are done lead to."""
        if not listed and self.done is None:
            return None
        final = np.zeros(len(self.state), bool)
        if self.done is not None and not self._undefined_next_states():
            final[self.indices[self.done]] = True
            final[self.indices[~self.done]] = False
            final[self.owners] = False
        final[indices_of(self.state, listed, "model.table.final_states")] = True
        return final if final.any() else None

    def _note_final_rewards(self, final: Array, sign: int) -> None:
        if self.state_rewards is not None:
            rewards = sign * self.state_rewards
            is_given = final & (rewards > -np.inf)  # A null has become -inf or NaN.
            self.final_rewards = np.where(is_given, rewards, 0.0)
            return
        earns = final[self.owners] & (self._sum_by_row(np.abs(self.rewards) > 0) > 0)
        if not earns.any():
            return
        sources = np.repeat(self.owners, np.diff(self.indptr))
        leaves = np.zeros(len(final), bool)
        leaves[sources[(self.indices != sources) & (self.data > 0)]] = True
        for state in np.unique(self.owners[earns]).tolist():
            self.unread_rewards.append(UnreadRewards(state, stays=not leaves[state]))

    def _replace_final_rows(self, final: Array) -> None:
        """Give each final state one row, which is done. It earns nothing until `with_exit_payoffs` says otherwise."""
        is_dropped = final[self.owners]
        if is_dropped.any():
            self.keep(np.flatnonzero(~is_dropped))
        self._add_rows_that_stay(np.flatnonzero(final), is_done=True)

    def _add_rows_that_stay(self, states: Array, is_done: bool) -> None:
        if self.done is None:
            self.done = np.zeros(len(self.data), bool)
        self.owners = np.append(self.owners, states)
        self.choices = np.append(self.choices, np.zeros_like(states))
        self.rewards = np.append(self.rewards, np.zeros(len(states)))
        self.indptr = np.append(self.indptr, self.indptr[-1] + 1 + np.arange(len(states)))
        self.indices = np.append(self.indices, states.astype(self.indices.dtype))
        self.data = np.append(self.data, np.ones(len(states)))
        self.done = np.append(self.done, np.full(len(states), is_done))

    def _sum_by_row(self, x: Array) -> Array:
        """One number for each row, from an array that is laid out like the rewards."""
        if not self.per_transition:
            return x
        # For an empty row, reduceat gives the entry after it. The appended 0 makes sure that there is one.
        sums = np.add.reduceat(np.append(x, 0), self.indptr[:-1])
        return np.where(np.diff(self.indptr) > 0, sums, 0)

    def keep(self, rows: Array) -> None:
        """Keep these rows only, in this order."""
        self.indptr, transitions = take_rows(self.indptr, rows)
        self.owners = self.owners[rows]
        self.choices = self.choices[rows]
        if self.per_transition:
            self.rewards = self.rewards[transitions]
        else:
            self.rewards = self.rewards[rows]
        self.indices = self.indices[transitions]
        self.data = self.data[transitions]
        if self.done is not None:
            self.done = self.done[transitions]

    def _ignore_impossible_moves(self) -> None:
        """A move of probability 0 earns nothing, whatever its reward. A pair with no other move keeps its -inf."""
        has_possible_move = self._sum_by_row(self.data > 0) > 0
        ignored = (self.data == 0) & np.repeat(has_possible_move, np.diff(self.indptr))
        self.rewards = np.where(ignored, 0.0, self.rewards)

    def _drop_forbidden_pairs(self) -> None:
        forbidden = self._sum_by_row(self.rewards == -np.inf) > 0
        if forbidden.any():
            self.keep(np.flatnonzero(~forbidden))

    def _sort(self) -> Array:
        """Order the rows by state and action. Returns a number for each row, which is the same for the same pair."""
        pair_numbers = self.owners.astype(np.int64) * len(self.action) + self.choices
        if not (pair_numbers[1:] < pair_numbers[:-1]).any():
            return pair_numbers
        order = np.argsort(pair_numbers, kind="stable")
        self.keep(order)
        return pair_numbers[order]

    def _expected_rewards(self) -> tuple[Array, PairErrors | None]:
        """Each row's reward, and its rounding error if it had to be computed."""
        if not self.per_transition:
            return self.rewards, None
        rewards = self._sum_by_row(self.rewards * self.data)
        sizes = self._sum_by_row(np.abs(self.rewards) * self.data)
        roundings = np.diff(self.indptr) + 2
        return rewards, PairErrors.of_rewards(EPS * sizes * roundings)

    def _repeated_pairs(self, pair_numbers: Array) -> list[Fault]:
        rows = np.flatnonzero(pair_numbers[1:] == pair_numbers[:-1])
        return self._faults_at(rows, "is repeated", "give each pair once")

    def _undefined_rewards(self) -> list[Fault]:
        rows = np.flatnonzero(self._sum_by_row(~np.isfinite(self.rewards)) > 0)
        return self._faults_at(rows, "has a reward that is not a finite number", "correct it, or leave the pair out")

    def _undefined_next_states(self) -> list[Fault]:
        # The extremes settle the usual case without an array of the table's size.
        if not len(self.indices) or 0 <= self.indices.min() <= self.indices.max() < len(self.state):
            return []
        outside = np.flatnonzero((self.indices < 0) | (self.indices >= len(self.state)))[: InputError.SHOWN]
        rows = np.searchsorted(self.indptr, outside, side="right") - 1
        complaint = "leads to a next state that is out of range and never defined"
        return self._faults_at(rows, complaint, "give that state a row, list it in final_states, or correct it")

    def _states_without_action(self, first_rows: Array) -> list[Fault]:
        faults = []
        for index in np.flatnonzero(first_rows[1:] == first_rows[:-1])[: InputError.SHOWN]:
            place = self.place_of(int(index), None)
            cause = f"state {shown(self.state, index)} has no allowed action"
            fix = "give it an action with a finite reward, or list it in final_states"
            faults.append(
                place._replace(cause=cause, fix=f"{fix}; or if play can avoid it, name the start in report.at")
            )
        return faults

    def _name_row(self, row: int) -> Fault:
        """The row's place, with its state and action in words as the cause."""
        state_index = int(self.owners[row])
        action_index = int(self.choices[row])
        words = f"state {shown(self.state, state_index)}, action {shown(self.action, action_index)}"
        return self.place_of(state_index, action_index)._replace(cause=words)

    def _faults_at(self, rows: Array, complaint: str, fix: str) -> list[Fault]:
        faults = []
        for row in rows[: InputError.SHOWN]:
            named = self._name_row(int(row))
            faults.append(named._replace(cause=f"{named.cause} {complaint}", fix=fix))
        return faults


def shown(variable: Finite, index: int) -> str:
    return str(variable.show(variable.values[index]))
