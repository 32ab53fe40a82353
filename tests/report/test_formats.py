import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import command
from hypothesis import given
from hypothesis import strategies as st

from fvi_cli.report.table import Figure, text

LABELS = ["=1+1", "[bold]50%_a|b[/bold]", "\\input{x} & $β^~ <i>", "é€中"]


@pytest.fixture
def awkward():
    rows = "".join(f'"{label}","{label}","{label}",1,{i}\n' for i, label in enumerate(LABELS))
    Path("t.csv").write_text("state,action,next_state,probability,reward\n" + rows, encoding="utf-8")
    Path("c.yaml").write_text("model: {name: '[red]#1', discount: 0.5, table: {file: t.csv}}")
    return lambda format: command("solve", "c.yaml", "--no-save", "--format", format).stdout


@given(st.floats(allow_nan=False, min_value=-1e300, max_value=1e300), st.integers(1, 10))
def test_printed_bounds_are_rounded_outwards(value, digits):
    assert float(text(Figure(value, digits, -1))) <= value <= float(text(Figure(value, digits, 1)))


def test_labels_stay_text(awkward):
    assert all(label in awkward("table") for label in [*LABELS, "[red]#1"])
    assert [row["state"] for row in csv.DictReader(io.StringIO(awkward("csv")))] == ["'=1+1", *LABELS[1:]]
    assert r"\[bold\]50%\_a\|b\[/bold\]" in awkward("markdown")
    assert r"\textbackslash{}input\{x\} \& \$$\beta$\textasciicircum{}" in awkward("latex")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward):
    body = awkward("latex") + command("bounds", "growth", "--no-save", "--format", "latex").stdout
    Path("d.tex").write_text(
        f"\\documentclass{{article}}\\usepackage{{booktabs}}\\begin{{document}}\n{body}\\end{{document}}",
        encoding="utf-8",
    )
    assert (
        subprocess.run(
            ["pdflatex", "-halt-on-error", "d.tex"], capture_output=True, stdin=subprocess.DEVNULL
        ).returncode
        == 0
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["solve", "growth"],
        ["bounds", "growth"],
        ["bounds", "toymaker", "--all", "--set", "horizon=100"],
        ["sweep", "growth", "--set", "approximator.nodes=10,20,40", "--set", "seed=0,1"],
        ["simulate", "forest"],
        ["models"],
    ],
)
def test_tables_fit_80_columns(arguments):
    lines = command(*arguments).stdout.splitlines()
    assert max(map(len, lines)) <= 80
    assert arguments[:2] != ["bounds", "growth"] or any("kind" in line and "ratio" in line for line in lines)


def test_the_export_holds_the_value_and_the_policy():
    rows = list(csv.DictReader(io.StringIO(command("export", "growth", "--no-save").stdout)))
    assert list(rows[0]) == ["y", "value", "k", "c"] and len(rows) >= 500
    assert all(float(row["k"]) == pytest.approx(0.384 * float(row["y"]), abs=2e-3) for row in rows)


@pytest.mark.parametrize(
    ("arguments", "file", "start"),
    [
        (["savings"], "f.png", b"\x89PNG"),
        (["fleet", "--set", "parameters.d=2", "--set", "approximator.nodes=9"], "f.pdf", b"%PDF"),
        (["forest", "--figure", "policy"], "f.svg", b"<?xml"),
        (["growth", "--set", "approximator.nodes=10,20", "--brief"], "f.png", b"\x89PNG"),
    ],
)
def test_figures(arguments, file, start):
    assert command("plot", *arguments, "-o", file).stdout == f"{file}\n"
    assert Path(file).read_bytes().startswith(start)


def test_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.delattr("fvi_cli.report.figures", raising=False)
    monkeypatch.setitem(sys.modules, "fvi_cli.report.figures", None)
    result = command("plot", "growth")
    assert result.exit_code == 2 and "pip install 'fvi-cli[plot]'" in result.stderr
