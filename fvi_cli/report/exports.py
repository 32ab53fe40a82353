"""A run's value and policy at every node of its policy table."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.errors import InputError
from fvi_cli.experiments.run import Run
from fvi_cli.experiments.summary import plain
from fvi_cli.model.variables import Finite, Variable
from fvi_cli.report.table import Table, transposed
from fvi_cli.solvers.later_periods import choices_at, value_with
from fvi_cli.solvers.mixed_actions import MixedActions


class _Column(NamedTuple):
    name: str
    cells: list[Any]


def _variable_columns(variables: Sequence[Variable], rows: Array) -> list[_Column]:
    """A column for each state or action, with labels in place of their codes."""
    columns = []
    for variable, values in zip(variables, rows.T):
        if isinstance(variable, Finite):
            cells = [variable.show(value) for value in values]
        else:
            cells = plain(values)
        columns.append(_Column(variable.name, cells))
    return columns


def _choice_columns(mixed: MixedActions) -> list[_Column]:
    """Each choice's probability, and its own continuous actions."""
    model = mixed.model
    columns = []
    for choice in range(model.choice_count):
        words = model.describe_choice(choice)
        columns.append(_Column(f"P({words})", plain(mixed.probabilities[:, choice])))
        for control, values in zip(model.controls, mixed.controls[:, choice].T):
            columns.append(_Column(f"{control.name} if {words}", plain(values)))
    return columns


def _periods_remaining(horizon: int | None, period: int) -> int:
    """Without a horizon all periods are alike, and count as one."""
    periods = horizon or 1
    if not 0 <= period < periods:
        fix = f"use 0 to {horizon - 1}" if horizon else "it needs a horizon"
        raise InputError(f"there is no period {period}", fix)
    return periods - period


def export_table(done: Run, period: int = 0) -> Table:
    """The value is left out for a later period of a finite model, whose values are not kept."""
    solution = done.solution
    remaining = _periods_remaining(solution.plan.horizon, period)
    model = solution.model.in_period(period)
    states = model.undrawn(done.table(remaining).states)
    if model.observed:  # Each state costs many draws, so those that were not solved are left out.
        states = states[~model.has_no_action(states, period)]
    actions = done.actions(states, period)

    columns = _variable_columns(model.states, states)
    del columns[model.seen_columns]
    if period == 0 or (solution.stages and solution.stages.values):
        columns.append(_Column("value", plain(model.sign * value_with(solution, remaining, states))))
    if solution.bias is not None:
        columns.append(_Column("bias", plain(model.sign * solution.bias)))
    for column in _variable_columns(model.actions, actions):
        for row in np.flatnonzero(model.has_no_action(states, period)):
            column.cells[row] = None
        columns.append(column)
    for name, formula in model.definitions.items():
        columns.append(_Column(name, plain(model.at(formula, states, actions))))
    if model.taste_scale:
        columns += _choice_columns(MixedActions.from_rows(model, actions))
    if model.observed and model.choices:
        columns += _choice_columns(choices_at(solution, remaining, states))
    rows = transposed([column.cells for column in columns])
    return Table(f"{model.name}: value and policy", [column.name for column in columns], rows)


def export_columns(done: Run, period: int = 0) -> dict[str, Array]:
    """The same as arrays, with NaN for a blank among numbers."""
    table = export_table(done, period)
    columns = {}
    for name, cells in zip(table.columns, transposed(table.rows)):
        has_labels = any(isinstance(cell, str) for cell in cells)
        columns[name] = np.array(cells, object if has_labels else float if None in cells else None)
    return columns
