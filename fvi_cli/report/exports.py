"""A run's value and policy at every node of its policy table."""

import numpy as np

from fvi_cli.errors import InputError
from fvi_cli.experiments.run import Run
from fvi_cli.experiments.summary import plain
from fvi_cli.model.variables import Finite
from fvi_cli.report.table import Table


def export_table(done: Run, period: int = 0) -> Table:
    """The value is left out for a later period of a finite model, whose values are not kept."""
    solution, model, horizon = done.solution, done.solution.model, done.solution.plan.horizon
    if period >= (horizon or 1):
        raise InputError(f"there is no period {period}", f"use 0 to {horizon - 1}" if horizon else "it needs a horizon")
    remaining = (horizon or 1) - period
    states = done.table(remaining).states
    actions, known = done.actions(states, period), not period or bool(solution.stages and solution.stages.values)

    def shown(variables: tuple, rows: np.ndarray) -> list[tuple[str, list]]:
        return [
            (v.name, [v.show(x) for x in c] if isinstance(v, Finite) else plain(c)) for v, c in zip(variables, rows.T)
        ]

    columns = shown(model.states, states)
    columns += [("value", plain(model.sign * solution.value_at(states, remaining)))] if known else []
    columns += shown(model.actions, actions)
    columns += [(name, plain(model.at(formula, states, actions))) for name, formula in model.definitions.items()]
    return Table(f"{model.name}: value and policy", [name for name, _ in columns], list(zip(*(x for _, x in columns))))
