"""Remainders and special functions, lists with several axes, labels as indices, and parameters from files."""

import math
from pathlib import Path

import numpy as np
import pytest
import xlsxwriter
from helpers import as_json, refusal, values
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import fvi_cli
from fvi_cli.formulas.parse import parse

FUNCTIONS = {
    "tanh(2 * x - 1)": lambda x: math.tanh(2 * x - 1),
    "normal_cdf(3 * x - 1)": lambda x: math.erfc((1 - 3 * x) / 2**0.5) / 2,
    "-lgamma(x + 1)": lambda x: -math.lgamma(x + 1),
}


def once(reward, states, **model):
    moves = {name: name for name, state in states.items() if "matrix" not in state}
    return {
        "discount": 0,
        "states": states,
        "actions": {"a": {"values": [0]}},
        "reward": reward,
        "transition": moves,
    } | model


@given(st.integers(-50, 50), st.integers(-9, 9).filter(bool))
def test_the_remainder_is_python_s(a, b):
    assert parse(f"({a}) % ({b})").value == parse(f"mod({a}, {b})").value == a % b
    assert parse(f"2 * ({a}) % ({b}) + 1").value == 2 * a % b + 1


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_rounding_and_remainders_on_a_decimal_grid(engine):
    tenths = {"x": {"min": -0.5, "max": 0.6, "step": 0.1}}
    rounded = [-3, -2, -2, -1, -1, 0, 1, 1, 2, 2, 3, 3]
    found = values(once("round(5 * x) + x % 0.3", tenths), solver__engine=engine)
    assert found == pytest.approx([own + tenth % 3 / 10 for tenth, own in enumerate(rounded, -5)])


@pytest.mark.parametrize("engine", ["array", "compiled"])
@pytest.mark.parametrize("formula", FUNCTIONS)
def test_special_functions_are_proved(formula, engine, proofs):
    """The state never moves, and the action's best value is the same everywhere."""
    function = FUNCTIONS[formula]
    reward = f"{formula} + {formula.replace('x', 'a')} - a^2"
    model = once(reward, {"x": {"min": 0, "max": 1}}, discount=0.5, actions={"a": {"min": 0, "max": 1}})
    best = -minimize_scalar(lambda a: a**2 - function(a), bounds=(0, 1), options={"xatol": 1e-9}).fun
    for point in fvi_cli.solve(model, {"solver.engine": engine}).summary["points"]:
        assert point["kind"] == "proved"
        assert point["lower"] <= 2 * (function(point["state"]["x"]) + best) <= point["upper"] < point["lower"] + 0.01


@pytest.mark.parametrize(
    ("formula", "fix"),
    [("5% + x", "0.05"), ("x * 5%", "0.05"), ("tan(x)", "sin(x) / cos(x)"), ("pnorm(x)", "normal_cdf")],
)
def test_hints_fit_their_cause(formula, fix):
    assert fix in refusal(once(formula, {"x": {"values": [1]}}))


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_a_list_with_four_axes(engine):
    numbers = np.arange(48).reshape(2, 3, 4, 2) ** 2
    states = {"i": {"values": [0, 1]}, "j": {"values": [0, 1, 2]}}
    model = once("A[i][j][2][i] + sum(A[1][j][i])", states, parameters={"A": numbers})
    truths = [numbers[i, j, 2, i] + numbers[1, j, i].sum() for i in range(2) for j in range(3)]
    assert values(model, solver__engine=engine) == pytest.approx(truths)
    assert "has 4 axes" in refusal(model | {"reward": "A[i][j]"})
    assert "row 2 of [1] has 1 entries" in refusal(model | {"parameters": {"A": [[[1, 2], [3, 4]], [[5, 6], [7]]]}})


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_labels_index_in_their_own_order(engine):
    states = {"x": {"values": ["low", "mid", "high"]}, "z": {"values": ["high", "low"], "matrix": [[0, 1], [1, 0]]}}
    model = once("M[z][x] + d[next(z)] + M[0][mid]", states, parameters={"M": [[1, 2, 3], [4, 5, 6]], "d": [100, 200]})
    run = fvi_cli.solve(model, {"solver.engine": engine})
    assert run.value(x=["low", "mid", "high"], z="high") == pytest.approx([203, 204, 205])
    assert run.value(x="high", z="low") == pytest.approx(108)
    assert "different places" in refusal(model | {"reward": "d[low]"})


def with_file(**section):
    return {
        "model": {"parameters": {"p": section}}
        | once("sum(p)" if "column" in section else "p[x][1]", {"x": {"values": [0, 1]}})
    }


@pytest.mark.parametrize(
    "text",
    ["1,2.5\n3,4\n", "1;2,5\n3;4\n", "Moves\nfrom,a,b\na,1,2.5\nb,3,4\n", ",0,1\n0,1,2.5\n1,3,4\n", "1 2.5\r\n3 4"],
)
def test_a_matrix_from_a_file(text):
    Path("m.csv").write_text(text)
    assert fvi_cli.solve(with_file(file="m.csv")).summary["parameters"]["p"] == [[1, 2.5], [3, 4]]


def test_a_list_from_a_workbook_stays_with_its_run():
    with xlsxwriter.Workbook("p.xlsx") as book:
        book.add_worksheet().write_column("B2", ["Spot price", 1.5, 2, 4])
    folder = fvi_cli.solve(with_file(file="p.xlsx", column="spot price")).save()
    Path("p.xlsx").unlink()
    assert as_json("bounds", folder)["points"][0]["value"] == 7.5


@pytest.mark.parametrize(
    ("text", "section", "message"),
    [
        ("t,p\n0,1\n1,n/a\n2,3\n", {"column": "p"}, "m.csv, line 3"),
        ("t,p\n0,1\n1,\n2,3\n", {"column": "p"}, "m.csv, line 3: 'p' is empty"),
        ("t,price\n0,1\n", {"column": "prices"}, "did you mean 'price'"),
        ("1,2\n3\n4,5\n", {}, "m.csv, line 2"),
        ("1,2\n", {"colum": "p"}, "unknown key 'colum'"),
    ],
)
def test_a_faulty_file_names_its_row(text, section, message):
    Path("m.csv").write_text(text)
    assert message in refusal(with_file(file="m.csv", **section))
