"""Independent finite shocks, summed without their product."""

import numpy as np
import pytest
from scipy.stats import binom, poisson

import fvi_cli
from fvi_cli.integration.independent import independent_parts

CARS = 4
OUTCOMES = np.arange(60)


def rental(**changes):
    cars = {"min": 0, "max": CARS, "step": 1}
    means = {"asked_a": 3, "asked_b": 4, "back_a": 3, "back_b": 2}
    model = {
        "discount": 0.9,
        "states": {"a": cars, "b": cars},
        "actions": {"move": {"min": -1, "max": 1, "step": 1}},
        "shocks": {name: {"distribution": "poisson", "mean": mean} for name, mean in means.items()},
        "definitions": {"at_a": f"min(a - move, {CARS})", "at_b": f"min(b + move, {CARS})"},
        "feasible": "move <= a and -move <= b",
        "reward": "10 * (min(at_a, asked_a) + min(at_b, asked_b)) - 2 * abs(move)",
        "transition": {
            "a": f"min(max(at_a - asked_a, 0) + back_a, {CARS})",
            "b": f"min(max(at_b - asked_b, 0) + back_b, {CARS})",
        },
    }
    return model | changes


def site(cars, asked, back):
    """The mean rentals, and the law of tomorrow's cars."""
    following = np.minimum(np.maximum(cars - OUTCOMES[:, None], 0) + OUTCOMES, CARS)
    return np.minimum(cars, OUTCOMES) @ asked, np.bincount(following.ravel(), np.outer(asked, back).ravel(), CARS + 1)


def by_hand(periods, price=lambda period: 10, back_b=lambda cars: poisson.pmf(OUTCOMES, 2)):
    three, four = poisson.pmf(OUTCOMES, 3), poisson.pmf(OUTCOMES, 4)
    first = [site(cars, three, three) for cars in range(CARS + 1)]
    second = [site(cars, four, back_b(cars)) for cars in range(CARS + 1)]
    v = np.zeros((CARS + 1, CARS + 1))
    for period in reversed(range(periods)):
        best = np.full(v.shape, -np.inf)
        for a, b in np.ndindex(v.shape):
            for move in range(max(-1, -b), min(1, a) + 1):
                (rented_a, law_a), (rented_b, law_b) = first[min(a - move, CARS)], second[min(b + move, CARS)]
                worth = price(period) * (rented_a + rented_b) - 2 * abs(move) + 0.9 * law_a @ v @ law_b
                best[a, b] = max(best[a, b], worth)
        v = best
    return v


def agrees(run, truth):
    error = run.summary["best"]["value_error"]
    values = run.value(a=np.arange(CARS + 1)[:, None], b=np.arange(CARS + 1))
    return error["kind"] == "proved" and np.abs(values - truth).max() <= error["value"] + 1e-11 < 1e-7


def test_four_poisson_shocks():
    run = fvi_cli.solve(rental())
    assert agrees(run, by_hand(330))
    assert agrees(fvi_cli.bounds(run.save("out")), by_hand(330))


def test_a_reward_that_changes_with_the_period():
    reward = "(10 + period) * (min(at_a, asked_a) + min(at_b, asked_b)) - 2 * abs(move)"
    assert agrees(fvi_cli.solve(rental(horizon=3, reward=reward)), by_hand(3, price=lambda period: 10 + period))


def test_a_shock_whose_law_depends_on_the_state():
    model = rental(horizon=3)
    model["shocks"]["back_b"] = {"distribution": "binomial", "n": 6, "p": "0.1 + 0.2 * at_b"}
    assert independent_parts(fvi_cli.load(model).model)
    assert agrees(fvi_cli.solve(model), by_hand(3, back_b=lambda cars: binom.pmf(OUTCOMES, 6, 0.1 + 0.2 * cars)))


@pytest.mark.parametrize(
    "changes",
    [
        {"reward": "max(asked_a, asked_b, back_a, back_b)"},
        {"transition": {"a": f"min(asked_a + asked_b + back_a, {CARS})", "b": f"min(back_a + back_b, {CARS})"}},
    ],
)
def test_shocks_that_meet_are_not_taken_apart(changes):
    assert independent_parts(fvi_cli.load(rental(**changes)).model) is None


def test_a_sampled_rule_that_is_asked_for_is_checked_against_the_exact_sum():
    run = fvi_cli.solve({"model": rental(), "integration": {"method": "sobol", "nodes": 64}})
    error = run.summary["best"]["value_error"]
    assert error["kind"] == "proved" and 1e-3 < abs(run.value(a=0, b=0) - by_hand(330)[0, 0]) <= error["value"]
