"""The run that Python users get: with its results as columns of arrays, and its report for a notebook."""

from html import escape

import numpy as np

from fvi_cli.arrays import Array, distinct_rows
from fvi_cli.config.study.moments import Moment, checked_period, read_formula
from fvi_cli.errors import InputError
from fvi_cli.experiments import run
from fvi_cli.experiments.simulation.simulate import simulated_columns, with_labels
from fvi_cli.report.bound_tables import bounds_tables
from fvi_cli.report.exports import export_columns
from fvi_cli.report.run_tables import solve_tables
from fvi_cli.report.table import Table, text


def _html(table: Table) -> str:
    parts = []
    if table.title:
        parts.append(f"<p><b>{escape(text(table.title))}</b></p>")
    if table.columns:
        head = "".join(f"<th>{escape(text(name))}</th>" for name in table.columns)
        rows = ["".join(f"<td>{escape(text(cell))}</td>" for cell in row) for row in table.rows]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        parts.append(f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>")
    if table.notes:
        parts.append("<p>" + "<br>".join(escape(text(note)) for note in table.notes) + "</p>")
    return "\n".join(parts)


class Run(run.Run):
    """A solved problem. Its public parts are `summary`, `value`, `bias`, `policy`, `choices`, `save` and those here."""

    def _checked_period(self, period: int | None) -> int | None:
        return checked_period(self.solution.model, self.problem.periods[0] or 0, period)

    def distribution(self, period: int | None = None) -> dict[str, Array]:
        """The states with their `probability`, in the long run from the first report state.

        With a horizon they are those of the paths that go on: in one period, or else in all, with a column `period`.
        """
        from fvi_cli.experiments.distribution.distribution import distribution

        model = self.solution.model
        period = self._checked_period(period)
        found = distribution(self.problem, self.solution, needs_actions=False)
        samples = [sample for sample in found.samples if period in (None, sample.period)]
        if not samples:
            raise InputError(f"every path has ended by period {period}", "ask for an earlier one")
        rows = np.concatenate([np.insert(sample.states, 0, sample.period, axis=1) for sample in samples])
        distinct, of_row = distinct_rows(rows[:, ::-1])
        masses = np.bincount(of_row, np.concatenate([sample.weights for sample in samples]))
        columns = {"period": rows[distinct, 0].astype(int)} if model.horizon and period is None else {}
        columns |= {state.name: column for state, column in zip(model.states, rows[distinct, 1:].T)}
        return with_labels(model, columns) | {"probability": masses / masses.sum()}

    def mean(self, formula: str, period: int | None = None) -> float:
        """Of a formula of states, actions, definitions and `value`, under the `distribution`."""
        from fvi_cli.experiments.distribution.moments import compute

        parsed = read_formula(self.solution.model, self.problem.scope, str(formula))
        moment = Moment("mean", (parsed,), period=self._checked_period(period))
        return compute(self.problem, self.solution, {"mean": moment}).values["mean"]

    def simulate(self, paths: int = 1000, periods: int | None = None, seed: int | None = None) -> dict[str, Array]:
        """A row for each period of each path from the first report state, as `fvi simulate` has them."""
        if paths < 1 or (periods is not None and periods < 1):
            raise InputError("there is nothing to simulate", "ask for at least one path and one period")
        return simulated_columns(self, paths, periods, seed)

    def export(self, period: int = 0) -> dict[str, Array]:
        """The value and the policy at every node, as `fvi export` has them."""
        return export_columns(self, period)

    def _repr_html_(self) -> str:
        summary = self.summary
        tables = bounds_tables(summary, False) if summary["all_bounds"] else solve_tables(summary)
        tables.append(Table("", notes=[f"warning: {warning}" for warning in summary["warnings"]]))
        return "\n".join(map(_html, tables))
