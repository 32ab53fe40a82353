"""The value loss of the policies of Hinderer's (1976) Theorems 6.1 to 6.3.

Each uses the maximisers for the last k periods. Before that, the *extrapolated* policy repeats the last c of them in a
cycle (6.1), the *auxiliary* one maximises w (6.2), and the *myopic* one takes the best reward (6.3). A primed bound is
for the same policy, but computed from b stages earlier, with Hübner's coefficient for the stages between.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from fvi_cli.arrays import Array, span
from fvi_cli.error_bounds.papers.hinderer.labels import labelled_row, relative_error
from fvi_cli.error_bounds.papers.hinderer.stages import NEEDS_A_STAGE, Staging
from fvi_cli.error_bounds.records import Bound, Kind, Term
from fvi_cli.model.recursion import geometric
from fvi_cli.solvers.drivers.extrapolation import lagged_factor, power, scaled


class _Policy(NamedTuple):
    name: str
    solved: int  # how many of the last periods use their own maximisers
    lag: int = 1


class _LossEstimate(NamedTuple):
    label: str
    policy: _Policy
    figure: float  # the paper's
    for_drift: float = 0.0  # what is added because U w - w is not quite constant
    primed: bool = False


def _extrapolated(staging: Staging, number: str, c: int) -> Iterator[_LossEstimate]:
    """The loss is at most the width of the value's estimate with the lag c."""
    beta = staging.beta
    k = staging.k
    b = staging.lookback
    values = staging.values
    policy = _Policy("extrapolated", solved=k, lag=c)
    _, factor = lagged_factor(beta, staging.horizon, k, c)
    yield _LossEstimate(f"({number})", policy, scaled(factor, span(values[k] - values[k - c])))
    earlier = power(staging.huebner, b) * span(values[k - b] - values[k - b - c])
    yield _LossEstimate(f"({number}')", policy, scaled(factor * power(beta, b), earlier), primed=True)


def _first_maximiser(staging: Staging) -> _LossEstimate:
    """For the policy that uses the maximiser of the terminal value in every period."""
    beta = staging.beta
    figure = scaled(beta * geometric(beta, staging.horizon - 1), span(staging.values[1] - staging.values[0]))
    return _LossEstimate("(6.7)", _Policy("extrapolated", solved=1), figure)


def _auxiliary(staging: Staging, label: str, b: int, primed: bool = False) -> _LossEstimate:
    """The loss is at most the width of the value's estimate from w and V^(k - b)."""
    stage = staging.k - b
    unsolved = staging.horizon - stage
    distance = power(staging.huebner, b) * span(staging.values[stage] - staging.w)
    return _LossEstimate(
        label,
        _Policy("auxiliary", solved=staging.k),
        figure=scaled(power(staging.beta, unsolved), distance),
        for_drift=scaled(geometric(staging.beta, unsolved), span(staging.drift)),
        primed=primed,
    )


def _myopic(staging: Staging) -> _LossEstimate:
    """The loss is at most the width of the value's estimate from the best reward."""
    beta = staging.beta
    unsolved = staging.horizon - staging.k
    of_rewards = scaled(beta * geometric(beta, unsolved - 1), span(staging.best_reward))
    of_solved_part = scaled(power(beta, unsolved), span(staging.values[-1]))
    return _LossEstimate("(6.9)", _Policy("myopic", solved=staging.k), of_rewards + of_solved_part)


def _cycle(staging: Staging, policy: _Policy) -> list[Array]:
    """The decision rules that take turns in the unsolved periods, counting backwards from the solved ones."""
    if policy.name == "auxiliary":
        return [staging.w_step.policy]
    if policy.name == "myopic":
        return [staging.myopic.policy]
    return [staging.maximisers[n] for n in range(policy.solved - policy.lag + 1, policy.solved + 1)]


def _actual_loss(staging: Staging, policy: _Policy) -> float | None:
    """By following the policy over the whole horizon. None if V^N is not known."""
    if staging.truth is None:
        return None
    chains = [staging.operator.chain(rule) for rule in _cycle(staging, policy)]
    v = staging.values[policy.solved]
    for turn in range(staging.horizon - policy.solved):
        chain = chains[turn % len(chains)]
        v = chain.rewards + staging.beta * chain.apply(v)
    return max(float((staging.truth - v).max()), 0.0)


def _details(staging: Staging, estimate: _LossEstimate, reported: Array) -> dict[str, Any]:
    model = staging.solution.model
    cycle = []
    for rule in _cycle(staging, estimate.policy):
        actions = staging.operator.actions(rule)[reported]
        cycle.append([model.named(model.actions, action) for action in actions])
    turn_of_first_period = (staging.horizon - estimate.policy.solved - 1) % len(cycle)
    details: dict[str, Any] = {
        "relative_error": relative_error(estimate.figure, staging.truth),
        "actions": cycle[turn_of_first_period],
        "cycle": cycle,
    }
    if estimate.primed:
        details |= {"lookback": staging.lookback, "huebner_coefficient": staging.huebner}
    return details


def _not_applicable(label: str, reason: str) -> Bound:
    return labelled_row(label, "value_loss", policy="table", reason=reason)


def _row(staging: Staging, estimate: _LossEstimate, reported: Array, losses: dict[_Policy, float | None]) -> Bound:
    """`losses` keeps the actual ones: each costs a pass over the horizon, and several rows share a policy."""
    value = estimate.figure + estimate.for_drift + 2 * staging.allowance(estimate.figure)
    if not math.isfinite(value):
        return _not_applicable(estimate.label, "overflow: the bound is too large for double precision")
    if estimate.policy not in losses:
        losses[estimate.policy] = _actual_loss(staging, estimate.policy)
    terms = (
        Term("estimate", estimate.figure, Kind.PROVED),
        Term("auxiliary function", estimate.for_drift, Kind.PROVED),
        Term("rounding", value - estimate.figure - estimate.for_drift, Kind.PROVED),
    )
    return labelled_row(
        estimate.label,
        "value_loss",
        value=value,
        terms=terms,
        policy="table",
        actual=losses[estimate.policy],
        subject=f"the {estimate.policy.name} policy",
        details=_details(staging, estimate, reported) | {"policy_name": estimate.policy.name},
    )


def policy_rows(staging: Staging, reported: Array) -> list[Bound]:
    """The bounds (6.5) to (6.9) on the loss, with each policy's actions at the states of the indices `reported`."""
    rows = []
    estimates: list[_LossEstimate] = []
    if staging.k == 0:
        rows += [_not_applicable(label, NEEDS_A_STAGE) for label in ("(6.5)", "(6.6)")]
    else:
        estimates += _extrapolated(staging, "6.5", staging.lag)
        estimates += _extrapolated(staging, "6.6", 1)
        estimates.append(_first_maximiser(staging))
    estimates.append(_auxiliary(staging, "(6.8)", 0))
    estimates.append(_auxiliary(staging, "(6.8')", staging.lookback, primed=True))
    estimates.append(_myopic(staging))
    losses: dict[_Policy, float | None] = {}
    return rows + [_row(staging, estimate, reported, losses) for estimate in estimates]
