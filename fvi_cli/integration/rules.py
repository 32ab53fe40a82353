"""Choosing the solver's rule, and what a model's formulas say about its integrand."""

import math
from dataclasses import dataclass

from fvi_cli import limits
from fvi_cli.formulas.derivative import has_steps
from fvi_cli.formulas.operations import KINKED
from fvi_cli.formulas.tree import walk
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.sampling import sample
from fvi_cli.model.laws import POISSON_TAIL, Law, Outcomes
from fvi_cli.model.model import Model

SAMPLED = ("monte_carlo", "sobol", "halton")


@dataclass(frozen=True)
class Integration:
    """`nodes` counts per continuous shock under quadrature, and in all under the sampled methods."""

    method: str = "quadrature"
    nodes: int = 10
    seed: int = 0

    def rule(self, model: Model) -> Rule:
        if self.method in SAMPLED:
            return sample(model.shocks, self.method, self.nodes, self.seed)
        return quadrature(model.shocks, self.nodes)

    def size(self, model: Model) -> int:
        """The most draws that the rule can have."""
        if self.method in SAMPLED:
            return self.nodes if model.shocks else 1
        return math.prod(len(s.values) if isinstance(s, Outcomes) else self.nodes for s in model.shocks.values())

    def uses_nodes(self, model: Model) -> bool:
        return self.method in SAMPLED or (self.method == "quadrature" and bool(continuous_shocks(model)))

    def is_exact(self, model: Model) -> bool:
        return sums_exactly(model) and (self.method not in SAMPLED or not model.shocks)


def continuous_shocks(model: Model) -> list[str]:
    return [name for name, law in model.shocks.items() if isinstance(law, Law)]


def is_stepped(model: Model) -> bool:
    """Whether the reward or a next state jumps as a continuous shock moves, which calls for many nodes."""
    return any(has_steps(f, continuous_shocks(model)) for f in (model.reward, *model.transition.values()))


def has_kinked_formula(model: Model) -> bool:
    """Whether the reward or a next state has a kink as a continuous shock moves."""
    shocks = continuous_shocks(model)
    return any(node.op in KINKED and node.uses(shocks) for node in walk([model.reward, *model.transition.values()]))


def is_kinked(model: Model) -> bool:
    """Whether the integrand has kinks: in a formula, or in the value, as a choice among finite actions makes."""
    return bool(model.choices) or has_kinked_formula(model)


def tail_allowance(model: Model) -> float:
    """How much the outcomes that were left out as too unlikely can add to the mean reward; infinity if too much."""
    cut = [name for name, law in model.shocks.items() if isinstance(law, Outcomes) and law.support]
    if not model.reward.uses(cut):
        return 0.0
    sums = ("add", "sub", "neg")
    terms = [node for node in walk([model.reward], lambda node: node.op not in sums) if node.op not in sums]
    terms = [term for term in terms if term.uses(cut)]
    if not all(model.region.is_defined(term) for term in terms):
        return math.inf
    size = sum(model.region.range(term).size for term in terms)
    return 1e5 * POISSON_TAIL * size if size < 1e14 else math.inf


def sums_exactly(model: Model) -> bool:
    """Whether the shocks can be summed outcome by outcome."""
    listed = not continuous_shocks(model) and Integration().size(model) <= limits.DRAWS // 10
    return listed and math.isfinite(tail_allowance(model))
