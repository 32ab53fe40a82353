"""Reading a model's preferences, and refusing the models for which they have no meaning or no finite value."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli.config.model.schema import ModelSchema, PreferencesSection, expect_keys
from fvi_cli.config.model.scope import Scope
from fvi_cli.errors import InputError
from fvi_cli.formulas.evaluate import column, evaluate
from fvi_cli.formulas.tree import ZERO, apply, fold, variable
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.preferences import EPSTEIN_ZIN, Preferences, RiskSensitive
from fvi_cli.model.requirements import Requirement
from fvi_cli.model.table import Table
from fvi_cli.model.variables import as_written

_KEY = "model.preferences"
_GOOD_FIX = "write the good itself, such as consumption, and not its utility; keep it above 0 with limits or 'feasible'"
_GOOD_SAYS = "under Epstein-Zin preferences the reward must be positive"

_SAMPLE = 256  # pairs
_FAR = (1e12, 1e24)  # places in a tail, at which the integrand of a finite mean has long been falling


def _read(section: PreferencesSection, scope: Scope) -> Preferences | None:
    is_epstein_zin = section.form == EPSTEIN_ZIN
    needed = ("form", "risk_aversion", "eis") if is_epstein_zin else ("form", "risk_aversion")
    expect_keys(section, f"the form {section.form}", _KEY, needed)
    risk_aversion = scope.number(section.risk_aversion)
    if not is_epstein_zin:
        return Preferences(section.form, risk_aversion) if risk_aversion else None
    eis = scope.number(section.eis or "1")
    if not eis > 0:
        raise InputError(f"eis is {eis:g}", "use an elasticity above 0", f"{_KEY}.eis")
    if risk_aversion < 0:
        raise InputError(f"risk_aversion is {risk_aversion:g}", "use one of at least 0", f"{_KEY}.risk_aversion")
    return Preferences(section.form, risk_aversion, eis)


def with_preferences(model: Model, schema: ModelSchema, scope: Scope) -> Model:
    if schema.preferences is not None:
        with scope.at(_KEY):
            return replace(model, preferences=_read(schema.preferences, scope))
    return model


def suiting_its_preferences(model: Model, scope: Scope) -> Model:
    """The model, with what must be checked at every pair. It needs every formula. Faults go to the scope."""
    assert model.preferences is not None
    with scope.at(_KEY):
        if model.taste_scale:
            cause = f"taste shocks add to a mean, so they do not go with {model.preferences.words}"
            raise InputError(cause, "remove one of the two")
        if isinstance(model.continuation, RiskSensitive):
            _check_tails(model, model.continuation)
            return model
        return _for_epstein_zin(model)
    return model


# Epstein-Zin


def _for_epstein_zin(model: Model) -> Model:
    if model.sign < 0:
        raise InputError("Epstein-Zin preferences are over a good, not a cost", "maximize, or use risk_sensitive")
    discount = model.continuation.discount
    if discount.uses(model.shocks):
        cause = "under Epstein-Zin preferences the discount must be known when the action is taken"
        raise InputError(cause, "make the shock a state", "model.discount")
    if discount.value >= 1:
        cause = f"with a discount of {discount.value:g} the good has the weight 1 - discount, so there is no solution"
        raise InputError(cause, "use a discount below 1", "model.discount")
    requirements = list(model.requirements)
    if discount.names:
        says = "under Epstein-Zin preferences the discount must be below 1"
        requirements.append(Requirement(apply("lt", discount, 1), "model.discount", says, "lower it"))
    if model.horizon:
        _check_terminal(model)
    if model.table is not None:
        return replace(model, table=_with_certain_rewards(model, model.table), requirements=tuple(requirements))
    if model.reward.uses(model.shocks):
        cause = "under Epstein-Zin preferences the good must be known when the action is taken"
        raise InputError(cause, "make the shock a state, or use risk_sensitive", "model.reward")
    # A continuous action's limit may give exactly 0, as when nothing is consumed.
    is_positive = apply("lt" if model.is_finite else "le", 0, model.reward)
    requirements.append(Requirement(is_positive, "model.reward", _GOOD_SAYS, _GOOD_FIX))
    return replace(model, requirements=tuple(requirements))


def _check_terminal(model: Model) -> None:
    assert model.preferences is not None and model.preferences.eis is not None
    with np.errstate(all="ignore"):
        values = model.terminal_at(model.sample_states(_SAMPLE, np.random.default_rng(0)))
    fix = "give a positive 'terminal', such as the last period's consumption"
    if (values < 0).any():
        raise InputError("under Epstein-Zin preferences the terminal value cannot be negative", fix, "model.terminal")
    if not values.any() and model.preferences.eis <= 1:
        raise InputError("with an eis of at most 1, a terminal value of 0 makes every value 0", fix, f"{_KEY}.eis")


def _with_certain_rewards(model: Model, table: Table) -> Table:
    if table.done is not None:
        cause = "Epstein-Zin preferences have no value for the end of an episode"
        raise InputError(cause, "lead to an absorbing state with a positive reward, or use risk_sensitive")
    if table.move_rewards is not None:
        is_possible = table.data > 0
        most = np.maximum.reduceat(np.where(is_possible, table.move_rewards, -np.inf), table.indptr[:-1])
        if (is_possible & (table.move_rewards != table.per_entry(most))).any():
            cause = "under Epstein-Zin preferences the reward cannot depend on the next state"
            raise InputError(cause, "give one for each state and action, or use risk_sensitive", "model.table")
    if table.rewards.min() <= 0:
        row = table.rewards.argmin()
        place = model.describe(model.finite[0].values[table.owners[[row]]], model.choice_rows[table.actions[row]])
        raise InputError(f"{_GOOD_SAYS}, which fails at {place}", _GOOD_FIX, "model.table")
    return replace(table, move_rewards=None)


# Risk-sensitive


class _Place(NamedTuple):
    """A value of a shock, and the logarithm of its law's mass for each unit of log |value| there."""

    value: float
    log_mass: float


def _tails(law: Law | Outcomes) -> Iterator[list[_Place]]:
    """For each end of the law at infinity or at 0, two places ever nearer to that end."""
    if isinstance(law, Outcomes):
        if law.log_tail:
            yield [_Place(x, law.log_tail(x)) for x in _FAR]
        return
    log_density = fold("add", law.log_density(variable("x"), 0.0))
    for end in law.range:
        if math.isinf(end) or end == 0:
            inward = 1.0 if end == law.range.low else -1.0
            places = [math.copysign(far, end) if end else inward / far for far in _FAR]
            yield [_Place(x, float(evaluate(log_density, {"x": np.float64(x)})) + math.log(abs(x))) for x in places]


def _check_tails(model: Model, continuation: RiskSensitive) -> None:
    """Refuse a reward whose exponential grows faster in a shock's tail than the probability falls."""
    reward = continuation.random_reward
    if reward is ZERO:
        return
    rng = np.random.default_rng(0)
    states = model.sample_states(_SAMPLE, rng)
    with np.errstate(all="ignore"):
        actions = model.actions_at(states, rng.uniform(0.01, 0.99, (_SAMPLE, len(model.actions))))
        medians = model.median_shocks
        values = model.values(states, actions) | medians
        is_feasible = column(model.payoff, values, _SAMPLE) > -np.inf
        for name in sorted(reward.names & model.shocks.keys()):
            for places in _tails(model.shocks[name]):
                near, far = (
                    place.log_mass - continuation.aversion * column(reward, values | {name: place.value}, _SAMPLE)
                    for place in places
                )
                diverges = is_feasible & (near > 0) & (far >= near)
                if diverges.any():
                    _refuse_tail(name, model.describe(states[diverges.argmax()], actions[diverges.argmax()]))


def _refuse_tail(name: str, place: str) -> None:
    cause = f"the value is infinite at {place}: the tail of '{as_written(name)}' is too heavy for this risk aversion"
    raise InputError(cause, "give the shock a min and a max, bound the reward, or lower risk_aversion")
