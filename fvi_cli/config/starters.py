"""Editable copies of the built-in models."""

import re
from pathlib import Path

from fvi_cli.config.builtins import builtin, builtin_models
from fvi_cli.config.model.build import build_model
from fvi_cli.config.model.schema import ModelSchema
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.reading.text import file_error
from fvi_cli.config.reading.validation import validate
from fvi_cli.config.reading.yaml_file import read_yaml
from fvi_cli.errors import InputError, suggest

_PLAIN_FILE_NAME = re.compile(r"\w[\w.-]*")
# The nodes that a starter suggests for each continuous state. The grid grows as a power of the number of states.
_NODES_IN_ONE_DIMENSION = 1000
_NODES_IN_SEVERAL = 12


def descriptions() -> dict[str, str]:
    """What each built-in model is, by its name."""
    return {name: read_yaml(path).data["description"] for name, path in builtin_models().items()}


def write_starter(model: str, folder: Path, name: str | None) -> list[Path]:
    """Write a copy of a built-in model and a config for it, and return their paths. Neither may exist already."""
    source = builtin(model)
    if source is None:
        fix = f"{suggest(model, builtin_models())} (--name names your copy)"
        raise InputError(f"'{model}' is not a built-in model", fix)
    name = name or source.stem
    if not _PLAIN_FILE_NAME.fullmatch(name):
        raise InputError(f"'{name}' is not a plain file name", "use letters, digits, - and _")

    model_file = f"{name}.model.yaml"
    model_text = source.read_text(encoding="utf-8").replace(f"name: {source.stem}\n", f"name: {name}\n", 1)
    texts = {folder / model_file: model_text, folder / f"{name}.yaml": _config_text(source, model_file)}
    for path in texts:
        if path.exists():
            raise file_error(path, "this file exists, and is left as it is", "choose another --name or --out")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    return list(texts)


def _config_text(source: Path, model_file: str) -> str:
    """A config that runs as it is, with the settings that suit this model as comments."""
    schema = validate(ModelSchema, read_yaml(source).data, faults=[])
    assert schema is not None
    model = build_model(schema, overrides={}, folder=source.parent, scope=Scope())
    parameter, value = next(iter(schema.parameters.items()))
    lines = [f"model: {model_file}", "", "# Everything below is optional.", f"# parameters: {{{parameter}: {value}}}"]
    if model.horizon:
        lines.append(f"# horizon: {model.horizon}")
    elif model.recursion.modulus >= 1:
        lines.append("horizon: 10")
    else:
        lines.append("# horizon: 100")
    if model.continuous:
        nodes = _NODES_IN_ONE_DIMENSION if len(model.continuous) == 1 else _NODES_IN_SEVERAL
        lines.append(f"# approximator: {{method: linear, nodes: {nodes}}}")
        lines.append("# accuracy: 1e-4")
    lines.append("# solver: {tolerance: 1e-8}")
    return "\n".join(lines) + "\n"
