"""Faults that show only when a model's formulas are evaluated, sought at a sample of states and actions.

The solver meets any that the sample misses, and reports them in the same words.
"""

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.errors import InputError
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import Node
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.solvers import failures

_SAMPLE = 512


def check_model(model: Model, horizon: int | None) -> None:
    if horizon:
        every = not model.continuous and model.slab_count <= 100_000
        _check_terminal(
            model, model.grid(np.empty((1, 0))) if every else model.sample_states(_SAMPLE, np.random.default_rng(1))
        )
    if model.table is not None:
        return
    rng = np.random.default_rng(0)
    states = model.sample_states(_SAMPLE, rng)
    actions = model.actions_at(states, rng.uniform(0.001, 0.999, (_SAMPLE, len(model.actions))))
    draws = {name: law.quantile(rng.uniform(0.01, 0.99, _SAMPLE)) for name, law in model.shocks.items()}
    values, usable = model.values(states, actions) | draws, np.ones(_SAMPLE, bool)

    def at(formula: Node) -> Array:
        return column(formula, values, _SAMPLE)

    def undefined(bad: Array) -> None:
        if bad.any():
            i = int(bad.argmax())
            raise failures.undefined(
                model, Rule({name: x[i : i + 1] for name, x in draws.items()}), states[i], actions[i]
            )

    for control in model.controls:
        low, high = at(control.low), at(control.high)
        undefined(usable & ~(np.isfinite(low) & np.isfinite(high)))
        empty = low - high > 1e-12 * np.abs(low)
        if empty.any() and not any(end.uses(a.name for a in model.actions) for end in (control.low, control.high)):
            raise failures.stuck(model, states[empty.argmax()])
        usable &= low < high
    usable &= (at(model.payoff) != -np.inf) & (at(model.weight) != 0)
    for condition, key, says in model.requirements:
        if (broken := usable & (at(condition) == 0)).any():
            place = model.describe(states[broken.argmax()], actions[broken.argmax()])
            raise InputError(f"{says}, which fails at {place}", "correct the distribution's parameters", key)
    bad = np.isnan(at(model.payoff))
    for state in model.finite:
        bad = bad | (state.locate(at(model.transition[state.name])) < 0)
    for coordinate in model.continuous:
        bad = bad | np.isnan(at(model.transition[coordinate.name]))
    undefined(usable & bad)


def _check_terminal(model: Model, states: Array) -> None:
    last = model.terminal_at(states)
    if (bad := ~(last < np.inf) if model.continuous else ~np.isfinite(last)).any():
        cause = f"it is {model.sign * last[bad.argmax()]} at {model.describe(states[bad.argmax()])}"
        raise InputError(cause, "define it at every state; for a constraint, use a large penalty", "model.terminal")
