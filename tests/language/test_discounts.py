"""A discount that varies, and the next value of a chain."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fvi_cli
from fvi_cli.error_bounds.certificates.choice import certify
from tests.helpers import Exact, as_json, drift, processes, refusal, row, simple, solution

ENGINES = pytest.mark.parametrize("engine", ["array", "compiled"])
MATRIX = [[0.9, 0.1, 0], [0.2, 0.5, 0.3], [0.1, 0.1, 0.8]]


def with_discounts(process, discounts):
    """The same process in fractions, with each pair's discount folded into its probabilities."""
    moves = [
        [[discount * p for p in chances] for discount, chances in zip(of_state, options)]
        for of_state, options in zip(discounts, process.moves)
    ]
    return Exact(process.rewards, moves, 1, process.terminal)


def as_formulas(process, discounts):
    count = len(process.rewards)
    width = len(process.rewards[0])
    return {
        "parameters": {
            "r": [["-inf" if reward is None else reward for reward in rewards] for rewards in process.rewards],
            "P": [chances for options in process.moves for chances in options],
            "d": discounts,
            "last": process.terminal,
        },
        "discount": "d[s][a]",
        "states": {"s": {"min": 0, "step": 1, "count": count}},
        "actions": {"a": {"min": 0, "step": 1, "count": width}},
        "reward": "r[s][a]",
        "terminal": "last[s]",
        "transition": {
            "s": {"distribution": "discrete", "values": list(range(count)), "probabilities": f"P[s * {width} + a]"}
        },
    }


@given(processes(), st.data(), st.sampled_from([None, 1, 5]), st.booleans(), st.sampled_from([1, 3, None]))
def test_proved_intervals_hold_the_exact_value(process, data, horizon, is_table, iterations):
    choices = st.sampled_from([Fraction(0), Fraction(1, 3), Fraction(9, 10), Fraction(99, 100)])
    discounts = [[data.draw(choices) for _ in rewards] for rewards in process.rewards]
    exact = with_discounts(process, discounts)
    model = as_formulas(process, discounts)
    if is_table:
        model = process.model() | {"parameters": {"d": discounts}, "discount": "d[state][action]"}
    config = {"model": model, "horizon": horizon}
    if iterations and not horizon:  # Far from convergence, both ends of the mean discount matter.
        config["solver"] = {"iterations": iterations}
    truth = exact.stage(horizon) if horizon else exact.limit()
    for point, value in zip(fvi_cli.solve(config).summary["points"], truth, strict=True):
        assert point["kind"] == "proved"
        assert point["lower"] <= value <= point["upper"]
        assert "solver" in config or point["value"] == pytest.approx(value, abs=2e-8)


@pytest.mark.parametrize("reward", [1, -1])
def test_both_ends_of_the_mean_discount_count(reward):
    two = {"values": [0, 1]}
    model = {"discount": "where(x, 0.9, 0.1)", "states": {"x": two}, "actions": {"a": two}, "transition": {"x": "x"}}
    run = fvi_cli.solve({"model": model | {"reward": reward}, "solver": {"iterations": 1}})
    assert run.summary["mean_discount"] == pytest.approx([0.1, 0.9])
    certificate = certify(run.solution, run.problem.states).certificate
    errors = reward / (1 - np.array([0.1, 0.9])) - run.solution.values
    assert certificate.low <= errors.min() and errors.max() <= certificate.high


def test_the_rounding_of_a_discount_is_allowed_for():
    one = {"values": [0.5]}
    model = {"discount": "(x + 1e9 + 0.1) - 1e9", "states": {"x": one}, "actions": {"a": one}, "reward": 1}
    (point,) = fvi_cli.solve({"model": model | {"transition": {"x": "x"}}, "horizon": 2}).summary["points"]
    assert point["value"] != 1.6
    assert point["lower"] <= 1.6 <= point["upper"]


@ENGINES
@pytest.mark.parametrize("method", ["auto", "value_iteration", "policy_iteration", "modified_policy_iteration"])
def test_stopping_has_mccalls_closed_form(engine, method):
    run = fvi_cli.solve("job_search", {"solver.engine": engine, "solver.method": method})
    reservation = 25.0
    for _ in range(2000):
        reservation = 0.05 * 25 + 0.95 * (reservation + (60 - reservation) ** 2 / 100)
    for point in run.summary["points"]:
        truth = max(point["state"]["wage"], reservation) / 0.05
        assert point["lower"] <= truth <= point["upper"]
        assert point["value"] == pytest.approx(truth, abs=0.3)


@ENGINES
def test_a_random_discount_is_the_same_as_a_change_of_measure(engine):
    def saver(discount, mu):
        return {
            "discount": discount,
            "states": {"m": {"min": 1, "max": 10}},
            "actions": {"c": {"min": 0, "max": "m"}},
            "shocks": {"psi": {"distribution": "lognormal", "mu": mu, "sigma": 0.1}},
            "reward": "crra(c, 2)",
            "transition": {"m": "1.02 * (m - c) / psi + 1"},
        }

    options = {"solver__engine": engine, "integration__nodes": 40, "solver__scan": 9}
    direct = solution(saver("0.9 / psi", 0), **options)
    reweighted = solution(saver(0.9 * math.exp(0.005), -0.01), **options)
    assert direct.values[:300] == pytest.approx(reweighted.values[:300], abs=2e-5)  # The rules differ at the top edge.


@ENGINES
def test_once_the_problem_has_ended_the_next_state_does_not_matter(engine):
    model = {
        "discount": "0.9 * (x < 3)",
        "states": {"x": {"values": [0, 1, 2, 3]}},
        "actions": {"a": {"values": [0]}},
        "reward": 1,
        "transition": {"x": "x + 1"},
    }
    run = fvi_cli.solve({"model": model, "solver": {"engine": engine}})
    assert run.value(x=0) == pytest.approx(1 + 0.9 + 0.81 + 0.729)
    record = as_json("simulate", run.save("runs"))
    assert record["discounted_reward"]["mean"] == pytest.approx(run.value(x=0))
    assert (record["paths"][0]["x"], record["moments"]["x"]["mean"]) == ([0, 1, 2, 3], 1.5)


def test_rusts_operator_takes_a_discount_and_a_period():
    model = drift(1) | {"discount": "where(period == 0, 0.9, 0.5) + 0 * x[0]"}
    run = fvi_cli.solve({"model": model, "horizon": 3, "approximator": {"method": "self"}})
    means = [0.5, 0.55, 0.565]
    assert run.value(x=0.5) == pytest.approx(means[0] - 0.05 + 0.9 * (means[1] - 0.05 + 0.5 * means[2]), abs=0.01)


def test_a_papers_bound_says_that_it_does_not_apply():
    run = fvi_cli.bounds(simple(discount="0.5 + 0.1 * x", reward="x^2 - (a - 0.5)^2"), {"approximator.nodes": 20})
    assert row(run, "maldonado")["reason"] == "the paper does not cover a discount that varies"
    assert row(run, "theorem_5.2")["value"] > 0


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"discount": "x - 0.5"}, "not negative"),
        ({"discount": "0.5 + x * a"}, "mean discount reaches"),
        ({"discount": "g", "shocks": {"g": {"distribution": "discrete", "values": [0.9, 1.2]}}}, "reaches 1.05"),
        ({"reward": "next(x)"}, "exogenous chain"),
        ({"states": {"z": {"values": [0], "matrix": [[1]]}}, "transition": {}, "feasible": "next(z)"}, "after the"),
    ],
)
def test_bad_input_is_explained(changes, says):
    assert says in refusal(simple(**changes))


def test_a_discount_above_1_is_fine_where_its_mean_is_not_or_the_action_is_ruled_out():
    shocks = {"g": {"distribution": "discrete", "values": [0.3, 1.5]}}
    assert solution(simple(discount="g", shocks=shocks)).values == pytest.approx(10)
    two = {"values": [0, 1]}
    model = simple(states={"x": two}, actions={"a": two}, discount="0.5 + a", feasible="a == 0")
    assert solution(model).values == pytest.approx(2)


@ENGINES
@pytest.mark.parametrize("values", [[3, 1, 2.5], ["c", "a", "b"]], ids=["numbers", "labels"])
def test_the_next_value_of_a_chain(engine, values):
    first = values[0]
    model = {
        "discount": f"where(next(z) == {first}, 0.5, 0.9)",
        "states": {"z": {"values": values, "matrix": MATRIX}, "x": {"values": [0, 1]}},
        "actions": {"a": {"values": [0, 1]}},
        "definitions": {"stays": "next(z) == z"},
        "reward": "x + 2 * a * stays - 1.3 * a",
        "transition": {"x": "a * stays"},
    }
    v = np.zeros((3, 2))
    for _ in range(400):
        q = np.zeros((3, 2, 2))
        for i, x, a, j in itertools.product(range(3), (0, 1), (0, 1), range(3)):
            later = (0.5 if j == 0 else 0.9) * v[j, a * (i == j)]
            q[i, x, a] += MATRIX[i][j] * (x + 2 * a * (i == j) - 1.3 * a + later)
        v = q.max(axis=2)
    run = fvi_cli.solve({"model": model, "solver": {"engine": engine}})
    assert run.summary["best"]["value_error"]["kind"] == "proved"
    assert run.value(z=np.array(values)[:, None], x=[0, 1]) == pytest.approx(v, abs=1e-7)


def test_a_sampled_rule_still_sums_the_next_value():
    model = simple(reward="next(z) + 0 * e", shocks={"e": {"distribution": "normal", "sd": 1}}, discount=0)
    model["states"] = model["states"] | {"z": {"values": [0, 1, 2], "matrix": MATRIX}}
    run = fvi_cli.solve({"model": model, "integration": {"method": "monte_carlo", "nodes": 5}})
    assert run.value(x=0, z=[0, 1, 2]) == pytest.approx(np.array(MATRIX) @ [0, 1, 2])
