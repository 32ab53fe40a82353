"""The value and the loss of a policy of the user's own."""

import math
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import as_json, command, refusal

import fvi_cli

TOYMAKER_REWARDS = np.array([[6, 4], [-3, -5]])
TOYMAKER_MOVES = np.array([[[0.5, 0.5], [0.8, 0.2]], [[0.4, 0.6], [0.7, 0.3]]])
TABLE = {"discount": 0.9, "table": {"rewards": TOYMAKER_REWARDS.tolist(), "probabilities": TOYMAKER_MOVES.tolist()}}
GROWTH = {
    "discount": 0.9,
    "states": {"y": {"min": 0.1, "max": 2}},
    "actions": {"k": {"min": 0.01, "max": "y"}},
    "shocks": {"u": {"distribution": "uniform", "min": 0.8, "max": 1.2}},
    "reward": "log(y - k)",
    "transition": {"y": "k^0.4 * u"},
}


def value_of_saving(share):
    """At y = 1."""
    mean_log = (1.2 * math.log(1.2) - 0.8 * math.log(0.8)) / 0.4 - 1
    return (math.log(1 - share) + 0.9 * (0.4 * math.log(share) + mean_log) / (1 - 0.36)) / 0.1


def judged(model, policy, **more):
    return [point["given"] for point in fvi_cli.solve({"model": model, "policy": policy} | more).summary["points"]]


@pytest.mark.parametrize("actions", list(product([0, 1], repeat=2)))
def test_every_policy_of_a_table(actions):
    truths = np.linalg.solve(np.eye(2) - 0.9 * TOYMAKER_MOVES[[0, 1], actions], TOYMAKER_REWARDS[[0, 1], actions])
    Path("p.csv").write_text(f"state,action\n1,{actions[1]}\n0,{actions[0]}\n")
    for policy in ({"action": f"where(state == 0, {actions[0]}, {actions[1]})"}, {"file": "p.csv"}):
        for given, truth, best in zip(judged(TABLE, policy), truths, (2020 / 91, 1120 / 91), strict=True):
            assert given["kind"] == "proved"
            assert given["lower"] <= truth <= given["upper"] < given["lower"] + 1e-4
            assert given["loss"] == pytest.approx(best - truth, abs=1e-5)


def test_a_rule_of_thumb_has_a_proved_interval(proofs):
    (given,) = judged(GROWTH, {"k": "y / 4"}, report={"at": [{"y": 1}]})
    assert given["kind"] == "proved"
    assert given["lower"] <= value_of_saving(0.25) <= given["upper"] < given["lower"] + 0.05
    assert given["loss"] == pytest.approx(value_of_saving(0.36) - value_of_saving(0.25), abs=1e-3)


def test_a_table_is_interpolated():
    Path("p.csv").write_text("y,k\n0.1,0.025\n0.7,0.175\n2,0.5\n")
    (given,) = judged(GROWTH, {"file": "p.csv"}, report={"at": [{"y": 1}]})
    assert given["value"] == pytest.approx(value_of_saving(0.25), abs=1e-3)


def test_a_cost_s_loss_is_positive():
    model = {"discount": 0.5, "states": {"x": {"values": [0]}}, "actions": {"a": {"values": [1, 2]}}, "reward": "a"}
    (given,) = judged(model | {"objective": "minimize", "transition": {"x": "x"}}, {"a": 2})
    assert (given["value"], given["loss"]) == pytest.approx((4, 2))


def test_a_rule_may_use_the_period():
    model = {"discount": 1, "horizon": 3, "states": {"x": {"values": [0]}}, "actions": {"a": {"values": [0, 1, 2]}}}
    (given,) = judged(model | {"reward": "a", "transition": {"x": "x"}}, {"a": "period"})
    assert (given["value"], given["loss"]) == pytest.approx((3, 3))


@pytest.mark.parametrize("name", ["toymaker", "forest", "growth"])
def test_an_exported_policy_loses_nothing_and_stays_with_its_run(name):
    Path("p.csv").write_text(command("export", name, "--format", "csv").stdout)
    record = as_json("solve", name, "--set", "policy.file=p.csv")
    assert [point["given"]["loss"] for point in record["points"]] == pytest.approx(
        [0] * len(record["points"]), abs=1e-3
    )
    Path("p.csv").unlink()
    again = as_json("bounds", record["folder"])["points"][0]["given"]
    assert again["value"] == pytest.approx(record["points"][0]["given"]["value"], abs=1e-3)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"k": "0.3"}, "y = 0.1"),
        ({"c": "y / 4"}, "policy.c"),
        ({"k": "u"}, "states and parameters only"),
        ({"file": "none.csv"}, "none.csv"),
        ({"rows": {"y": [0.1, 2, 2], "k": [0.05, 1, 1]}}, "3 rows"),
    ],
)
def test_a_faulty_policy_is_refused(policy, message):
    assert message in refusal({"model": GROWTH, "policy": policy})
