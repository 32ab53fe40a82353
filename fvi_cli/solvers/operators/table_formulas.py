"""A user's table restated as formulas that look its numbers up.

The table engines take means, and nothing else. The formula engines have every continuation value, so a table with
recursive preferences goes to them. One shock counts through the entries of a row.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.indexing import number_at
from fvi_cli.formulas.lists import Listing, register
from fvi_cli.formulas.tree import Node, apply, variable
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.variables import Finite

_ENTRY = "(entry of the row)"


def _looked_up(numbers: Array, position: Node) -> Node:
    return number_at(np.asarray(numbers, float).tolist(), position)


def _index(own: Finite) -> Node:
    """The place of the variable's value in its list."""
    rising = own.values[own.order]
    midpoints = tuple((rising[:-1] + rising[1:]) / 2)
    return _looked_up(own.order, apply("rank", register(Listing("", len(midpoints), midpoints)), variable(own.name)))


def combined_index(variables: Sequence[Finite]) -> Node:
    """Which combination of their values they have, as `Model.finite_index` counts them."""
    found = _index(variables[0])
    for own in variables[1:]:
        found = found * len(own) + _index(own)
    return found


@lru_cache(maxsize=2)
def as_formulas(model: Model) -> Model:
    table = model.table
    assert table is not None
    (state,) = model.finite
    (action,) = model.choices
    rows = np.full(len(state) * len(action), -1)
    rows[table.owners.astype(np.intp) * len(action) + table.actions] = np.arange(len(table.rewards))
    rows[rows >= 0] = np.where(table.rewards > -np.inf, rows[rows >= 0], -1)
    pair = combined_index((state, action))
    row = _looked_up(np.maximum(rows, 0), pair)
    is_allowed = _looked_up(rows >= 0, pair)

    count = _looked_up(np.diff(table.indptr), row)
    shock = variable(_ENTRY)
    entry = _looked_up(table.indptr[:-1], row) + apply("min", shock, count - 1)
    reward = _looked_up(np.where(table.rewards > -np.inf, table.rewards, 0.0), row)
    if table.move_rewards is not None:
        reward = _looked_up(table.move_rewards, entry)
    restated = replace(
        model,
        shocks={_ENTRY: Outcomes(np.arange(float(table.widest)), np.full(table.widest, 1 / table.widest))},
        weight=apply("where", apply("lt", shock, count), _looked_up(table.data, entry), 0),
        feasible=is_allowed,
        allowed=is_allowed,
        reward=reward,
        transition={state.name: _looked_up(state.values[table.indices], entry)},
    )
    if table.done is None:
        return restated
    discount = apply("where", _looked_up(table.done, entry), 0, model.continuation.discount)
    return replace(restated, varying_discount=discount, recursion=Recursion(1.0, model.recursion.mean_discount))
