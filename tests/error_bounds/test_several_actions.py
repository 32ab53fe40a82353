"""The concave proof with two or three actions. As in test_terms_concave.py, most models isolate one of its terms."""

import math
from fractions import Fraction

import numpy as np
import pytest
from enclosures import assert_encloses, at
from helpers import row, simple
from hypothesis import given
from hypothesis import strategies as st

import fvi_cli
from fvi_cli.error_bounds.certificates.concave.maxima import Functions, Limits, Maxima, ceiling

pytestmark = pytest.mark.usefixtures("proofs")

UNIT = {"min": 0, "max": 1}
ENDS = {"approximator": {"method": "cubic", "nodes": 5}, "bounds.effort": 0.1} | at(0, 1)
SLIVER = 1e-9


def lost(formula):
    """The formula times a sliver, which evaluates to 0."""
    return f"((({formula}) * {SLIVER} + 1e8) - 1e8)"


def static(reward, a=UNIT, b=UNIT, **changes):
    """Nothing follows the first period, so the value is the best reward."""
    return simple(discount=0, actions={"a": a, "b": b}, reward=reward, transition={"x": "x"}) | changes


def linear(nodes):
    return {"method": "linear", "nodes": nodes}


def certificate_of(run):
    return row(run, "residual", "value_error")["certificate"]


def assert_concave_proof_encloses(model, truth):
    run = fvi_cli.solve(model, ENDS)
    assert certificate_of(run) == "concave"
    assert_encloses(run, truth)
    return run


# The enclosure of a maximum


def in_unit_cube(rows, earlier):
    nowhere = np.zeros(len(rows), bool)
    return Limits(np.zeros(len(rows)), np.ones(len(rows)), nowhere, nowhere)


def enclosed(objective, start, limits=in_unit_cube, target=1e-6):
    found = ceiling(Functions(objective, limits, noise=1e-15), Maxima.guessed(np.array([start])), target)
    return found.value[0], found.bound[0]


@given(st.floats(-0.5, 1.5), st.floats(0, 1), st.sampled_from([1, 1.5, 2]), st.floats(0.3, 2))
def test_a_ceiling_holds_from_any_start(peak, start, power, feasible_to):
    def objective(rows, actions):
        x = actions[:, 0]
        return np.where(x <= feasible_to, -(np.abs(x - peak) ** power), -np.inf)

    value, bound = enclosed(objective, [start * min(feasible_to, 1)])
    best = np.clip(peak, 0, min(feasible_to, 1))
    assert value <= -(abs(best - peak) ** power) <= bound <= value + 1e-4


@given(st.lists(st.floats(0, 1), min_size=4, max_size=4), st.sampled_from([1, 2]), st.floats(-3, 3))
def test_a_ceiling_holds_along_a_slanted_ridge(places, power, slant):
    """On a sharp ridge no single action can gain, however far off the peak is."""
    peak, start = np.reshape(places, (2, 2))

    def objective(rows, actions):
        along, across = (actions - peak).T
        return -(along**2) - 5 * np.abs(across - slant * along) ** power

    value, bound = enclosed(objective, start)
    assert value <= 0 <= bound <= value + 1e-4


def test_a_chord_starts_from_the_least_that_the_later_actions_give():
    """The later action's enclosure is wide at the start and narrow to its right. Its upper end falls that way."""

    def sharper_on_the_left(rows, actions):
        a, b = actions.T
        return a / 100 - np.maximum(np.abs(b - 0.5) - 2 * (a - 0.5), 0)

    assert enclosed(sharper_on_the_left, [0.5, 0.5], target=1.0)[1] >= 1 / 100


def test_a_range_in_doubt_is_not_taken_for_empty():
    def limits(rows, earlier):
        found = in_unit_cube(rows, earlier)
        return found._replace(is_doubtful=earlier[:, 0] > 0.5) if earlier.shape[1] else found

    assert enclosed(lambda rows, actions: actions[:, 0], [0.5, 0.5], limits)[1] >= 1


@pytest.mark.parametrize(("sharp", "other"), [("a", "b"), ("b", "a")])
def test_a_peak_between_the_points_tried(sharp, other):
    """The best value of one action is 0.5 + 2e-17, which no double-precision number is."""
    model = static(f"-1e15 * abs({sharp} - 0.5 - 2e-17) - {SLIVER} * {other} - {SLIVER} * x")
    assert_concave_proof_encloses(model, lambda x: -Fraction(SLIVER) * x)


# Limits and conditions


@pytest.mark.parametrize(("least", "most"), [("a", 0.75), ("a^2", 0.5625)], ids=["linear", "curved"])
def test_a_later_range_that_is_empty_limits_the_earlier_action(least, most):
    model = static("a - x", b={"min": least, "max": most})
    run = assert_concave_proof_encloses(model, lambda x: Fraction(3, 4) - x)
    assert run.summary["best"]["value_error"]["value"] < 1e-5


def test_a_range_that_only_rounding_empties():
    """The true limits meet at a^2 = 0.5 + x / 4, and the computed ones at a = 0.5."""
    model = static("a - x", b={"min": f"{SLIVER} * (a^2 - 0.25)", "max": lost("(1 + x) / 4")})
    for point in fvi_cli.solve(model, ENDS).summary["points"]:
        assert point["kind"] == "estimated" or point["upper"] >= math.sqrt(0.5) - point["state"]["x"]


@pytest.mark.parametrize("feasible", ["b >= 2 * a - 0.3 and b <= 0.7", "b <= 1.3 - 2 * a and b >= 0.3"])
def test_a_corner_between_conditions(feasible):
    """No b is feasible past a = 0.5, which a search over b could never show."""
    run = assert_concave_proof_encloses(static("a - x", feasible=feasible), lambda x: Fraction(1, 2) - x)
    assert run.summary["best"]["value_error"]["value"] < 1e-5


@pytest.mark.parametrize("others", [{}, {"b": UNIT}], ids=["one action", "two"])
def test_the_table_keeps_clear_of_a_condition_that_binds(others):
    """On the boundary itself, rounding would put some interpolated actions outside."""
    model = static("a", feasible="1.3 * x + 13 - a >= 0.1", actions=others | {"a": {"min": 0, "max": 30}})
    run = fvi_cli.solve(model, {"approximator.nodes": 5})
    x = np.linspace(0, 1, 10_001)
    loss = row(run, "residual", "value_loss", "table")
    assert certificate_of(run) == "concave"
    assert (1.3 * x + 12.9 - run.policy(x=x)["a"]).max() <= loss["value"] < 1e-9


@pytest.mark.parametrize(
    "changes",
    [{"feasible": "1.1 * a + b <= 0.7 * x"}, {"b": {"min": 0, "max": "0.7 * x - 1.1 * a"}}],
    ids=["condition", "limit"],
)
def test_a_budget_that_all_goes_to_the_first_action(changes):
    run = fvi_cli.solve(static("2.2 * a + b", **changes), {"approximator": linear(7)} | at(0, 0.5, 1))
    x = np.linspace(0, 1, 20_011)
    taken = run.policy(x=x)
    assert certificate_of(run) == "concave"
    assert_encloses(run, lambda x: Fraction(14, 10) * x)
    assert (1.4 * x - 2.2 * taken["a"] - taken["b"]).max() <= row(run, "residual", "value_loss")["value"] < 1e-10


@pytest.mark.parametrize("nodes", [7, 100])
def test_the_table_keeps_clear_of_two_conditions_that_close_in_at_zero(nodes):
    """If it broke both, no nudge of one action would mend that."""
    run = fvi_cli.solve(static("a + b", feasible="a <= x and b <= x"), {"approximator": linear(nodes)})
    x = np.linspace(0, 1, 20_011)
    taken = run.policy(x=x)
    assert certificate_of(run) == "concave"
    assert (2 * x - taken["a"] - taken["b"]).max() <= row(run, "residual", "value_loss", "table")["value"] < 1e-9


# Rounding


def test_rounding_in_a_later_limit_beside_the_best():
    """More of a truly allows twice as much of b, but seems to allow none. At a = 0 nothing is rounded."""
    limit = "(a * 1e17 + 2 * a) - a * 1e17"
    run = fvi_cli.solve(static("b - a", b={"min": -1, "max": limit}), ENDS)
    for point in run.summary["points"]:
        assert point["kind"] == "estimated" or point["upper"] >= 1


def test_rounding_in_a_limit_moves_the_later_limits():
    model = static("b - x", a={"min": 0, "max": f"0.5 + {lost('x')}"}, b={"min": -1, "max": "1024 * a"})
    assert_concave_proof_encloses(model, lambda x: 512 + 1024 * Fraction(SLIVER) * x - x)


def test_rounding_where_both_actions_move():
    """The reward gains from the lesser of the two, but seems not to. Along either axis nothing is rounded."""
    gain = "3 * ((sqrt(a * b) * 1e17 + sqrt(a * b)) - sqrt(a * b) * 1e17)"
    run = fvi_cli.solve(static(f"{gain} - a - b"), ENDS)
    for point in run.summary["points"]:
        assert point["kind"] == "estimated" or point["upper"] >= 1


# Whole models


def growth_with_hours():
    """Log utility and full depreciation, so hours are constant and a constant share of output is saved."""
    alpha, beta, leisure = 0.34, 0.9, 2
    actions = {"hours": {"min": 0.05, "max": 0.95}, "saved": {"min": 0.1, "max": 10}}
    model = {
        "discount": beta,
        "states": {"x": {"min": 0.1, "max": 10}},
        "actions": actions,
        "definitions": {"y": f"10 * x^{alpha} * hours^{1 - alpha}"},
        "reward": f"log(y - saved) + {leisure} * log(1 - hours)",
        "feasible": "saved <= y",
        "transition": {"x": "saved"},
    }
    share = alpha * beta
    hours = (1 - alpha) / (1 - alpha + leisure * (1 - share))
    slope = alpha / (1 - share)
    log_output = math.log(10 * hours ** (1 - alpha))
    level = math.log(1 - share) + leisure * math.log(1 - hours) + log_output
    level += beta * slope * (math.log(share) + log_output)
    return model, lambda x: level / (1 - beta) + slope * np.log(np.array(x, float))


@pytest.mark.parametrize("approximator", [{"nodes": 30}, {"method": "linear", "nodes": 60, "spacing": "log"}])
def test_growth_with_hours(approximator):
    model, truth = growth_with_hours()
    run = fvi_cli.solve(model, {"approximator": approximator, "solver.engine": "array"} | at(0.1, 1, 7))
    x = np.geomspace(0.1, 10, 20_001)
    error = np.abs(run.value(x=x) - truth(x)).max()
    assert certificate_of(run) == "concave"
    assert_encloses(run, lambda x: float(truth(x)))
    assert error <= run.summary["best"]["value_error"]["value"] <= 20 * error


@pytest.mark.slow
def test_three_goods_share_a_budget():
    model = static("log(a) + 2 * log(b) + 3 * log(c)", feasible="a + b + c <= 0.5 + x")
    model["actions"]["c"] = UNIT
    assert_concave_proof_encloses(model, lambda x: sum(k * math.log(k * (0.5 + x) / 6) for k in (1, 2, 3)))


@pytest.mark.parametrize(
    "changes",
    [
        {"reward": "b^2 - a - x^2"},
        {"reward": "3 * a * b - a^2 - b^2 - x^2"},
        {"feasible": "a^2 + b^2 <= 1"},
        {"reward": "-sqrt(a^2 + b^2 + 1) - x^2", "assume": ["concave"]},
    ],
    ids=["convex in one", "concave in each", "a curved condition", "only claimed"],
)
def test_what_the_concave_proof_leaves_to_the_boxes(changes):
    run = fvi_cli.solve(static("-a - b - x^2") | changes, {"approximator": linear(5)})
    assert certificate_of(run) == "boxes"


def test_with_no_effort_the_bound_is_estimated():
    assert certificate_of(fvi_cli.solve(static("-a - b - x^2"), ENDS | {"bounds.effort": 0})) == "sampled"


def test_every_bound_of_a_model_with_two_actions_holds():
    model, truth = growth_with_hours()
    config = {"model": model, "approximator": {"method": "linear", "nodes": 20, "spacing": "log"}}
    run = fvi_cli.bounds(config, {"bounds.effort": 0.05, "solver.engine": "array"})
    x = np.geomspace(0.1, 10, 20_001)
    error = np.abs(run.value(x=x) - truth(x)).max()
    bounds = [b["value"] for b in run.summary["bounds"] if b["quantity"] == "value_error" and b["kind"] == "proved"]
    assert len(bounds) >= 3 and error <= min(bounds) <= 1.5 * error
