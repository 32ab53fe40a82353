"""The terms of the papers' proved bounds, each against the true quantity that it claims to bound.

These theorems are seldom tight, so one term often covers for another. A term is therefore compared with its own
quantity wherever the row as a whole cannot show its absence. tests/mutations.py removes each term to confirm this.
"""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from enclosures import annuity, at, swamped
from helpers import row, simple

import fvi_cli

BETA = 0.5  # the discount of `simple`
PERIODS = 1 / (1 - BETA)
KINK = 0.3141  # neither a node nor a check point
COIN = {"distribution": "discrete", "values": [0, 1]}
ONE_DRAW = {"integration": {"method": "monte_carlo", "nodes": 1}}
ONE_STEP = {"solver.iterations": 1}
STAIRS = {"approximator": {"method": "nearest", "nodes": 2}}
SOLVER_ERROR = 1e-7  # Truths that take the solver's iteration and search as exact are good to this.


def bounds(model, overrides):
    nodes = {"approximator.nodes": 2} if "min" in model["states"]["x"] else {}
    return fvi_cli.bounds(model, nodes | overrides | {"solver.engine": "array"})


def proved(run, name, quantity=None, policy=None):
    found = row(run, name, quantity, policy)
    assert found["kind"] == "proved", found
    return found


def still(**changes):
    """A continuous state that never moves."""
    return simple(transition={"x": "x"}) | changes


def finite(**changes):
    """Two states, 0 and 1, that never move, and one action."""
    return still(states={"x": {"values": [0, 1]}}, actions={"a": {"values": [0]}}) | changes


# Stachurski

# How often each theorem counts each quantity, from (2), (3) and (4) of docs/bounds.md.
WEIGHTS = {
    "theorem_5.1": {"fit of v*": 1, "fit of Tv": 1, "step": 2, "integral": 2, "maximiser": 3},
    "theorem_5.2": {
        "fit of v*": 2 * PERIODS,
        "step": 2 * PERIODS,
        "integral": 2 * PERIODS,
        "maximiser": 2 * PERIODS + 1,
    },
    "fitted_distance": {"fit of v*": 1, "step": 1, "integral": 1, "maximiser": 1},
}


def assert_theorems_count(run, term, size):
    for name, weights in WEIGHTS.items():
        found = proved(run, name)
        assert found["value"] == pytest.approx(sum(found["terms"].values()))
        assert found["terms"].get(term, 0) >= weights.get(term, 0) * PERIODS * (size - SOLVER_ERROR), name


def test_the_fit_of_a_value_that_the_certificate_knows():
    """v* = 2x is known exactly, and the nearest of two nodes is off by 1 in the middle."""
    assert_theorems_count(bounds(still(reward="x - a"), STAIRS), "fit of v*", 1)


def test_the_fit_of_a_value_with_a_kink_between_nodes():
    """The chord of -abs(x - k) over [0, 1] is 2k(1 - k) below it at k. T v has that kink once, and v* for ever."""
    run = bounds(still(reward=f"-abs(x - {KINK}) - a"), {})
    below = 2 * KINK * (1 - KINK)
    assert_theorems_count(run, "fit of v*", below * PERIODS)
    assert_theorems_count(run, "fit of Tv", below)


def test_the_fit_of_a_step_that_inherits_a_jump():
    """The start makes w = x, so that T w = 0. But v is the stairs through w, and T v = (v - x) / 2 is a saw."""
    run = bounds(still(reward="-x / 2 - a"), STAIRS | ONE_STEP | {"solver.initial": "3 * x"})
    assert run.value(x=np.array([0, 0.49, 0.51, 1])) == pytest.approx([0, 0, 1, 1])
    assert_theorems_count(run, "fit of Tv", 0.25)


def test_the_step_of_an_unfinished_iteration():
    """v = 1, and one more step adds beta."""
    run = bounds(still(reward="1 - a"), ONE_STEP)
    assert_theorems_count(run, "step", BETA)
    assert proved(run, "fitted_distance")["value"] >= PERIODS - 1


@pytest.mark.parametrize("sign", [1, -1])
def test_the_integral_under_one_draw(sign):
    run = bounds(still(shocks={"u": COIN}, reward=f"{sign} * u - a"), ONE_DRAW)
    assert_theorems_count(run, "integral", 0.5)
    assert proved(run, "fitted_distance")["value"] >= 0.5 * PERIODS


def misled(**changes):
    """Under one draw the solver aims at 0 or at 1. The best action is 0.5, and earns 0.25 more."""
    return still(shocks={"u": COIN}, reward="-(a - u)^2") | changes


def test_the_maximiser_under_one_draw():
    run = bounds(misled(), ONE_DRAW)
    assert_theorems_count(run, "maximiser", 0.25)
    assert proved(run, "residual", "value_loss", "greedy")["value"] >= (0.25 - SOLVER_ERROR) * PERIODS


def test_the_loss_of_a_policy_that_is_greedy_for_stairs():
    """Each unit of a earns beta - 0.125, so 1 is best. But v is flat from 0.5 on, and the solver stops there."""
    run = bounds(simple(reward="x - a / 8"), STAIRS | at(0))
    shortfall = (1 - run.summary["points"][0]["action"]["a"]) * (BETA - 0.125)
    assert 0.1 < shortfall * PERIODS <= proved(run, "residual", "value_loss", "greedy")["value"]


# Maldonado and Svaiter

ETA = 2  # the curvature of a square


def test_the_policy_error_that_comes_from_the_value():
    """v* has slope 1, so the best action is beta / 2. A kernel flattens v, and the greedy action is too small."""
    run = bounds(simple(reward="x - a^2"), {"approximator": {"method": "kernel", "nodes": 2}} | at(0))
    distance = abs(run.summary["points"][0]["action"]["a"] - BETA / 2)
    assert 0.05 < distance <= proved(run, "policy_4.2")["value"]
    x = np.linspace(0, 1, 101)
    error_span = np.ptp(x - run.value(x=x))
    assert proved(run, "policy_remark")["terms"]["value error"] >= math.sqrt(2 * BETA * error_span / ETA)


def test_the_value_error_in_the_theorems_about_a_concave_iterate():
    """On two nodes w is the computed v, a line, and v* = -x^2 is far from it."""
    run = bounds(simple(reward="-x^2 - a^2"), {})
    x = np.linspace(0, 1, 101)
    error = -(x**2) - run.value(x=x)
    for name in ("policy_main", "policy_4.1"):
        assert proved(run, name)["terms"]["value error"] >= math.sqrt(2 * BETA * np.abs(error).max() / ETA), name
    both_curvatures = ETA + BETA * ETA
    least = math.sqrt(2 * BETA * np.ptp(error) / both_curvatures)
    assert proved(run, "policy_table")["terms"]["value error"] >= least


def test_the_policy_error_that_comes_from_the_maximiser():
    """With a discount of 0 the value does not count, and (5) holds with equality."""
    run = bounds(misled(discount=0), ONE_DRAW | at(0))
    distance = abs(run.summary["points"][0]["action"]["a"] - 0.5)
    for name in ("policy_4.1", "policy_remark"):
        assert 0.4 < distance <= proved(run, name)["value"], name


def test_the_maximiser_in_the_main_theorem():
    """The value's curvature is slight, so v is nearly right, and the solver's action is off through its draw alone."""
    curvature = 0.001
    run = bounds(misled(reward=f"-{curvature} * x^2 - (a - u)^2", transition={"x": "a"}), ONE_DRAW)
    shortfall = 0.24  # a little under 0.25, for what the action changes in the next value
    least = math.sqrt(2 * shortfall / (BETA * ETA * curvature))
    assert proved(run, "policy_main")["terms"]["maximiser"] >= least


def test_the_policy_error_of_the_table():
    """The best action, min(x, k), has a kink between check points, which the table cuts across."""
    run = bounds(still(discount=0, actions={"a": {"min": 0, "max": KINK}}, reward="-(a - x)^2"), {})
    assert 1e-5 < KINK - run.policy(x=KINK)["a"] <= proved(run, "policy_table")["value"]


# Koksma's inequality. Its row bounds the distance from v to the fixed point under the true integral.


def assert_koksma_holds(run, fixed_point):
    nodes = np.array([0, 1])
    distance = np.abs(run.value(x=nodes) - fixed_point(nodes)).max()
    assert 0.01 < distance <= proved(run, "sampling_koksma")["value"]


def test_a_draw_that_misleads_about_the_reward():
    assert_koksma_holds(bounds(finite(shocks={"u": COIN}, reward="u"), ONE_DRAW), lambda x: 0.5 * PERIODS)


def test_a_draw_that_misleads_about_the_next_value():
    run = bounds(finite(shocks={"u": COIN}, reward="x", transition={"x": "u"}), ONE_DRAW)
    assert_koksma_holds(run, lambda x: x + BETA * 0.5 * PERIODS)


FAINT = 1e-6  # a shock of this size brings Koksma's row in, and adds next to nothing to it


@pytest.mark.parametrize("model", [finite, still])
def test_the_gap_beside_a_faint_shock(model):
    run = bounds(model(shocks={"u": COIN}, reward=f"1 - a + {FAINT} * u"), ONE_DRAW | ONE_STEP)
    assert_koksma_holds(run, lambda x: (1 + FAINT / 2) * PERIODS)


def test_the_proved_gap_does_not_trust_the_search():
    """The best action is 0.5 + 2e-17, which no double-precision number is, and any other loses at least 0.02."""
    model = still(shocks={"u": COIN}, reward=f"{FAINT} * u - 1e15 * abs(a - 0.5 - 2e-17)")
    assert_koksma_holds(bounds(model, ONE_DRAW), lambda x: FAINT / 2 * PERIODS)


def test_the_proved_gap_counts_the_distance_from_v_to_w():
    """The start makes v the true value at the nodes, so w has no residual. But the stairs take 0.25 for 0."""
    model = simple(shocks={"u": COIN}, reward=f"x - a + {FAINT} * u", transition={"x": "0.25"})
    run = bounds(model, STAIRS | ONE_DRAW | ONE_STEP | {"solver.initial": 0.25 * PERIODS})
    assert_koksma_holds(run, lambda x: x + FAINT / 2 * PERIODS)


def test_a_gap_that_trusts_the_search_is_not_proved():
    """The reward is not concave, so nothing rules out a peak between the points of the scan."""
    model = still(shocks={"u": COIN}, reward=f"u + max(0, 1 - 5000 * abs(a - {KINK}))")
    assert row(bounds(model, ONE_DRAW), "sampling_koksma")["kind"] == "estimated"


# Hinderer


def assert_estimates_enclose(run, truth):
    """Every estimate of the horizon's value, at the states 0 and 1."""
    estimates = [found for found in run.summary["bounds"] if found.get("encloses") == "value"]
    assert len(estimates) >= 8
    for found in estimates:
        assert found["kind"] == "proved"
        for x in (0, 1):
            assert found["lower"][x] <= Fraction(truth(x)) <= found["upper"][x], found["name"]


@pytest.mark.parametrize("discount", [0.875, 1, 1.25])
def test_the_allowance_for_rounding_in_the_stages(discount):
    horizon = 60
    run = bounds(finite(discount=discount, reward=swamped("x / 2")), {"horizon": horizon})
    assert_estimates_enclose(run, lambda x: annuity(discount, horizon) * x / 2)


def test_the_allowance_for_rounding_in_the_terminal_value():
    run = bounds(finite(discount=1, reward="0", terminal=swamped("x / 2")), {"horizon": 20})
    assert_estimates_enclose(run, lambda x: Fraction(x, 2))


def test_the_allowance_for_rounding_in_the_series():
    """The series is near exp(600), so the rounding of its exponent is magnified 600 times."""
    discount = 1.0006
    horizon = 10**6
    run = bounds(finite(discount=discount), {"horizon": horizon, "bounds.stages": 1})
    assert_estimates_enclose(run, lambda x: (Decimal(discount) ** horizon - 1) / (Decimal(discount) - 1))


def test_the_allowance_for_rounding_in_a_policys_loss():
    """Action 1 earns 0.25, which evaluates to -0.25, so every policy takes action 0."""
    horizon = 20
    reward = f"where(a == 1, {swamped('a / 2')} - 0.25, 0)"
    run = bounds(finite(discount=1, actions={"a": {"values": [0, 1]}}, reward=reward), {"horizon": horizon})
    for name in ("6.5", "6.6", "6.7", "6.8", "6.9"):
        assert proved(run, f"hinderer_{name}")["value"] >= 0.25 * horizon, name


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("discount", [0.875, 1])
def test_the_drift_of_the_auxiliary_function(discount, sign):
    """Below 1, U w - w is a constant that is not 0. At 1 it is the reward, whatever w is."""
    horizon = 60
    run = bounds(finite(discount=discount, reward=f"{sign} * (1 + x)"), {"horizon": horizon})
    assert_estimates_enclose(run, lambda x: sign * (1 + x) * annuity(discount, horizon))


def test_the_drift_in_the_loss_of_the_auxiliary_policy():
    """U w - w is the reward whatever w is, so its span is 1 in each period that is not solved."""
    horizon = 60
    stages = 5
    run = bounds(finite(discount=1, reward="1 + x"), {"horizon": horizon, "bounds.stages": stages})
    for name in ("hinderer_6.8", "hinderer_6.8_primed"):
        found = proved(run, name)
        assert found["value"] >= found["terms"]["auxiliary function"] >= horizon - stages, name
