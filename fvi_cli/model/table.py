"""A finite decision process as sparse arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array


class PairErrors(NamedTuple):
    """For each pair of state and action: its reward's rounding error, and the share of its mass that is misplaced.

    Of that share, only the `unlisted` part can belong to a state that the pair's row does not list.
    """

    reward: Array
    probability: Array
    unlisted: Array

    @classmethod
    def of_rewards(cls, errors: Array) -> "PairErrors":
        """Where the probabilities were read, and not computed."""
        nothing = np.zeros(len(errors))
        return cls(errors, nothing, nothing)

    def in_value(self, later_span: float) -> Array:
        """The error of reward plus discounted next value, where the latter has this span."""
        return self.reward + self.probability * later_span


@dataclass(frozen=True, eq=False)
class Table:
    """One row for each allowed pair of state and action, ordered by state.

    State s has the rows first[s]:first[s + 1]. Row p takes action actions[p], earns rewards[p] and moves to
    indices[j] with probability data[j], for j in indptr[p]:indptr[p + 1]. `errors` is there if the rewards and the
    probabilities were computed, and not just read.

    A user's table may mark entries as `done`, after which nothing is earned, and states as `final`. Each of those has
    one row, which earns its exit payoff and is done. An operator's table has any such mark, and any discount that
    varies, multiplied into `data`. `ending` is then what each row lacks of 1, computed so that no digits cancel.
    """

    first: Array
    actions: Array
    rewards: Array
    indptr: Array
    indices: Array
    data: Array
    errors: PairErrors | None = None
    done: Array | None = None
    final: Array | None = None
    ending: Array | None = None
    move_rewards: Array | None = None  # for each entry; kept only for preferences that mind their spread
    additions: int = 0  # the most that went into one probability

    @property
    def states(self) -> int:
        return len(self.first) - 1

    @cached_property
    def widest(self) -> int:
        """The most successors that a row has."""
        return int(np.diff(self.indptr).max())

    @cached_property
    def owners(self) -> Array:
        """The state of each row."""
        return np.repeat(np.arange(self.states, dtype=np.int32), np.diff(self.first))

    @cached_property
    def exit_payoffs(self) -> Array:
        """By state: the value of a final one, and 0 for any other."""
        if self.final is None:
            return np.zeros(self.states)
        return np.where(self.final, self.rewards[self.first[:-1]], 0.0)

    def row_sums(self, x: Array) -> Array:
        """From a number for each entry."""
        return np.add.reduceat(x, self.indptr[:-1])

    def per_entry(self, x: Array) -> Array:
        """From a number for each row."""
        return np.repeat(x, np.diff(self.indptr))

    def best_rows(self, scores: Array) -> Array:
        """Each state's first row with its highest score. Every state must have a row."""
        first = self.first[:-1]
        maxima = np.maximum.reduceat(scores, first)
        tops = np.flatnonzero(~(scores < maxima[self.owners]))
        return tops[np.searchsorted(tops, first)]

    def crossings(self, labels: Array) -> Array:
        """For each entry, whether it moves to a state with another label."""
        own_labels = self.per_entry(labels.take(self.owners))
        return labels.take(self.indices) != own_labels

    def with_rows(self, rows: Array) -> "Table":
        """`only`, with the marks that a user's table has."""
        _, entries = take_rows(self.indptr, rows)
        done, move_rewards = (None if each is None else each[entries] for each in (self.done, self.move_rewards))
        return replace(self.only(rows), done=done, final=self.final, move_rewards=move_rewards)

    def only(self, rows: Array) -> "Table":
        """The table of these rows, which are in order. A state may be left with none."""
        indptr, entries = take_rows(self.indptr, rows)
        errors = None
        if self.errors:
            errors = PairErrors(*(each[rows] for each in self.errors))
        return Table(
            first=starts(self.owners[rows], self.states),
            actions=self.actions[rows],
            rewards=self.rewards[rows],
            indptr=indptr,
            indices=self.indices[entries],
            data=self.data[entries],
            errors=errors,
            additions=self.additions + self.widest,
        )


def starts(owners: Array, count: int) -> Array:
    """Where each of `count` groups starts in a list ordered by group, and where the last ends."""
    return np.concatenate(([0], np.cumsum(np.bincount(owners, minlength=count))))


def take_rows(indptr: Array, rows: Array) -> tuple[Array, Array]:
    """The row pointers of the chosen rows of a sparse matrix, and the positions of their entries."""
    lengths = indptr[rows + 1] - indptr[rows]
    new_indptr = np.concatenate(([0], np.cumsum(lengths)))
    # All entries of a row move by the same distance: from the row's old start to its new one.
    shifts = indptr[rows] - new_indptr[:-1]
    return new_indptr, np.arange(new_indptr[-1]) + np.repeat(shifts, lengths)


def lacking(shortfalls: Array) -> Array:
    """What discounts lack of 1, with 0 for mere rounding. A table's `errors` cover that."""
    return np.where(np.abs(shortfalls) <= 4 * EPS, 0.0, shortfalls)
