"""Conditions on decimal grids, and constants, against exact fractions."""

import math
from fractions import Fraction

import numpy as np
import pytest
from helpers import simple, values
from hypothesis import given, settings
from hypothesis import strategies as st

import fvi_cli
from fvi_cli.arrays import product
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.parse import parse
from fvi_cli.formulas.ties import Ties
from fvi_cli.formulas.tree import variable

TENTHS = [Fraction(n, 10) for n in range(11)]
IN_FRACTIONS = {
    "F": Fraction,
    "where": lambda condition, a, b: a if condition else b,
    "floor": math.floor,
    "ceil": math.ceil,
}


def joined(pattern, *parts):
    """A formula as a pair of texts: for fvi, and for Python with fractions."""
    return tuple(pattern.format(*texts) for texts in zip(*parts))


def combinations(inner):
    patterns = ["({} + {})", "({} - {})", "({} * {})", "max({}, {})", "min({}, {})", "abs({} - {})"]
    patterns += ["where({} > {}, x, y + x)", "where({} - {}, x + y, y)", "({} - {}) ** 2"]
    return st.builds(joined, st.sampled_from(patterns), inner, inner)


NAMES = st.sampled_from([(name, name) for name in "xyz"])
NUMERALS = st.integers(0, 12).map(lambda n: (str(n / 10), f"F({n}, 10)"))
TERMS = st.recursive(NAMES | NAMES | NUMERALS, combinations, max_leaves=5)
DECISIONS = ["{} < {}", "{} <= {}", "{} == {}", "not {} - {}", "floor(10 * ({} + {}))", "ceil(10 * ({} - {}))"]


@settings(max_examples=120)
@given(st.builds(joined, st.sampled_from(DECISIONS), TERMS, TERMS))
def test_decisions_on_tenths_are_those_of_exact_arithmetic(texts):
    ours, exact = texts
    grid = np.arange(11) / 10
    tree = Ties(dict.fromkeys("xyz", grid)).forgiving(parse(ours, {name: variable(name) for name in "xyz"}))
    indices = product([np.arange(11)] * 3).astype(int)[::3]
    found = column(tree, dict(zip("xyz", grid[indices].T)), len(indices))
    code = compile(exact, "formula", "eval")
    truth = [eval(code, IN_FRACTIONS | {"x": TENTHS[i], "y": TENTHS[j], "z": TENTHS[k]}) for i, j, k in indices]
    assert found.tolist() == truth


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("floor(0.3 / 0.1)", 3),
        ("ceil(0.1 * 3 * 10)", 3),
        ("0.7 + 0.1 - 0.8 >= 0", 1),
        ("max(0.8 - 0.7 - 0.1, 0) > 0", 0),
        ("floor(log(1000) / log(10))", 3),
        ("ceil(sqrt(2)^2)", 2),
        ("1/3 + 1/3 + 1/3 - 1", 0),
        (f"1 - {1 / 6!r} - {5 / 6!r}", 0),
        ("1000000000000001 - 1e15", 1),
        ("(1 - exp(-1e-9)) / 1e-9", -math.expm1(-1e-9) / 1e-9),
        ("(1 - cos(1e-9)) / 1e-18", 0.5),
        ("sin(0.5)", math.sin(0.5)),
    ],
)
def test_constants_are_folded_without_losing_digits(text, truth):
    assert parse(text).value == pytest.approx(truth, rel=3e-16, abs=0)


def finite(**changes):
    states = {"x": {"values": [0.7]}, "s": {"values": [0, 1]}}
    model = simple(states=states, actions={"a": {"values": [0.8]}}, transition={"x": "x", "s": "s"})
    return model | changes


def moves_to_one(chance, other=0):
    return {"x": "x", "s": {"distribution": "discrete", "values": [other, 1], "probabilities": chance}}


@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ({"reward": "where(max(a - x - 0.1, 0) > 0, -10, 1)"}, 2),
        ({"reward": "sqrt(abs(a - x - 0.1)) > 0"}, 0),
        ({"reward": "min(x + 0.1, inf) >= a"}, 2),
        ({"reward": "s", "transition": moves_to_one(["x + 0.1 - a < 0", "x + 0.1 - a >= 0"])}, 1),
        ({"reward": "s", "transition": moves_to_one(["a - x - 0.1", "1"], other=7)}, 1),
        ({"reward": "c", "actions": {"c": {"min": 0, "max": "floor(10 * (x + 0.1))"}}}, 16),
    ],
)
def test_ties_count_in_every_formula_of_a_model(changes, truth):
    assert values(finite(**changes), report__at=[{"x": 0.7, "s": 0}]) == pytest.approx([truth], abs=1e-7)


def test_a_range_by_count_holds_the_numbers_that_one_would_type():
    model = finite(states={"x": {"min": -0.3, "max": 0.6, "count": 91}}, transition={"x": "x"})
    assert fvi_cli.load(model).model.finite[0].values.tolist() == [n / 100 for n in range(-30, 61)]


def test_a_condition_that_rounding_decides_wrongly_is_reported_and_not_proved():
    # The left side is 1 - 5e-10, and comes out as 1 - 3e-8.
    model = finite(actions={"h": {"values": [1e-9, 1]}}, feasible="(1 - exp(-h)) / h <= 0.99999998", reward="-h")
    summary = fvi_cli.solve(model).summary
    assert summary["points"][0]["kind"] == "estimated"
    assert "wrongly at h = 1e-09" in summary["warnings"][0]


def on_one_pair(x, a, **changes):
    return simple(states={"x": {"values": [x]}}, actions={"a": {"values": a}}, transition={"x": "x"}) | changes


@pytest.mark.parametrize("engine", ["array", "compiled"])
@pytest.mark.parametrize(
    ("model", "reward"),
    [
        (on_one_pair(1.1, [1], reward="(x - a - 0.1)^0.2"), 0),
        (on_one_pair(1.1, [0, 1], reward="log(x - a - 0.1) + 50 * a"), 0),
        (on_one_pair(0.3, [0, 0.2], reward="a", feasible="sqrt(x - a - 0.1) <= 1"), 0.2),
    ],
)
def test_a_tie_under_a_root_or_a_logarithm_is_zero(model, reward, engine):
    (point,) = fvi_cli.solve(model, {"solver.engine": engine}).summary["points"]
    assert point["kind"] == "proved" and point["lower"] <= 2 * reward <= point["upper"] < point["lower"] + 1e-8


@pytest.mark.parametrize(
    ("model", "reward"),
    [
        (on_one_pair(120, [0], reward="1.005^x >= 1.005^120 and 1.005^x <= 1.005^120"), 1),
        (on_one_pair(0, [0], reward="cos(pi / 2) > 0 or sin(2 * pi * 6 / 12) > 0"), 0),
        (on_one_pair(1000.4, [1000.3], reward="x - a"), 0.1),
        (on_one_pair(3, [0], reward="crra(x, 1.000001) - 1 / (1 - 1.000001)"), math.expm1(-1e-6 * math.log(3)) / -1e-6),
    ],
)
def test_a_decimal_means_the_same_as_a_constant_and_on_a_grid(model, reward):
    (point,) = fvi_cli.solve(model).summary["points"]
    assert point["kind"] == "proved" and point["lower"] <= 2 * reward <= point["upper"] < point["lower"] + 1e-2


def test_a_tie_that_a_continuous_shock_leaves_alone_half_the_time():
    shocks = {"u": {"distribution": "uniform", "min": 0, "max": 1}}
    assert values(on_one_pair(0.8, [0.7], shocks=shocks, reward="x - a - 0.1 * (u < 0.5) > 0")) == pytest.approx([1])


@pytest.mark.parametrize("reward", ["(1e17 + x) - 1e17 > 0", "(1e9 * x * 1e9 + x) - 1e9 * x * 1e9 > 0"])
def test_whole_numbers_too_large_for_a_double_are_not_taken_as_exact(reward):
    model = {"discount": 0.5, "states": {"x": {"values": [1, 2]}}, "actions": {"a": {"values": [0]}}}
    summary = fvi_cli.solve(model | {"reward": reward, "transition": {"x": "x"}}).summary
    assert summary["points"][0]["kind"] == "estimated"
    assert "rounding decides a condition wrongly" in summary["warnings"][0]
