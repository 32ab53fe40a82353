"""The states at which results are shown."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fvi_cli.arrays import Array, spread
from fvi_cli.config.model.scope import Scope
from fvi_cli.errors import InputError, suggest
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous, Finite, base_name

_FEW, _SPREAD = 12, 5


def default_states(model: Model) -> Array:
    """All of a few finite states; or a spread along one state, at each value of a short one and mid-way in the rest."""
    if not model.continuous and model.finite_state_count <= _FEW:
        return model.grid(np.empty((1, 0)))
    varied = (model.continuous or model.finite or model.chains)[0]
    count = _SPREAD if isinstance(varied, Continuous) else min(_SPREAD, len(varied))
    columns = []
    for state in model.states:
        moves = base_name(state.name) == base_name(varied.name)
        if isinstance(state, Finite):
            columns.append(state.values[spread(len(state), count) if moves else [len(state) // 2] * count])
        else:
            shares = np.linspace(0.1, 0.9, count) if moves else np.full(count, 0.5)
            decimals = 2 - int(np.floor(np.log10(state.high - state.low)))
            columns.append((state.low + shares * (state.high - state.low)).round(decimals) + 0.0)
    rows = np.column_stack(columns)
    for j, state in enumerate(model.finite, len(model.chains)):
        if state is not varied and len(state) * len(rows) <= 3 * _SPREAD:
            rows = np.tile(rows, (len(state), 1))
            rows[:, j] = np.repeat(state.values, len(rows) // len(state))
    return rows


def _coordinate(state: Finite | Continuous, text: Any, scope: Scope, size: int, index: int) -> float:
    if isinstance(state, Finite) and state.labels:
        if text not in state.labels:
            raise InputError(f"'{text}' is not a value of {state.name}", suggest(str(text), state.labels))
        return float(state.values[state.labels.index(text)])
    x = scope.fixed(scope.vector(text, size)[index])
    if isinstance(state, Finite):
        nearest = float(state.values[state.nearest(np.asarray(x))])
        if state.meant(np.asarray(x)) < 0:
            raise InputError(f"{x:.12g} is not a value of {state.name}", f"the nearest is {nearest:.15g}")
        return nearest
    if not state.low - 1e3 * state.rounding <= x <= state.high + 1e3 * state.rounding:
        raise InputError(f"{x:.10g} is outside the range of {state.name}", f"use {state.low:.10g} to {state.high:.10g}")
    return min(max(x, state.low), state.high)


def read_state(model: Model, point: Mapping[str, Any], scope: Scope, key: str) -> list[float]:
    """One state, as a row. Faults go to the scope."""
    bases, row = [base_name(state.name) for state in model.states], []
    with scope.at(key):
        for name in point.keys() - set(bases):
            raise InputError(f"'{name}' is not a state", suggest(name, bases), f"{key}.{name}")
        if missing := [name for name in dict.fromkeys(bases) if name not in point]:
            raise InputError(f"no value is given for {', '.join(missing)}", "give one for every state")
        for j, (state, base) in enumerate(zip(model.states, bases)):
            with scope.at(f"{key}.{base}"):
                row.append(_coordinate(state, point[base], scope, bases.count(base), j - bases.index(base)))
    return row


def state_rows(model: Model, named: Mapping[str, Any]) -> tuple[Array, tuple[int, ...]]:
    """States given by name as arrays that broadcast, a vector's coordinates last: their rows and their shape."""
    bases, columns = [base_name(state.name) for state in model.states], []
    if named.keys() != set(bases):
        raise InputError(f"the states are {', '.join(dict.fromkeys(bases))}", "give a value for each, and no other")
    for j, (state, base) in enumerate(zip(model.states, bases)):
        given = np.asarray(named[base])
        given = (
            given
            if state.name == base
            else np.broadcast_to(given, (*given.shape[:-1], bases.count(base)))[..., j - bases.index(base)]
        )
        if isinstance(state, Continuous):
            x, slack = given.astype(float), 1e3 * state.rounding
            bad, x = ~((x >= state.low - slack) & (x <= state.high + slack)), np.clip(x, state.low, state.high)
        else:
            codes = dict(zip(state.labels or (), state.values))
            x = np.vectorize(lambda label: codes.get(str(label), np.nan), "d")(given) if codes else given.astype(float)  # noqa: B023
            bad, x = state.meant(x) < 0, state.values[state.nearest(x)]
        if bad.any():
            few = isinstance(state, Finite) and len(state) <= _FEW and [str(state.show(v)) for v in state.values]
            fix = f"use one of {', '.join(few)}" if few else "use a value from {:.10g} to {:.10g}".format(*state.range)
            raise InputError(f"{given[bad].flat[0]} is not in the range of {state.name}", fix)
        columns.append(x)
    rows = np.stack(np.broadcast_arrays(*columns), axis=-1)
    return rows.reshape(-1, len(columns)), rows.shape[:-1]
