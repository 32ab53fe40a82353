"""Measured errors: against the model's closed form, or else against a much finer reference solution.

The value loss is the discounted sum of the policy's one-step shortfalls, v* - v_pi = (I - beta P_pi)^-1 (v* - T_pi v*),
so that the error of evaluating it is relative to the loss and not to the value.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import Array, blocks, norm, subdivide
from fvi_cli.error_bounds.certificates.checking import checking_engine, finer_operator, sample_states
from fvi_cli.error_bounds.records import Certificate
from fvi_cli.errors import SolveError
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.integration.checking_rules import finer
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.rules import Integration
from fvi_cli.integration.successors import successors
from fvi_cli.model.model import Model
from fvi_cli.solvers.drivers.backward import backward
from fvi_cli.solvers.drivers.discounted import iterate
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.drivers.multigrid import multigrid
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.fitted import FittedOperator
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.plan import Approximation, Plan, Settings
from fvi_cli.solvers.policy_table import feasible_actions, nodes_of
from fvi_cli.solvers.solution import Solution

_POLICY_SAMPLE = 2000
_BUDGET = 6.0  # array engine seconds for a reference solution


@dataclass
class Actual:
    """`against` names the truth. `errors` is keyed by quantity and, where it matters, by policy."""

    against: str
    errors: dict[tuple[str, str | None], float] = field(default_factory=dict)
    policy_l2: dict[str, float] = field(default_factory=dict)
    fit_of_truth: float | None = None  # ||v* - L v*||
    true_values: Array | None = None  # at the report states


def _fine_operator(solution: Solution, factor: int, least: int, steps: float, budget: float) -> Operator | None:
    """Linear interpolation on nodes several times as dense, with a finer rule; None if that would take too long."""
    model, plan, engine = solution.model, solution.plan, checking_engine(solution)
    if solution.operator.exact:
        return solution.operator
    used = Integration("sobol", 256) if plan.approximation.method == "self" else plan.integration
    if len(model.continuous) > (3 if nodes_of(solution.operator).axes else 2):
        return None
    if model.is_finite:
        return finer_operator(solution, steps * solution.operator.size)
    rule = finer(model, used)
    scan = plan.settings.scan
    if not model.continuous:
        return FittedOperator(model, Linear(Nodes()), rule, engine, steps * solution.operator.size, scan)
    nodes = nodes_of(solution.operator)
    axes = nodes.axes or tuple(
        np.linspace(s.low, s.high, round(min(nodes.count, 250) ** (1 / nodes.dimension)) + 1) for s in model.continuous
    )
    each = FittedOperator(model, Linear(Nodes(axes)), rule, scan=scan).seconds_per_state() * steps
    most = min(budget / each, 1e6) / model.finite_state_count / Nodes(axes).count
    wanted = max(factor, least / Nodes(axes).count) if nodes.axes else 4
    parts = int(min(wanted, most) ** (1 / len(axes)) + 1e-9)
    if parts < 2:
        return None
    approximator = Linear(Nodes(tuple(subdivide(axis, parts) for axis in axes)))
    return FittedOperator(
        model, approximator, rule, engine, steps * model.finite_state_count * approximator.nodes.count, scan
    )


def _reference(solution: Solution) -> Solution | None:
    horizon = solution.plan.horizon
    if horizon and (horizon > 100_000 or horizon * solution.operator.size > 2e7):
        return None
    operator = _fine_operator(solution, 9, 4000, horizon or 10, _BUDGET)
    if operator is None:
        return None
    plan = Plan(Approximation(nodes=nodes_of(operator)), solution.plan.integration, Settings(), horizon)
    try:
        if horizon:
            return backward(operator, plan, keep_values=True)
        if not solution.model.continuous:
            return iterate(operator, replace(plan, settings=Settings("policy_iteration", 1e-13, True)), solution.values)
        found = multigrid([(operator, plan)], solution)
    except SolveError:
        return None
    return found if found.status == "converged" else None


def _exact_shortfall(model: Model, rule: Rule, states: Array, actions: Array) -> Array:
    assert model.exact_value is not None
    shortfall = np.array(model.at(model.exact_value, states))
    for rows in blocks(len(states), len(rule) * model.exogenous_count):
        after = successors(model, rule, states[rows], actions[rows])
        later = evaluate(model.exact_value, model.values(after.states))
        shortfall[rows] -= after.mean(evaluate(model.payoff, after.values) + model.recursion.discount * later)
    return shortfall


class _Truth:
    """A closed form, or a reference solution, and the solution's errors against it."""

    def __init__(self, solution: Solution, certificate: Certificate, every_bound: bool) -> None:
        self.solution, self.certificate, self.model = solution, certificate, solution.model
        self.horizon = solution.plan.horizon
        self._slack = (
            1e-6 * certificate.loss * (1 / self.horizon if self.horizon else 1 - self.model.recursion.discount)
        )
        self.formula = None if self.horizon else self.model.exact_value  # A closed form is for the infinite horizon.
        self.policy = {} if self.horizon else self.model.exact_policy
        self.reference = _reference(solution) if every_bound and (self.formula is None or self.model.table) else None

    def value(self, states: Array) -> Array:
        if self.reference:
            return self.reference.value_at(states)
        assert self.formula is not None
        return np.array(self.model.at(self.formula, states))

    def own_actions(self, policy: str, remaining: int, states: Array) -> Array:
        operator, later = self.solution.operator, self.solution.continuation(remaining)
        actions = feasible_actions(self.certificate.table(remaining), operator, later, states)
        searches = policy == "greedy" and later is not None and not self.model.is_finite
        return (
            self._searcher.polish(later, states, actions, self._slack)[1] if searches and later is not None else actions
        )

    @cached_property
    def _searcher(self) -> Operator:
        """The bounds are about the policy that is greedy under the true integral, so a finer rule stands in for it."""
        operator = self.solution.operator
        if isinstance(operator, RandomOperator) or not self.model.shocks:
            return operator
        return finer_operator(self.solution, (self.fine.size if self.fine else _POLICY_SAMPLE) * (self.horizon or 1))

    @cached_property
    def fine(self) -> Operator | None:
        if self.reference:
            return self.reference.operator
        return None if self.model.table else _fine_operator(self.solution, 3, 1000, 0.3, _BUDGET / 10)

    def _shortfall(self, fine: Operator, remaining: int, actions: Array) -> Array:
        if self.reference is None:
            return _exact_shortfall(self.model, fine.rule, fine.states, actions)
        later = self.reference.values_with(remaining - 1)
        best = self.reference.stages.actions_at(remaining) if self.reference.stages else self.reference.actions
        return fine.follow(later, fine.states, best) - fine.follow(later, fine.states, actions)

    def loss(self, policy: str) -> float:
        if (fine := self.fine) is None:
            return math.nan
        if policy == "greedy" and self.horizon and self.model.controls:
            return math.nan  # It would take a search at every node in every period.
        loss, beta = np.zeros(fine.size), self.model.recursion.discount
        for remaining in range(1, (self.horizon or 1) + 1):
            actions = self.own_actions(policy, remaining, fine.states)
            gaps = np.maximum(self._shortfall(fine, remaining, actions), 0.0)
            if not np.isfinite(gaps).all():
                return math.nan
            if gaps.any() or loss.any():
                chain = replace(fine.chain(fine.encode(actions)), rewards=gaps)
                target = 1e-4 * (1 - beta) * float(gaps.max())
                if self.horizon:
                    loss = gaps + beta * chain.apply(loss)
                else:
                    loss = Evaluator("auto", beta, True)(chain, gaps, target, target)
        return float(loss.max())

    def policy_errors(self, states: Array, policies: tuple[str, ...]) -> dict[str, Array]:
        """At each state, the distance to the true continuous actions."""
        model, first = self.model, len(self.model.choices)
        known = {j: self.policy[a.name] for j, a in enumerate(model.controls, first) if a.name in self.policy}
        if model.controls and self.reference and (later := self.reference.continuation()) is not None:
            near = self.own_actions("table", self.horizon or 1, states)
            columns, right = (
                [*range(first, len(model.actions))],
                self.reference.operator.polish(later, states, near, self._slack / 100)[1],
            )
            right = right[:, first:]
        elif known:
            columns, right = list(known), np.column_stack([model.at(formula, states) for formula in known.values()])
        else:
            return {}
        found = {name: self.own_actions(name, self.horizon or 1, states)[:, columns] for name in policies}
        return {name: np.linalg.norm(actions - right, axis=1) for name, actions in found.items()}


def measure(solution: Solution, certificate: Certificate, report_states: Array, every_bound: bool) -> Actual | None:
    """Without `every_bound`, only a closed form is used, and only the policy table is evaluated."""
    truth, operator, model = _Truth(solution, certificate, every_bound), solution.operator, solution.model
    reference, has_value = truth.reference, truth.formula is not None or truth.reference is not None
    if not has_value and not truth.policy:
        return None
    found = Actual(f"a reference solution on {reference.operator.size:,} nodes" if reference else "the closed form")
    policies = ("table", "greedy") if every_bound else ("table",)
    if has_value:
        most = 2000 if isinstance(operator, RandomOperator) else max(20_000, min(4 * operator.size, 200_000))
        states = np.concatenate(
            (sample_states(solution, most if model.continuous else operator.size, 1), report_states)
        )
        true = truth.value(states)
        found.errors["value_error", None] = norm(true - solution.value_at(states))
        found.errors |= {("value_loss", name): truth.loss(name) for name in policies}
        found.true_values = truth.value(report_states)
        if isinstance(operator, FittedOperator) and not truth.horizon:
            found.fit_of_truth = norm(true - operator.value_at(truth.value(operator.states), states))
    states = np.concatenate((report_states, model.sample_states(_POLICY_SAMPLE, np.random.default_rng(2))))
    for name, apart in truth.policy_errors(states, policies).items():
        found.errors["policy_error", name] = float(apart.max())
        found.policy_l2[name] = float(np.sqrt(np.mean(apart[-_POLICY_SAMPLE * 3 // 4 :] ** 2)))  # its uniform part
    found.errors = {key: error for key, error in found.errors.items() if math.isfinite(error)}
    return found
