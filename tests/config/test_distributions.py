"""Distributions whose parameters vary: they are valid wherever they are used, and they keep their laws."""

from pathlib import Path

import numpy as np
import pytest
from helpers import refusal, simple, values
from scipy import stats

import fvi_cli

ONE_ACTION = {"a": {"values": [0]}}


def two_outcomes(first, count, actions=2):
    law = {"distribution": "discrete", "values": [0, 1], "probabilities": [first, 0.5]}
    states = {"s": {"min": 0, "max": count - 1, "step": 1}}
    choices = {"a": {"min": 0, "max": actions - 1, "step": 1}}
    return simple(states=states, actions=choices, reward="-a", transition={"s": law})


@pytest.mark.parametrize("engine", ["array", "compiled"])
@pytest.mark.parametrize("count", [2000, 60_000])
def test_one_bad_row_among_many_is_refused(count, engine):
    message = refusal(two_outcomes("where(s == 777 and a == 1, 0.1, 0.5)", count), {"solver.engine": engine})
    assert "sum to 1" in message and "s = 777, a = 1" in message


def test_a_bad_row_of_an_action_that_is_ruled_out_does_no_harm():
    model = two_outcomes("where(a == 1, 0.1, 0.5)", 3)
    assert values(model | {"feasible": "a == 0"}) == values(model | {"reward": "where(a == 1, -inf, 0)"}) == [0] * 3


@pytest.mark.parametrize("count", [2000, 60_000])
def test_a_row_that_is_slightly_off_draws_a_warning(count):
    (warning,) = fvi_cli.solve(two_outcomes("where(s == 777, 0.499, 0.5)", count)).summary["warnings"]
    assert "0.999 at s = 777" in warning


@pytest.mark.parametrize("approximator", [{"nodes": 11}, {"method": "self", "nodes": 4096}])
def test_a_negative_spread_at_a_few_nodes_is_refused(approximator):
    law = {"distribution": "normal", "mean": 0.5, "sd": "where(abs(x - 0.3) < 2e-4, -0.1, 0.1)"}
    model = simple(actions=ONE_ACTION, transition={"x": law})
    assert "sd must be at least 0" in refusal(model, {"approximator": approximator})


@pytest.mark.parametrize(
    ("key", "overrides"),
    [("model.terminal", {"horizon": 1, "model.terminal": "{}"}), ("solver.initial", {"solver.initial": "{}"})],
)
def test_a_formula_that_is_undefined_at_one_node_is_named(key, overrides):
    overrides = overrides | {key: "sqrt(abs(x - 0.3) - 1e-9)", "approximator.nodes": 11}
    assert key in refusal(simple(), overrides)


@pytest.mark.parametrize("engine", ["array", "compiled"])
@pytest.mark.parametrize(("least", "most"), [(0, 60), (2, 5), (0, 3)])
def test_a_poisson_mean_that_is_itself_random(least, most, engine):
    model = simple(
        states={"n": {"min": 0, "max": 60, "step": 1}},
        actions=ONE_ACTION,
        shocks={"rate": {"distribution": "discrete", "values": [1, 90], "probabilities": [0.25, 0.75]}},
        reward="n",
        transition={"n": {"distribution": "poisson", "mean": "rate", "min": least, "max": most}},
    )
    outcomes = np.arange(least, most + 1)
    means = [np.average(outcomes, weights=stats.poisson(rate).pmf(outcomes)) for rate in (1, 90)]
    point = fvi_cli.solve(model, {"report.at": [{"n": 0}], "solver.engine": engine}).summary["points"][0]
    assert point["kind"] == "proved" and point["upper"] - point["lower"] < 1e-6
    assert point["lower"] <= 0.25 * means[0] + 0.75 * means[1] <= point["upper"]


def test_rescaling_a_row_that_uses_a_shock_leaves_that_shock_alone():
    law = {"distribution": "discrete", "values": [0, 1], "probabilities": ["0.5", "0.5 + 0.004 * u"]}
    shocks = {"u": {"distribution": "discrete", "values": [0, 1]}}
    model = simple(discount=0, states={"s": {"values": [0, 1]}}, shocks=shocks, reward="u", transition={"s": law})
    assert values(model | {"actions": ONE_ACTION}) == pytest.approx([0.5, 0.5], abs=1e-12)


def test_a_move_of_probability_zero_rules_nothing_out():
    rows = ["A,good,A,1,5", "A,good,B,0,-Inf", "A,poor,A,1,1", "A,barred,A,0,-Inf", "B,poor,B,1,0"]
    Path("t.csv").write_text("\n".join(["state,action,next_state,probability,reward", *rows]))
    assert values({"discount": 0.9, "table": {"file": "t.csv"}}) == pytest.approx([50, 0], abs=1e-7)
