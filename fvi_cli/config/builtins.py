"""The built-in models: YAML files that ship with the package."""

from pathlib import Path

from fvi_cli.config.reading.fields import canonical


def builtin_models() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = package / "builtin-models"  # where the wheel puts the repository's models/
    if not folder.is_dir():
        folder = package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def builtin(name: str) -> Path | None:
    """The file of the built-in model with this name, however it is spelt."""
    return builtin_models().get(canonical(name))
