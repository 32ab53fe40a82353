"""The concave proof for a smooth approximator, which it follows on an axis of its own."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import growth_value, row, simple

import fvi_cli
from fvi_cli.error_bounds.certificates.choice import certify
from fvi_cli.error_bounds.sharper import sharpest

pytestmark = pytest.mark.usefixtures("proofs")

ARRAY = {"solver.engine": "array"}


def spline(nodes, method="cubic"):
    return ARRAY | {"approximator": {"method": method, "nodes": nodes}}


def value_error(run):
    return row(run, "residual", "value_error")


def true_error_of_growth(run):
    state = run.solution.model.continuous[0]
    y = np.geomspace(state.low, state.high, 20_001)
    return np.abs(run.value(y=y) - growth_value(y)).max()


@pytest.mark.parametrize(("method", "nodes"), [("cubic", 12), ("cubic", 40), ("chebyshev", 12)])
def test_the_bound_is_near_the_true_error(method, nodes):
    run = fvi_cli.solve({"model": "growth"}, spline(nodes, method))
    error = true_error_of_growth(run)
    assert value_error(run)["certificate"] == "concave"
    assert error <= value_error(run)["value"] <= 3 * error


def test_a_finer_splines_centre_is_read_on_the_proofs_own_axis():
    """Between the finer spline's nodes, the chords of its proof's w are further from the truth than this run is."""
    run = fvi_cli.solve({"model": "growth"}, spline(12, "linear"))
    reference = fvi_cli.solve({"model": "growth"}, spline(12), bounds=False).solution
    reference = replace(reference, plan=replace(reference.plan, effort=1.0))
    sharper = sharpest(certify(run.solution, run.solution.operator.states[:1]), [reference])
    assert true_error_of_growth(run) <= sharper.certificate.value_error <= 1.5 * true_error_of_growth(run)


@pytest.mark.parametrize("horizon", [3, 40], ids=["each period proved", "proofs reused"])
def test_every_period_of_a_cake_is_enclosed(horizon):
    """The cake grows back to its square root. Then half of it is saved in the end, and the value is logarithmic."""
    model = simple(states={"x": {"min": 0.05, "max": 1}}, actions={"a": {"min": 0.0025, "max": "x"}})
    model |= {"horizon": horizon, "reward": "log(x - a)", "transition": {"x": "sqrt(a)"}, "terminal": "log(x)"}
    places = [{"x": x, "period": period} for x in (0.07, 0.3, 0.9) for period in (0, 1, horizon - 1)]
    run = fvi_cli.solve(model, spline(5) | {"report.at": places})

    levels, slopes = [0.0], [1.0]
    for _ in range(horizon):
        weight = slopes[-1] / 4
        levels.append(levels[-1] / 2 + weight * np.log(weight) - (1 + weight) * np.log(1 + weight))
        slopes.append(1 + weight)
    assert value_error(run)["certificate"] == "concave"
    for place, point in zip(places, run.summary["points"], strict=True):
        left = horizon - place["period"]
        assert point["lower"] <= levels[left] + slopes[left] * np.log(place["x"]) <= point["upper"]


def test_a_sharp_bend_that_the_spline_blurs_gets_more_nodes():
    run = fvi_cli.solve({"model": "savings"}, spline(40))
    fine = fvi_cli.solve({"model": "savings"}, ARRAY | {"approximator": {"nodes": 4000, "spacing": 2}}, bounds=False)
    states = fine.solution.operator.states
    error = np.abs(run.solution.value_at(states) - fine.solution.values).max()
    assert error <= value_error(run)["value"] <= 3 * error


def test_the_terms_name_the_rule_where_it_is_at_fault():
    run = fvi_cli.solve({"model": "growth"}, spline(100) | {"integration": {"method": "quadrature", "nodes": 1}})
    terms = value_error(run)["terms"]
    assert terms["integration"] > 10 * terms["nodes"]


def test_accuracy_is_reached_with_few_nodes():
    run = fvi_cli.solve({"model": "growth"}, ARRAY | {"approximator.method": "cubic", "accuracy": 1e-4})
    assert true_error_of_growth(run) <= value_error(run)["value"] <= 1e-4
    assert run.solution.operator.size < 300


@pytest.mark.parametrize("changes", [{}, {"feasible": "a + b <= 0.35"}], ids=["free", "a condition that never binds"])
def test_a_spline_that_is_all_but_exact_is_left_to_the_boxes(changes):
    actions = {name: {"min": -0.2, "max": 0.2} for name in "ab"}
    model = simple(states={"x": {"min": -1, "max": 1}}, actions=actions, reward="-x^2 - 20 * a^2 - 30 * b^2")
    run = fvi_cli.solve(model | changes | {"transition": {"x": "x / 2 + a + b"}}, ARRAY | {"bounds.effort": 0.2})
    assert value_error(run)["certificate"] == "boxes" and value_error(run)["value"] < 1e-7


def test_a_condition_that_binds_keeps_the_model_from_the_boxes():
    actions = {name: {"min": -0.2, "max": 0.2} for name in "ab"}
    model = simple(states={"x": {"min": -1, "max": 1}}, actions=actions, reward="-x^2 - 2 * a^2 - 3 * b^2")
    run = fvi_cli.solve(model | {"feasible": "a + b <= 0.05", "transition": {"x": "x / 2 + a + b"}}, spline(30))
    assert value_error(run)["certificate"] == "concave"


@pytest.mark.parametrize(("method", "warns"), [("cubic", True), ("linear", False)])
def test_bounds_of_a_solved_run_say_if_they_are_about_another_table(method, warns):
    """More effort gives the proof more nodes, and it keeps its own actions at them."""
    run = fvi_cli.solve({"model": "growth"}, spline(30, method) | {"bounds.effort": 0.001})
    warnings = fvi_cli.bounds(run).summary["warnings"]
    assert any("policy table of their own" in warning for warning in warnings) == warns


def test_several_continuous_shocks_go_to_the_boxes_first():
    shocks = {name: {"distribution": "uniform", "min": 0, "max": 0.25} for name in "eu"}
    model = simple(shocks=shocks, reward="-x^2 - a^2", transition={"x": "a / 2 + e + u"})
    runs = [fvi_cli.solve(model, spline(10, "linear") | {"bounds.effort": effort}) for effort in (0.1, 0)]
    assert [value_error(run)["certificate"] for run in runs] == ["boxes", "concave"]
