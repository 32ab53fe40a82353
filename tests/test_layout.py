"""The package's shape: which way imports point, what is public, and what a small run loads."""

import ast
import subprocess
import sys

from helpers import ROOT

import fvi_cli

LAYERS = [
    "formulas",
    "model",
    "approximation integration",
    "solvers",
    "bounds",
    "config",
    "experiments",
    "report",
    "cli",
]
RANK = {folder: rank for rank, layer in enumerate(LAYERS) for folder in layer.split()}


def imports():
    for path in (ROOT / "fvi_cli").glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [node.module] if isinstance(node, ast.ImportFrom) else []
            names += [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            yield from ((path.relative_to(ROOT / "fvi_cli").parts[0], name.split(".")) for name in names)


def test_imports_point_one_way():
    inner = {(folder, name[1]) for folder, name in imports() if name[0] == "fvi_cli" and name[1:] and name[1] in RANK}
    assert ("cli", "report") in inner
    assert [(folder, used) for folder, used in inner if used != folder and RANK[used] >= RANK[folder]] == []


def test_the_numerical_folders_import_no_interface_library():
    assert not {name[0] for folder, name in imports() if RANK[folder] < RANK["config"]} & {
        "pydantic",
        "rich",
        "typer",
        "yaml",
    }


def test_the_public_names():
    assert fvi_cli.__all__ == ["InputError", "SolveError", "__version__", "bounds", "load", "load_run", "solve"]
    assert callable(fvi_cli.bounds)


def test_a_small_run_loads_no_heavy_library():
    code = "import sys, fvi_cli; fvi_cli.solve('toymaker'); fvi_cli.solve('growth'); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "numpy" in loaded and not loaded & {"numba", "scipy.stats", "matplotlib", "distributed"}
