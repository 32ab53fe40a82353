"""The table of a small finite model that is given by formulas."""

from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import Array, blocks
from fvi_cli.model.table import PairErrors, Table, starts
from fvi_cli.solvers import failures
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.rounding import pair_errors

_BLOCK_ENTRIES = 1 << 19


class _Part(NamedTuple):
    """Some rows of the table: the fields down to `lengths` have an entry for each, and the rest one for each move."""

    owners: Array
    choices: Array
    rewards: Array
    reward_errors: Array
    probability_errors: Array
    lengths: Array
    indices: Array
    data: Array


def _with_exogenous_moves(operator: FittedOperator, owners: Array, index: Array, weight: Array) -> tuple[Array, Array]:
    """Stencils stay within today's exogenous state. This repeats them in each of tomorrow's, with its probability."""
    model = operator.model
    per_exogenous = operator.size // model.exogenous_count
    offsets = per_exogenous * np.arange(model.exogenous_count)
    chances = model.chain_matrix[owners // per_exogenous]
    index = (index % per_exogenous)[:, None, :] + offsets[:, None]
    weight = weight[:, None, :] * chances[:, :, None]
    return index.reshape(len(owners), -1), weight.reshape(len(owners), -1)


def _part(operator: FittedOperator, pairs: slice) -> _Part | None:
    """The allowed ones among these pairs, which are numbered by state and then by choice."""
    model = operator.model
    owners, choices = np.divmod(np.arange(pairs.start, pairs.stop), model.choice_count)
    rewards = operator.array.reward(operator.prepared.take(owners), model.choice_rows[choices])
    allowed = rewards != -np.inf
    if not allowed.any():
        return None
    owners = owners[allowed]
    choices = choices[allowed]
    rewards = rewards[allowed]
    actions = model.choice_rows[choices]
    index, weight = operator.array.stencils(operator.prepared.take(owners), actions)
    failed = ~np.isfinite(rewards + weight.sum(axis=1))
    if failed.any():
        row = failed.argmax()
        raise failures.undefined(model, operator.rule, operator.states[owners[row]], actions[row])

    # Draws that lead to the same state are merged, through a key for each row and next state.
    index, weight = _with_exogenous_moves(operator, owners, index, weight)
    possible = weight > 0
    keys = np.arange(len(owners))[:, None] * operator.size + index
    keys, which = np.unique(keys[possible], return_inverse=True)
    errors = pair_errors(model, operator.rule, operator.states[owners], actions)
    return _Part(
        owners,
        choices,
        rewards,
        errors.reward,
        errors.probability,
        lengths=np.bincount(keys // operator.size),
        indices=(keys % operator.size).astype(np.int32),
        data=np.bincount(which, weight[possible]),
    )


def tabulate(operator: FittedOperator) -> Table:
    """Every allowed pair of a model whose states and actions are finite, with the exogenous chains multiplied in."""
    model = operator.model
    width = operator.staged.successors * model.exogenous_count
    with np.errstate(all="ignore"):
        found = [_part(operator, pairs) for pairs in blocks(operator.size * model.choice_count, width, _BLOCK_ENTRIES)]
    parts = [part for part in found if part]
    if not parts:
        raise failures.stuck(model, operator.states[0])
    whole = _Part(*(np.concatenate(pieces) for pieces in zip(*parts)))
    first = starts(whole.owners, operator.size)
    has_no_action = np.diff(first) == 0
    if has_no_action.any():
        raise failures.stuck(model, operator.states[has_no_action.argmax()])
    indptr = np.append(0, np.cumsum(whole.lengths))
    errors = PairErrors(whole.reward_errors, whole.probability_errors)
    return Table(first, whole.choices, whole.rewards, indptr, whole.indices, whole.data, errors)
