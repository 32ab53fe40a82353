import numpy as np
import pytest
from helpers import growth_value, refusal, simple, solution, values
from scipy import stats

import fvi_cli
from fvi_cli.integration.brackets import brackets
from fvi_cli.integration.rules import Integration

LAWS = [
    ({"distribution": "uniform", "min": 1, "max": 4}, stats.uniform(1, 3)),
    ({"distribution": "normal", "mean": 1, "sd": 2}, stats.norm(1, 2)),
    ({"distribution": "lognormal", "mu": 0.1, "sigma": 0.3}, stats.lognorm(0.3, scale=np.exp(0.1))),
    ({"distribution": "beta", "a": 0.5, "b": 3, "min": 2, "max": 5}, stats.beta(0.5, 3, 2, 3)),
    ({"distribution": "gamma", "shape": 2.5, "scale": 0.5}, stats.gamma(2.5, scale=0.5)),
    ({"distribution": "exponential", "rate": 2}, stats.expon(scale=0.5)),
    ({"distribution": "poisson", "mean": 3.5}, stats.poisson(3.5)),
    ({"distribution": "normal", "sd": 1, "min": -0.5, "max": 2}, stats.norm()),
    ({"distribution": "normal", "sd": 1, "min": 9, "max": 11}, stats.truncnorm(9, 11)),
    ({"distribution": "normal", "sd": 1, "min": 1}, stats.norm()),
    ({"distribution": "lognormal", "sigma": 0.5, "min": 1.2, "max": 3}, stats.lognorm(0.5)),
    ({"distribution": "gamma", "shape": 0.7, "scale": 1, "min": 0, "max": 2}, stats.gamma(0.7)),
    ({"distribution": "exponential", "rate": 1, "min": 1, "max": 3}, stats.expon()),
    ({"distribution": "poisson", "mean": 3, "min": 1, "max": 5}, stats.poisson(3)),
]


def model_with(law):
    return fvi_cli.load(simple(shocks={"u": law}, reward="u")).model


def mean(law, frozen, function):
    return frozen.expect(function, lb=law.get("min"), ub=law.get("max"), conditional=True)


@pytest.mark.parametrize(("law", "frozen"), LAWS, ids=lambda x: str(x) if isinstance(x, dict) else "")
def test_each_rule_integrates_known_moments(law, frozen):
    model, truths = model_with(law), [mean(law, frozen, lambda x, k=k: x**k) for k in (1, 2, 5)]
    rule = Integration("quadrature", 12).rule(model)
    assert [rule.weights @ rule.points["u"] ** k for k in (1, 2, 5)] == pytest.approx(truths, rel=1e-6)
    for method, within in (("monte_carlo", 4 / 64), ("sobol", 0.002), ("halton", 0.004)):
        rule = Integration(method, 4096).rule(model)
        assert abs(rule.weights @ rule.points["u"] - truths[0]) < within * np.sqrt(truths[1] - truths[0] ** 2)


@pytest.mark.parametrize(("law", "frozen"), [pair for pair in LAWS if "max" in pair[0]])
def test_brackets_enclose_a_concave_mean(law, frozen):
    truth = mean(law, frozen, lambda x: np.sqrt(x + 1))
    lower, upper = (rule.weights @ np.sqrt(rule.points["u"] + 1) for rule in brackets(model_with(law).shocks, 50))
    assert lower - 1e-9 <= truth <= upper + 1e-9
    assert upper - lower < 1e-4


def test_draws_follow_the_seed():
    first, again, other = (
        Integration("monte_carlo", 9, seed).rule(model_with(LAWS[0][0])).points["u"] for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_correlated_normals():
    law = {"distribution": "normal", "mean": [1, 2], "covariance": [[1, 0.6], [0.6, 2]]}
    assert values(simple(discount=0, shocks={"u": law}, reward="u[0] * u[1]"))[0] == pytest.approx(2.6)
    draws = np.random.default_rng(0).multivariate_normal([1, 2], law["covariance"], 2_000_000)
    kept = draws[(draws > 0).all(axis=1) & (draws < 3).all(axis=1)]
    cut = simple(discount=0, shocks={"u": law | {"min": 0, "max": 3}}, reward="u[0] * u[1]")
    assert values(cut, integration__nodes=20)[0] == pytest.approx(kept.prod(axis=1).mean(), abs=0.01)


@pytest.mark.parametrize("method", ["quadrature", "monte_carlo", "sobol"])
def test_no_spread_gives_the_deterministic_answer(method):
    found = values("growth", parameters__spread=0, integration__method=method, report__at=[{"y": 1}])
    assert found == pytest.approx([growth_value(1.0, spread=0)], abs=1e-3)


@pytest.mark.parametrize("move", ["a + u", "a - u", "max(a * exp(u), 0.3)"])
def test_cells_are_exact(move):
    model = simple(shocks={"u": {"distribution": "normal", "sd": 0.3}}, reward="x^2", transition={"x": move})
    model["actions"] = {"a": {"values": [0.4]}}
    found = solution(model, approximator={"method": "nearest", "nodes": 5}, integration__method="cells")
    edges = np.array([0.125, 0.375, 0.625, 0.875])
    below = (
        stats.norm.cdf(edges, 0.4, 0.3)
        if "exp" not in move
        else stats.norm.cdf(np.log(edges / 0.4), 0, 0.3) * (edges > 0.3)
    )
    rewards = np.linspace(0, 1, 5) ** 2
    assert found.values == pytest.approx(rewards + np.diff([0, *below, 1]) @ rewards)


def test_cells_need_nearest():
    assert "nearest" in refusal("growth", {"integration.method": "cells"})
