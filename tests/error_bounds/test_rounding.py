"""Models on which careless floating point would make a proved interval miss the truth."""

import math

import numpy as np
import pytest
from helpers import refusal, row, simple
from scipy import stats

import fvi_cli

SINGLE = simple(states={"x": {"values": [1]}}, actions={"a": {"values": [0]}}, transition={"x": "x"})
TENTHS = simple(states={"x": {"min": 0, "max": 1, "step": 0.1}}, actions={"a": {"like": "x"}}, transition={"x": "x"})


def point(model, **overrides):
    return fvi_cli.solve(model, overrides).summary["points"][0]


@pytest.mark.parametrize(
    ("changes", "x", "reward"),
    [
        ({"feasible": "x + 0.1 - a >= 0", "reward": "a"}, 0.7, 0.8),
        ({"feasible": "x + 0.1 - a > 0", "reward": "a"}, 0.2, 0.2),
        ({"feasible": "x + 0.1 - a == 0 or a == 0", "reward": "a"}, 0.7, 0.8),
        ({"reward": "floor(x / 0.1)"}, 0.3, 3),
        ({"reward": "ceil(10 * (x + 0.2))"}, 0.1, 3),
    ],
)
def test_ties_on_a_decimal_grid(changes, x, reward):
    assert point(TENTHS | changes, report={"at": [{"x": x}]})["value"] == pytest.approx(2 * reward)


@pytest.mark.parametrize(
    ("law", "reward"),
    [
        ({"mean": 1, "max": 100}, "exp(5 * d)"),
        ({"mean": 1, "max": 50}, "where(d > 40, -inf, 1)"),
        ({"mean": 100}, "log(d)"),
    ],
)
def test_a_poisson_tail_that_matters_is_not_called_proved(law, reward):
    assert point(SINGLE | {"shocks": {"d": {"distribution": "poisson"} | law}, "reward": reward})["kind"] == "estimated"


@pytest.mark.parametrize("mean", [780, 900])
def test_poisson_probabilities_do_not_underflow(mean):
    law = {"distribution": "poisson", "mean": "a", "max": 10}
    model = simple(states={"x": {"min": 0, "max": 10, "step": 1}}, actions={"a": {"values": [1, mean]}}, reward="x")
    chances = np.array([mean**k / math.factorial(k) for k in range(11)])
    assert point(model | {"transition": {"x": law}})["value"] == pytest.approx(chances @ np.arange(11) / chances.sum())


def test_the_terminal_values_rounding_counts():
    found = point(SINGLE | {"discount": 1, "reward": "0", "terminal": "sqrt(x + 1e8) - 1e4"}, horizon=1)
    assert found["lower"] <= 1 / (math.sqrt(1 + 1e8) + 1e4) <= found["upper"]
    assert "penalty" in refusal(TENTHS | {"terminal": "where(x == 0, 0, -inf)"}, {"horizon": 2})


def test_whole_numbers_are_charged_no_rounding():
    changes = {"discount": 0.99, "states": {"x": {"min": 0, "max": 19, "step": 1}}, "feasible": "a <= x + 1"}
    found = point(TENTHS | changes | {"reward": "sqrt(x + 1 - a)", "transition": {"x": "a"}}, accuracy=1e-7)
    assert found["upper"] - found["lower"] < 2e-7


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        ({"distribution": "exponential", "rate": 1e-5, "min": 0, "max": 1}, 0.5 - 1e-5 / 12),
        ({"distribution": "normal", "sd": 1e6, "min": 0, "max": 1}, 0.5),
        (
            {"distribution": "gamma", "shape": 2, "scale": 1, "min": 20, "max": 25},
            (442 - 677 / math.e**5) / (21 - 26 / math.e**5),
        ),
    ],
)
def test_cancellation_in_a_laws_cells_is_allowed_for(law, mean):
    found = point(simple(discount=0.9, shocks={"u": law}, reward="u - a"))
    assert found["kind"] == "proved" and found["lower"] <= 10 * mean <= found["upper"]


def test_a_pole_does_not_blind_the_spot_check():
    model = simple(actions={"a": {"min": 0, "max": "x"}}, states={"x": {"min": 1, "max": 3}}, transition={"x": "1"})
    assert "not concave" in refusal(model | {"reward": "crra(x - a, 5) + 0.5 * x^2", "assume": ["concave"]})


def test_the_sampling_error_of_an_unfinished_iteration():
    shock = {"distribution": "discrete", "values": [0, 1], "probabilities": [0.95, 0.05]}
    model = simple(discount=0.95, shocks={"u": shock}, reward="x - a^2", transition={"x": "max(x, u)"})
    sampled = {"approximator.nodes": 5, "integration": {"method": "monte_carlo", "nodes": 3}}
    truth = row(fvi_cli.bounds(model, sampled), "sampling_koksma")["actual"]
    assert row(fvi_cli.bounds(model, sampled | {"solver.iterations": 2}), "sampling_koksma")["value"] >= truth > 9


def test_a_long_horizon_with_several_closed_classes():
    table = {"rewards": [[1], [0]], "probabilities": [[[1, 0]], [[0, 1]]]}
    found = point({"discount": 0.99999, "table": table}, horizon=10**9, accuracy=0.01)
    assert found["lower"] <= 1e5 <= found["upper"]
    with pytest.raises(fvi_cli.SolveError, match="extrapolation"):
        point({"discount": 1, "table": table}, horizon=10**9, accuracy=0.01)


def test_a_density_far_from_the_origin():
    law = {"distribution": "normal", "mean": "1e7 + 0.2", "sd": 0.2, "min": 1e7, "max": "1e7 + 1"}
    model = SINGLE | {"states": {"x": {"min": 1e7, "max": 1e7 + 1}}, "reward": "x - 1e7", "transition": {"x": law}}
    found = point(model, approximator={"method": "self"}, report={"at": [{"x": 1e7}]})
    assert found["lower"] <= stats.truncnorm(-1, 4, 0.2, 0.2).mean() <= found["upper"] < found["lower"] + 0.01


def test_an_edge_point_does_not_hide_a_row_with_no_mass():
    law = {"distribution": "uniform", "min": "where(a == 1, 0.3, -0.5)", "max": "where(a == 1, 0.300001, 0.5)"}
    with pytest.raises(fvi_cli.SolveError, match="no mass"):
        point(simple(actions={"a": {"values": [0, 1]}}, transition={"x": law}), approximator={"method": "self"})


def lost(term):
    """A formula that is worth `term`, of which rounding leaves nothing."""
    return f"(({term} + 1e17) - 1e17)"


LONG = {"states": {"x": {"min": 0, "max": 149, "step": 1}}, "actions": {"a": {"like": "x"}}, "transition": {"x": "a"}}
COIN = {"u": {"distribution": "discrete", "values": [0, 1]}}


@pytest.mark.parametrize(
    ("model", "overrides", "truth"),
    [
        (
            SINGLE | {"discount": 1, "shocks": COIN, "reward": "u", "terminal": lost("x / 2")},
            {"horizon": 2, "integration": {"method": "monte_carlo", "nodes": 2}},
            1.5,
        ),
        (SINGLE | {"discount": 0, "reward": f"{lost('x')} * {lost('2 * x')}"}, {}, 2),
        (simple(**LONG, reward=f"where(a == 1, {lost('a / 2')} - 0.25, 0)"), {}, 0.5),
        (simple(discount=0, reward="((a * 1e17 + a) - a * 1e17) - a / 2"), {"approximator.nodes": 3}, 0.5),
    ],
    ids=["terminal under a sampled rule", "product of two errors", "no table", "actions beside the best"],
)
def test_rounding_away_from_the_chosen_action_or_the_first_order(model, overrides, truth):
    found = point(model, **overrides)
    assert found["kind"] == "estimated" or found["lower"] <= truth <= found["upper"]


def test_digits_that_cancel_at_one_pair_of_a_large_model_are_allowed_for():
    grid = {"min": 0, "max": 399, "step": 1}
    model = {
        "discount": 0,
        "states": {"x": grid},
        "actions": {"a": grid},
        "reward": "where(x == 1 and a == 1, ((a / 2 + 1e17) - 1e17) - 0.25, 0)",
        "transition": {"x": "a"},
    }
    (point,) = fvi_cli.solve({"model": model, "report": {"at": {"x": 1}}}).summary["points"]
    assert point["lower"] <= 0.25 <= point["upper"]
