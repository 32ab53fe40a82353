"""Making sure that no index falls outside its list."""

import math
from dataclasses import replace

import numpy as np

from fvi_cli.arrays import product
from fvi_cli.config.model.scope import Scope
from fvi_cli.errors import InputError
from fvi_cli.formulas import tree
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.indexing import IndexUse, both, index_uses
from fvi_cli.formulas.operations import STEPPED
from fvi_cli.formulas.ties import Ties
from fvi_cli.formulas.tree import ONE, ZERO, Node, constant, operands, variable, walk
from fvi_cli.model.model import Model
from fvi_cli.model.requirements import Requirement
from fvi_cli.model.variables import PERIOD, as_written, base_name

_MOST_LISTED = 2_000_000  # combinations of finite variables
_KEEP_WHOLE = ("add", "sub", "mul", "neg", "min", "max", "abs")
_FIX = "lengthen the list, or hold the index in it with min, max or floor"


def _is_whole(formula: Node, model: Model) -> bool:
    """Whether the formula takes whole values only, by the way it is built."""
    whole: set[Node] = set()
    for node in walk([formula]):
        if node.op == "var":
            grid = model.grids.get(node.name)
            is_whole = grid is not None and bool((grid == grid.round()).all())
        elif node.op == "where":
            is_whole = whole.issuperset(node.args[1:])
        elif node.op in _KEEP_WHOLE:
            is_whole = whole.issuperset(node.args)
        else:
            is_whole = node.op in STEPPED or node.value.is_integer()
        if is_whole:
            whole.add(node)
    return formula in whole


def _stays_inside(use: IndexUse, model: Model) -> bool:
    reach = model.region.range(use.formula)
    is_in_range = reach.low >= 0 and reach.high <= use.listing.length - 1
    return is_in_range and model.region.is_defined(use.formula) and _is_whole(use.formula, model)


def _can_list(formula: Node, model: Model) -> bool:
    if not formula.names <= model.grids.keys():
        return False
    return math.prod(len(model.grids[name]) for name in formula.names) <= _MOST_LISTED


def _try_every_value(use: IndexUse, model: Model) -> None:
    names = sorted(use.is_valid.names)
    points = product([model.grids[name] for name in names])
    values = dict(zip(names, points.T))
    is_valid = column(Ties(model.grids).forgiving(use.is_valid), values, len(points))
    if is_valid.all():
        return
    row = int(np.argmin(is_valid))
    index = column(use.formula, values, len(points))[row]
    place = ", ".join(f"{as_written(name)} = {values[name][row]:.10g}" for name in sorted(use.formula.names))
    listing = use.listing
    cause = f"at {place} the index of '{listing.name}' is {index:.10g}, but its entries are 0 to {listing.length - 1}"
    raise InputError(cause, _FIX)


def _where_feasible(use: IndexUse, model: Model) -> IndexUse:
    """The same use under as much of `feasible` as can be listed along with it."""
    for condition in operands(model.feasible, "and"):
        narrower = use._replace(reached=both(condition, use.reached))
        if _can_list(narrower.is_valid, model):
            use = narrower
    return use


def _check_indices(formula: Node, model: Model, key: str, at_feasible_pairs: bool) -> list[Requirement]:
    """Refuse an index that can leave its list. Returns what must be left to the solver, to check at each pair.

    That is possible only for a formula which is evaluated `at_feasible_pairs` alone.
    """
    requirements = []
    for use in index_uses(formula):
        if _stays_inside(use, model):
            continue
        says = f"the index of '{use.listing.name}' must be a whole number from 0 to {use.listing.length - 1}"
        if _can_list(use.is_valid, model):
            if at_feasible_pairs and model.feasible is not ONE:
                use = _where_feasible(use, model)
            _try_every_value(use, model)
        elif at_feasible_pairs:
            requirements.append(Requirement(use.is_valid, key, says, _FIX))
        else:
            raise InputError(f"{says}, which could not be derived", _FIX)
    return requirements


def with_checked_indices(model: Model, scope: Scope) -> Model:
    """The model, with a requirement for each index that could not be settled now. Faults go to the scope."""
    at_feasible_pairs = [("model.reward", model.reward), ("model.discount", model.varying_discount)]
    at_feasible_pairs += [(f"model.transition.{base_name(name)}", move) for name, move in model.transition.items()]
    at_feasible_pairs += [(requirement.key, requirement.condition) for requirement in model.requirements]
    at_feasible_pairs.append(("model.duration", model.duration or ONE))
    everywhere = [("model.feasible", model.feasible)]
    for control in model.controls:
        key = f"model.actions.{base_name(control.name)}"
        everywhere += [(f"{key}.min", control.low), (f"{key}.max", control.high)]

    requirements: list[Requirement] = []
    faults_before = len(scope.faults)
    unrestricted = replace(model, feasible=ONE, controls=())
    for key, formula in everywhere:
        with scope.at(key):
            _check_indices(formula, unrestricted, key, at_feasible_pairs=False)
    for key, formula in at_feasible_pairs:
        if len(scope.faults) == faults_before:  # Formulas share definitions, so one fault would be told many times.
            with scope.at(key):
                requirements += _check_indices(formula, model, key, at_feasible_pairs=True)
    terminal = model.terminal
    if isinstance(terminal, Node):
        with scope.at("model.terminal"):
            terminal = after_the_last_period(terminal, unrestricted)
    # An index comes first, since a bad one makes other requirements fail too.
    return replace(model, terminal=terminal, requirements=(*requirements, *model.requirements))


def after_the_last_period(terminal: Node, model: Model) -> Node:
    """The terminal value, in which the period is the horizon."""
    horizon = {variable(PERIOD): constant(model.horizon or 0)}
    for use in index_uses(terminal):
        if tree.replace(use.is_valid, horizon) is ZERO:
            index = tree.replace(use.formula, horizon).value
            raise InputError(f"after the last period, the index of '{use.listing.name}' is {index:.10g}", _FIX)
    terminal = tree.replace(terminal, horizon)
    _check_indices(terminal, model, "model.terminal", at_feasible_pairs=False)
    return terminal
