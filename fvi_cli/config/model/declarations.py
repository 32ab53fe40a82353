"""A model's states, actions and shocks: the variables that its formulas are written in."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

from fvi_cli.config.model.distributions.build import declare_shock
from fvi_cli.config.model.distributions.randomness import Randomness
from fvi_cli.config.model.next_values import declare_next_value
from fvi_cli.config.model.observed import ObservedShocks
from fvi_cli.config.model.schema import ModelSchema
from fvi_cli.config.model.scope import Pending, Scope, coordinates
from fvi_cli.config.model.variables import build_choice, build_state, control_size, is_continuous
from fvi_cli.errors import InputError
from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tokens import is_name
from fvi_cli.formulas.tree import ONE, Node, variable, walk
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous, Control, Finite

States = dict[str, list[Continuous] | list[Finite]]  # each state's coordinates

_MOST_LABELS_SHOWN = 6  # enough to recognise the variable


@dataclass
class Declarations:
    """The variables by name, without those whose sections are faulty."""

    states: States
    choices: dict[str, Finite]  # the finite actions
    control_sizes: dict[str, int | None]  # of the continuous actions
    randomness: Randomness
    observed: ObservedShocks

    @cached_property
    def labelled(self) -> dict[str, Finite]:
        """The variables whose values are labels."""
        finite = [*_finite_states(self.states).values(), *self.choices.values(), *self.randomness.labelled.values()]
        finite += [each.outcomes for each in self.observed.read.variables if each.outcomes]
        return {each.name: each for each in finite if each.labels}

    def check_labels(self, formula: Node) -> Node:
        """The same formula, if it does no arithmetic on labels: their codes mean nothing."""
        if not self.labelled:
            return formula
        for node in walk([formula]):
            for position, argument in enumerate(node.args):
                owner = self.labelled.get(argument.name)
                if owner is not None and not _may_take_label(node, position, owner):
                    raise _labels_are_not_numbers(owner)
        return formula


def declare_variables(model: Model, schema: ModelSchema, scope: Scope) -> Declarations:
    """Put every state, action, shock and definition in the scope. Faults go there too."""
    _claim_names(schema, scope)
    states = _declare_states(schema, scope)

    finite_states = _finite_states(states)
    choices = {}
    control_sizes = {}
    for name, action in schema.actions.items():
        with scope.at(f"model.actions.{name}"):
            if is_continuous(action):
                control_sizes[name] = control_size(scope, name, action)
                scope.declare(name, control_sizes[name])
            else:
                choices[name] = build_choice(scope, name, action, finite_states)

    def region() -> Region:
        return _region_so_far(model, schema, scope, declared)

    declared = Declarations(states, choices, control_sizes, Randomness(scope, region), ObservedShocks(scope, region))
    for state in finite_states.values():
        if state.matrix is not None:
            declare_next_value(declared.randomness, state)
    _declare_shocks_and_definitions(schema, scope, declared)
    return declared


def _declare_shocks_and_definitions(schema: ModelSchema, scope: Scope, declared: Declarations) -> None:
    """A shock with a fixed law is read at once. The others take their turn among the definitions."""
    fixed_names = {name for name, kind in scope.kinds.items() if kind == "parameters"}
    varying_names = (scope.kinds.keys() | schema.definitions.keys()) - fixed_names
    pending = {}
    for name, shock in schema.shocks.items():
        key = f"model.shocks.{name}"
        section = shock.law
        declare = declared.observed.declare if shock.observed else partial(declare_shock, declared.randomness)
        read = partial(declare, name, section)
        uses: set[str] = set()
        for field, text in section.given().items():
            with suppress(InputError):  # The text may be a label. If it is a faulty formula, `read` will say so.
                if field != "distribution" and not (field == "values" and _are_bare_names(text)):
                    uses |= scope.names_in(text)
        if uses & varying_names:
            pending[name] = Pending(uses, key, read)
        else:
            with scope.at(key):
                read()
    scope.define(schema.definitions, "definitions", lambda name: f"model.definitions.{name}", pending)


def _are_bare_names(texts: str | list[str]) -> bool:
    return isinstance(texts, list) and all(is_name(text) for text in texts)


def _region_so_far(model: Model, schema: ModelSchema, scope: Scope, declared: Declarations) -> Region:
    """Of the states and actions. A limit that is faulty is left out here, and reported when it is read for good."""
    controls = []
    for name, size in declared.control_sizes.items():
        section = schema.actions[name]
        with suppress(InputError):
            limits = zip(coordinates(name, size), scope.vector(section.min, size), scope.vector(section.max, size))
            controls += [Control(*each) for each in limits]
    feasible = ONE
    with suppress(InputError):
        feasible = scope.scalar(schema.feasible or "1")
    states = [state for scalars in declared.states.values() for state in scalars]
    partial_model = replace(
        model,
        observed=declared.observed.read,
        finite=(*(state for state in states if isinstance(state, Finite)), *declared.observed.read.variables),
        continuous=tuple(state for state in states if isinstance(state, Continuous)),
        choices=tuple(declared.choices.values()),
        controls=tuple(controls),
        feasible=feasible,
    )
    return partial_model.region


def _claim_names(schema: ModelSchema, scope: Scope) -> None:
    """Declare every name as a scalar for now, so that a section that uses one out of turn is told what it is."""
    names_by_kind = {"states": list(schema.states), "actions": list(schema.actions), "shocks": list(schema.shocks)}
    for kind, names in names_by_kind.items():
        for name in names:
            with scope.at(f"model.{kind}.{name}"):
                scope.claim(name, kind)
                scope.declare(name, size=None)
            scope.names.setdefault(name, variable(name))  # Later steps look up even a name that was refused.


def _declare_states(schema: ModelSchema, scope: Scope) -> States:
    states: States = {}
    for name, section in schema.states.items():
        with scope.at(f"model.states.{name}"):
            scalars = build_state(scope, name, section)
            states[name] = scalars
            is_vector = scalars[0].name != name
            scope.declare(name, size=len(scalars) if is_vector else None)
    return states


def _finite_states(states: States) -> dict[str, Finite]:
    return {name: scalars[0] for name, scalars in states.items() if isinstance(scalars[0], Finite)}


def _may_take_label(node: Node, position: int, owner: Finite) -> bool:
    """Whether the labelled variable `owner` makes sense as this argument of the node."""
    if node.op == "where":
        return position > 0  # A branch only passes the label on.
    if node.op == "eq":
        other = node.args[1 - position]
        return other.op != "const" or other.value in owner.values
    return False


def _labels_are_not_numbers(owner: Finite) -> InputError:
    labels = owner.labels or ()
    cause = f"'{owner.name}' takes the labels {', '.join(labels[:_MOST_LABELS_SHOWN])}, which are not numbers"
    return InputError(cause, f"compare it with one of them, as in {owner.name} == {labels[-1]}")
