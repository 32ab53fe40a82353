"""A `Model` from its schema."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from fvi_cli import limits
from fvi_cli.config.model.distributions import Randomness
from fvi_cli.config.model.schema import Distribution, ModelSchema
from fvi_cli.config.model.scope import Scope, coordinates
from fvi_cli.config.model.tables.build import build_table
from fvi_cli.config.model.variables import build_choice, build_state, expect_keys, is_continuous
from fvi_cli.config.reading.fields import validate
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.formulas.parse import Value, parts
from fvi_cli.formulas.tree import ONE, ZERO, Node, variable, walk
from fvi_cli.model.model import Model
from fvi_cli.model.protection import protected
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.variables import Continuous, Control, Finite, base_name

_BEFORE_SHOCKS = "shocks are drawn after the action, so this cannot use one"
_STATE_ONLY = "use states and parameters only"


def build_model(schema: ModelSchema, overrides: dict[str, Any], folder: Path, scope: Scope) -> Model:
    """Raises every fault that it finds, together with those already in the scope."""
    for name in overrides.keys() - schema.parameters.keys():
        scope.faults.append(
            Fault(f"the model has no parameter '{name}'", suggest(name, schema.parameters), f"parameters.{name}")
        )
    parameters = {name: overrides.get(name, text) for name, text in schema.parameters.items()}
    before = len(scope.faults)
    scope.define(parameters, "parameters", lambda name: f"{'' if name in overrides else 'model.'}parameters.{name}")
    after, discount = len(scope.faults), 0.0
    with scope.at("model.discount"):
        if (discount := scope.number(schema.discount)) < 0:
            raise InputError(f"the discount is {discount:g}", "use a discount of at least 0")
    found = {name: scope.names[name] for name in parameters}
    numbers = {name: x.value if isinstance(x, Node) else [c.value for c in x] for name, x in found.items()}
    model = Model(schema.name or "model", Recursion(discount), -1 if schema.objective == "minimize" else 1, numbers)
    model = build_table(model, schema, folder, scope) if schema.table else _Formulas(schema, scope).build(model)
    model = protected(_closed_form(model, schema, scope))
    if after > before:  # With a parameter unknown, only faults of spelling can be trusted.
        scope.faults[after:] = [fault for fault in scope.faults[after:] if fault.excerpt]
    return model


def _closed_form(model: Model, schema: ModelSchema, scope: Scope) -> Model:
    if not schema.exact:
        return model
    value, policy, holds = None, {}, False
    with scope.at("model.exact.when"):
        holds = bool(scope.number(schema.exact.when or "1"))
    with scope.at("model.exact.value"):
        if schema.exact.value is not None:
            value = scope.forbid(scope.scalar(schema.exact.value), ("actions", "shocks"), _STATE_ONLY)
    for name, text in schema.exact.policy.items():
        with scope.at(f"model.exact.policy.{name}"):
            for scalar, node in _per_action(scope, name, scope.value(text)):
                policy[scalar] = scope.forbid(node, ("actions", "shocks"), _STATE_ONLY)
    signed = value and (value if model.sign > 0 else -value)
    return replace(model, exact_value=signed, exact_policy=policy) if holds else model


def _per_action(scope: Scope, name: str, value: Value) -> list[tuple[str, Node]]:
    if scope.kinds.get(name) != "actions":
        raise InputError(
            f"'{name}' is not an action", suggest(name, [n for n, k in scope.kinds.items() if k == "actions"])
        )
    scalars = parts(scope.names[name])
    if len(parts(value)) not in (1, len(scalars)):
        raise InputError(
            f"this has {len(parts(value))} coordinates, not {len(scalars)}", "match the action's dimension"
        )
    return [(scalar.name, node) for scalar, node in zip(scalars, parts(value) * len(scalars))]


class _Formulas:
    def __init__(self, schema: ModelSchema, scope: Scope) -> None:
        self.schema, self.scope, self.random = schema, scope, Randomness(scope)
        self.states: dict[str, list[Any]] = {}
        self.choices: dict[str, Finite] = {}
        self.controls: dict[str, int | None] = {}

    def build(self, model: Model) -> Model:
        schema, scope = self.schema, self.scope
        for key in ("states", "actions", "reward"):
            if not getattr(schema, key):
                scope.faults.append(Fault(f"'{key}' is missing", "add it, or give the model as a 'table'", "model"))
        self.declare()
        scope.define(schema.definitions, "definitions", "model.definitions.{}".format)
        reward, feasible, terminal = ZERO, ONE, ZERO
        with scope.at("model.reward"):
            reward = self.numeric(scope.scalar(schema.reward or "0"))
        with scope.at("model.feasible"):
            feasible = self.numeric(scope.forbid(scope.scalar(schema.feasible or "1"), ["shocks"], _BEFORE_SHOCKS))
        with scope.at("model.terminal"):
            terminal = scope.forbid(
                self.numeric(scope.scalar(schema.terminal or "0")), ("actions", "shocks"), _STATE_ONLY
            )
        if "convex" in schema.assume and model.sign > 0:
            scope.faults.append(Fault("'convex' is a claim about a cost", "write 'concave'", "model.assume"))
        controls, transition = self.limits(), self.transitions()
        definitions = {
            scalar: node
            for name in schema.definitions
            for value in [scope.names[name]]
            if not any(part.uses(self.random.shocks) for part in parts(value))
            for scalar, node in zip(coordinates(name, None if isinstance(value, Node) else len(value)), parts(value))
        }
        euler, states = self.euler(definitions), [state for group in self.states.values() for state in group]
        formulas = [reward, self.random.weight, *transition.values(), *euler.values()]
        if len(walk(formulas)) > limits.FORMULA_OPERATIONS:
            scope.faults.append(
                Fault(f"the model has over {limits.FORMULA_OPERATIONS:,} operations", "simplify it", "model")
            )
        model = replace(
            model,
            chains=tuple(s for s in states if isinstance(s, Finite) and s.matrix is not None),
            finite=tuple(s for s in states if isinstance(s, Finite) and s.matrix is None),
            continuous=tuple(s for s in states if isinstance(s, Continuous)),
            choices=tuple(self.choices.values()),
            controls=controls,
            declared=tuple(x.name for name in (*schema.states, *schema.actions) for x in parts(scope.names[name])),
            shocks={name: law for name, law in self.random.shocks.items() if any(f.uses([name]) for f in formulas)},
            weight=self.random.weight,
            feasible=feasible,
            densities=self.random.densities,
            requirements=tuple(self.random.requirements),
            probability_sums=tuple(self.random.probability_sums),
            terminal=terminal if model.sign > 0 else -terminal,
            euler=euler,
            assume_concave=bool(schema.assume),
        )
        return replace(
            model, reward=reward if model.sign > 0 else -reward, transition=transition, definitions=definitions
        )

    def declare(self) -> None:
        schema, scope = self.schema, self.scope
        sections: dict[str, dict[str, Any]] = {
            "states": schema.states,
            "actions": schema.actions,
            "shocks": schema.shocks,
        }
        for kind, named in sections.items():
            for name in named:
                with scope.at(f"model.{kind}.{name}"):
                    scope.claim(name, kind)
                    scope.declare(name, None)
                scope.names.setdefault(name, variable(name))
        for name, state in schema.states.items():
            with scope.at(f"model.states.{name}"):
                found = self.states[name] = list(build_state(scope, name, state))
                scope.declare(name, None if found[0].name == name else len(found))
        finite = {name: found[0] for name, found in self.states.items() if isinstance(found[0], Finite)}
        for name, action in schema.actions.items():
            with scope.at(key := f"model.actions.{name}"):
                if is_continuous(action):
                    expect_keys(action, "a continuous action", ("min", "max"), ("dimension",), key)
                    self.controls[name] = scope.size(
                        action.dimension, *(x for x in (action.min, action.max) if isinstance(x, list))
                    )
                    scope.declare(name, self.controls[name])
                else:
                    self.choices[name] = build_choice(scope, name, action, finite)
        for name, shock in schema.shocks.items():
            with scope.at(f"model.shocks.{name}"):
                self.random.shock(name, shock)

    def numeric(self, root: Node) -> Node:
        """Refuse arithmetic on labels, and comparing them with what they cannot be: their codes mean nothing."""
        known = [*(group[0] for group in self.states.values()), *self.choices.values(), *self.random.labelled.values()]
        labelled = {v.name: v for v in known if isinstance(v, Finite) and v.labels}
        for node in walk([root]) if labelled else ():
            for i, arg in enumerate(node.args):
                if (own := labelled.get(arg.name)) and (node.op != "where" or i == 0):
                    other = node.args[i - 1]
                    if node.op != "eq" or (other.op == "const" and other.value not in own.values):
                        labels = own.labels or ()
                        cause = f"'{own.name}' takes the labels {', '.join(labels[:6])}, which are not numbers"
                        raise InputError(cause, f"compare it with one of them, as in {own.name} == {labels[-1]}")
        return root

    def limits(self) -> tuple[Control, ...]:
        scope, order, controls = self.scope, list(self.schema.actions), []
        for name, size in self.controls.items():
            ends = []
            for end in ("min", "max"):
                with scope.at(f"model.actions.{name}.{end}"):
                    nodes = scope.vector(getattr(self.schema.actions[name], end), size)
                    for node in nodes:
                        self.numeric(scope.forbid(node, ["shocks"], _BEFORE_SHOCKS))
                        used = {base_name(scalar) for scalar in node.names}
                        if later := used & set(order[order.index(name) :]):
                            raise InputError(
                                f"this depends on the action '{min(later)}'", "use only actions listed earlier"
                            )
                    ends.append(nodes)
            controls += [Control(*fields) for fields in zip(coordinates(name, size), *ends)] if len(ends) == 2 else []
        if len(controls) > limits.CONTINUOUS_ACTIONS:
            cause = f"there are {len(controls)} continuous actions; the limit is {limits.CONTINUOUS_ACTIONS}"
            scope.faults.append(Fault(cause, "solve for some of them by hand, as definitions", "model.actions"))
        return tuple(controls)

    def transitions(self) -> dict[str, Node]:
        scope = self.scope
        found: dict[str, Node] = {}
        for name in self.schema.transition.keys() - self.schema.states.keys():
            scope.faults.append(
                Fault(f"'{name}' is not a state", suggest(name, self.schema.states), f"model.transition.{name}")
            )
        for name, states in self.states.items():
            text, exogenous = self.schema.transition.get(name), getattr(states[0], "matrix", None) is not None
            with scope.at(key := f"model.transition.{name}"):
                if exogenous and text is not None:
                    raise InputError(f"'{name}' is an exogenous chain, which moves by itself", "remove this transition")
                if exogenous:
                    continue
                if isinstance(text, dict):
                    count, section = len(scope.faults), validate(Distribution, text, scope.faults, key)
                    nodes = (
                        self.random.transition(states, section, key) if section and len(scope.faults) == count else []
                    )
                elif isinstance(text, str) or (
                    isinstance(text, list) and text and all(isinstance(x, str) for x in text)
                ):
                    nodes = list(scope.vector(text, len(states)))
                else:
                    raise InputError(f"the state '{name}' has no transition", "give it a formula or a distribution")
                found |= {state.name: self.numeric(node) for state, node in zip(states, nodes)}
        return found

    def euler(self, definitions: dict[str, Node]) -> dict[str, Node]:
        scope = self.scope
        found: dict[str, Node] = {}
        following: dict[str, Value] = {}
        for name in (*self.schema.states, *self.schema.actions, *self.schema.definitions):
            value = scope.names[name]
            scalars = coordinates(name, None if isinstance(value, Node) else len(value))
            if name not in self.schema.definitions or scalars[0] in definitions:
                later = tuple(variable(f"next({scalar})") for scalar in scalars)
                following[f"next({name})"] = later[0] if isinstance(value, Node) else later
        for name, text in self.schema.euler.items():
            with scope.at(f"model.euler.{name}"):
                if name in self.choices:
                    raise InputError(f"'{name}' is a finite action", "give Euler equations for continuous actions only")
                found |= dict(_per_action(scope, name, scope.value(text, following)))
        return found
