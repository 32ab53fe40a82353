"""The `moments` section."""

from typing import NamedTuple

from fvi_cli.config.model.scope import Scope
from fvi_cli.config.study.schema import MomentSection
from fvi_cli.errors import InputError
from fvi_cli.formulas.parse import parts
from fvi_cli.formulas.ties import Ties
from fvi_cli.formulas.tree import Node, variable, walk
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Finite

VALUE = variable("(value)")  # with the sign that the model's file gives it
STATISTICS = ("mean", "sd", "gini", "quantile", "correlation", "autocorrelation")


class Moment(NamedTuple):
    statistic: str
    formulas: tuple[Node, ...]
    probability: float = 0.5  # of a quantile
    period: int | None = None


def refuse_labels_as_numbers(model: Model, formula: Node) -> None:
    labelled = {each.name: each for each in (*model.states, *model.actions) if isinstance(each, Finite) and each.labels}
    as_numbers = [formula, *(arg for node in walk([formula]) if node.op != "eq" for arg in node.args)]
    for node in as_numbers:
        if node.name in labelled:
            label = (labelled[node.name].labels or ())[-1]
            raise InputError(f"'{node.name}' takes labels, not numbers", f"compare it, as in {node.name} == {label}")


def read_formula(model: Model, scope: Scope, text: str) -> Node:
    """Of states, actions, definitions and `value`. A name of the user's own hides the last."""
    nodes = parts(scope.value(text, extra={} if "value" in scope.names else {"value": VALUE}))
    if len(nodes) != 1:
        raise InputError(f"this is a vector of size {len(nodes)}", "reduce it with sum or mean, or index it")
    formula = scope.forbid(nodes[0], ("shocks",), "use states, actions and definitions")
    if formula.uses(model.shocks):
        raise InputError("this depends on a draw that follows the action", "use states, actions and definitions")
    refuse_labels_as_numbers(model, formula)
    return Ties(model.grids, model.shocks).forgiving(formula)


def checked_period(model: Model, first: int, period: int | None) -> int | None:
    """`first` is that of the first report state, where the paths start."""
    if period is not None and not model.horizon:
        raise InputError("a period needs a horizon", "add a horizon, or remove the period")
    if period is not None and model.horizon and not first <= period < model.horizon:
        raise InputError(f"no path is in period {period}", f"use a whole number from {first} to {model.horizon - 1}")
    return period


def read_moment(model: Model, scope: Scope, section: MomentSection, first_period: int) -> Moment:
    given = section.given()
    named = [name for name in STATISTICS if name in given]
    if len(named) != 1:
        raise InputError("a moment is one statistic", f"give it one of {', '.join(STATISTICS)}")
    (statistic,) = named
    texts = given[statistic] if statistic == "correlation" else [given[statistic]]
    if statistic == "correlation" and len(texts) != 2:
        raise InputError("a correlation is between two formulas", "write, say, correlation: [c, y]")
    if (statistic == "quantile") != (section.at is not None):
        raise InputError("'quantile' and 'at' go together", "write, say, {quantile: a, at: 0.5}")
    probability = scope.number(section.at or "0.5")
    if not 0 <= probability <= 1:
        raise InputError(f"'at' is {probability:g}", "use a probability from 0 to 1")
    formulas = tuple(read_formula(model, scope, text) for text in texts)
    return Moment(statistic, formulas, probability, checked_period(model, first_period, section.period))
