"""Choosing the solver's rule, and what a model's formulas say about its integrand."""

import math
from dataclasses import dataclass, replace

from fvi_cli import limits
from fvi_cli.formulas import tree
from fvi_cli.formulas.derivative import has_steps
from fvi_cli.formulas.operations import KINKED
from fvi_cli.formulas.tree import ONE, Node, walk
from fvi_cli.integration.independent import independent_parts
from fvi_cli.integration.piecewise import piecewise
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.sampling import is_always_summed, sample
from fvi_cli.model.laws import POISSON_TAIL, Law, Outcomes
from fvi_cli.model.model import Model

SAMPLED = ("monte_carlo", "sobol", "halton")

_MOST_SUMMED_OUTCOMES = limits.DRAWS // 10  # well under the limit, since each is visited at every state and action

# The outcomes that were left out have less probability than this in all: each is below POISSON_TAIL, and they fall
# off at least geometrically.
LEFT_OUT_PROBABILITY = 1e5 * POISSON_TAIL
_LARGEST_TAIL_REWARD = 1e14  # With more, the allowance for those outcomes would no longer be negligible.
_LARGEST_TAIL_DISCOUNT = 1e6  # With less, they add under one rounding to the mean of the next value.


@dataclass(frozen=True)
class Integration:
    """`nodes` counts per continuous shock under quadrature and piecewise, and in all under the sampled methods."""

    method: str = "quadrature"
    nodes: int = 10
    seed: int = 0
    is_default: bool = False  # The config names no method, so `accuracy` may change it.

    def rule(self, model: Model) -> Rule:
        if self.method in SAMPLED:
            return sample(model.shocks, self.method, self.nodes, self.seed)
        if sums_by_parts(model):  # Each part has a rule of its own.
            return Rule()
        if self.method == "piecewise":
            return piecewise(model, self.nodes)
        return quadrature(model.shocks, self.nodes)

    def size(self, model: Model) -> int:
        """The most draws that the rule can have."""
        if self.method in SAMPLED:
            if not model.shocks:
                return 1
            summed = [law for law in model.shocks.values() if is_always_summed(law)]
            return self.nodes * math.prod(len(law.values) for law in summed)
        size = 1
        for law in model.shocks.values():
            if isinstance(law, Outcomes):
                size *= len(law.values)
            else:
                size *= self.nodes
        return size

    def uses_nodes(self, model: Model) -> bool:
        """Whether `nodes` has any say in the rule."""
        if self.method in SAMPLED:
            return True
        return self.method != "cells" and bool(continuous_shocks(model))

    def is_exact(self, model: Model) -> bool:
        """Whether the rule is the shocks' law itself."""
        return sums_exactly(model) and (self.method not in SAMPLED or not model.shocks)


def continuous_shocks(model: Model) -> list[str]:
    return [name for name, law in model.shocks.items() if isinstance(law, Law)]


def _integrand_formulas(model: Model) -> list[Node]:
    return [model.reward, model.varying_discount, model.duration or ONE, *model.transition.values()]


def is_stepped(model: Model) -> bool:
    """Whether the reward or a next state jumps as a continuous shock moves, which calls for many nodes."""
    shocks = continuous_shocks(model)
    return any(has_steps(formula, shocks) for formula in _integrand_formulas(model))


def has_kinked_formula(model: Model) -> bool:
    """Whether the reward or a next state has a kink as a continuous shock moves."""
    shocks = continuous_shocks(model)
    for node in walk(_integrand_formulas(model)):
        deciding = node.args[0] if node.op == "where" else node
        if node.op in KINKED and deciding.uses(shocks):
            return True
    return False


def is_kinked(model: Model) -> bool:
    """Whether the integrand has kinks: in a formula, or in the value, as a choice among finite actions makes."""
    return bool(model.choices) or has_kinked_formula(model)


def cut_shocks(model: Model) -> list[str]:
    """The finite shocks whose unlikeliest outcomes were left out."""
    return [name for name, law in model.shocks.items() if isinstance(law, Outcomes) and law.support is not None]


def tail_allowance(model: Model) -> float:
    """How much the outcomes that were left out as too unlikely can add to the mean reward; infinity if too much."""
    cut = cut_shocks(model)
    if (
        model.varying_discount.uses(cut)
        and not model.region.range(model.varying_discount).size < _LARGEST_TAIL_DISCOUNT
    ):
        return math.inf
    duration = model.duration or ONE  # If it is bounded, its mean gets an allowance as a reward's does.
    if duration.uses(cut) and not model.region.range(duration).size < _LARGEST_TAIL_REWARD:
        return math.inf
    if not model.reward.uses(cut):
        return 0.0
    # The other terms of the reward are the same at every outcome, so they may be unbounded.
    terms = [term for term in _summands(model.reward) if term.uses(cut)]
    if not all(model.region.is_defined(term) for term in terms):
        return math.inf
    size = sum(model.region.range(term).size for term in terms)
    if size < _LARGEST_TAIL_REWARD:
        return LEFT_OUT_PROBABILITY * size
    return math.inf


def _summands(root: Node) -> list[Node]:
    """The distinct terms of a sum, without their signs."""

    def is_term(node: Node) -> bool:
        return node.op not in ("add", "sub", "neg")

    return [node for node in walk([root], stop=is_term) if is_term(node)]


def has_exact_product(model: Model) -> bool:
    """Whether one rule can list every outcome of all the shocks together."""
    if continuous_shocks(model) or Integration().size(model) > _MOST_SUMMED_OUTCOMES:
        return False
    return math.isfinite(tail_allowance(model))


def sums_by_parts(model: Model) -> bool:
    return independent_parts(model) is not None and math.isfinite(tail_allowance(model))


def sums_exactly(model: Model) -> bool:
    """Whether the shocks can be summed outcome by outcome."""
    return has_exact_product(model) or sums_by_parts(model)


def of_the_sources(model: Model) -> Model:
    """A model with nothing but the shocks behind the observed ones, from which their rule is made."""
    assert model.observed is not None
    return Model(model.name, model.recursion, observed=model.observed, shocks=model.observed.sources)


def rule_for_the_sources(model: Model, integration: Integration) -> Rule:
    """It sees the model's formulas, so that it can put the edge of a cell at a step, however rarely that is passed."""
    assert model.observed is not None

    def in_the_sources(formula: Node) -> Node:
        for name, draw in reversed(list(draws.items())):
            formula = tree.replace(formula, {tree.variable(name): draw})
        return formula

    draws = model.observed.draws
    stated = replace(model, reward=model.payoff).rewritten(in_the_sources)
    return integration.rule(replace(stated, shocks=model.observed.sources))
