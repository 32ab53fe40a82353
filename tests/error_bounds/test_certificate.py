import numpy as np
import pytest
from helpers import growth_value, refusal, row, simple
from hypothesis import given
from hypothesis import strategies as st

import fvi_cli


@st.composite
def poor_settings(draw):
    method = draw(st.sampled_from(["linear", "linear", "schoenberg", "nearest", "kernel", "chebyshev"]))
    nodes = draw(st.integers(5, 9 if method == "chebyshev" else 60))
    rule = {"method": draw(st.sampled_from(["quadrature", "monte_carlo"])), "nodes": draw(st.integers(1, 6))}
    solver = draw(
        st.sampled_from([{"iterations": 1}, {"iterations": 7}] + [{"tolerance": 1e-4}] * 2 * (method != "chebyshev"))
    )
    return {
        "approximator": {"method": method, "nodes": nodes},
        "integration": rule,
        "solver": solver | {"engine": "array"},
        "seed": draw(st.integers(0, 99)),
    }


def policy_value(run, name, grid, move, reward, beta, draws):
    """The table policy's value, by iteration on a fine grid of the test's own."""
    (action,) = run.policy(**{name: grid}).values()
    later, v = move(grid[:, None], action[:, None], draws), np.zeros(len(grid))
    for _ in range(int(25 / (1 - beta))):
        v = reward(grid, action) + beta * np.interp(later, grid, v).mean(axis=1)
    return v


def assert_honest(run, name, grid, truth, achieved, slack):
    best, sign = run.summary["best"], 1 if run.summary["objective"] == "maximize" else -1
    assert best["value_error"]["kind"] == best["value_loss"]["kind"] == "proved"
    assert np.abs(run.value(**{name: grid}) - truth(grid)).max() <= best["value_error"]["value"]
    assert (sign * (truth(grid) - achieved)).max() <= best["value_loss"]["value"] + slack
    for point in run.summary["points"]:
        assert point["lower"] <= truth(point["state"][name]) <= point["upper"]


@pytest.mark.slow
@given(poor_settings(), st.floats(0.3, 0.42), st.floats(0.7, 0.9), st.floats(0, 0.2).map(lambda x: round(x, 2)))
def test_growth(settings, alpha, beta, spread):
    run = fvi_cli.solve(
        {"model": "growth", "parameters": {"alpha": alpha, "beta": beta, "spread": spread, "y_min": 0.15}} | settings
    )
    grid, draws = np.geomspace(0.15, 2, 1000), 1 + spread * np.linspace(-1, 1, 33)[1::2]
    achieved = policy_value(run, "y", grid, lambda y, k, u: k**alpha * u, lambda y, k: np.log(y - k), beta, draws)
    assert_honest(run, "y", grid, lambda y: growth_value(y, alpha, beta, spread), achieved, 1e-4)


def quadratic(beta, effort, horizon=None):
    """Minimise x^2 + effort a^2, with x' = x / 2 + a + u. The limits on a never bind."""
    model = {
        "discount": beta,
        "objective": "minimize",
        "states": {"x": {"min": -1, "max": 1}},
        "actions": {"a": {"min": "-0.8 - x / 2", "max": "0.8 - x / 2"}},
        "shocks": {"u": {"distribution": "uniform", "min": -0.2, "max": 0.2}},
        "reward": f"x^2 + {effort} * a^2",
        "transition": {"x": "x / 2 + a + u"},
        "terminal": "x^2",
    }
    slope, level = 1.0, 0.0
    for _ in range(horizon or 2000):
        gain = beta * slope / (effort + beta * slope) / 2
        slope, level = 1 + effort * gain / 2, beta * (level + slope * 0.04 / 3)
    return model, lambda x: slope * np.square(x) + level, gain


@pytest.mark.slow
@given(poor_settings(), st.floats(0.5, 0.9), st.floats(0.1, 3))
def test_linear_quadratic_cost(settings, beta, effort):
    model, truth, _ = quadratic(beta, effort)
    run, grid, draws = (
        fvi_cli.solve({"model": model} | settings),
        np.linspace(-1, 1, 1001),
        np.linspace(-0.2, 0.2, 33)[1::2],
    )
    achieved = policy_value(
        run, "x", grid, lambda x, a, u: x / 2 + a + u, lambda x, a: x**2 + effort * a**2, beta, draws
    )
    assert_honest(run, "x", grid, truth, achieved, 1e-4)


@pytest.mark.slow
@given(poor_settings(), st.floats(0.5, 0.9), st.floats(0.2, 0.8))
def test_cake_eating(settings, beta, power):
    model = simple(discount=beta, actions={"c": {"min": 0, "max": "x"}}, reward=f"c^{power}", transition={"x": "x - c"})
    run, grid = fvi_cli.solve({"model": model} | settings), np.linspace(0, 1, 2001) ** 4
    achieved = policy_value(run, "x", grid, lambda x, c, u: x - c, lambda x, c: c**power, beta, 0)
    assert_honest(run, "x", grid, lambda x: (1 - beta ** (1 / (1 - power))) ** (power - 1) * x**power, achieved, 1e-3)


@pytest.mark.parametrize(("beta", "horizon"), [(0.9, 1), (1, 6), (1.1, 5), (0.9, 150)])
def test_finite_horizons(beta, horizon):
    model, truth, _ = quadratic(beta, 0.5, horizon)
    run, grid = fvi_cli.solve(model, {"horizon": horizon, "approximator.nodes": 40}), np.linspace(-1, 1, 999)
    error, found = np.abs(run.value(x=grid) - truth(grid)).max(), run.summary["best"]["value_error"]
    assert found["kind"] == "proved" and error <= found["value"] <= 5 * error


def test_the_bound_is_within_three_times_the_error():
    run, y = fvi_cli.solve("growth", {"approximator": {"nodes": 200, "spacing": "log"}}), np.geomspace(0.2, 2, 20_000)
    error, found = np.abs(run.value(y=y) - growth_value(y)).max(), run.summary["best"]["value_error"]
    assert error <= found["value"] <= 3 * error
    assert found["actual"] == pytest.approx(error, rel=0.01)


def test_the_measured_loss_matches_an_independent_evaluation():
    model, truth, _ = quadratic(0.8, 1)
    overrides = {"approximator.nodes": 5, "solver.iterations": 1}
    run, grid, draws = fvi_cli.bounds(model, overrides), np.linspace(-1, 1, 4001), np.linspace(-0.2, 0.2, 201)[1::2]
    achieved = policy_value(run, "x", grid, lambda x, a, u: x / 2 + a + u, lambda x, a: x**2 + a**2, 0.8, draws)
    assert "reference" in run.summary["actual"]["against"]
    assert row(run, "residual", "value_loss", "table")["actual"] == pytest.approx(
        (achieved - truth(grid)).max(), rel=0.02
    )


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"reward": "a * x"}, "jointly concave"),
        ({"reward": "x - a^2", "transition": {"x": "2 * a - 0.5"}}, "stays in its range"),
        ({"reward": "x - a", "transition": {"x": "a^2"}}, "monotone"),
        ({"actions": {"a": {"min": 0, "max": "x^2"}}}, "max is concave"),
        ({"feasible": "a < 0.2 or a > 0.8"}, "convex set"),
        ({"actions": {"a": {"values": [0, 1]}}}, "finite"),
        ({"shocks": {"u": {"distribution": "normal", "sd": 1}}, "reward": "u"}, "unbounded"),
    ],
)
def test_a_missing_hypothesis_is_named(changes, why):
    found = fvi_cli.solve(simple(**changes), {"approximator.nodes": 20}).summary["best"]["value_error"]
    assert found["kind"] == "estimated" and why in found["note"]


def test_a_claim_gives_a_conditional_bound_and_a_false_one_is_refused():
    hidden = simple(reward="where(2 * a < 1, a, 1 - a) + x")
    assert fvi_cli.solve(hidden).summary["points"][0]["kind"] == "estimated"
    point = fvi_cli.solve(hidden | {"assume": ["concave"]}, {"report.at": [{"x": 0}]}).summary["points"][0]
    assert point["kind"] == "conditional" and point["lower"] <= 1.5 <= point["upper"]
    assert "not concave" in refusal(simple(reward="exp(-((a - 0.2) / 0.1)^2)", assume=["concave"]))


def test_a_kink_that_is_written_with_where_has_the_concave_proof():
    run = fvi_cli.solve(simple(reward="where(a < 0.5, a, 1 - a) + x"), {"report.at": [{"x": 0}]})
    assert run.summary["best"]["value_error"]["certificate"] == "concave"
    assert run.summary["points"][0]["lower"] <= 1.5 <= run.summary["points"][0]["upper"]


def test_an_estimate_is_near_the_true_error():
    one, truth, _ = quadratic(0.8, 1)
    model = one | {
        "states": {"x": one["states"]["x"], "y": {"min": 0, "max": 1}},
        "transition": one["transition"] | {"y": "y / 2"},
    }
    run, x = fvi_cli.solve(model, {"approximator.nodes": {"x": 21, "y": 3}}), np.linspace(-1, 1, 999)
    error, found = np.abs(run.value(x=x, y=0.3) - truth(x)).max(), run.summary["best"]["value_error"]
    assert found["kind"] == "estimated" and error <= found["value"] <= 3 * error


@pytest.mark.parametrize("overrides", [{}, {"approximator.method": "schoenberg"}, {"integration": {"nodes": 1}}])
def test_accuracy_is_delivered(overrides):
    run, y = fvi_cli.solve("growth", {"accuracy": 1e-4} | overrides), np.geomspace(0.2, 2, 20_000)
    best = run.summary["best"]
    assert np.abs(run.value(y=y) - growth_value(y)).max() <= best["value_error"]["value"] < 1e-4
    assert best["value_loss"]["value"] < 1e-4 and best["value_loss"]["kind"] == "proved"
    assert len(run.summary["rounds"]) > 1


def test_an_accuracy_out_of_reach_names_the_term():
    with pytest.raises(fvi_cli.SolveError, match="term in the way is 'rounding'"):
        fvi_cli.solve("toymaker", {"accuracy": 1e-18})
