"""States and actions, from their sections."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from fvi_cli import limits
from fvi_cli.arrays import Array
from fvi_cli.config.model.probabilities import rescaled
from fvi_cli.config.model.schema import Action, State, Variable
from fvi_cli.config.model.scope import Scope, coordinates
from fvi_cli.config.reading.fields import Section
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.model.chains import rouwenhorst, tauchen
from fvi_cli.model.variables import Continuous, Finite

_LARGEST_DENOMINATOR = 10**9
_LARGEST_EXACT_WHOLE = 2**53


def expect_keys(section: Section, what: str, needed: tuple[str, ...], optional: tuple[str, ...], key: str) -> None:
    given, takes = section.given(), f"it takes {', '.join(needed + optional)}"
    faults = [Fault(f"{what} needs '{name}'", f"add it; {takes}", key) for name in needed if name not in given]
    extra = [name for name in given if name not in (*needed, *optional, "distribution")]
    faults += [Fault(f"{what} does not take '{name}'", f"remove it; {takes}", f"{key}.{name}") for name in extra]
    if faults:
        raise InputError(faults=faults)


def is_continuous(section: Variable) -> bool:
    return not section.given().keys() & {"values", "step", "count", "like", "process", "matrix"}


def _stepped(scope: Scope, section: Variable, key: str) -> Array:
    given = section.given()
    keys = (
        ("min", "step", "count") if "max" not in given else ("min", "max", "count" if "step" not in given else "step")
    )
    expect_keys(section, "a finite range", keys, (), key)
    try:
        numbers = {name: scope.number(given[name]) for name in keys}
    except InputError as error:
        fix = f"{error.faults[0].fix} (a finite range is fixed: put limits that vary under 'feasible')"
        raise InputError(faults=[error.faults[0]._replace(fix=fix)]) from None
    low, step = numbers["min"], numbers.get("step")
    if (step is not None and step <= 0) or numbers.get("max", low) < low:
        raise InputError("the range is empty", "use a positive step, and a max that is at least min")
    if "count" in numbers:
        count = scope.count(given["count"], "count", limits.NODES)
    elif (steps := (numbers["max"] - low) / numbers["step"]) >= limits.NODES:
        raise InputError(f"the range has {steps:.3g} values; the limit is {limits.NODES:,}", "raise the step")
    else:
        count = math.floor(steps + 1e-9 * (1 + steps**0.5)) + 1
    if step is None:
        high = numbers["max"]
        exact_step = (_as_fraction(high) - _as_fraction(low)) / max(count - 1, 1)
        return _nearest_doubles(_as_fraction(low), exact_step, np.linspace(low, high, count))
    return _nearest_doubles(_as_fraction(low), _as_fraction(step), low + step * np.arange(count))


def _as_fraction(x: float) -> Fraction:
    """The simple fraction that was probably typed, such as 1/10 or 1/3; if there is none, the double itself."""
    simple = Fraction(x).limit_denominator(_LARGEST_DENOMINATOR)
    return simple if float(simple) == x else Fraction(x)


def _nearest_doubles(low: Fraction, step: Fraction, rough: Array) -> Array:
    """low, low + step, ..., each rounded once, so that 0.3 and 0 are as typed. `rough` serves where that cannot be."""
    denominator = math.lcm(low.denominator, step.denominator)
    first = int(low * denominator)
    stride = int(step * denominator)
    if max(denominator, abs(first) + stride * len(rough)) > _LARGEST_EXACT_WHOLE:
        return rough
    return (first + stride * np.arange(len(rough))) / denominator


def _finite(scope: Scope, name: str, section: Variable, key: str, also: tuple[str, ...] = ()) -> Finite:
    if section.values is None and not also:
        found = Finite(name, _stepped(scope, section, key))
    else:
        expect_keys(section, "a list of values", ("values", *also), (), key)
        found = Finite(name, *scope.listed(section.values or [], name))
    repeats = np.diff(found.values[found.order]) == 0
    if repeats.any():
        raise InputError(
            f"the value {found.show(found.values[found.order][repeats.argmax()])} is repeated", "list it once"
        )
    return found


def _process(scope: Scope, name: str, section: State, key: str) -> Finite:
    optional = ("mean", "nodes", "method", *(("width",) if section.method == "tauchen" else ()))
    expect_keys(
        section, f"an ar1 process by {section.method or 'rouwenhorst'}", ("process", "rho", "sd"), optional, key
    )
    rho, sd, mean, width = (
        scope.number(x) for x in (section.rho or "", section.sd or "", section.mean or "0", section.width or "3")
    )
    nodes = scope.count(section.nodes or "7", "nodes", 1000)
    if not (abs(rho) < 1 and sd >= 0 and width > 0):
        raise InputError("the process is not stationary or has no scale", "use -1 < rho < 1, sd >= 0 and width > 0")
    if sd == 0 or nodes == 1:
        return Finite(name, np.array([mean]), matrix=np.ones((1, 1)))
    chain = tauchen(rho, sd, mean, nodes, width) if section.method == "tauchen" else rouwenhorst(rho, sd, mean, nodes)
    return Finite(name, chain[0], matrix=chain[1])


def build_state(scope: Scope, name: str, section: State) -> list[Continuous] | list[Finite]:
    key = f"model.states.{name}"
    if section.process:
        return [_process(scope, name, section, key)]
    if section.matrix is not None:
        chain = _finite(scope, name, section, key, ("matrix",))
        if {len(section.matrix), *map(len, section.matrix)} != {len(chain)}:
            fix = "give it one row and one column for each value"
            raise InputError(f"the matrix is not {len(chain)} by {len(chain)}", fix, f"{key}.matrix")

        def row(i: int) -> Fault:
            return Fault(f"row {i + 1} of {name}'s matrix", key=f"{key}.matrix.{i}")

        matrix = np.array([[scope.number(text) for text in texts] for texts in section.matrix])
        return [replace(chain, matrix=rescaled(matrix, row, scope.warnings))]
    if not is_continuous(section):
        state = _finite(scope, name, section, key)
        return [Finite(name, state.values[state.order], state.labels and tuple(state.labels[i] for i in state.order))]
    expect_keys(section, "a continuous state", ("min", "max"), ("dimension",), key)
    size = scope.size(section.dimension, section.min, section.max)
    ends = [[scope.fixed(node) for node in scope.vector(text, size)] for text in (section.min, section.max)]
    for low, high in zip(*ends):
        if not (1e-9 * max(abs(low), abs(high)) < high - low < 1e150):
            raise InputError(f"the range {low:g} to {high:g} is empty or unusable", "make max larger than min")
    return [Continuous(*fields) for fields in zip(coordinates(name, size), *ends)]


def build_choice(scope: Scope, name: str, section: Action, finite: dict[str, Finite]) -> Finite:
    key = f"model.actions.{name}"
    if section.like is None:
        return _finite(scope, name, section, key)
    expect_keys(section, "an action that is like a state", ("like",), (), key)
    if section.like not in finite:
        raise InputError(f"'{section.like}' is not a finite state", suggest(section.like, finite), f"{key}.like")
    state = finite[section.like]
    if state.labels:
        scope.listed(list(state.labels), name)
    return Finite(name, state.values, state.labels)
