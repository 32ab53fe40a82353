"""What is done at each state under taste shocks: a probability for each choice, and its own continuous actions.

As a row of numbers, that is the likeliest actions, then the probabilities, then each choice's continuous actions. So
whatever reads only the first columns, as it would without taste shocks, sees the likeliest actions.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.model.model import Model

_BLOCK_PAIRS = 1024  # enough to make the overhead of a call small


def row_width(model: Model) -> int:
    """The length of a row of actions, with or without taste shocks."""
    width = len(model.actions)
    if model.taste_scale:
        width += model.choice_count * (1 + len(model.controls))
    return width


class MixedActions(NamedTuple):
    model: Model
    probabilities: Array  # [state, choice]
    controls: Array  # [state, choice, continuous action]; NaN where the choice is infeasible

    @classmethod
    def from_rows(cls, model: Model, rows: Array) -> "MixedActions":
        start = len(model.actions)
        stop = start + model.choice_count
        controls = rows[:, stop:].reshape(len(rows), model.choice_count, len(model.controls))
        return cls(model, rows[:, start:stop], controls)

    @classmethod
    def unknown(cls, model: Model, count: int) -> "MixedActions":
        return cls.from_rows(model, np.full((count, row_width(model)), np.nan))

    def actions_of(self, choices: Array | int) -> Array:
        """Plain rows of actions: of one choice at all states, or of a choice for each."""
        states = np.arange(len(self.probabilities))
        choices = np.broadcast_to(choices, states.shape)
        return np.column_stack((self.model.choice_rows[choices], self.controls[states, choices]))

    def pairs(self, choices: slice) -> Array:
        """Plain rows of actions for some choices, by state and then by choice."""
        controls = self.controls[:, choices]
        finite = np.broadcast_to(self.model.choice_rows[choices], (*controls.shape[:2], len(self.model.choices)))
        return np.concatenate((finite, controls), axis=-1).reshape(-1, len(self.model.actions))

    def choice_blocks(self, states: Array) -> Iterator[tuple[slice, Array]]:
        """Blocks of choices, each with the states that go with its `pairs`. Many states get one choice at a time."""
        for choices in blocks(self.model.choice_count, len(states), _BLOCK_PAIRS):
            count = choices.stop - choices.start
            yield choices, states if count == 1 else np.repeat(states, count, axis=0)

    def rows(self) -> Array:
        likeliest = self.actions_of(self.probabilities.argmax(axis=1))
        return np.column_stack((likeliest, self.probabilities, self.controls.reshape(len(likeliest), -1)))

    def mean_tastes(self) -> Array:
        """At each state, the mean of the taste shock to the choice that is made."""
        logarithms = np.log(np.where(self.probabilities > 0, self.probabilities, 1.0))
        return -self.model.taste_scale * (self.probabilities * logarithms).sum(axis=1)

    def confined(self, states: Array) -> "MixedActions":
        """With each choice's continuous actions moved inside their limits."""
        controls = np.empty(self.controls.shape)
        for choices, repeated in self.choice_blocks(states):
            confined = self.model.confine(repeated, self.pairs(choices))
            controls[:, choices] = confined[:, len(self.model.choices) :].reshape(controls[:, choices].shape)
        return self._replace(controls=controls)

    def draw(self, rng: np.random.Generator) -> Array:
        """A choice at each state."""
        cumulative = np.cumsum(self.probabilities, axis=1)
        levels = rng.random((len(cumulative), 1)) * cumulative[:, -1:]
        return (cumulative[:, :-1] <= levels).sum(axis=1)
