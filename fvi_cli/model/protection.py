"""Protecting every formula of a model from rounding: at a tie, and at the edge of a function's domain."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from fvi_cli.formulas.ties import Ties
from fvi_cli.formulas.tree import Node
from fvi_cli.model.model import Model
from fvi_cli.model.requirements import always_holds


def _each(formulas: Mapping[str, Node], rewrite: Callable[[Node], Node]) -> dict[str, Node]:
    return {name: rewrite(formula) for name, formula in formulas.items()}


def protected(model: Model) -> Model:
    """The model as it is evaluated. `feasible` stays as it was written, for deriving shapes; `allowed` is its twin."""
    ties = Ties(model.grids, model.shocks)

    def guarded(formula: Node) -> Node:
        """For a formula that is evaluated at feasible actions only, where the region's facts hold."""
        return ties.forgiving(model.region.guard(formula))

    requirements = [
        requirement._replace(condition=guarded(requirement.condition))
        for requirement in model.requirements
        if not always_holds(requirement.condition, model.region)
    ]
    controls = [
        replace(control, low=ties.forgiving(control.low), high=ties.forgiving(control.high))
        for control in model.controls
    ]
    terminal = model.terminal
    if isinstance(terminal, Node):
        terminal = ties.forgiving(terminal)
    evaluated = replace(
        model,
        controls=tuple(controls),
        allowed=ties.condition(model.feasible),
        reward=guarded(model.reward),
        weight=guarded(model.weight),
        varying_discount=guarded(model.varying_discount),
        duration=model.duration and guarded(model.duration),
        transition=_each(model.transition, guarded),
        densities={name: law.rewritten(guarded) for name, law in model.densities.items()},
        requirements=tuple(requirements),
        probability_sums=tuple(row._replace(total=guarded(row.total)) for row in model.probability_sums),
        terminal=terminal,
        definitions=_each(model.definitions, guarded),
        euler=_each(model.euler, ties.forgiving),
        exact_value=model.exact_value and ties.forgiving(model.exact_value),
        exact_policy=_each(model.exact_policy, ties.forgiving),
    )
    return replace(evaluated, misjudged_tie=ties.misjudged(evaluated.weight))
