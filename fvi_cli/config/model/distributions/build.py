"""A distribution's section as draws: which keys it takes, what they may depend on, and which module draws it."""

from collections.abc import Sequence

from fvi_cli.config.model.distributions.continuous import draw_continuous
from fvi_cli.config.model.distributions.correlated import draw_correlated
from fvi_cli.config.model.distributions.counts import draw_binomial, draw_geometric
from fvi_cli.config.model.distributions.discrete import draw_discrete
from fvi_cli.config.model.distributions.poisson import draw_poisson
from fvi_cli.config.model.distributions.randomness import Randomness, Target
from fvi_cli.config.model.finite_ranges import range_values
from fvi_cli.config.model.schema import Distribution, Variable, expect_keys
from fvi_cli.config.model.scope import Scope, Text, as_value, coordinates
from fvi_cli.errors import InputError
from fvi_cli.formulas.parse import parts
from fvi_cli.formulas.tokens import is_name
from fvi_cli.formulas.tree import Node, constant
from fvi_cli.model.families import FAMILIES
from fvi_cli.model.variables import Continuous, Finite

_DEFAULTS = {"beta": {"min": "0", "max": "1"}, "normal": {"mean": "0"}, "lognormal": {"mu": "0"}}
_TRUNCATION_KEYS = ("min", "max")
_RANGE_KEYS = ("min", "max", "step", "count")
_COUNT_PARAMETERS = {"poisson": ("mean",), "binomial": ("n", "p"), "geometric": ("p",)}


def declare_shock(randomness: Randomness, name: str, section: Distribution) -> None:
    """Let the name of one of the model's `shocks` stand for its draw."""
    scope = randomness.scope
    key = f"model.shocks.{name}"
    if section.covariance is not None:
        scope.names[name] = draw_correlated(randomness, name, section, key)
        return
    texts = _parameter_texts(section, key, also_takes=("dimension",))
    size = scope.size(section.dimension, *texts.values())
    draws = []
    for index, scalar in enumerate(coordinates(name, size)):
        target = Target(scalar, shock=scalar, key=key)
        if section.distribution == "discrete":
            draws.append(_discrete_shock(randomness, target, section))
        else:
            parameters = _parameters_at(scope, texts, size, index)
            draws.append(_parametric_shock(randomness, target, section.distribution, parameters))
    scope.names[name] = as_value(draws, size)


def _discrete_shock(randomness: Randomness, target: Target, section: Distribution) -> Node:
    scope = randomness.scope
    if isinstance(section.values, list) and not _has_formulas(scope, section.values):
        numbers, labels = scope.listed(section.values, target.name)
        if labels:
            randomness.labelled[target.name] = Finite(target.name, numbers, labels)
        values = [constant(number) for number in numbers]
    else:
        values = _values_at(scope, section, target.key, size=1, index=0)
    # Every coordinate of a vector has the same probabilities.
    probabilities = _probabilities_at(scope, section, target.key, len(values), size=1, index=0)
    return draw_discrete(randomness, target, values, probabilities)


def _has_formulas(scope: Scope, texts: list[str]) -> bool:
    """Whether a list of values holds formulas that vary. Bare names make labels, even if variables have them too."""
    if all(is_name(text) for text in texts):
        return False
    try:
        return any(scope.scalar(text).names for text in texts)
    except InputError:
        return False


def _parametric_shock(randomness: Randomness, target: Target, kind: str, parameters: dict[str, Node]) -> Node:
    for name, formula in parameters.items():
        if not formula.names:
            randomness.scope.fixed(formula, finite=name not in _TRUNCATION_KEYS)
    if kind in _COUNT_PARAMETERS:
        return _draw_count(randomness, target, kind, parameters, largest_needed=None)
    return draw_continuous(randomness, target, kind, parameters).formula


def _draw_count(
    randomness: Randomness, target: Target, kind: str, parameters: dict[str, Node], largest_needed: float | None
) -> Node:
    if kind == "poisson":
        return draw_poisson(randomness, target, parameters, largest_needed)
    if kind == "binomial":
        return draw_binomial(randomness, target, parameters)
    return draw_geometric(randomness, target, parameters)


def draw_next_state(
    randomness: Randomness, scalars: Sequence[Finite | Continuous], section: Distribution, key: str
) -> list[Node]:
    """The next value of each coordinate of one state. The parameters may use any name in the scope."""
    scope = randomness.scope
    kind = section.distribution
    texts = _parameter_texts(section, key, also_takes=())
    if isinstance(scalars[0], Finite) and kind in FAMILIES:
        fix = "use discrete or poisson, or binomial or geometric"
        raise InputError("a finite state cannot follow a continuous distribution", fix, key)
    size = len(scalars)
    draws = []
    for index, state in enumerate(scalars):
        target = Target(state.name, shock=f"draw for {state.name}", key=key)
        parameters = _parameters_at(scope, texts, size, index)
        if kind == "discrete":
            values = _values_at(scope, section, key, size, index)
            probabilities = _probabilities_at(scope, section, key, len(values), size, index)
            draws.append(draw_discrete(randomness, target, values, probabilities))
        elif kind in _COUNT_PARAMETERS:
            draws.append(_draw_count(randomness, target, kind, parameters, largest_needed=state.range.high))
        else:
            draws.append(_continuous_next_state(randomness, target, kind, parameters))
    return draws


def _continuous_next_state(randomness: Randomness, target: Target, kind: str, parameters: dict[str, Node]) -> Node:
    draw = draw_continuous(randomness, target, kind, parameters)
    # With a shock among the parameters, the next state's density is a mixture, and not this law's.
    if draw.law is not None and not randomness.is_random(*parameters.values()):
        randomness.densities[target.name] = draw.law
    return draw.formula


def _parameter_texts(section: Distribution, key: str, also_takes: tuple[str, ...]) -> dict[str, Text]:
    """The distribution's parameters, with their defaults; none for a discrete one. Refuses keys that do not suit it."""
    kind = section.distribution
    if kind == "discrete":
        optional = ("probabilities", *also_takes)
        if section.values is None and section.given().keys() & _RANGE_KEYS:
            expect_keys(section, "a discrete range", key, needed=(), optional=(*_RANGE_KEYS, *optional))
        else:
            expect_keys(section, "a discrete distribution", key, needed=("values",), optional=optional)
        return {}
    defaults = _DEFAULTS.get(kind, {})
    needed = tuple(name for name in _parameter_names(kind) if name not in defaults)
    truncation = tuple(name for name in _TRUNCATION_KEYS if name not in needed and name not in defaults)
    if kind == "binomial":  # It is bounded already.
        truncation = ()
    optional = (*defaults, *truncation)
    expect_keys(section, f"a {kind} distribution", key, needed, optional + also_takes)
    given = {name: text for name, text in section.given().items() if name in needed + optional}
    return {**defaults, **given}


def _parameter_names(kind: str) -> tuple[str, ...]:
    if kind in _COUNT_PARAMETERS:
        return _COUNT_PARAMETERS[kind]
    return FAMILIES[kind].keys


def _parameters_at(scope: Scope, texts: dict[str, Text], size: int | None, index: int) -> dict[str, Node]:
    """The parameters for one coordinate of a vector of this size."""
    return {name: scope.vector(text, size)[index] for name, text in texts.items()}


def _entries_at(scope: Scope, texts: Text, size: int, index: int) -> list[Node]:
    """A list's formulas for one coordinate of a vector of this size. One formula, such as P[x], may give them all."""
    if isinstance(texts, str):
        return list(parts(scope.value(texts)))
    return [scope.vector(text, size)[index] for text in texts]


def _values_at(scope: Scope, section: Distribution, key: str, size: int, index: int) -> list[Node]:
    if section.values is not None:
        return _entries_at(scope, section.values, size, index)
    as_range = Variable(**{name: text for name, text in section.given().items() if name in _RANGE_KEYS})
    return [constant(value) for value in range_values(scope, as_range, key)]


def _probabilities_at(scope: Scope, section: Distribution, key: str, count: int, size: int, index: int) -> list[Node]:
    """Those of the `count` values. By default they are equal."""
    if section.probabilities is None:
        return [constant(1) / count] * count
    probabilities = _entries_at(scope, section.probabilities, size, index)
    if len(probabilities) != count:
        raise InputError(f"there are {count} values and {len(probabilities)} probabilities", "give one for each", key)
    return probabilities
