"""The one driver for infinite horizons. It owns the cap, the stop and the check for values that are not finite.

Each pass takes a step T v. With m and M the least and greatest of T v - v, the fixed point lies within
T v + beta [m, M] / (1 - beta) (MacQueen 1966, Porteus 1971). The driver stops when half that interval is below the
tolerance and returns its middle. Value iteration goes on from T v; the other methods evaluate the step's policy first.
"""

import math
from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.errors import SolveError
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.plan import DEFAULT_TOLERANCE, Plan
from fvi_cli.solvers.solution import Solution

LARGEST_VALUE = 1e240


def check_finite(operator: Operator, values: Array, when: str) -> Array | slice:
    """Refuse NaN and overflow, and return the nodes whose value is above minus infinity."""
    largest = math.inf if operator.model.is_finite else LARGEST_VALUE
    if norm(values) < largest:
        return slice(None)
    alive = values != -np.inf if operator.model.continuous else np.ones(len(values), bool)
    bad = alive & ~(np.abs(values) < largest)
    if bad.any():
        place = operator.model.describe(operator.states[bad.argmax()])
        fix = "rescale the reward, or lower the discount or the horizon"
        if not operator.averages:
            fix = "this approximator can expand errors, so use a nonexpansive one"
        raise SolveError(f"overflow {when}: the value at {place} is {values[bad.argmax()]:.3g}\n  Fix: {fix}")
    if not alive.any():
        raise SolveError(
            f"the value is infinitely bad at every node {when}: each policy reaches a state with no finite reward, "
            "such as log(0) or 0 * log(0)\n  Fix: start the state's range above that point, and keep next states in it"
        )
    return alive


def _evaluate(operator: Operator, evaluator: Evaluator, policy: Array, v: Array, rough: float, fine: float) -> Array:
    chain, dead = operator.fleeting_chain(policy), v == -np.inf
    if not dead.any():
        return evaluator(chain, v, rough, fine)
    # No live node reaches a dead one under this policy, so what the dead ones hold meanwhile does not matter.
    chain = replace(chain, rewards=np.where(dead, 0.0, chain.rewards))
    return np.where(dead, -np.inf, evaluator(chain, np.where(dead, 0.0, v), rough, fine))


def iterate(operator: Operator, plan: Plan, v: Array, policy: Array | None = None) -> Solution:
    try:
        with np.errstate(all="ignore"):
            return _iterate(operator, plan, v, policy)
    finally:
        operator.restore()


def _iterate(operator: Operator, plan: Plan, v: Array, policy: Array | None) -> Solution:
    settings, beta = plan.settings, operator.model.recursion.discount
    tolerance, counted = settings.tolerance or DEFAULT_TOLERANCE, settings.iterations is not None
    literal = counted or settings.stop == "change"  # return the iterate itself, as the papers do
    method = "value_iteration" if settings.method == "auto" and literal else settings.method
    stepwise = method == "value_iteration"
    cap = settings.iterations or settings.max_iterations or int(min(max(1000, 50 / (1 - beta)), 1e7))
    evaluator = Evaluator(method, beta, operator.averages)
    fine = 0.1 * tolerance * (1 - beta) if not counted else 0.0
    slack = max(fine, 1e-7 * norm(v[np.isfinite(v)])) if policy is not None and not literal else fine
    globally, status, least, stalled, steps = policy is None or stepwise, "not_converged", math.inf, 0, []
    for count in range(1, cap + 1):
        step = operator.improve(v, policy, slack, globally)
        alive = check_finite(operator, step.values, f"in iteration {count}")
        policy, change = step.policy, step.values[alive] - v[alive]
        low, high = float(change.min()), float(change.max())
        settled = isinstance(alive, slice) or bool((alive == np.isfinite(v)).all())
        shifts = operator.averages and not literal
        residual = (high - low) / 2 if shifts else max(high, -low)
        contraction = operator.modulus if operator.modulus < 1 else beta
        gap = (contraction * residual + (slack if operator.model.controls else 0.0)) / (1 - contraction)
        gap = gap if settled else math.inf
        steps.append(max(high, -low))
        progress.report(f"{operator.size:,} nodes, iteration {count}: gap {gap:.1e}")
        ulp = EPS * norm(step.values[alive])
        least, stalled = min(least, residual), 0 if residual < least else stalled + 1
        floored = settled and slack <= max(fine, ulp) and residual <= (512 if stalled > 3 else 1) * ulp
        reached = settled and (steps[-1] if settings.stop == "change" else gap) <= tolerance
        done = not counted and (reached or floored)
        if (done and step.globally) or count == cap:
            status = "stopped" if counted else "converged" if done and step.globally else status
            break
        globally = stepwise or counted or done or count + 1 == cap
        if shifts and settled and operator.exact:
            operator.discard(v, step, beta * (high - low + 1e4 * ulp) / (1 - beta))
        slack = fine if literal or done else max(fine, 1e-6 * residual if math.isfinite(residual) else 0.0)
        v = step.values
        if settled and not stepwise:
            v = _evaluate(operator, evaluator, policy, v, max(fine, operator.patience * residual), fine)
    message, warnings = "", []
    if status == "not_converged":
        message = (
            f"the iteration did not converge in {count:,} steps: the gap is {gap:.3g} and the tolerance {tolerance:g}\n"
            "  Fix: raise solver.max_iterations, or use solver.method: auto with a nonexpansive approximator"
        )
    elif status == "converged" and not reached:
        warnings = [f"rounding keeps the gap at {gap:.2g}, above the tolerance {tolerance:g}"]
        if settings.tolerance and not settings.lenient and tolerance < 16 * ulp:
            status, message, warnings = "not_converged", f"cannot converge: {warnings[0]}\n  Fix: raise it", []
    values = step.values + (beta * (low + high) / 2 / (1 - beta) if shifts and settled else 0.0)
    check_finite(operator, values, f"in iteration {count}")
    if method == "auto":
        method = "modified_policy_iteration" if list(evaluator.used) in ([], ["sweeps"]) else "policy_iteration"
    how = [name for name in evaluator.used if name != "sweeps"]
    method += f" ({', '.join(how)})" if how else ""
    actions = operator.actions(policy)  # type: ignore[arg-type]
    return Solution(
        operator, plan, values, actions, status, count, gap, method, message, steps=tuple(steps), warnings=(*warnings,)
    )
