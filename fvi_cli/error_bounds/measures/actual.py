"""Measured errors: against the model's closed form, or else against a much finer reference solution.

The value loss is the discounted sum of the policy's one-step shortfalls, v* - v_pi = (I - beta P_pi)^-1 (v* - T_pi v*),
so that the error of evaluating it is relative to the loss and not to the value.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fvi_cli.arrays import Array, blocks, norm
from fvi_cli.error_bounds.checking import finer_operator, sample_states
from fvi_cli.error_bounds.measures.reference import BUDGET_SECONDS, fine_operator, reference_solution
from fvi_cli.error_bounds.records import Certificate
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.successors import successors
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.solution import Solution

_POLICY_STATES = 2000
_DEAR_VALUE_STATES = 2000  # where each value is a step of Rust's operator
_FEWEST_VALUE_STATES = 20_000
_MOST_VALUE_STATES = 200_000
_SEARCH_SHARE = 1e-6  # of the bound on the loss, which the searches may miss
_LOSS_PRECISION = 1e-4  # relative


@dataclass
class Actual:
    """`against` names the truth. `errors` is keyed by quantity and, where it matters, by policy."""

    against: str
    errors: dict[tuple[str, str | None], float] = field(default_factory=dict)
    policy_l2: dict[str, float] = field(default_factory=dict)
    fit_of_truth: float | None = None  # ||v* - L v*||
    true_values: Array | None = None  # at the report states, in the first period
    reference: Solution | None = None


def _closed_form_shortfall(value: Node, operator: Operator, actions: Array) -> Array:
    """v* - T_pi v* at the operator's nodes, with its rule."""
    model = operator.model
    states = operator.states
    shortfall = np.array(model.at(value, states))
    if operator.table is not None:
        return shortfall - operator.follow(shortfall, states, actions)
    for rows in blocks(len(states), len(operator.rule) * model.exogenous_count):
        after = successors(model, operator.rule, states[rows], actions[rows])
        rewards = after.mean(evaluate(model.payoff, after.values))
        discounts = evaluate(model.varying_discount, after.values)
        means = after.mean(np.where(discounts == 0, 0.0, discounts * evaluate(value, model.values(after.states))))
        shortfall[rows] -= model.continuation.pair_values(rewards, means)
    return shortfall


class _Truth:
    """A closed form or a reference solution, and the solution's errors against it. A policy is "table" or "greedy"."""

    def __init__(self, solution: Solution, certificate: Certificate, may_solve: bool) -> None:
        self.solution = solution
        self.certificate = certificate
        self.model = solution.model
        self.horizon = solution.plan.horizon
        self._slack = _SEARCH_SHARE * certificate.loss / (self.horizon or self.model.recursion.effective_periods())
        # A closed form is for the infinite horizon.
        self.value_formula = None if self.horizon else self.model.exact_value
        self.policy_formulas = {} if self.horizon else self.model.exact_policy
        self.reference = None
        if may_solve and (self.value_formula is None or self.model.table):
            self.reference = reference_solution(solution)

    @property
    def knows_values(self) -> bool:
        return self.value_formula is not None or self.reference is not None

    def value(self, states: Array) -> Array:
        if self.reference:
            return self.reference.value_at(states)
        assert self.value_formula is not None
        return np.array(self.model.at(self.value_formula, states))

    @cached_property
    def _fine(self) -> Operator | None:
        """The operator on whose nodes a policy is evaluated."""
        if not self.model.continuation.is_linear:  # Its shortfalls do not add up along the policy's chain.
            return None
        if self.reference:
            return self.reference.operator
        if self.model.table or self.model.taste_scale:
            return None
        # This takes no search, and is part of every `fvi solve`, so it gets fewer nodes and less time.
        return fine_operator(self.solution, refinement=3, fewest=1000, steps=0.3, seconds=BUDGET_SECONDS / 10)

    @cached_property
    def _searcher(self) -> Operator:
        """The bounds are about the policy that is greedy under the true integral, so a finer rule stands in for it."""
        operator = self.solution.operator
        if operator.self_approximating or not self.model.shocks:
            return operator
        states = self._fine.size if self._fine else _POLICY_STATES
        return finer_operator(self.solution, states * self.solution.first)

    def _actions(self, policy: str, remaining: int, states: Array) -> Array:
        solution = self.solution
        actions = solution.act(self.certificate.table(remaining), remaining, states)
        later = solution.continuation(remaining)
        if policy == "greedy" and later is not None and not self.model.is_finite:
            searcher = self._searcher.in_period(solution.period_with(remaining))
            _, actions = searcher.polish(later, states, actions, self._slack)
        return actions

    def _shortfall(self, fine: Operator, remaining: int, actions: Array) -> Array:
        if self.reference is None:
            assert self.value_formula is not None
            return _closed_form_shortfall(self.value_formula, fine, actions)
        later = self.reference.values_with(remaining - 1)
        best = fine.follow(later, fine.states, self.reference.actions_with(remaining))
        return best - fine.follow(later, fine.states, actions)

    def loss(self, policy: str) -> float:
        """NaN where it is not measured."""
        if self._fine is None:
            return math.nan
        if policy == "greedy" and self.horizon and self.model.controls:
            return math.nan  # It would take a search at every node in every period.
        loss = np.zeros(self._fine.size)
        for remaining in range(1, self.solution.first + 1):
            fine = self._fine.in_period(self.solution.period_with(remaining))
            actions = self._actions(policy, remaining, fine.states)
            shortfall = np.maximum(self._shortfall(fine, remaining, actions), 0.0)
            if not np.isfinite(shortfall).all():
                return math.nan
            if not (shortfall.any() or loss.any()):
                continue
            chain = replace(fine.chain(fine.encode(actions)), rewards=shortfall)
            if self.horizon:
                loss = chain.step(loss)
            else:
                target = _LOSS_PRECISION * float(shortfall.max()) / fine.recursion.effective_periods()
                loss = Evaluator("auto").evaluate(chain, shortfall, target, target)
        return float(loss.max())

    def true_controls(self, states: Array) -> dict[int, Array]:
        """The first period's optimal continuous actions, as far as they are known, by their column in a row."""
        model = self.model
        columns = range(len(model.choices), len(model.actions))
        if model.taste_scale:  # Each choice has continuous actions of its own, and no bound is about them.
            return {}
        if self.reference and model.controls:
            first = self.solution.first
            near = self._actions("table", first, states)
            later = self.reference.values_with(first - 1)
            _, best = self.reference.operator.polish(later, states, near, self._slack / 100)
            return {j: best[:, j] for j in columns}
        known = [j for j in columns if model.actions[j].name in self.policy_formulas]
        return {j: model.at(self.policy_formulas[model.actions[j].name], states) for j in known}

    def distances(self, policy: str, states: Array, true_controls: dict[int, Array]) -> Array:
        actions = self._actions(policy, self.solution.first, states)
        return np.linalg.norm([actions[:, j] - true for j, true in true_controls.items()], axis=0)


def _value_states(solution: Solution) -> Array:
    operator = solution.operator
    if not solution.model.continuous:
        return operator.states
    if operator.self_approximating:
        return sample_states(solution, _DEAR_VALUE_STATES, seed=1)
    return sample_states(solution, max(_FEWEST_VALUE_STATES, min(4 * operator.size, _MOST_VALUE_STATES)), seed=1)


def _against_the_closed_form(solution: Solution, report_states: Array) -> Actual | None:
    """The value error alone, for a finite model that is solved as well as a reference would be."""
    model = solution.model
    if model.exact_value is None:
        return None
    error = norm(model.at(model.exact_value, solution.operator.states) - solution.values)
    errors: dict[tuple[str, str | None], float] = {("value_error", None): error} if math.isfinite(error) else {}
    return Actual("the closed form", errors, true_values=model.at(model.exact_value, report_states))


def measure(solution: Solution, certificate: Certificate, report_states: Array, every_bound: bool) -> Actual | None:
    """Without `every_bound`, only a closed form is used, and only the policy table is evaluated."""
    if solution.plan.is_undiscounted:
        return _against_the_closed_form(solution, report_states)
    truth = _Truth(solution, certificate, may_solve=every_bound)
    if not truth.knows_values and not truth.policy_formulas:
        return None
    actual = Actual("the closed form")
    if truth.reference:
        actual.reference = truth.reference
        actual.against = f"a reference solution on {truth.reference.operator.size:,} nodes"
    policies = ("table", "greedy") if every_bound else ("table",)
    operator = solution.operator

    if truth.knows_values:
        states = np.concatenate((_value_states(solution), report_states))
        true_values = truth.value(states)
        actual.errors["value_error", None] = norm(true_values - solution.value_at(states))
        for policy in policies:
            actual.errors["value_loss", policy] = truth.loss(policy)
        actual.true_values = truth.value(report_states)
        if operator.approximator is not None and not truth.horizon:
            actual.fit_of_truth = norm(true_values - operator.value_at(truth.value(operator.states), states))

    states = np.concatenate((report_states, solution.model.sample_states(_POLICY_STATES, np.random.default_rng(2))))
    true_controls = truth.true_controls(states)
    for policy in policies if true_controls else ():
        distances = truth.distances(policy, states, true_controls)
        actual.errors["policy_error", policy] = float(distances.max())
        uniform = distances[-_POLICY_STATES * 3 // 4 :]  # The sample's first quarter lies on the boundary.
        actual.policy_l2[policy] = float(np.sqrt(np.mean(uniform**2)))
    actual.errors = {key: error for key, error in actual.errors.items() if math.isfinite(error)}
    return actual
