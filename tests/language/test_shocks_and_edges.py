"""Shocks whose laws vary, counting laws, and `outside: forbid`."""

import math

import numpy as np
import pytest
from scipy import stats

import fvi_cli
from tests.helpers import refusal, simple, solution

X = np.array([1, 2, 3])


def mean_of(reward, shock, **changes):
    """The mean reward at each x, with the kind of its bound."""
    model = {
        "discount": 0,
        "states": {"x": {"values": X.tolist()}},
        "actions": {"a": {"values": [0]}},
        "shocks": {"e": shock},
        "reward": reward,
        "transition": {"x": "x"},
    }
    run = fvi_cli.solve(model | changes)
    return run.value(x=X), run.summary["best"]["value_error"]["kind"]


@pytest.mark.parametrize(
    ("shock", "law"),
    [
        ({"distribution": "binomial", "n": 7, "p": 0.3}, lambda x: stats.binom(7, 0.3)),
        ({"distribution": "binomial", "n": 5000, "p": 0.001}, lambda x: stats.binom(5000, 0.001)),
        ({"distribution": "binomial", "n": 4, "p": 1}, lambda x: stats.binom(4, 1)),
        ({"distribution": "binomial", "n": "2 * x", "p": "(x - 1) / 2"}, lambda x: stats.binom(2 * x, (x - 1) / 2)),
        ({"distribution": "geometric", "p": 0.2}, lambda x: stats.geom(0.2, loc=-1)),
        ({"distribution": "geometric", "p": 1}, lambda x: stats.randint(0, 1)),
        ({"distribution": "geometric", "p": 0.2, "min": 3}, lambda x: stats.geom(0.2, loc=2)),
        ({"distribution": "geometric", "p": "x / 4"}, lambda x: stats.geom(x / 4, loc=-1)),
        ({"distribution": "geometric", "p": "x / 4", "max": 3}, lambda x: stats.boltzmann(-math.log1p(-x / 4), 4)),
        ({"distribution": "poisson", "mean": "3 * x"}, lambda x: stats.poisson(3 * x)),
        ({"distribution": "discrete", "min": 2, "max": 6, "step": 1}, lambda x: stats.randint(2, 7)),
        ({"distribution": "discrete", "min": 2, "max": 6, "count": 5}, lambda x: stats.randint(2, 7)),
        ({"distribution": "discrete", "values": ["x - 1", "x + 0"]}, lambda x: stats.randint(x - 1, x + 1)),
    ],
)
def test_counting_laws_are_summed_exactly(shock, law):
    means, kind = mean_of("e^2", shock)
    assert means == pytest.approx([law(x).moment(2) for x in X], rel=1e-11)
    assert kind == "proved"


def test_a_law_may_use_definitions_and_other_shocks_in_any_order():
    shocks = {
        "e": {"distribution": "normal", "mean": "centre", "sd": "x - 1"},
        "coin": {"distribution": "discrete", "values": [0, 1], "probabilities": ["1 - p", "p"]},
    }
    definitions = {"square": "e^2", "centre": "2 * coin", "p": "x / 4"}
    means, _ = mean_of("square", None, shocks=shocks, definitions=definitions)
    assert means == pytest.approx(4 * X / 4 + (X - 1) ** 2)


def test_a_truncated_law_may_have_no_spread_at_some_states():
    means, _ = mean_of("e", {"distribution": "normal", "mean": 0.5, "sd": "(x - 1) / 4", "min": 0})
    cut = [stats.truncnorm(-0.5 / sd, np.inf, 0.5, sd).mean() for sd in (0.25, 0.5)]
    assert means == pytest.approx([0.5, *cut], abs=1e-4)


def test_a_poisson_mean_may_follow_a_continuous_action():
    demand = {"d": {"distribution": "poisson", "mean": "10 * (1 - a)"}}
    run = fvi_cli.solve(simple(shocks=demand, reward="a * d", discount=0), {"approximator.nodes": 3})
    assert (run.value(x=0), run.policy(x=0)["a"]) == pytest.approx((2.5, 0.5), abs=1e-4)


def forbidding(move, **changes):
    model = simple(reward="a", discount=0, transition={"x": move}, actions={"a": {"min": -2, "max": 2}})
    return model | {"states": {"x": {"min": 0, "max": 1, "outside": "forbid"}}} | changes


UNIFORM = {"u": {"distribution": "uniform", "min": 0, "max": 0.3}}
DISCRETE = {"u": {"distribution": "discrete", "values": [-0.5, 0, 0.2]}}


@pytest.mark.parametrize(
    ("model", "largest_action", "engine"),
    [
        (forbidding("x + a"), lambda x: 1 - x, "array"),
        (forbidding("x - 2 * a"), lambda x: x / 2, "array"),
        (forbidding("x + a^3"), lambda x: (1 - x) ** (1 / 3), "array"),
        (forbidding("x + a^3"), lambda x: (1 - x) ** (1 / 3), "compiled"),
        (forbidding("x + a + u", shocks=UNIFORM), lambda x: 0.7 - x, "array"),
        (forbidding("a + u^2", shocks=DISCRETE), lambda x: 0.75, "array"),
        (forbidding("x + a", discount="0.5 * (a < 1.5)"), lambda x: 2, "array"),
    ],
)
def test_an_action_that_can_leave_the_range_is_infeasible(model, largest_action, engine):
    run = fvi_cli.solve(model, {"approximator.nodes": 5, "solver.engine": engine})
    assert run.value(x=[0, 0.25, 0.5]) == pytest.approx([largest_action(x) for x in (0, 0.25, 0.5)], abs=1e-7)
    assert run.summary["outside"] == 0


def test_forbidding_is_the_same_as_limits_written_by_hand():
    reward = {"reward": "sqrt(x + 1) - (a - 0.3)^2", "discount": 0.9}
    by_hand = simple(actions={"a": {"min": "-x", "max": "1 - x"}}, transition={"x": "x + a"}, **reward)
    run = fvi_cli.solve(forbidding("x + a", **reward), {"approximator.nodes": 200})
    assert run.solution.values == pytest.approx(solution(by_hand, approximator__nodes=200).values, abs=1e-8)
    assert run.summary["best"]["value_error"]["kind"] == "proved"


@pytest.mark.parametrize(
    ("model", "says"),
    [
        (forbidding("a + e", shocks={"e": {"distribution": "normal", "sd": 1}}), "unbounded shock"),
        (forbidding("a + sin(9 * e)", shocks={"e": {"distribution": "uniform", "min": 0, "max": 1}}), "monotone"),
        (forbidding("x + 5"), "no action is allowed"),
        (simple(reward="e", shocks={"e": {"distribution": "binomial", "n": 2.5, "p": 0.5}}), "whole number"),
        (simple(reward="e", shocks={"e": {"distribution": "binomial", "n": 2, "p": "2 * x"}}), "from 0 to 1"),
        (simple(reward="e", shocks={"e": {"distribution": "geometric", "p": "x"}}), "further above 0"),
        (simple(reward="e", shocks={"e": {"distribution": "normal", "sd": "s"}}, definitions={"s": "e"}), "circular"),
    ],
)
def test_bad_input_is_explained(model, says):
    assert says in refusal(model)
