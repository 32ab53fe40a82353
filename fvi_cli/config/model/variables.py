"""One state or action, from its section."""

from dataclasses import replace

import numpy as np

from fvi_cli.config.model.finite_ranges import range_values
from fvi_cli.config.model.probabilities import rescaled
from fvi_cli.config.model.schema import Action, State, Variable, expect_keys
from fvi_cli.config.model.scope import Scope, coordinates
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.model.chains import rouwenhorst, tauchen
from fvi_cli.model.variables import Continuous, Finite

_FINITE_KEYS = frozenset({"values", "step", "count", "like", "process", "matrix"})
_DEFAULT_PROCESS_NODES = "7"
_DEFAULT_TAUCHEN_WIDTH = "3"  # unconditional standard deviations, the usual choice
_MOST_PROCESS_NODES = 1000  # The matrix is dense, and Rouwenhorst's takes cubic time to build.
_NARROWEST_RANGE = 1e-9  # relative to its ends; a narrower one has too few doubles for a grid
_WIDEST_RANGE = 1e150  # whose square does not overflow


def is_continuous(section: Variable) -> bool:
    return _FINITE_KEYS.isdisjoint(section.given())


def build_state(scope: Scope, name: str, section: State) -> list[Continuous] | list[Finite]:
    """The state's coordinates. Only a continuous state can have more than one."""
    key = f"model.states.{name}"
    if section.process:
        return [_chain_from_process(scope, name, section, key)]
    if section.matrix is not None:
        return [_chain_from_matrix(scope, name, section, key)]
    if is_continuous(section):
        return _continuous_state(scope, name, section, key)
    return [_finite(scope, name, section, key).in_rising_order()]


def build_choice(scope: Scope, name: str, section: Action, finite_states: dict[str, Finite]) -> Finite:
    """A finite action."""
    key = f"model.actions.{name}"
    if section.like is None:
        return _finite(scope, name, section, key)
    expect_keys(section, "an action that is like a state", key, needed=("like",))
    if section.like not in finite_states:
        fix = suggest(section.like, finite_states)
        raise InputError(f"'{section.like}' is not a finite state", fix, f"{key}.like")
    state = finite_states[section.like]
    if state.labels:
        scope.labelled(state.labels, name)  # so that formulas can compare the action with them too
    return Finite(name, state.values, state.labels)


def control_size(scope: Scope, name: str, section: Action) -> int | None:
    """The size of a continuous action. Its limits are read later, since they may use other actions and definitions."""
    expect_keys(section, "a continuous action", f"model.actions.{name}", needed=("min", "max"), optional=("dimension",))
    lists = [limit for limit in (section.min, section.max) if isinstance(limit, list)]
    return scope.size(section.dimension, *lists)


def _continuous_state(scope: Scope, name: str, section: State, key: str) -> list[Continuous]:
    expect_keys(section, "a continuous state", key, needed=("min", "max"), optional=("dimension", "outside"))
    size = scope.size(section.dimension, section.min, section.max)
    lows = [scope.fixed(node) for node in scope.vector(section.min, size)]
    highs = [scope.fixed(node) for node in scope.vector(section.max, size)]
    states = []
    for scalar, low, high in zip(coordinates(name, size), lows, highs):
        narrowest = _NARROWEST_RANGE * max(abs(low), abs(high))
        if not narrowest < high - low < _WIDEST_RANGE:
            raise InputError(f"the range {low:g} to {high:g} is empty or unusable", "make max larger than min")
        states.append(
            Continuous(
                scalar, low, high, forbids_outside=section.outside == "forbid", extends=section.outside == "extend"
            )
        )
    return states


def _finite(scope: Scope, name: str, section: Variable, key: str) -> Finite:
    if section.values is None:
        return _distinct(Finite(name, range_values(scope, section, key)))
    expect_keys(section, "a list of values", key, needed=("values",))
    return _from_list(scope, name, section.values)


def _from_list(scope: Scope, name: str, texts: list[str]) -> Finite:
    values, labels = scope.listed(texts, name)
    return _distinct(Finite(name, values, labels))


def _distinct(variable: Finite) -> Finite:
    """The same variable, if no value of it is repeated."""
    rising = variable.values[variable.order]
    repeats = np.diff(rising) == 0
    if repeats.any():
        raise InputError(f"the value {variable.show(rising[repeats.argmax()])} is repeated", "list it once")
    return variable


def _chain_from_matrix(scope: Scope, name: str, section: State, key: str) -> Finite:
    expect_keys(section, "a list of values", key, needed=("values", "matrix"))
    chain = _from_list(scope, name, section.values or [])
    rows = section.matrix or []
    count = len(chain)
    if len(rows) != count or any(len(row) != count for row in rows):
        fix = "give it one row and one column for each value"
        raise InputError(f"the matrix is not {count} by {count}", fix, f"{key}.matrix")

    def name_row(row: int) -> Fault:
        return Fault(f"row {row + 1} of {name}'s matrix", key=f"{key}.matrix.{row}")

    matrix = np.array([[scope.number(text) for text in row] for row in rows])
    return replace(chain, matrix=rescaled(matrix, name_row, scope.warnings))


def _chain_from_process(scope: Scope, name: str, section: State, key: str) -> Finite:
    """The chain that stands for an AR(1) process."""
    method = section.method or "rouwenhorst"
    optional: tuple[str, ...] = ("mean", "nodes", "method")
    if method == "tauchen":
        optional += ("width",)
    expect_keys(section, f"an ar1 process by {method}", key, needed=("process", "rho", "sd"), optional=optional)
    rho = scope.number(section.rho or "")
    sd = scope.number(section.sd or "")
    mean = scope.number(section.mean or "0")
    width = scope.number(section.width or _DEFAULT_TAUCHEN_WIDTH)
    nodes = scope.count(section.nodes or _DEFAULT_PROCESS_NODES, "nodes", _MOST_PROCESS_NODES)
    if abs(rho) >= 1 or sd < 0 or width <= 0:
        raise InputError("the process is not stationary or has no scale", "use -1 < rho < 1, sd >= 0 and width > 0")

    if sd == 0 or nodes == 1:
        return Finite(name, np.array([mean]), matrix=np.ones((1, 1)))
    if method == "tauchen":
        values, matrix = tauchen(rho, sd, mean, nodes, width)
    else:
        values, matrix = rouwenhorst(rho, sd, mean, nodes)
    return Finite(name, values, matrix=matrix)
