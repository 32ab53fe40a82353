"""Moments and distributions, against closed forms and enumeration."""

import math
from itertools import product

import numpy as np
import pytest
from helpers import as_json, command, refusal
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import fvi_cli

CHAIN = {
    "discount": 0.9,
    "states": {"z": {"values": [1, 3], "matrix": [[0.9, 0.1], [0.3, 0.7]]}},
    "actions": {"a": {"values": [0, 1]}},
    "reward": "a * (z - 2)",
}
# Brock and Mirman's planner saves alpha * beta of output, so log output is autoregressive.
GROWTH = {
    "parameters": {"alpha": 0.4, "beta": 0.96},
    "discount": "beta",
    "states": {"y": {"min": 0.1, "max": 2}},
    "actions": {"k": {"min": 0.01, "max": "y"}},
    "shocks": {"u": {"distribution": "lognormal", "sigma": 0.1}},
    "reward": "log(y - k)",
    "transition": {"y": "k^alpha * u"},
}


def moments(model, **asked):
    return fvi_cli.solve({"model": model, "moments": asked}).summary["moments"]


def test_every_statistic_of_a_chain_with_two_states():
    """Three quarters of the time are spent at 1."""
    found = moments(
        CHAIN,
        mean={"mean": "z"},
        sd={"sd": "z"},
        gini={"gini": "z"},
        median={"quantile": "z", "at": 0.5},
        top={"quantile": "z", "at": 0.8},
        together={"correlation": ["z", "-a"]},
        lasting={"autocorrelation": "z"},
        worth={"mean": "value"},
    )
    truths = {"mean": 1.5, "sd": 0.75**0.5, "gini": 0.25, "median": 1, "top": 3, "together": -1, "lasting": 0.6}
    assert {name: each["value"] for name, each in found.items()} == pytest.approx(truths | {"worth": 2.5}, abs=1e-6)


def test_moments_of_log_output_are_within_their_errors():
    mean = 0.4 * math.log(0.384) / 0.6
    sd = 0.1 / math.sqrt(1 - 0.16)
    asked = {
        "mean": ({"mean": "log(y)"}, mean),
        "sd": ({"sd": "log(y)"}, sd),
        "lasting": ({"autocorrelation": "log(y)"}, 0.4),
        "saved": ({"mean": "k / y"}, 0.384),
        "gini": ({"gini": "y"}, 2 * norm.cdf(sd / 2**0.5) - 1),
        "top": ({"quantile": "y", "at": 0.9}, math.exp(mean + sd * norm.ppf(0.9))),
    }
    found = moments(GROWTH, **{name: section for name, (section, _) in asked.items()})
    for name, (_, truth) in asked.items():
        assert abs(found[name]["value"] - truth) <= found[name]["error"] < 0.02 * abs(truth), name


def test_a_mass_at_a_limit_is_not_smeared():
    """The stock is emptied with probability 0.3, and else rises by a little."""
    model = {
        "discount": 0.5,
        "states": {"x": {"min": 0, "max": 1}},
        "actions": {"a": {"values": [0]}},
        "shocks": {"emptied": {"distribution": "binomial", "n": 1, "p": 0.3}},
        "reward": "x",
        "transition": {"x": "where(emptied, 0, 0.5 * x + 1e-5)"},
    }
    assert moments(model, empty={"mean": "x <= 0"})["empty"]["value"] == pytest.approx(0.3, abs=1e-9)


def test_a_horizon_counts_the_paths_that_go_on():
    model = {
        "discount": 1,
        "horizon": 3,
        "states": {"x": {"min": 0, "max": 3, "step": 1}},
        "actions": {"a": {"values": [0]}},
        "shocks": {"up": {"distribution": "binomial", "n": 1, "p": 0.25}},
        "reward": "x",
        "transition": {"x": "min(x + up, 3)"},
    }
    asked = {"last": {"mean": "x", "period": 2}, "pooled": {"mean": "x"}}
    run = fvi_cli.solve({"model": model, "moments": asked, "report": {"at": [{"x": 0}]}})
    assert [each["value"] for each in run.summary["moments"].values()] == pytest.approx([0.5, 0.25])
    assert run.distribution(2)["probability"] == pytest.approx([9 / 16, 6 / 16, 1 / 16])
    assert run.mean("x^2", 2) == pytest.approx(10 / 16)


@given(st.lists(st.integers(1, 9), min_size=9, max_size=9))
def test_the_distribution_is_the_matrix_s_long_run(weights):
    matrix = np.reshape(weights, (3, 3)) / np.reshape(weights, (3, 3)).sum(axis=1, keepdims=True)
    run = fvi_cli.solve(CHAIN | {"states": {"z": {"values": [1, 2, 3], "matrix": matrix.tolist()}}}, bounds=False)
    truth = np.linalg.matrix_power(matrix, 1000)[0]
    assert run.distribution()["probability"] == pytest.approx(truth, abs=1e-9)
    differences = sum(truth[i] * truth[j] * abs(i - j) for i, j in product(range(3), repeat=2))
    gini = fvi_cli.solve(run.problem, {"moments.g.gini": "z"}).summary["moments"]["g"]["value"]
    assert gini == pytest.approx(differences / (2 * truth @ [1, 2, 3]))


def test_an_undefined_moment_is_null_and_warned_of():
    summary = fvi_cli.solve({"model": CHAIN, "moments": {"m": {"mean": "log(z - 2)"}}}).summary
    assert summary["moments"]["m"]["value"] is None
    assert summary["warnings"] == ["the moment m is undefined"]


def test_several_stationary_distributions_are_warned_of():
    model = CHAIN | {"states": {"z": {"values": [1, 2, 3], "matrix": [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]}}}
    summary = fvi_cli.solve({"model": model, "moments": {"m": {"mean": "z"}}}).summary
    assert summary["moments"]["m"]["value"] == pytest.approx(2.5)
    assert "stationary distributions" in " ".join(summary["warnings"])


def test_mass_at_a_clipped_edge_is_warned_of():
    model = GROWTH | {"states": {"y": {"min": 0.1, "max": 0.55}}}
    warnings = fvi_cli.solve({"model": model, "moments": {"m": {"mean": "y"}}}).summary["warnings"]
    assert any("distribution" in warning and "edge" in warning for warning in warnings), warnings


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"mean": "zz"}, "zz"),
        ({"mean": "z", "sd": "z"}, "one"),
        ({"quantile": "z"}, "at"),
        ({"quantile": "z", "at": 2}, "2"),
        ({"correlation": ["z"]}, "two"),
        ({"mean": "z", "period": 1}, "horizon"),
    ],
)
def test_a_faulty_moment_is_refused(section, message):
    found = refusal({"model": CHAIN, "moments": {"m": section}})
    assert "moments.m" in found and message in found and "Fix" in found


@pytest.mark.parametrize("style", ["table", "csv", "markdown", "latex"])
@pytest.mark.parametrize("name", ["solve", "sweep"])
def test_every_format_has_the_moments(name, style, tmp_path):
    (tmp_path / "c.yaml").write_text(
        "model: bus_engine\nmoments: {worn: {mean: mileage}}\n" + "sweep: {parameters.RC: [5, 9]}" * (name == "sweep")
    )
    assert "worn" in command(name, "c.yaml", "--format", style).stdout


def test_python_gives_what_the_commands_give():
    run = fvi_cli.solve("bus_engine", bounds=False)
    assert run.summary["points"][0]["kind"] is None
    assert run.choices(mileage=[0, 60])[1][0] == pytest.approx(1 / (1 + math.exp(10.075)))
    exported = command("export", "bus_engine", "--format", "csv").stdout.splitlines()
    assert list(run.export()) == exported[0].split(",")
    assert run.export()["value"][7] == pytest.approx(float(exported[8].split(",")[list(run.export()).index("value")]))
    paths = run.simulate(paths=300, periods=1000, seed=1)
    assert {len(column) for column in paths.values()} == {300_000}
    assert paths["mileage"][paths["period"] > 300].mean() == pytest.approx(run.mean("mileage"), rel=0.02)
    assert as_json("solve", "bus_engine", "--no-bounds")["points"][0]["value"] == run.summary["points"][0]["value"]


@pytest.mark.parametrize(("model", "changes"), [("savings", {}), ("growth", {}), ("bus_engine", {}), ("countries", {})])
def test_a_start_changes_only_the_work(model, changes):
    first = fvi_cli.solve(model, changes, bounds=False)
    moved = changes | {"parameters.beta": first.problem.model.parameters["beta"] - 1e-4}
    cold = fvi_cli.solve(model, moved, bounds=False).summary
    warm = fvi_cli.solve(model, moved, bounds=False, start=first).summary
    assert warm["points"][0]["value"] == pytest.approx(cold["points"][0]["value"], rel=1e-4)
    assert warm["points"][0]["value"] != pytest.approx(first.summary["points"][0]["value"], rel=1e-4)


def test_a_start_from_another_model_is_refused():
    with pytest.raises(fvi_cli.InputError, match="other states"):
        fvi_cli.solve("growth", start=fvi_cli.solve("toymaker"))
