"""From a config, and any dotted overrides, to a `Problem` that is ready to solve."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.builtins import builtin, builtin_models
from fvi_cli.config.model.build import build_model
from fvi_cli.config.model.checks import check_model
from fvi_cli.config.model.schema import ModelSchema
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.model.tables.build import table_path
from fvi_cli.config.plan.build import build_plan
from fvi_cli.config.plan.report_states import default_states, read_state
from fvi_cli.config.plan.schema import Config
from fvi_cli.config.reading.document import Document, as_text, parse_yaml, read_yaml
from fvi_cli.config.reading.fields import validate
from fvi_cli.error_bounds.certificates.concave.claims import check_claims
from fvi_cli.error_bounds.records import Options
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.integration.cells import cell_probabilities
from fvi_cli.model.model import Model
from fvi_cli.solvers.plan import Plan

Source = str | os.PathLike[str] | Mapping[str, Any]
Override = tuple[str, Any, tuple[str, int]]  # a dotted key, its value as text, and where it was set


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A validated model and how to solve it. Only `config` is public: the resolved config, with the model inline."""

    config: dict[str, Any]
    model: Model
    plan: Plan
    states: Array
    options: Options
    warnings: tuple[str, ...]
    data_file: Path | None
    document: Document

    @contextmanager
    def located(self) -> Iterator[None]:
        """Give faults that are found while solving their file and line."""
        try:
            yield
        except InputError as error:
            raise self.document.locate(error.faults) from None


def open_config(source: Source) -> Document:
    """A config file or mapping. A model by itself, or a built-in's name, stands for a config with all its defaults."""
    if isinstance(source, Mapping):
        document = Document(as_text(source))
    elif not os.path.isfile(source) and builtin(str(source)):
        document = Document({"model": str(source)})
    elif Path(source).suffix.lower() in (".csv", ".npz"):
        fix = f"name it in a model: {{discount: 0.9, table: {{file: {Path(source).name}}}}}"
        raise InputError(faults=[Fault("this is a table, not a config", fix, file=str(source))])
    else:
        document = read_yaml(Path(source))
    if "model" not in document.data and document.data.keys() & {"discount", "states", "table"}:
        return _with_model(Document({}, document.file, document.folder), document)
    return document


def parse_setting(text: str, several: bool = False) -> Override:
    """One `--set key=value`. With `several`, the value is a list, written with or without brackets."""
    key, equals, value = (part.strip() for part in text.partition("="))
    place = f"--set {text}"[:80]
    if not equals or not key:
        raise InputError(faults=[Fault("this is not key=value", "write, say, --set parameters.beta=0.9", file=place)])
    wrap = several and "," in value and "(" not in value and not value.startswith("[") and key != "report.at"
    data = parse_yaml(f"[{value}]" if wrap else value, place).data
    return key, data[0] if wrap and len(data) == 1 else data, (place, 0)


def _with_model(config: Document, model: Document) -> Document:
    data = {"name": Path(model.file).stem} | model.data if model.file else model.data
    places = config.places | {f"model.{key}".rstrip("."): place for key, place in model.places.items()}
    return Document(config.data | {"model": data}, config.file, model.folder, places, config.faults + model.faults)


def resolve(document: Document, overrides: Sequence[Override] = ()) -> Document:
    """The config with its overrides applied and its model inline. `folder` becomes the model's."""
    for override in overrides:
        if not override[0].startswith("model."):
            document = document.changed(*override)
    name = document.data.get("model")
    if isinstance(name, str):
        path = table_path(document.folder, name)
        path = path if os.path.isfile(path) else builtin(name) or path
        if not os.path.exists(path):
            fix = suggest(name, builtin_models()) + " A path is relative to this file." * ("." in name)
            raise document.locate(
                [Fault(f"'{name}' is neither a built-in model nor a file", fix, "model"), *document.faults]
            )
        document = _with_model(document, read_yaml(path))
    for override in overrides:
        if override[0].startswith("model."):
            document = document.changed(*override)
    return document


def _filled(data: Any) -> Any:
    """The mapping without the keys that were left empty."""
    return {key: value for key, value in data.items() if value is not None} if isinstance(data, dict) else data


def _options(config: Config, model: Model, plan: Plan, scope: Scope) -> Options:
    given, horizon = config.bounds.given(), plan.horizon
    staged = [key for key in ("stages", "lag", "auxiliary_stages", "lookback") if key in given]
    if staged and not (horizon and model.is_finite):
        scope.warnings.append(f"bounds.{staged[0]} has no effect: it needs a finite model with a horizon")
    if "constants" in given and plan.approximation.method != "self":
        scope.warnings.append("bounds.constants has no effect: they are for the approximator 'self'")
    lag = given.get("lag", 1)
    stages = given.get("stages", min(max(5, lag), (horizon or 6) - 1))
    for key, broken, fix in (
        ("stages", horizon and stages >= horizon, "use fewer stages than the horizon has periods"),
        ("lag", lag > max(stages, 1), "use a lag of at most bounds.stages"),
        ("auxiliary_stages", given.get("auxiliary_stages", lag) < lag, "use at least bounds.lag"),
        ("lookback", given.get("lookback", 0) > max(stages - lag, 0), "use at most bounds.stages - bounds.lag"),
    ):
        if broken:
            scope.faults.append(Fault(f"{given.get(key)} is out of range", fix, f"bounds.{key}"))
    given |= {"stages": stages, "constants": config.bounds.constants.given() if config.bounds.constants else {}}
    return Options(**given)


def build_problem(document: Document) -> Problem:
    """From a resolved document. Every fault that can be found is raised together."""
    scope, data = Scope(), _filled(document.data)
    scope.faults += document.faults
    config = validate(Config, data, scope.faults)
    schema = validate(ModelSchema, _filled(data["model"]), scope.faults, "model") if "model" in data else None
    if config is None or schema is None:
        raise document.locate(scope.faults)
    misshapen = [fault for fault in scope.faults if fault.key.startswith("model") and "unknown key" not in fault.cause]
    before = len(scope.faults)
    model = build_model(schema, config.parameters, document.folder, scope)
    if misshapen:  # What was dropped would be reported again as missing.
        dropped = {f"unknown name '{fault.key.rpartition('.')[2]}'" for fault in misshapen}
        scope.faults[before:] = [
            fault for fault in scope.faults[before:] if fault.excerpt and fault.cause not in dropped
        ]
    if any(fault.key.startswith(("model", "parameters")) for fault in scope.faults):
        raise document.locate(scope.faults)
    plan, shown = build_plan(model, config, scope)
    rows = [read_state(model, point, scope, f"report.at.{i}") for i, point in enumerate(config.report.at or [])]
    options = _options(config, model, plan, scope)
    with scope.at("model"):
        scope.warnings += check_model(model, plan.horizon).values()
        check_claims(model, plan.horizon)
        if plan.integration.method == "cells":
            cell_probabilities(model, plan.approximation.nodes.axes)
    if scope.faults:
        raise document.locate(scope.faults)
    resolved = config.model_dump(exclude_defaults=True, exclude={"model", "sweep", "approximator", "integration"})
    resolved = (
        {"model": _filled(data["model"])}
        | {k: v for k, v in resolved.items() if v != {}}
        | shown
        | {"seed": config.seed}
    )
    file = schema.table and schema.table.file
    data_file = table_path(document.folder, file) if file else None
    states = np.array(rows) if rows else default_states(model)
    return Problem(resolved, model, plan, states, options, tuple(scope.warnings), data_file, document)


def load(source: Source, overrides: Sequence[Override] = ()) -> Problem:
    problem = build_problem(document := resolve(open_config(source), overrides))
    if document.data.get("sweep"):
        note = "this is one run of the config's own settings; 'fvi sweep' runs its sweep"
        return replace(problem, warnings=(*problem.warnings, note))
    return problem
