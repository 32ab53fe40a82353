"""The quantities through which a model's continuous states and actions reach its future, such as savings.

They are fixed once the action is taken and before the shocks are drawn, so the mean next value is a function of them.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from fvi_cli.formulas import tree
from fvi_cli.formulas.sums import Parts, plus, split_sum
from fvi_cli.formulas.tree import Node, apply, largest_within, variable, walk
from fvi_cli.model.model import Model
from fvi_cli.model.variables import PERIOD


def split_by_shocks(formula: Node, model: Model) -> Parts:
    """The terms that need no shock stay outside the mean, where they cost less and may be unbounded."""
    return split_sum(formula, model.shocks)


class PostDecision(NamedTuple):
    """`future` is the model with the variables `names` in place of the `quantities`, and only its random reward."""

    quantities: tuple[Node, ...]
    names: tuple[str, ...]
    certain_reward: Node
    future: Model


def gathered(formula: Node, wanted: Collection[str], others: Collection[str]) -> Node:
    """The same formula, with the terms of each sum that are free of the `others` side by side.

    With m and c wanted, m + e - c becomes (m - c) + e.
    """
    new: dict[Node, Node] = {}
    for node in walk([formula]):
        if not (node.uses(wanted) and node.uses(others)):
            new[node] = node
            continue
        new[node] = apply(node.op, *(new[arg] for arg in node.args))
        is_in_order = sum(arg.uses(wanted) for arg in node.args) == 1
        if node.op in ("add", "sub") and not is_in_order:
            new[node] = plus(*split_sum(new[node], others))
    return new[formula]


def _innermost(term: Node, continuous: Iterable[str]) -> Node:
    """The smallest part outside which it has no continuous variable: m - c in R * (m - c)."""
    own = term.names & frozenset(continuous)
    holders = (node for node in walk([term]) if own <= node.names)
    return next(node for node in holders if not tree.replace(term, {node: variable("(holder)")}).uses(own))


@lru_cache(maxsize=8)
def post_decision(model: Model) -> PostDecision | None:
    """None if the probabilities themselves depend on a continuous state or action."""
    continuous = [each.name for each in (*model.continuous, *model.controls)]
    if model.weight.uses(continuous):
        return None
    reward = split_by_shocks(model.reward, model)
    outer = (reward.random, model.varying_discount, *model.transition.values())
    formulas = [gathered(formula, continuous, model.shocks) for formula in outer]
    known = [*(each.name for each in (*model.states, *model.actions)), PERIOD]
    terms = [term for term in largest_within(formulas, known) if term.uses(continuous)]
    quantities = tuple(dict.fromkeys(_innermost(term, continuous) for term in terms))
    names = tuple(f"(post-decision {j})" for j in range(len(quantities)))
    changes = dict(zip(quantities, map(variable, names)))
    random_reward, discount, *moves = (tree.replace(formula, changes) for formula in formulas)
    future = replace(
        model, reward=random_reward, varying_discount=discount, transition=dict(zip(model.transition, moves))
    )
    return PostDecision(quantities, names, reward.certain, future)
