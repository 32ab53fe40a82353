"""From a config, and any dotted overrides, to a `Problem` that is ready to solve.

`load` takes three steps: `open_config` reads a document, `resolve` applies the overrides and puts the model inline,
and `build_problem` validates the result.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fvi_cli import machine
from fvi_cli.arrays import Array
from fvi_cli.config.builtins import builtin, builtin_models
from fvi_cli.config.data_file import DataFile
from fvi_cli.config.model.build import build_model
from fvi_cli.config.model.checks import check_model
from fvi_cli.config.model.schema import MARKS_OF_A_MODEL, ModelSchema
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.parameter_files import with_parameter_files
from fvi_cli.config.plan.bound_options import bound_options
from fvi_cli.config.plan.build import build_plan
from fvi_cli.config.plan.report_states import read_points
from fvi_cli.config.plan.schema import Config
from fvi_cli.config.reading.document import Document, Place, as_document_data, as_text
from fvi_cli.config.reading.held_arrays import Held
from fvi_cli.config.reading.text import file_error, path_from
from fvi_cli.config.reading.validation import validate
from fvi_cli.config.reading.yaml_file import parse_yaml, read_yaml
from fvi_cli.config.study.build import Study, build_study
from fvi_cli.error_bounds.certificates.concave.claims import check_claims
from fvi_cli.error_bounds.records import Options
from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.integration.cells import cell_probabilities
from fvi_cli.model.model import Model
from fvi_cli.solvers.dead_ends import avoiding_dead_ends
from fvi_cli.solvers.plan import AVERAGE, Origin, Plan

Source = str | os.PathLike[str] | Mapping[str, Any]
Override = tuple[str, Any, Place]  # a dotted key, its value as text, and where it was set

LIST_KEYS = ("report.at",)  # keys whose one value is a list, and not several values to sweep over
_MOST_NUMBERS_AS_TEXT = 50_000
_LONGEST_SETTING_SHOWN = 80  # characters, which fill a terminal's line


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """A validated model and how to solve it. Only `config` is public: the resolved config, with the model inline."""

    config: dict[str, Any]
    model: Model
    plan: Plan
    states: Array  # at which results are shown
    periods: tuple[int | None, ...]  # in which each is shown; None where none was asked for, which means the first
    options: Options  # of the papers' bounds
    warnings: tuple[str, ...]
    data_file: DataFile | None  # the model's table, if that is in a file or in a caller's arrays
    document: Document
    study: Study
    scope: Scope  # for reading further formulas

    def __reduce__(self) -> tuple[Any, ...]:
        """Formula trees are shared by identity, so a pickle holds the document that they are built from."""
        return build_problem, (self.document,)

    @contextmanager
    def located(self) -> Iterator[None]:
        """Give faults that are found while solving their file and line."""
        try:
            yield
        except InputError as error:
            raise self.document.locate(error.faults) from None


def load(source: Source, overrides: Sequence[Override] = ()) -> Problem:
    """The problem of a config's own settings, without its sweep."""
    document = resolve(open_config(source), overrides)
    problem = build_problem(document)
    if document.data.get("sweep"):
        note = "this is one run of the config's own settings; 'fvi sweep' runs its sweep"
        return replace(problem, warnings=(*problem.warnings, note))
    return problem


def parse_setting(text: str, several: bool = False) -> Override:
    """One `--set key=value`. With `several`, the value may be a list, written with or without brackets."""
    option = f"--set {text}"[:_LONGEST_SETTING_SHOWN]
    key, equals, value = text.partition("=")
    key = key.strip()
    value = value.strip()
    if not equals or not key:
        raise file_error(option, "this is not key=value", "write, say, --set parameters.beta=0.9")
    if several and key not in LIST_KEYS and _lacks_brackets(value):
        data = parse_yaml(f"[{value}]", option).data
        if len(data) == 1:  # The commas were inside one value, as in {a: 1, b: 2}.
            data = data[0]
    else:
        data = parse_yaml(value, option).data
    return key, data, (option, 0)


def _lacks_brackets(value: str) -> bool:
    """Whether this looks like the list 1,2,3. The comma in min(1, x) makes no list."""
    return "," in value and "(" not in value and not value.startswith("[")


def open_config(source: Source) -> Document:
    """A config file or mapping. A model by itself, or a built-in's name, stands for a config with all its defaults."""
    if isinstance(source, Mapping):
        document = Document(as_document_data(source))
    elif not os.path.isfile(source) and builtin(str(source)):
        document = Document({"model": str(source)})
    elif Path(source).suffix.lower() in (".csv", ".npz", ".xlsx", ".mat"):
        fix = f"name it in a model: {{discount: 0.9, table: {{file: {Path(source).name}}}}}"
        raise file_error(str(source), "this is a table, not a config", fix)
    else:
        document = read_yaml(Path(source))
    is_model = "model" not in document.data and not MARKS_OF_A_MODEL.isdisjoint(document.data)
    if is_model:
        return _with_model(config=Document({}, document.file, document.folder), model=document)
    return document


def resolve(document: Document, overrides: Sequence[Override] = ()) -> Document:
    """The config with its overrides applied and its model and parameters inline. `folder` becomes the model's."""
    machine.threads_asked_for()  # A bad setting is refused now, and not only if the compiled engine comes to need it.
    # An override may name another model, so those inside the model wait until it has been read.
    for key, value, place in overrides:
        if not key.startswith("model."):
            document = document.changed(key, value, place)
    name = document.data.get("model")
    if isinstance(name, str):
        document = _with_model(document, read_yaml(_find_model(document, name)))
    for key, value, place in overrides:
        if key.startswith("model."):
            document = document.changed(key, value, place)
    return with_parameter_files(document)


def _find_model(config: Document, name: str) -> Path:
    """A file of this name beside the config, or else the built-in's file."""
    path = path_from(config.folder, name)
    if not os.path.isfile(path):
        path = builtin(name) or path
    if os.path.exists(path):
        return path
    fix = suggest(name, builtin_models())
    if "." in name:
        fix += " A path is relative to this file."
    fault = Fault(f"'{name}' is neither a built-in model nor a file", fix, "model")
    raise config.locate([fault, *config.faults])


def _with_model(config: Document, model: Document) -> Document:
    """One document of the two, in which each key keeps its own file and line."""
    model_data = model.data
    if model.file:
        model_data = {"name": Path(model.file).stem} | model_data
    model_places = {f"model.{key}".rstrip("."): place for key, place in model.places.items()}
    return Document(
        config.data | {"model": model_data},
        file=config.file,
        folder=model.folder,
        places=config.places | model_places,
        faults=config.faults + model.faults,
        guesses=list(dict.fromkeys(config.guesses + model.guesses)),
    )


def build_problem(document: Document, is_solved: bool = False) -> Problem:
    """From a resolved document. Every fault that can be found is raised together.

    A saved run's model `is_solved` already. It must open even if this version would find a new fault in its formulas.
    """
    scope = Scope()
    scope.faults += document.faults
    scope.guesses += document.guesses
    scope.early_reading = document.early_reading
    data = _without_empty_keys(document.data)
    config = validate(Config, data, scope.faults)
    if "model" not in data:
        raise document.locate(scope.faults)
    model_data = _without_empty_keys(data["model"])
    if config is not None and config.criterion == AVERAGE and isinstance(model_data, dict):
        model_data = model_data | {"discount": model_data.get("discount", "1")}
    schema = validate(ModelSchema, model_data, scope.faults, prefix="model")
    if config is None or schema is None:
        raise document.locate(scope.faults)

    scope.has_origins = bool(config.report.at)
    model = _build_despite_faults(schema, config, document.folder, scope)
    if any(fault.key.startswith(("model", "parameters")) for fault in scope.faults):
        raise document.locate(scope.faults + scope.guesses)

    if model.horizon != config.horizon:
        config = config.model_copy(update={"horizon": model.horizon})
    plan, filled_sections = build_plan(model, config, scope)
    states, periods = read_points(model, config.report.at, scope)
    if config.report.at:
        origins = (Origin(tuple(state), period or 0) for state, period in zip(states.tolist(), periods))
        plan = replace(plan, origins=tuple(origins))
    options = bound_options(config.bounds, model, plan, scope)
    study = build_study(model, config, (periods and periods[0]) or 0, Path(document.file).parent, scope)
    if is_solved:
        model = _tolerating_faults(model, plan, scope)
    else:
        _try_formulas(model, plan, scope)
    if scope.faults:
        raise document.locate(scope.faults + scope.guesses)
    return Problem(
        config=_resolved_config(config, model_data, filled_sections | study.without_files(model)),
        model=model,
        plan=plan,
        states=states,
        periods=periods,
        options=options,
        warnings=(*scope.warnings, *map(_as_warning, scope.guesses)),
        data_file=_data_file(schema, document.folder, scope),
        document=document,
        study=study,
        scope=scope,
    )


def at_parameters(problem: Problem, values: Mapping[str, float], is_trial: bool = False) -> Problem:
    """The same problem with these parameters. Its `config` stays, since that says how they were found.

    The data is not read again. A trial has no policy either.
    """
    unread: dict[str, Any] = {"policy": None} if is_trial else {}
    study = problem.study
    if study.observations:
        unread |= {"data": None, "unknowns": {}}
    document = replace(problem.document, data=problem.document.data | unread)
    for name, value in values.items():
        key = f"parameters.{name}"
        document = document.changed(key, repr(float(value)), document.places.get(f"unknowns.{name}", ("", 0)))
    built = build_problem(document)
    study = replace(built.study, unknowns=study.unknowns, observations=study.observations)
    about_the_data = problem.warnings if study.observations else ()
    warnings = tuple(dict.fromkeys(about_the_data + built.warnings))
    return replace(built, config=problem.config, document=problem.document, study=study, warnings=warnings)


def with_free_parameters(problem: Problem, names: Sequence[str]) -> Model:
    """The model with these unknowns as states that never move, so that its formulas show where they enter."""
    ranges = {each.name: {"min": repr(each.low), "max": repr(each.high)} for each in problem.study.unknowns}
    data = _without_empty_keys(problem.document.data["model"])
    parameters = data.get("parameters", {}) | (problem.document.data.get("parameters") or {})
    data |= {
        "parameters": {name: text for name, text in parameters.items() if name not in names},
        "states": data.get("states", {}) | {name: ranges[name] for name in names},
        "transition": data.get("transition", {}) | {name: name for name in names},
        "exact": None,
    }
    scope = Scope()
    schema = validate(ModelSchema, data, scope.faults, prefix="model")
    model = None if schema is None else build_model(schema, {}, problem.document.folder, scope, problem.model.horizon)
    if model is None or scope.faults:
        raise InputError(faults=scope.faults)
    return model


def _as_warning(guess: Fault) -> str:
    """It names the file without its folder, so that a saved run does not depend on where it was solved."""
    located = guess._replace(file=Path(guess.file).name, fix="")
    return f"{located}; if that is wrong, {guess.fix}"


def _without_empty_keys(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    return {key: value for key, value in data.items() if value is not None}


def _build_despite_faults(schema: ModelSchema, config: Config, folder: Path, scope: Scope) -> Model:
    """Build the model from what validation left of it, without reporting again what validation dropped."""
    dropped = [fault for fault in scope.faults if fault.key.startswith("model") and "unknown key" not in fault.cause]
    first_new_fault = len(scope.faults)
    model = build_model(schema, config.parameters, folder, scope, config.horizon)
    if dropped:
        # Only faults of spelling, which have an excerpt, can be trusted now, and not those about a dropped name.
        dropped_names = [fault.key.split(".")[-1] for fault in dropped]
        echoes = {f"unknown name '{name}'" for name in dropped_names}
        new_faults = scope.faults[first_new_fault:]
        scope.faults[first_new_fault:] = [fault for fault in new_faults if fault.excerpt and fault.cause not in echoes]
    return model


def _checked(model: Model, plan: Plan) -> list[str]:
    """The warnings about its formulas. A fault at a state that does not matter is none."""
    return list(avoiding_dead_ends(model, plan, lambda own: check_model(own, plan.horizon)).values())


def _try_formulas(model: Model, plan: Plan, scope: Scope) -> None:
    """Note the faults that would otherwise show only during the solve or the proof."""
    with scope.at("model"):
        scope.warnings += _checked(model, plan)
        check_claims(model, plan.horizon)
        if plan.integration.method == "cells":
            cell_probabilities(model, plan.approximation.nodes.axes)


def _tolerating_faults(model: Model, plan: Plan, scope: Scope) -> Model:
    """The model, less any claim that is refuted. What `_try_formulas` would refuse becomes a warning."""
    try:
        scope.warnings += _checked(model, plan)
    except InputError as error:
        scope.warnings.append(f"this version would refuse the model: {error.faults[0].cause}")
    try:
        check_claims(model, plan.horizon)
    except InputError as error:
        scope.warnings.append(f"{error.faults[0].cause}, so no bound rests on it")
        return replace(model, assume_concave=False)
    return model


def _resolved_config(config: Config, model_data: Any, filled_sections: dict[str, Any]) -> dict[str, Any]:
    """What a saved run records: enough to repeat it, with the approximator and integration as the plan filled them."""
    settings = config.model_dump(exclude_defaults=True, exclude={"model", "sweep", "approximator", "integration"})
    settings = {key: value for key, value in settings.items() if value != {}}
    if "table" in model_data:
        model_data = model_data | {"table": {key: _as_shown(value) for key, value in model_data["table"].items()}}
    return {"model": model_data} | settings | filled_sections | {"seed": config.seed}


def _as_shown(value: Any) -> Any:
    """A caller's array, for `Problem.config`: as text like the rest, unless it is large or sparse."""
    if not isinstance(value, Held):
        return value
    if (
        isinstance(value.value, np.ndarray)
        and value.value.dtype != object
        and value.value.size <= _MOST_NUMBERS_AS_TEXT
    ):
        return as_text(value.value.astype(float) if value.value.dtype == bool else value.value)
    return value.value


def _data_file(schema: ModelSchema, folder: Path, scope: Scope) -> DataFile | None:
    if scope.table_arrays:
        return DataFile("table.npz", scope.table_arrays)
    if schema.table and schema.table.file:
        return DataFile.at(path_from(folder, schema.table.file))
    return None
