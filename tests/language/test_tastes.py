"""Taste shocks."""

import csv
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import fvi_cli
from tests.helpers import as_json, command, drift, processes, refusal, simple, solution

ENGINES = pytest.mark.parametrize("engine", ["array", "compiled"])
RUSPY = {  # The fixed point that the ruspy package pins for these figures
    "parameters": {"RC": 10, "theta": 2},
    "model.shocks.driven": {
        "distribution": "discrete",
        "values": [0, 1, 2, 3],
        "probabilities": [0.2, 0.3, 0.15, 0.35],
    },
    "report.at": [{"mileage": 0}, {"mileage": 89}],
}
MIXED = {
    "discount": 0.9,
    "taste_shocks": 0.3,
    "states": {"x": {"min": 0, "max": 1}},
    "actions": {"way": {"values": ["up", "down", "never"]}, "a": {"min": -2, "max": 2}},
    "feasible": "way != never",
    "reward": "where(way == up, x - (a - 1)^2, 0.5 - (a + 0.5)^2)",
    "transition": {"x": "x"},
}


def by_long_iteration(process, scale, steps):
    """In extended precision."""
    rewards = np.array([[-np.inf if r is None else r for r in row] for row in process.rewards], np.longdouble)
    moves = np.array(
        [[[np.longdouble(p.numerator) / p.denominator for p in row] for row in rows] for rows in process.moves]
    )
    beta = np.longdouble(process.beta.numerator) / process.beta.denominator
    v = np.array(process.terminal, np.longdouble)
    for _ in range(steps):
        q = rewards + beta * moves @ v
        top = q.max(axis=1)
        v = top + scale * np.log(np.exp((q - top[:, None]) / scale).sum(axis=1))
    return v


@given(processes(("1/2", "9/10")), st.sampled_from([1e-8, 0.25, 1, 1000]), st.sampled_from([None, 3]))
def test_proved_intervals_hold_the_value(process, scale, horizon):
    run = fvi_cli.solve({"model": process.model() | {"taste_shocks": scale}, "horizon": horizon})
    for point, truth in zip(run.summary["points"], by_long_iteration(process, scale, horizon or 500), strict=True):
        assert point["kind"] == "proved"
        assert point["lower"] <= truth <= point["upper"] < point["lower"] + 1e-6
        assert sum(choice["probability"] for choice in point["choices"]) == pytest.approx(1)


@ENGINES
def test_the_bus_engine_takes_a_few_newton_steps(engine):
    summary = fvi_cli.solve("bus_engine", RUSPY | {"solver.engine": engine}).summary
    assert summary["iterations"] <= 10
    assert [point["value"] for point in summary["points"]] == pytest.approx([-1722.64806306, -1727.39789527], abs=1e-5)
    replacing = [point["choices"][1]["probability"] for point in summary["points"]]
    assert replacing == pytest.approx([4.53978687e-05, 0.00524639979], abs=1e-8)


@ENGINES
def test_each_choice_has_its_own_continuous_action(engine):
    run = fvi_cli.solve({"model": MIXED, "solver": {"engine": engine}, "report": {"at": {"x": 0.7}}})
    (point,) = run.summary["points"]
    value = 0.3 * logsumexp(np.array([0.7, 0.5]) / 0.3) / 0.1
    assert point["lower"] <= value <= point["upper"] < point["lower"] + 1e-3
    assert point["action"] == {"way": "up", "a": pytest.approx(1, abs=1e-6)}
    up, down = point["choices"]
    assert down["action"] == {"way": "down", "a": pytest.approx(-0.5, abs=1e-6)}
    assert [up["value"], down["value"]] == pytest.approx(np.array([0.7, 0.5]) + 0.9 * value, abs=1e-4)
    assert [up["probability"], down["probability"]] == pytest.approx(softmax(np.array([0.7, 0.5]) / 0.3))


def test_tastes_are_the_same_as_choosing_a_probability_with_its_entropy():
    model = simple(reward="x * b", actions={"b": {"values": [0, 1]}}, transition={"x": "0.5 * x"}, taste_shocks=0.4)
    by_hand = simple(reward="x * a - 0.4 * (a * log(a) + (1 - a) * log(1 - a))", transition={"x": "0.5 * x"})
    assert solution(model).values == pytest.approx(solution(by_hand).values, abs=1e-7)


def test_a_scale_of_0_or_nearly_0_gives_the_plain_maximum():
    plain = fvi_cli.solve("bus_engine", {"parameters.scale": 0, "parameters.beta": 0.99})
    assert "choices" not in plain.summary["points"][0]
    tiny = fvi_cli.solve("bus_engine", {"parameters.scale": 1e-8, "parameters.beta": 0.99})
    assert tiny.solution.values == pytest.approx(plain.solution.values, abs=1e-6)


def test_a_cost_falls_by_its_taste_shocks():
    model = simple(actions={"a": {"values": [0, 1]}}, objective="minimize", taste_shocks=2)
    assert fvi_cli.solve(model).value(x=0) == pytest.approx((1 - 2 * math.log(2)) / 0.5)


@pytest.mark.parametrize("method", ["self", "chebyshev", "nearest"])
def test_other_approximators_take_tastes(method):
    model = drift(1) | {"taste_shocks": 0.1}
    slope = 1 / (1 - 0.27)
    level = 0.1 * logsumexp(np.array([0.9 * slope * 0.3, 0.9 * slope * 0.4 - 0.05]) / 0.1) / 0.1
    solved = solution({"model": model, "approximator": {"method": method}, "integration": {"nodes": 128}})
    assert solved.value_at(np.array([[0.5]])) == pytest.approx(level + slope * 0.5, abs=0.03)


def test_a_saved_run_exports_simulates_and_plots_its_probabilities(tmp_path):
    run = fvi_cli.solve({"model": MIXED, "approximator": {"nodes": 41}, "report": {"at": {"x": 0.7}}})
    folder = run.save(tmp_path)
    assert json.loads((folder / "run.json").read_text())["format"] == 2
    assert fvi_cli.load_run(folder).policy(x=0.2) == run.policy(x=0.2)
    up = softmax(np.array([0.7, 0.5]) / 0.3)[0]

    exported = list(csv.DictReader(command("export", folder).stdout.splitlines()))[28]
    assert float(exported["P(way = up)"]) == pytest.approx(up)
    assert float(exported["a if way = down"]) == pytest.approx(-0.5, abs=1e-6)
    record = as_json("simulate", folder, "--paths", 100, "--periods", 40)
    assert record["shares"]["way"]["probabilities"] == pytest.approx([up, 1 - up, 0], abs=0.03)
    assert record["discounted_reward"]["mean"] == pytest.approx(run.value(x=0.7), abs=0.01)
    assert command("plot", folder, "-o", "tastes.svg").exit_code == 0
    assert "P(replace = 1)" in command("solve", "bus_engine").stdout


def test_the_stationary_distribution_mixes_the_choices():
    two = {"values": [0, 1]}
    model = simple(states={"x": two}, actions={"a": two}, reward="a", taste_shocks=1)
    record = as_json("simulate", fvi_cli.solve(model).save("runs"), "--paths", 2)
    assert record["distribution"]["x"]["probabilities"] == pytest.approx(softmax([0, 1]))


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"taste_shocks": 1}, "finite actions"),
        ({"taste_shocks": -1}, "at least 0"),
        ({"shocks": {"e": {"distribution": "Gumbel"}}}, "taste_shocks"),
        ({"actions": {"a": {"min": 0, "max": "inf"}}}, "finite min and max"),
    ],
)
def test_bad_input_is_explained(changes, says):
    assert says in refusal(simple(**changes))


def test_very_many_choices():
    model = {"taste_shocks": 1, "discount": 0.9, "states": {"x": {"values": [0, 1]}}, "transition": {"x": "x"}}
    model |= {"actions": {"a": {"min": 1, "max": 20_000, "step": 1}}, "reward": "log(a)"}
    assert fvi_cli.solve(model).value(x=0) == pytest.approx(10 * np.log(20_000 * 20_001 / 2))
