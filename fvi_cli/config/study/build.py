"""All those sections together."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from fvi_cli.config.model.scope import Scope
from fvi_cli.config.study.moments import Moment, read_moment
from fvi_cli.config.study.observations import Observations, read_observations
from fvi_cli.config.study.policy import GivenPolicy, read_policy
from fvi_cli.config.study.schema import MomentSection, RowsSection, TargetSection, UnknownSection
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.formulas.parse import parts
from fvi_cli.formulas.tokens import is_name
from fvi_cli.formulas.tree import Node, variable
from fvi_cli.model.model import Model


class Sections(Protocol):
    moments: dict[str, MomentSection]
    unknowns: dict[str, UnknownSection]
    targets: dict[str, TargetSection]
    data: RowsSection | None
    policy: dict[str, Any] | None


class Unknown(NamedTuple):
    name: str
    low: float
    high: float
    start: float


class Target(NamedTuple):
    formula: Node  # Each moment in it is the variable `moment_variable` of its name.
    standard_error: float | None


@dataclass(frozen=True, eq=False)
class Study:
    moments: dict[str, Moment] = field(default_factory=dict)
    unknowns: list[Unknown] = field(default_factory=list)
    targets: dict[str, Target] = field(default_factory=dict)
    observations: Observations | None = None
    policy: GivenPolicy | None = None

    def without_files(self, model: Model) -> dict[str, Any]:
        """The sections that name a file, with its rows in its place."""
        sections = {}
        if self.observations:
            sections["data"] = self.observations.listed(model)
        if self.policy and self.policy.listed:
            sections["policy"] = self.policy.listed
        return sections


def moment_variable(name: str) -> str:
    return f"(moment {name})"


def _unknown(model: Model, scope: Scope, name: str, section: UnknownSection) -> Unknown:
    if name not in model.parameters:
        raise InputError(f"the model has no parameter '{name}'", suggest(name, model.parameters))
    start = model.parameters[name]
    if isinstance(start, list):
        raise InputError(f"'{name}' is a list", "make a parameter of each unknown entry, and list those")
    low = scope.number(section.min)
    high = scope.number(section.max)
    if not low < high:
        raise InputError(f"the range {low:g} to {high:g} is empty", "make max larger than min")
    return Unknown(name, low, high, min(max(start, low), high))


def _target(scope: Scope, name: str, section: TargetSection, moments: dict[str, MomentSection]) -> Target:
    if name not in moments:
        raise InputError(f"'{name}' is not a moment", suggest(name, moments) if moments else "define it under moments")
    # A moment hides a state or an action of its name, which a target cannot use, but not a parameter.
    usable = [other for other in moments if is_name(other) and scope.kinds.get(other) != "parameters"]
    variables = {other: variable(moment_variable(other)) for other in usable}
    formula, *others = parts(scope.value(section.value, variables))
    if others or formula.names - set(map(moment_variable, usable)):
        raise InputError("a target is one number", "use parameters and moments only")
    standard_error = None
    if section.standard_error is not None:
        standard_error = scope.number(section.standard_error)
        if standard_error <= 0:
            raise InputError(f"the standard error is {standard_error:g}", "use one above 0")
    return Target(formula, standard_error)


def _mismatch(config: Sections) -> Fault | None:
    """Why the unknowns cannot be found from what the config gives."""
    unknowns = len(config.unknowns)
    targets = len(config.targets)
    with_errors = sum(target.standard_error is not None for target in config.targets.values())
    if targets and config.data:
        return Fault("unknowns are found from targets or from data, not both", "remove one of the two", "targets")
    if targets and not unknowns:
        return Fault("nothing is unknown, so nothing can move towards them", "add unknowns", "targets")
    if unknowns > targets and not config.data:
        return Fault(f"there are {unknowns} unknown(s) and {targets} target(s)", "add targets, or data", "unknowns")
    if targets > unknowns and 0 < with_errors < targets:
        return Fault("only some targets have a standard error", "give each one, for its weight", "targets")
    return None


def build_study(model: Model, config: Sections, first_period: int, folder: Path, scope: Scope) -> Study:
    """Files are sought from `folder`. Faults go to the scope."""
    moments = {}
    for name, moment in config.moments.items():
        with scope.at(f"moments.{name}"):
            moments[name] = read_moment(model, scope, moment, first_period)
    unknowns = []
    for name, unknown in config.unknowns.items():
        with scope.at(f"unknowns.{name}"):
            unknowns.append(_unknown(model, scope, name, unknown))
    targets = {}
    for name, target in config.targets.items():
        with scope.at(f"targets.{name}"):
            targets[name] = _target(scope, name, target, config.moments)
    scope.faults += filter(None, [_mismatch(config)])
    observations = None
    policy = None
    if config.data:
        with scope.at("data"):
            observations = read_observations(model, config.data, folder, scope)
    if config.policy:
        with scope.at("policy"):
            policy = read_policy(model, config.policy, folder, scope)
    return Study(moments, unknowns, targets, observations, policy)
