"""The estimated certificate of Rust's operator: its residual under two independent and larger samples.

Both checks have sampling errors of their own. So the estimate is symmetric, and adds their disagreement and the weight
of a single point, below which no sample of this size resolves the density.
"""

from dataclasses import replace

import numpy as np

from fvi_cli.approximation import Linear, Nodes
from fvi_cli.arrays import Array, norm, span
from fvi_cli.error_bounds.certificates.checking import checked_periods, nearest_checks, sample_states, stage_table, term
from fvi_cli.error_bounds.certificates.rule_error import disagreement
from fvi_cli.error_bounds.records import Certificate, Kind
from fvi_cli.integration.checking_rules import finer, rivals
from fvi_cli.integration.rule import Rule
from fvi_cli.integration.rules import Integration
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.choice import like
from fvi_cli.solvers.engines.staging import Staged
from fvi_cli.solvers.operators.base import mix
from fvi_cli.solvers.operators.build import random_operator
from fvi_cli.solvers.operators.random_points import RandomOperator
from fvi_cli.solvers.solution import Solution

_STATES, _MOST_WEIGHTS = 256, 5e8


def _error_of_the_rule(operator: RandomOperator, later: Array, states: Array, actions: Array) -> float:
    """The operator and its checks share one Gaussian rule for the shocks in the reward and in the finite states."""
    model = replace(operator.model, shocks={name: operator.model.shocks[name] for name in operator.rule.points})
    if not model.shocks:
        return 0.0
    by_finite_state = mix(model.chain_matrix, later.reshape(model.finite_state_count, -1).mean(axis=1))

    def means(rule: Rule) -> Array:
        engine = ArrayEngine(Staged(model, rule, finite_only=True), Linear(Nodes()))
        sites = engine.staged.sites(states)
        return engine.reward(sites, actions) + model.recursion.discount * engine.mean(by_finite_state, sites, actions)

    checked = means(finer(model, Integration()))
    own_error = disagreement(checked, [means(rule) for rule in rivals(model, Integration())])
    return float(np.nanmax(np.abs(means(operator.rule) - checked) + own_error))


def resampled_certificate(solution: Solution, operator: RandomOperator, report_states: Array) -> Certificate:
    model, plan, periods = solution.model, solution.plan, checked_periods(solution)
    count, states = len(operator.points), np.concatenate((sample_states(solution, _STATES), report_states))
    affordable = int(_MOST_WEIGHTS / operator.size / model.choice_count / len(periods))
    larger = replace(
        plan,
        approximation=replace(plan.approximation, options={}),
        integration=replace(plan.integration, nodes=max(count + count // 8 + 1, min(2 * count, affordable))),
        settings=replace(plan.settings, engine=like(operator.engine)),
    )
    checks = [random_operator(model, larger, (plan.integration.seed, 4, which)) for which in range(2)]

    def value(remaining: int, at: Array) -> Array:
        return model.terminal_at(at) if plan.horizon and not remaining else solution.value_at(at, remaining)

    def residual(remaining: int) -> tuple[float, float]:
        """The sup norms of T v - v and of T_pi v - v, with the checks' own error."""
        later = solution.values_with(remaining - 1)
        v, actions, found = value(remaining, states), operator.greedy(later, states)[1], []
        for check in checks:
            seen = value(remaining - 1, check.states)
            found.append((check.greedy(seen, states)[0] - v, check.follow(seen, states, actions) - v))
        doubt = (
            norm(found[0][0] - found[1][0]) / 2 + model.recursion.discount * span(later) / operator.effective_size / 2
        )
        doubt += _error_of_the_rule(operator, later, states, actions)
        best, own = np.abs(found).max(axis=(0, 2)) + doubt
        return float(best), float(own)

    found, total = np.array([residual(remaining) for remaining in periods]), np.zeros(2)
    for remaining in range(1, (plan.horizon or 0) + 1):
        total = model.recursion.discount * total + found[nearest_checks(periods, remaining)].max(axis=0)
    error, own = map(float, total if plan.horizon else found[0] / (1 - model.recursion.discount))
    return Certificate(
        solution.value_at,
        -error,
        error,
        error + own,
        lambda remaining: stage_table(solution, remaining),
        (term("integration", error, Kind.ESTIMATED),),
        why_weaker="the operator's points are a sample, and were checked against other samples",
    )
