"""A table written in the model's own file, as nested lists of formulas."""

from collections.abc import Sized

import numpy as np

from fvi_cli import limits
from fvi_cli.config.model.schema import TableSection
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.model.tables.entries import Entries
from fvi_cli.config.model.tables.indexed import dense_entries
from fvi_cli.errors import Fault, InputError

_KEY = "model.table"
# A null stands for a whole row, so the dense array can be much larger than the file.
_MOST_PROBABILITIES = 50 * limits.YAML_VALUES


def inline_entries(section: TableSection, scope: Scope, sign: int) -> Entries:
    reward_texts = section.rewards or []
    probability_texts = section.probabilities or []
    state_count, action_count = _shape(section)
    rewards = np.full((state_count, action_count), -sign * np.inf)  # A pair is forbidden until it has a reward.
    probabilities = np.zeros((state_count, action_count, state_count))

    faults_before = len(scope.faults)
    for state in range(state_count):
        _expect_each_action(reward_texts[state], action_count, f"{_KEY}.rewards.{state}")
        _expect_each_action(probability_texts[state], action_count, f"{_KEY}.probabilities.{state}")
        for action, reward in enumerate(reward_texts[state]):
            if reward is not None:
                with scope.at(f"{_KEY}.rewards.{state}"):
                    rewards[state, action] = scope.number(reward, finite=False)
            if sign * rewards[state, action] > -np.inf:
                with scope.at(f"{_KEY}.probabilities.{state}.{action}"):
                    probabilities[state, action] = _read_row(scope, probability_texts[state][action], state_count)
    if len(scope.faults) > faults_before:
        # A table with holes would show faults that are not there. Raising stops it, and the caller's scope takes
        # this fault back.
        raise InputError(faults=[scope.faults.pop()])
    return dense_entries(section, rewards, probabilities, _place_of)


def _shape(section: TableSection) -> tuple[int, int]:
    """The numbers of states and of actions."""
    rewards = section.rewards or []
    probabilities = section.probabilities or []
    state_count = len(rewards)
    if not rewards or not rewards[0] or len(probabilities) != state_count:
        cause = f"there are rewards for {state_count} states and probabilities for {len(probabilities)}"
        raise InputError(cause, "give both one entry for each state", _KEY)
    action_count = len(rewards[0])
    if state_count * action_count * state_count > _MOST_PROBABILITIES:
        raise InputError("the table is too large to stand inline", "put it in a CSV or an .npz file", _KEY)
    return state_count, action_count


def _expect_each_action(row: Sized, action_count: int, key: str) -> None:
    if len(row) != action_count:
        fix = "give one for each action, with null where it is not allowed"
        raise InputError(f"this row has {len(row)} entries for {action_count} actions", fix, key)


def _read_row(scope: Scope, texts: list[str | None] | None, state_count: int) -> list[float]:
    """The probabilities of the next states. An empty entry is 0."""
    texts = texts or []
    if len(texts) != state_count:
        raise InputError(f"this row has {len(texts)} probabilities for {state_count} states", "give one for each")
    return [scope.number(text or "0") for text in texts]


def _place_of(state: int, action: int | None) -> Fault:
    return Fault("", key=f"{_KEY}.probabilities.{state}.{action or 0}")
