"""The `data` section: observed states and choices, for their likelihood."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import Array, distinct_rows
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.study.rows import COUNT, PERIOD, Rows, as_listed, read_rows
from fvi_cli.config.study.schema import RowsSection
from fvi_cli.errors import InputError
from fvi_cli.formulas.evaluate import column
from fvi_cli.model.model import Model
from fvi_cli.solvers.operators.tabular import table_rows

_TRIED_SHARES = np.linspace(0, 1, 17)  # of the continuous actions' ranges, to see whether a choice is feasible


class Observations(NamedTuple):
    """The distinct rows, and how often each was seen. A choice is its index among the model's `choice_rows`."""

    states: Array
    choices: Array
    periods: Array
    counts: Array

    def listed(self, model: Model) -> dict[str, Any]:
        variables = (*model.states, *model.choices)
        matrix = np.column_stack((self.states, model.choice_rows[self.choices]))
        columns = {variable.name: column for variable, column in zip(variables, matrix.T)}
        if model.horizon:
            columns[PERIOD] = self.periods
        return {"rows": as_listed(columns | {COUNT: self.counts}, variables)}


def _is_feasible(model: Model, states: Array, choices: Array, periods: Array) -> Array:
    if model.table is not None:
        return table_rows(model, model.table, model.finite_index(states), choices) >= 0
    model = model.in_periods(periods)
    medians = model.median_shocks
    found = np.zeros(len(states), bool)
    for share in _TRIED_SHARES if model.controls else [0.0]:
        starts = np.column_stack((choices, np.full((len(states), len(model.controls)), share)))
        actions = model.at_starts(states, starts)
        payoffs = column(model.payoff, model.values(states, actions) | medians, len(states))
        found |= (payoffs > -np.inf) & model.has_room(states, actions)
    return found


def _refuse_infeasible(model: Model, rows: Rows, found: Observations, of_row: Array) -> None:
    choices = model.choice_rows[found.choices]
    is_faulty = ~_is_feasible(model, found.states, choices, found.periods)[of_row]
    first = of_row[is_faulty.argmax()]
    place = model.in_period(int(found.periods[first])).describe(found.states[first])
    cause = f"{model.describe_choice(found.choices[first])} is not feasible at {place}"
    rows.refuse(is_faulty, cause, "correct the row, or the model's 'feasible'")


def read_observations(model: Model, section: RowsSection, folder: Path, scope: Scope) -> Observations:
    if not model.taste_scale:
        raise InputError("a likelihood needs choices that are random", "add 'taste_shocks: 1' to the model")
    rows = read_rows(model, section, (*model.states, *model.choices), folder, "data", scope)
    if model.horizon and PERIOD not in rows.columns:
        raise InputError("with a horizon, each row needs its period", "add a column 'period', which counts from 0")
    states = rows.matrix(model.states)
    choices = model.finite_index(rows.matrix(model.choices), model.choices)
    periods = rows.columns[PERIOD].astype(int) if model.horizon else np.zeros(len(states), int)
    distinct, of_row = distinct_rows(np.column_stack((states, choices, periods)))
    counts = np.bincount(of_row, rows.columns.get(COUNT))
    found = Observations(states[distinct], choices[distinct], periods[distinct], counts)
    _refuse_infeasible(model, rows, found, of_row)
    return found
