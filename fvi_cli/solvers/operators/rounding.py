"""The rounding error that a model's own formulas put into the value of a state and an action."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, blocks, norm, span, spread
from fvi_cli.formulas.evaluate import Values, evaluate
from fvi_cli.formulas.tree import walk
from fvi_cli.integration.rule import Rule, tensor
from fvi_cli.integration.rules import tail_allowance
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.table import PairErrors

_MOST_TERMS = 3_000_000  # pairs times draws, above which a continuous shock is tried at its extremes only
_MOST_EXTREME_SHOCKS = 3  # No proof covers more continuous shocks, so beyond this a few draws will do:
_FEW_DRAWS = 64
_MOST_LISTED_TERMS = 100_000  # pairs times draws
_CANCELLED_SHARE = 1e-3


def extreme_draws(model: Model, rule: Rule, names: Collection[str], whole_range: bool = False) -> Rule:
    """For the shocks in `names`: every outcome of a finite one, and the ends and the middle of a continuous one.

    The ends are the rule's, or with `whole_range` the law's. Each such point weighs 1, so a mean under these weights
    is above the true one wherever the integrand is largest at one of them.
    """
    parts = []
    for name, points in rule.points.items():
        if name not in names:
            continue
        law = model.shocks[name]
        if isinstance(law, Outcomes):
            parts.append(Rule({name: law.values}, law.probabilities))
        else:
            low, high = law.range if whole_range else (points.min(), points.max())
            parts.append(Rule({name: np.linspace(low, high, 3)}, np.ones(3)))
    return tensor(parts)


def _draws_to_try(model: Model, rule: Rule, pair_count: int) -> Rule:
    used = [name for name in rule.points if name in model.reward.names | model.varying_discount.names]
    if not used and not model.weight.names:
        return Rule()
    if model.weight.names or pair_count * len(rule) <= _MOST_TERMS:
        return rule
    finite = [law for name in used if isinstance(law := model.shocks[name], Outcomes)]
    continuous_count = len(used) - len(finite)
    if continuous_count > _MOST_EXTREME_SHOCKS:
        kept = spread(len(rule), _FEW_DRAWS)
        return Rule({name: rule.points[name][kept] for name in used}, np.full(len(kept), 1 / len(kept)))
    if 3**continuous_count * math.prod(len(law.values) for law in finite) >= len(rule):
        return rule
    return extreme_draws(model, rule, used)


def exposure(recursion: Recursion, v: Array) -> float:
    """How much the discounted mean of v can move, for each unit of probability that is misplaced."""
    if recursion.varying:  # Weights that include a discount have no fixed sum, so the level of v counts too.
        return norm(v)
    return recursion.modulus * span(v)


def _discount_errors(model: Model, values: Values, chances: Array, misplaced: Array | float) -> Array:
    """The error of each pair's probabilities times its discounts, summed over the draws."""
    discounts = np.nan_to_num(evaluate(model.varying_discount, values))
    own = np.nan_to_num(model.rounding(model.varying_discount, values)) + EPS * discounts
    mean = (chances * discounts).sum(axis=1, keepdims=True)
    return (chances * own + misplaced * (discounts + mean)).sum(axis=1)


def _unlisted(model: Model, values: Values, chances: Array, misplaced: Array | float) -> Array:
    """The mass of draws that rounding may have lost or invented, and what it moved to or from the episode's end."""
    discount_errors = np.nan_to_num(model.rounding(model.varying_discount, values))
    return np.where(chances > misplaced, (chances + misplaced) * discount_errors, 2 * misplaced).sum(axis=1)


def pair_errors(model: Model, rule: Rule, states: Array, actions: Array) -> PairErrors:
    """For each state and action: the error of its mean reward, and of its probabilities."""
    draws = _draws_to_try(model, rule, len(states))
    additions = len(rule) if model.reward.uses(rule.points) else 1
    errors = PairErrors(*np.zeros((3, len(states))))
    for rows in blocks(len(states), len(draws)):
        values = model.values(states[rows, None], actions[rows, None]) | dict(draws.points)
        shape = (rows.stop - rows.start, len(draws))
        rewards = np.nan_to_num(evaluate(model.reward, values), posinf=0.0, neginf=0.0)
        own = np.nan_to_num(model.rounding(model.reward, values) + EPS * additions * np.abs(rewards), posinf=np.inf)
        if not model.weight.names:
            errors.reward[rows] = np.broadcast_to(own, shape) @ draws.weights
            if model.varying_discount.names:
                chances = np.broadcast_to(draws.weights, shape)
                errors.probability[rows] = _discount_errors(model, values, chances, 0.0)
                errors.unlisted[rows] = _unlisted(model, values, chances, 0.0)
            continue
        with np.errstate(all="ignore"):
            weights = np.broadcast_to(evaluate(model.weight, values), shape)
            mass = (weights @ draws.weights)[:, None]
            chances = np.nan_to_num(model.continuation.chances(weights, draws.weights))
            misplaced = np.nan_to_num(model.rounding(model.weight, values) * draws.weights / mass)
        # Weights that are off by e, once rescaled, move a mean by sum e |g - mean of g| / (1 - sum e).
        misplaced = misplaced / np.maximum(1 - misplaced.sum(axis=1, keepdims=True), EPS)
        deviations = np.abs(rewards - (chances * rewards).sum(axis=1, keepdims=True))
        errors.reward[rows] = (np.where(chances > 0, own, 0.0) * chances + misplaced * deviations).sum(axis=1)
        errors.probability[rows] = np.minimum(misplaced.sum(axis=1), 1.0)
        errors.unlisted[rows] = _unlisted(model, values, chances, misplaced)
        if model.varying_discount.names:
            errors.probability[rows] = _discount_errors(model, values, chances, misplaced)
    tail = tail_allowance(model)
    if math.isfinite(tail):  # Where it is not, no bound is called proved.
        errors.reward[:] += tail
    return errors


def _wholesale_cancellation(model: Model) -> float:
    """What a sum in the reward can lose whose terms are far larger than it is, at every state and action."""
    lost = 0.0
    for node in walk([model.reward]):
        if node.op in ("add", "sub"):
            size = max(model.region.range(term).size for term in node.args)
            if model.region.range(node).size < _CANCELLED_SHARE * size < math.inf:
                lost += 4 * EPS * size
    return lost


class Suspects(NamedTuple):
    """Pairs, by their state's index and their actions, with the rounding error of each one's value."""

    owners: Array
    actions: Array
    errors: Array


class ListedPairs:
    """The errors of a finite model's pairs where it has no table: of all if they are few, or else of a spread."""

    def __init__(self, model: Model, rule: Rule, states: Array) -> None:
        is_random = model.reward.uses(rule.points) or model.varying_discount.uses(rule.points) or model.weight.names
        draws = len(rule) if is_random else 1
        most = max(1, _MOST_LISTED_TERMS // draws)
        choices = spread(model.choice_count, most)
        owners = spread(len(states), max(1, most // len(choices)))
        self.owners = np.repeat(owners, len(choices))
        self.actions = np.tile(model.choice_rows[choices], (len(owners), 1))
        self.errors = pair_errors(model, rule, states[self.owners], self.actions)
        self.at_the_rest = 0.0  # an allowance for the pairs that are not listed
        if len(self.owners) < len(states) * model.choice_count:
            self.at_the_rest = _wholesale_cancellation(model)

    def with_errors_above(self, least: float, later_span: float) -> Suspects:
        errors = self.errors.in_value(later_span)
        rows = np.flatnonzero((errors > least) & np.isfinite(errors))
        return Suspects(self.owners[rows], self.actions[rows], errors[rows])
