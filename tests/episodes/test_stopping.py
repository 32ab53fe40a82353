"""Continuous states with a discount of 1, in some states or in all."""

import pytest
from helpers import as_json, refusal

import fvi_cli

# Each draw costs 0.02, and the last one may be kept. The best rule keeps any above 0.8.
OFFERS = {
    "discount": "1 - stop",
    "states": {"x": {"min": 0, "max": 1}},
    "actions": {"stop": {"values": [0, 1]}},
    "reward": "where(stop, x, -0.02)",
    "transition": {"x": {"distribution": "uniform", "min": 0, "max": 1}},
}
AT = {"at": [{"x": 0.3}, {"x": 0.9}]}


def check(config, truths, widest=1e-3):
    run = fvi_cli.solve(config)
    for point, truth in zip(run.summary["points"], truths, strict=True):
        assert point["kind"] == "estimated"
        assert point["lower"] <= truth <= point["upper"] < point["lower"] + widest
    return run


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_stopping_at_a_cost(engine):
    run = check({"model": OFFERS, "report": AT, "solver": {"engine": engine}}, [0.8, 0.9])
    assert run.policy(x=[0.79, 0.81])["stop"].tolist() == [0, 1]
    folder = run.save()
    assert as_json("bounds", folder)["points"][0]["kind"] == "estimated"
    assert as_json("simulate", folder)["discounted_reward"]["mean"] == pytest.approx(0.8, abs=0.02)


def test_a_first_policy_that_never_stops():
    """Going on is the cheaper action at every state, for one period."""
    model = OFFERS | {"objective": "minimize", "reward": "where(stop, 5 - x, 0.02)"}
    check({"model": model, "report": AT}, [4.2, 4.1])


def test_an_absorbing_state_in_place_of_a_discount():
    model = OFFERS | {"discount": 1, "reward": "where(sold, 0, where(stop, x, -0.02))"}
    model["states"] = model["states"] | {"sold": {"values": [0, 1]}}
    model["transition"] = model["transition"] | {"sold": "sold or stop"}
    check({"model": model, "report": {"at": [{"x": 0.3, "sold": 0}]}}, [0.8])


def test_accuracy_is_judged_by_the_estimate():
    run = check({"model": OFFERS, "report": AT, "accuracy": 1e-4}, [0.8, 0.9])
    assert run.summary["points"][0]["error"]["value"] <= 1e-4


def test_a_discount_once_a_year():
    """Halving x in every season earns x (1 + 1/2) in the first year, and a quarter as much in each later one."""
    model = {
        "discount": "where(season == 1, 0.8, 1)",
        "states": {"season": {"values": [0, 1]}, "x": {"min": 0, "max": 1}},
        "actions": {"a": {"min": 0, "max": 1}},
        "reward": "x + a * (1 - a)",
        "transition": {"season": "1 - season", "x": "x / 2"},
    }
    check({"model": model, "report": {"at": [{"season": 0, "x": 0.6}]}}, [0.9 / (1 - 0.8 / 4) + 0.5 / 0.2])


@pytest.mark.parametrize(
    ("change", "message"),
    [({"reward": "where(stop, x, 0.02)"}, "go on gaining"), ({"feasible": "not stop"}, "goes on losing")],
)
def test_an_infinite_total_is_refused(change, message):
    assert message in refusal(OFFERS | change)
