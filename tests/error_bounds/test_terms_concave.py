"""One model for each term of the concave proof, on which the truth escapes if that term is left out.

Most are built so that every other term is next to nothing. With a discount of 0, or a state that never moves, the
interval touches the truth where the residual is extreme. tests/mutations.py removes each term to confirm this.
"""

import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from enclosures import EVERY_ENGINE, UNIT_ROUNDOFF, annuity, assert_encloses, at, rounding_term, swamped
from helpers import row, simple
from scipy.special import ndtr

import fvi_cli
from fvi_cli.error_bounds.certificates.concave.hypotheses import derive

FEW_NODES = {"approximator.nodes": 5}
ENDS = FEW_NODES | at(0, 1)
ONE_STEP = {"solver.iterations": 1}
UNIFORM = {"distribution": "uniform", "min": 0, "max": 1}
KINK = 0.3141  # neither a node nor a check point
BOTH_SIGNS = pytest.mark.parametrize("sign", [1, -1])

# Adding 1e8 rounds away anything below 7e-9, and still leaves the formula's range narrow.
SLIVER = 1e-9
LOST_SLIVER = f"((x * {SLIVER} + 1e8) - 1e8)"


def still(**changes):
    """A model whose state never moves."""
    return simple(transition={"x": "x"}) | changes


def ends_of(run):
    return np.array([[point[end] for point in run.summary["points"]] for end in ("lower", "upper")])


# The integral


@EVERY_ENGINE
@pytest.mark.parametrize("bend", [-3, 3], ids=["concave", "convex"])
def test_the_two_rules_enclose_the_integral(solve, bend):
    """Neither rule is exact for a square, so each misses the mean if it stands on the wrong side."""
    model = still(discount=0, shocks={"u": UNIFORM}, reward=f"{bend} * u^2 - a")
    # So many nodes give a second thread enough work to be started.
    run = solve(model, {"approximator.nodes": 400} | at(0, 1))
    assert_encloses(run, lambda x: Fraction(bend, 3))


# The maximum


def peaked(in_state, in_action):
    """The best action is 0.5 + 2e-17, which no double-precision number is."""
    return still(discount=0, reward=f"-{in_state} * abs(x - {KINK}) - {in_action} * abs(a - 0.5 - 2e-17)")


@EVERY_ENGINE
def test_a_peak_between_the_actions_tried(solve):
    run = solve(peaked(in_state=SLIVER, in_action=1e15), ENDS)
    assert_encloses(run, lambda x: -Fraction(SLIVER) * abs(x - Fraction(KINK)))


@BOTH_SIGNS
@pytest.mark.parametrize("peak", [0.3, 0.5, 0.7])
def test_a_peak_beyond_the_actions_tried(solve, peak, sign):
    """One draw misleads the solver. The residual is then so large that the proof's own search stops early."""
    shock = {"distribution": "discrete", "values": [-1, 1]}
    reward = f"1000 * u * (2 * x - 1) - (a - {peak} - {sign} * u / 5)^4"
    model = still(discount=0, shocks={"u": shock}, reward=reward)
    run = solve(model, ENDS | {"integration": {"method": "monte_carlo", "nodes": 1}})
    assert_encloses(run, lambda x: -(Fraction(1, 5) ** 4))


# Between states


@EVERY_ENGINE
def test_a_kink_between_check_points(solve):
    run = solve(peaked(in_state=2, in_action=SLIVER), FEW_NODES | at(KINK))
    assert_encloses(run, lambda x: 0)


def test_the_certified_function_is_concave(solve):
    """The chords bound T w only for a concave w. The interval's ends are w plus constants, so they show its shape."""
    start = {"solver.initial": "abs(x - 0.5)"}
    run = solve(still(reward="-a"), FEW_NODES | ONE_STEP | start | at(0, 0.25, 0.5, 0.75, 1))
    assert_encloses(run, lambda x: 0)
    assert np.diff(ends_of(run), 2).max() <= 1e-12


@pytest.mark.parametrize(("move", "way"), [("sqrt(x)", 1), ("x^2", -1)], ids=["rising", "falling"])
def test_the_certified_function_is_monotone_behind_a_curved_transition(solve, move, way):
    """Otherwise w(next state) need not be concave."""
    start = {"solver.initial": "-abs(x - 0.5)"}
    run = solve(simple(reward="-a", transition={"x": move}), FEW_NODES | ONE_STEP | start | at(0, 0.25, 0.5, 0.75, 1))
    assert_encloses(run, lambda x: 0)
    assert (way * np.diff(ends_of(run))).min() >= -1e-12


# From the certified function w to the computed v


def assert_value_error_holds(run, truth):
    x = np.linspace(0, 1, 200_001)
    error = run.summary["best"]["value_error"]
    assert error["kind"] == "proved"
    assert np.abs(run.value(x=x) - truth(x)).max() <= error["value"]


@BOTH_SIGNS
def test_the_distance_from_v_to_w(solve, sign):
    """w is the truth, a line. Averaging over nodes that crowd to the left takes v far from it, to one side."""
    approximator = {"method": "kernel", "nodes": 5, "spacing": 3, "bandwidth": 2}
    run = solve(still(discount=0, reward=f"{sign} * x - a"), {"approximator": approximator})
    assert_value_error_holds(run, lambda x: sign * x)


@pytest.mark.parametrize("method", ["schoenberg", "chebyshev"])
def test_a_polynomial_bends_below_its_chords(solve, method):
    """The values dip below the truth, 0, which is also their hull. The dip's bottom is between the points examined."""
    start = {"solver.initial": f"min(0, abs(x - {KINK}) - 0.2)"}
    run = solve(still(reward="-a"), {"approximator": {"method": method, "nodes": 9}} | ONE_STEP | start)
    assert_value_error_holds(run, lambda x: 0)


@BOTH_SIGNS
def test_a_kernel_bends_to_either_side_of_its_chords(solve, sign):
    """w is the truth, a line. v is furthest from it inside the widest cell, between the points examined."""
    approximator = {"method": "kernel", "nodes": 4, "spacing": 3, "bandwidth": 0.3}
    run = solve(still(discount=0, reward=f"{sign} * x - a"), {"approximator": approximator})
    assert_value_error_holds(run, lambda x: sign * x)


# Horizons


def test_a_terminal_value_above_its_interpolant(solve):
    model = simple(discount=1, reward="-a", transition={"x": f"{KINK}"}, terminal=f"-abs(x - {KINK})")
    assert_encloses(solve(model, ENDS | {"horizon": 1}), lambda x: 0)


def test_a_terminal_value_below_its_monotone_majorant(solve):
    """The curved transition needs a rising w, which passes over the terminal value's slight fall."""
    model = simple(discount=1, reward="-a", transition={"x": "sqrt(x)"}, terminal="min(x, 0.5 - (x - 0.5) / 64)")
    assert_encloses(solve(model, FEW_NODES | at(1) | {"horizon": 1}), lambda x: Fraction(1, 2) - Fraction(1, 128))


@BOTH_SIGNS
def test_rounding_in_the_terminal_value(solve, sign):
    model = still(discount=1, reward="-a", terminal=swamped(f"{sign} * x"))
    assert_encloses(solve(model, ENDS | {"horizon": 1}), lambda x: sign * x)


def assert_blurred_line_is_enclosed(solve, discount, horizon=None):
    """A kernel on two nodes flattens the value, a line, in every period. The residuals add up at its two ends."""
    overrides = {"approximator": {"method": "kernel", "nodes": 2}} | at(0, 1)
    if horizon:
        overrides["horizon"] = horizon
    run = solve(still(discount=discount, reward="x - a"), overrides)
    assert_encloses(run, lambda x: x * annuity(discount, horizon))


def test_the_drift_of_a_reused_period(solve):
    """The residual still grows a little after the last period that is proved afresh."""
    assert_blurred_line_is_enclosed(solve, discount=1, horizon=12)


def test_periods_add_up_with_discounting(solve):
    """Only a discount above 1 makes the plain sum too small."""
    assert_blurred_line_is_enclosed(solve, discount=1.5, horizon=4)


def test_an_infinite_horizon_repeats_the_residual(solve):
    assert_blurred_line_is_enclosed(solve, discount=0.75)


# Rounding


@EVERY_ENGINE
@pytest.mark.parametrize("slope", [0.5, -0.5])
def test_rounding_in_the_reward(solve, slope):
    run = solve(still(discount=0, reward=swamped(f"{slope} * x") + " - a"), ENDS)
    assert_encloses(run, lambda x: Fraction(slope) * x)


def test_rounding_at_the_actions_beside_the_best(solve):
    """The reward is a / 2, which evaluates to -a / 2. So 0 seems best, and is the one action with no rounding."""
    run = solve(still(discount=0, reward="((a * 1e17 + a) - a * 1e17) - a / 2"), ENDS)
    for point in run.summary["points"]:
        assert point["kind"] == "estimated" or point["lower"] <= 0.5 <= point["upper"]


@BOTH_SIGNS
def test_rounding_in_the_sum(solve, sign):
    """So near the fixed point, a step moves the value by less than it is rounded, and the residual seems to be 0."""
    discount = 1 - 2.0**-12
    start = {"solver.initial": repr(4096 + sign * 5e-10)}
    run = solve(still(discount=discount, reward="1 - a"), ENDS | ONE_STEP | start)
    assert_encloses(run, lambda x: 4096)


def test_the_allowance_for_the_sum_grows_with_its_terms(solve):
    """Each of n additions can be off by a unit roundoff of the total, though no model makes them all conspire."""
    count = 500
    shock = {"distribution": "discrete", "values": np.linspace(0, 1, count).tolist()}
    run = solve(simple(shocks={"u": shock}, reward="1 - a", transition={"x": "u"}), ENDS)
    value = 2
    assert rounding_term(run) >= (count - 1) * UNIT_ROUNDOFF * value * 0.5 * annuity(0.5)


@EVERY_ENGINE
def test_rounding_in_the_next_state(solve):
    run = solve(simple(reward="x - a", transition={"x": f"0.5 + {LOST_SLIVER}"}), ENDS)
    slope = 1 / (1 - Fraction(SLIVER) / 2)
    assert_encloses(run, lambda x: slope * (x + Fraction(1, 2)))


def test_the_allowance_covers_a_next_state_just_out_of_range(solve):
    """Moving it to the edge bends w(next state) the wrong way, by the value's slope times the distance."""
    outside = 5e-13
    run = solve(simple(reward="x - a", transition={"x": f"x - {outside}"}), ENDS)
    slope = 2
    assert rounding_term(run) >= slope * outside * 0.5 * annuity(0.5)


def test_the_allowance_covers_finding_the_cell(solve):
    """Far from the origin, a point's place in its cell is known only to the spacing of the numbers there."""
    origin = 1e6
    model = still(states={"x": {"min": origin, "max": origin + 1}}, reward=f"(x - {origin}) - a")
    slope = 2
    assert rounding_term(solve(model, FEW_NODES)) >= slope * math.ulp(origin) * 0.5 * annuity(0.5)


def test_rounding_in_reading_the_value_at_a_state(solve):
    model = still(discount=0, states={"x": {"min": 1000, "max": 1001}}, reward="(x - 1000) - a")
    run = solve(model, {"approximator.nodes": 7} | at(*np.linspace(1000, 1001, 24).tolist()))
    assert_encloses(run, lambda x: x - 1000)


@pytest.mark.parametrize(("limit", "way"), [("max", 1), ("min", -1)])
def test_rounding_in_a_limit_of_the_action(solve, limit, way):
    action = {"min": 0, "max": 1} | {limit: f"0.5 + {LOST_SLIVER}"}
    run = solve(still(discount=0, actions={"a": action}, reward=f"{way} * a"), ENDS)
    assert_encloses(run, lambda x: way * (Fraction(1, 2) + Fraction(SLIVER) * x))


def test_rounding_in_a_limit_reaches_the_next_value(solve):
    """The reward does not use the action, so the limit's error acts through the next state alone."""
    model = simple(actions={"a": {"min": 0, "max": f"0.5 + {LOST_SLIVER}"}}, reward="x")
    slope = 1 / (1 - Fraction(SLIVER) / 2)
    assert_encloses(solve(model, ENDS), lambda x: slope * (x + Fraction(1, 2)))


def test_rounding_in_feasible(solve):
    run = solve(still(discount=0, feasible=f"a <= 0.5 + {LOST_SLIVER}", reward="a"), ENDS)
    assert_encloses(run, lambda x: Fraction(1, 2) + Fraction(SLIVER) * x)


def test_a_tie_that_feasible_forgives(solve):
    """The comparison forgives the rounding of its large sides, and so admits actions a little above 1e8."""
    action = {"min": 1e8 - 1, "max": 1e8 + 1}
    run = solve(still(discount=0, actions={"a": action}, feasible="a <= 1e8", reward="a - 1e8"), ENDS)
    assert_encloses(run, lambda x: 0)


def test_rounding_in_the_rules_means(solve):
    """This law is nearly uniform, and the formula for its cells' means cancels to a few digits."""
    rate = 3e-6
    shock = {"distribution": "exponential", "rate": rate, "min": 0, "max": 1}
    mean = 1 / Decimal(rate) - 1 / (Decimal(rate).exp() - 1)
    run = solve(still(discount=0, shocks={"u": shock}, reward="u - a"), ENDS)
    assert_encloses(run, lambda x: mean)


def test_rounding_in_the_rules_masses_in_a_far_tail(solve):
    """The whole mean lies beyond nine deviations, where the cells' masses round to 0, and in one regime of five."""
    start = 9
    prize = 1e20
    shocks = {
        "regime": {"distribution": "discrete", "values": [0, 1, 2, 3, 4]},
        "u": {"distribution": "normal", "sd": 1, "min": -20, "max": 20},
    }
    reward = f"-a + where(regime == 1, {prize} * max(u - {start}, 0), 0)"
    # The normal loss function. The truncation changes it by less than 1e-80.
    excess = math.exp(-(start**2) / 2) / math.sqrt(2 * math.pi) - start * ndtr(-start)
    run = solve(still(discount=0, shocks=shocks, reward=reward), ENDS)
    assert_encloses(run, lambda x: prize * excess / 5)


# The loss


def test_the_loss_of_the_table(solve):
    """The best action has a kink between check points, which the table cuts across."""
    model = still(discount=0, actions={"a": {"min": 0, "max": f"min(x, {KINK})"}}, reward="a")
    run = solve(model, FEW_NODES)
    loss = row(run, "residual", "value_loss", "table")
    assert loss["kind"] == "proved"
    assert 0 < KINK - run.policy(x=KINK)["a"] <= loss["value"]


# Unbounded shocks


def certificate_of(run):
    return row(run, "residual", "value_error")["certificate"]


def drawn_afresh(score):
    """The state is a lognormal draw, and its range starts this many standard deviations below the median."""
    low = math.exp(-score / 2)
    model = simple(states={"x": {"min": low, "max": 100}}, reward="x - a", transition={"x": "u"})
    top = 2 * math.log(100)
    inside = math.exp(1 / 8) * (ndtr(top - 0.5) - ndtr(-score - 0.5))
    mean = low * ndtr(-score) + inside + 100 * ndtr(-top)
    return model | {"shocks": {"u": {"distribution": "lognormal", "sigma": 0.5}}}, lambda x: x + Fraction(mean)


def test_the_tails_that_are_cut_off(solve, monkeypatch):
    monkeypatch.setattr("fvi_cli.error_bounds.certificates.concave.proof._MOST_FOR_TAILS", math.inf)
    model, truth = drawn_afresh(score=5.6)
    run = solve(model, FEW_NODES | at(1, 50))
    assert certificate_of(run) == "concave"
    assert_encloses(run, truth)


@pytest.mark.parametrize(("score", "certificate"), [(9.1, "concave"), (5.6, "boxes"), (2, "boxes")])
def test_tails_that_matter_are_left_to_the_proof_by_boxes(solve, proofs, score, certificate):
    model, truth = drawn_afresh(score)
    run = solve(model, FEW_NODES | at(1, 50))
    assert certificate_of(run) == certificate
    assert_encloses(run, truth)


@pytest.mark.parametrize(
    ("shock", "factor", "mean_log"),
    [
        ({"distribution": "lognormal", "mu": 0.05, "sigma": 0.1}, "e", 0.05),
        ({"distribution": "normal", "mean": 1, "sd": 2}, "exp(0.1 - 0.04 * e)", 0.06),
    ],
)
def test_growth_with_an_unbounded_shock(solve, shock, factor, mean_log):
    model = simple(discount=0.9, states={"x": {"min": 0.02, "max": 5}}, actions={"k": {"min": 0.01, "max": "x"}})
    model |= {"shocks": {"e": shock}, "reward": "log(x - k)", "transition": {"x": f"k^0.6 * {factor}"}}
    run = solve(model, at(0.1, 0.5, 3))
    level = (math.log(0.46) + 0.9 * (0.6 * math.log(0.54) + mean_log) / 0.46) / 0.1
    assert certificate_of(run) == "concave" and run.summary["best"]["value_error"]["value"] < 2e-3
    assert_encloses(run, lambda x: level + math.log(x) / 0.46)


@pytest.mark.parametrize("changes", [{"reward": "x - a + e"}, {"transition": {"x": "0.5 + sqrt(e + 8) / 100"}}])
def test_a_tail_that_reaches_the_reward_or_leaves_a_domain_is_not_cut(changes):
    model = simple(shocks={"e": {"distribution": "normal", "sd": 1}}, transition={"x": "0.5 + e / 100"})
    assert derive(fvi_cli.load(model).model, None).failure is None
    assert "'e'" in str(derive(fvi_cli.load(model | changes).model, None).failure)


# A discount that varies


def in_two_moods(discount, **changes):
    """The mood never changes."""
    mood = {"values": [0, 1], "matrix": [[1, 0], [0, 1]]}
    return still(discount=discount, states={"z": mood, "x": {"min": 0, "max": 1}}, **changes)


BOTH_MOODS = FEW_NODES | {"report.at": [{"z": z, "x": 0.3} for z in (0, 1)]}


@pytest.mark.parametrize("level", [1, -1])
def test_each_state_has_its_own_discount(solve, level):
    run = solve(in_two_moods("0.25 + 0.5 * z", reward=f"{level} - a"), BOTH_MOODS | ONE_STEP)
    assert certificate_of(run) == "concave"
    assert_encloses(run, lambda z, x: level / (Fraction(3, 4) - z / 2))


def test_rounding_in_the_discount(solve):
    run = solve(in_two_moods(f"(0.5 + z * {SLIVER} + 1e8) - 1e8", reward="1000 - a"), BOTH_MOODS)
    assert certificate_of(run) == "concave"
    assert_encloses(run, lambda z, x: 1000 / (Fraction(1, 2) - z * Fraction(SLIVER)))


def test_each_period_has_its_own_discount(solve):
    """The bend between the nodes is all the error, and it counts with the discounts of the periods before it."""
    model = still(horizon=3, discount="where(period == 0, 4, 0.25)", reward="-x^2 - a")
    run = solve(model, FEW_NODES | at(0.125, 0.5))
    assert certificate_of(run) == "concave"
    assert_encloses(run, lambda x: -6 * x**2)


def test_a_discount_of_the_continuous_state_is_no_concave_model():
    assert "discount" in derive(fvi_cli.load(still(discount="0.5 * x")).model, None).failure


def test_a_listed_discount_is_summed_though_the_other_shocks_are_too_many_for_that(solve):
    patience = {"distribution": "discrete", "values": [0.8, 0.9, 0.99], "probabilities": [0.3, 0.3, 0.4]}
    model = simple(discount="d", reward="1 - a", shocks={"d": patience, "u": UNIFORM, "w": UNIFORM})
    run = solve(model | {"transition": {"x": "min(u + w, 1)"}}, ENDS | ONE_STEP)
    assert certificate_of(run) == "concave"
    assert_encloses(run, lambda x: 1 / (1 - Fraction(906, 1000)))


def test_a_very_wide_lognormal_is_not_cut():
    model = simple(shocks={"u": {"distribution": "lognormal", "sigma": 3}}, transition={"x": "min(u, 1)"})
    assert "'u'" in str(derive(fvi_cli.load(model).model, None).failure)
