"""Editable copies of the built-in models."""

import re
from pathlib import Path

from fvi_cli.config.builtins import builtin, builtin_models
from fvi_cli.config.model.build import build_model
from fvi_cli.config.model.schema import ModelSchema
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.reading.document import read_yaml
from fvi_cli.config.reading.fields import validate
from fvi_cli.config.reading.text import file_error
from fvi_cli.errors import InputError, suggest


def descriptions() -> dict[str, str]:
    return {name: read_yaml(path).data["description"] for name, path in builtin_models().items()}


def _config_text(source: Path, model_file: str) -> str:
    schema = validate(ModelSchema, read_yaml(source).data, [])
    assert schema is not None
    model = build_model(schema, {}, source.parent, Scope())
    name, value = next(iter(schema.parameters.items()))
    lines = [f"model: {model_file}", "", "# Everything below is optional.", f"# parameters: {{{name}: {value}}}"]
    lines.append("horizon: 10" if model.recursion.discount >= 1 else "# horizon: 100")
    if model.continuous:
        lines += [
            f"# approximator: {{method: linear, nodes: {1000 if len(model.continuous) == 1 else 12}}}",
            "# accuracy: 1e-4",
        ]
    return "\n".join([*lines, "# solver: {tolerance: 1e-8}", ""])


def write_starter(model: str, folder: Path, name: str | None) -> list[Path]:
    """The model's file and the config's. Neither may exist already."""
    if not (source := builtin(model)):
        raise InputError(
            f"'{model}' is not a built-in model", f"{suggest(model, builtin_models())} (--name names your copy)"
        )
    name = name or source.stem
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"'{name}' is not a plain file name", "use letters, digits, - and _")
    text = source.read_text(encoding="utf-8").replace(f"name: {source.stem}\n", f"name: {name}\n", 1)
    files = {folder / f"{name}.model.yaml": text, folder / f"{name}.yaml": _config_text(source, f"{name}.model.yaml")}
    for path in files:
        if path.exists():
            raise file_error(path, "this file exists, and is left as it is", "choose another --name or --out")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        with path.open("x", encoding="utf-8") as file:
            file.write(content)
    return list(files)
