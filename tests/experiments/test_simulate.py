import json
from pathlib import Path

import numpy as np
import pytest
from helpers import as_json, simple


def simulate(config, *more):
    if isinstance(config, dict):
        Path("c.yaml").write_text(json.dumps(config))
    return as_json("simulate", "c.yaml" if isinstance(config, dict) else config, "--no-save", *more)


@pytest.mark.parametrize(
    "arguments",
    [
        ["growth"],
        ["savings"],
        ["toymaker"],
        ["toymaker", "--set", "horizon=9"],
        ["inventory", "--set", "horizon=4"],
        ["replacement", "--set", "horizon=9", "--periods", 4],
    ],
)
def test_the_simulated_reward_is_the_computed_value(arguments):
    found = simulate(*arguments, "--set", "bounds.confidence=0.9999")["discounted_reward"]
    assert found["lower"] < found["computed_value"] < found["upper"] < found["lower"] + 0.3 * abs(found["mean"])


def test_moments_of_a_known_process():
    moments = simulate("growth", "--set", "model.definitions.logged=log(y)")["moments"]["logged"]
    variance = np.var(np.log(np.linspace(0.8, 1.2, 100_001))) / (1 - 0.4**2)
    assert moments["sd"] == pytest.approx(np.sqrt(variance), rel=0.01)
    assert moments["autocorrelation"][:2] == pytest.approx([0.4, 0.16], abs=0.01)


def test_a_finite_models_distribution_is_exact():
    record = simulate("toymaker", "--paths", 2)
    assert record["distribution_method"] == "exact"
    assert record["distribution"]["state"]["probabilities"] == pytest.approx([7 / 9, 2 / 9])


def test_paths_follow_the_seed():
    first, again, other = (
        simulate("storage", "--paths", 3, "--keep", 2, "--seed", seed)["paths"] for seed in (1, 1, 2)
    )
    assert first == again != other and len(first) == 2
    assert all(0 <= q <= y for q, y in zip(first[0]["q"], first[0]["y"]))


def test_actions_stay_feasible_where_interpolation_would_not():
    uniform = {"distribution": "uniform", "min": 0, "max": 1}
    model = simple(feasible="a < 0.2 or a > 0.8", reward="-(a - x)^2", transition={"x": uniform})
    path = simulate({"model": model, "approximator": {"nodes": 2}}, "--paths", 1)["paths"][0]
    assert all(a < 0.2 or a > 0.8 for a in path["a"]) and len(set(path["a"])) > 20


def test_probabilities_that_depend_on_the_action():
    law = {"distribution": "discrete", "values": [0, 1], "probabilities": ["1 - a", "a"]}
    model = simple(states={"x": {"values": [0, 1]}}, reward="x - a^2", transition={"x": law})
    assert simulate(model)["moments"]["x"]["mean"] == pytest.approx(0.25, abs=0.005)
