"""The driver for a model with no discount in some states, or in any: stopping, or discounting once a year.

No single step contracts, so a small step proves nothing. This is policy iteration on the problem with a further
discount that is too slight to see. That gives a policy which never stops a finite and very poor value, from which the
next step moves on. A change in each period counts as often as the policy expects to go on, which gives the gap.
"""

from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.errors import Fault, InputError
from fvi_cli.model.model import Model
from fvi_cli.solvers.chain import Chain
from fvi_cli.solvers.drivers.base import Driver, live_nodes
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.drivers.tolerance import tolerance_for
from fvi_cli.solvers.linear_systems import sparse_lu
from fvi_cli.solvers.operators.base import Operator
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution

_LEAK = 1e-12  # what the further discount lacks of 1
_MOST_STEPS = 200
_SEARCH_SHARE = 1e-3  # of the tolerance, which a search over continuous actions may miss in one period
_EARLY_SLACK = 1e-6  # of the residual, before the last step
_EVALUATION_SHARE = 1e-6
_ROUNDINGS = 64  # A residual within this many of the values is as small as it can get.
_ENDLESS = 1e-4  # If the further discount is worth this share of a value, the true one is infinite.


def _summed(chain: Chain, each_period: Array, evaluator: Evaluator) -> Array:
    """The total along the policy's paths."""
    own = replace(chain, rewards=each_period, discount=chain.discount * (1 - _LEAK), sums_to_one=False)
    enough = _EVALUATION_SHARE * norm(each_period)
    if not enough:
        return each_period
    # Such a chain mixes slowly or not at all, so iterating it would be in vain.
    solved = None if own.fit else sparse_lu(own)
    return evaluator.evaluate(own, each_period, enough, enough) if solved is None else solved


def _no_total(operator: Operator, values: Array) -> InputError:
    model = operator.model
    row = int(np.abs(values).argmax())
    how = "a policy can go on gaining" if values[row] > 0 else "every policy goes on losing"
    cause = f"the total is infinite from {model.describe(operator.states[row])}: {how} for ever"
    cause += f", or for over {_ENDLESS / _LEAK:.0e} periods"
    return InputError(
        cause, "add a horizon, lower the discount, or make it 0 where the problem stops", "model.discount"
    )


class Transient(Driver):
    methods = ("auto", "policy_iteration")

    def is_for(self, model: Model, plan: Plan) -> bool:
        return model.is_transient and not plan.is_undiscounted

    def obstacle(self, model: Model, plan: Plan) -> Fault | None:
        if model.preferences:
            return Fault(f"{model.preferences.words} need a discount below 1", "lower it", "model.discount")
        if plan.approximation.self_approximating:
            return Fault("self needs a discount below 1, or a horizon", "use linear", "approximator.method")
        if plan.settings.method not in self.methods:
            cause = f"{plan.settings.method.replace('_', ' ')} needs a discount below 1"
            return Fault(cause, "use auto", "solver.method")
        return None

    def solve(self, model: Model, plan: Plan, previous: Solution | None) -> Solution:
        operator = build_operator(model, plan.with_settings(post_decision=False))
        with np.errstate(all="ignore"):
            return self._iterate(operator, plan)

    def _iterate(self, operator: Operator, plan: Plan) -> Solution:
        evaluator = Evaluator("policy_iteration")
        v = np.zeros(operator.size)
        policy = None
        tolerance = plan.settings.tolerance_or_default
        sizes: list[float] = []
        has_settled = False
        for count in range(1, (plan.settings.max_iterations or _MOST_STEPS) + 1):
            # A local search can settle on the wrong peak, so only a global one may end the iteration.
            slack = max(_SEARCH_SHARE * tolerance, _EARLY_SLACK * sizes[-1] if sizes and not has_settled else 0.0)
            step = operator.improve((1 - _LEAK) * v, policy, slack, globally=policy is None or has_settled)
            if not isinstance(live_nodes(operator, step.values, f"in iteration {count}"), slice):
                cause = (
                    f"no action has a finite reward at {operator.model.describe(operator.states[step.values.argmin()])}"
                )
                raise InputError(cause, "with a discount of 1, keep the range clear of such states", "model.reward")
            policy = step.policy
            chain = operator.chain(policy)
            residual = step.values - v
            correction = _summed(chain, residual, evaluator)
            v = v + correction
            sizes.append(norm(residual))
            tolerance = tolerance_for(plan.settings, operator, v)
            progress.report(f"{operator.size:,} nodes, iteration {count}: gap {norm(correction):.1e}")
            has_settled = norm(correction) <= tolerance or norm(residual) <= _ROUNDINGS * EPS * norm(v)
            has_converged = has_settled and step.globally
            if has_converged:
                break
        leaked = _summed(chain, _LEAK * np.abs(v), evaluator)
        if norm(leaked) > _ENDLESS * norm(v):
            raise _no_total(operator, v)
        gap = norm(correction) + norm(leaked)
        status = "converged" if has_converged else "not_converged"
        message = f"the iteration did not converge in {count:,} steps: the gap is {gap:.3g}"
        return Solution(
            operator,
            plan,
            v,
            operator.actions(step.policy),
            status,
            iterations=count,
            gap=gap,
            method=evaluator.description,
            message="" if has_converged else f"{message}\n  Fix: raise solver.max_iterations, or lower the discount",
            steps=tuple(sizes),
            tolerance=tolerance,
        )
