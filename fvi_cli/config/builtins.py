"""The built-in models: YAML files that ship with the package."""

from pathlib import Path

from fvi_cli.config.reading.fields import canonical


def builtin_models() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folder = package / "builtin-models"  # where the wheel puts the repository's models/
    return {
        path.stem: path for path in sorted((folder if folder.is_dir() else package.parent / "models").glob("*.yaml"))
    }


def builtin(name: str) -> Path | None:
    return builtin_models().get(canonical(name))
