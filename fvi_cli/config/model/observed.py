"""Reading the shocks that are seen before the action. model/observed.py says what they become."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fvi_cli.config.model.distributions.build import declare_shock
from fvi_cli.config.model.distributions.randomness import Randomness
from fvi_cli.config.model.schema import Distribution
from fvi_cli.config.model.scope import Scope, coordinates, size_of
from fvi_cli.errors import InputError
from fvi_cli.formulas import tree
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.parse import parts
from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tree import ONE, Node
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.observed import Observed, Seen
from fvi_cli.model.variables import Finite

_MOST_OUTCOMES = 100_000


def _outcomes(name: str, draw: Node, own: Randomness) -> Finite | None:
    """All the values of a draw, if they are few and fixed."""
    laws = {source: own.shocks.get(source) for source in draw.names}
    listed = {source: law for source, law in laws.items() if isinstance(law, Outcomes) and law.support is None}
    if listed != laws or np.prod([len(law.values) for law in listed.values()]) > _MOST_OUTCOMES:
        return None
    rule = quadrature(listed, 1)
    return own.labelled.get(name) or Finite(name, np.unique(column(draw, rule.points, len(rule))))


class ObservedShocks:
    """`region` is that of the states so far, with the shocks that were read before."""

    def __init__(self, scope: Scope, region: Callable[[], Region]) -> None:
        self._scope = scope
        self._region = region
        self.read = Observed((), {}, {})

    def _typical(self, draw: Node, sources: dict[str, Law | Outcomes], region: Region) -> float:
        """With every source at its median, and every state in the middle of its range."""
        values = {name: np.float64((box.low + box.high) / 2) for name, box in region.box.items() if name in draw.names}
        values |= {each.name: each.values[0] for each in self.read.variables}
        medians = {name: law.quantile(np.array([0.5])) for name, law in sources.items()}
        typical = column(draw, {**values, **medians}, 1)[0]
        if not np.isfinite(typical):  # The middle of a finite state's range need not be a valid index.
            lows = {name: np.float64(region.box[name].low) for name in values}
            typical = column(draw, {**lows, **medians}, 1)[0]
        return float(np.nan_to_num(typical))

    def declare(self, name: str, section: Distribution) -> None:
        scope = self._scope
        own = Randomness(scope, self._region)
        declare_shock(own, name, section)
        size = size_of(scope.names[name])
        draws = dict(zip(coordinates(name, size), parts(scope.names[name])))
        scope.declare(name, size)
        scope.kinds[name] = "states"
        # A source may have the shock's own name, which from now on means the value that was drawn.
        renamed = {source: f"(source of {source})" for source in own.shocks}
        changes = {tree.variable(old): tree.variable(new) for old, new in renamed.items()}
        for formula in (*draws.values(), own.weight):
            fix = "an observed shock is drawn before that; use states, parameters and other observed shocks"
            scope.forbid(tree.replace(formula, changes), ("actions", "shocks"), fix)

        before = self.read
        seen = []
        with np.errstate(all="ignore"):
            for scalar, draw in draws.items():
                outcomes = _outcomes(scalar, draw, own)
                typical = self._typical(draw, own.shocks, self._region()) if draw.names else draw.value
                reach = outcomes.range if outcomes else own.reach(draw)
                seen.append(Seen(scalar, np.array([typical]), reach=reach, outcomes=outcomes))
        weight = tree.replace(own.weight, changes)
        requirements = (each._replace(condition=tree.replace(each.condition, changes)) for each in own.requirements)
        self.read = replace(
            before,
            variables=(*before.variables, *seen),
            draws={**before.draws, **{scalar: tree.replace(draw, changes) for scalar, draw in draws.items()}},
            sources={**before.sources, **{renamed[source]: law for source, law in own.shocks.items()}},
            weight=weight if before.weight is ONE else before.weight * weight,
            requirements=(*before.requirements, *requirements),
        )


def refuse_in_the_terminal_value(terminal: Node, observed: Observed) -> None:
    for name in sorted(terminal.names & observed.draws.keys()):
        raise InputError(f"this depends on '{name}', which is not drawn after the last period", "use states only")
