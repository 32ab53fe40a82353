"""A game that costs 1 a round, and is won with probability 1/4, lost with 1/4, and otherwise goes on."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, as_json, refusal
from scipy import io, sparse

import fvi_cli

STATES = ["play", "win", "lose"]
PAYOFFS = [100, -20]
MOVES = np.array([[0.5, 0.25, 0.25], [0, 1, 0], [0, 0, 1]])
TERMINAL = "where(state == win, 100, where(state == lose, -20, 0))"
CSV = """\
state,action,next_state,probability,reward,done
play,go,play,0.5,-1,
play,go,win,0.25,-1,{0}
play,go,lose,0.25,-1,{0}
"""


def truth(discount, horizon=None):
    value = 0.0
    for _ in range(horizon or 200):
        value = -1 + discount * (0.5 * value + 0.25 * sum(PAYOFFS))
    return [value, *PAYOFFS]


def game(form):
    by_state = np.array([-1, *PAYOFFS])
    Path("t.csv").write_text(CSV.format("true" if form == "done" else ""))
    np.savez("t.npz", P=MOVES[:, None], R=by_state)
    io.savemat("t.mat", {"P": MOVES, "R": by_state})
    labelled = {"states": STATES, "final_states": STATES[1:]}

    return {
        "csv": {"table": {"file": "t.csv", "final_states": STATES[1:]}, "terminal": TERMINAL},
        "done": {"table": {"file": "t.csv", "final_states": STATES[1:]}, "terminal": TERMINAL},
        "list": {
            "table": labelled | {"probabilities": MOVES[:, None], "rewards": [-1, 0, 0]},
            "terminal": [0, 100, -20],
        },
        "inline": {
            "table": labelled | {"probabilities": [[[0.5, 0.25, 0.25]], [None], None], "rewards": by_state.tolist()}
        },
        "sparse": {"table": labelled | {"probabilities": [sparse.csr_array(MOVES)] * 2, "rewards": by_state}},
        "npz": {"table": labelled | {"file": "t.npz"}},
        "mat": {"table": labelled | {"file": "t.mat"}},
    }[form]


def assert_right(run, expected):
    assert run.value(state=STATES) == pytest.approx(expected)
    for point, value in zip(run.summary["points"], expected, strict=True):
        assert point["value"] == pytest.approx(value) and point["kind"] == "proved"
        assert value - 1e-6 < point["lower"] <= value + 1e-13 and value - 1e-13 <= point["upper"] < value + 1e-6


@pytest.mark.parametrize("form", ["csv", "done", "list", "inline", "sparse", "npz", "mat"])
@pytest.mark.parametrize(("discount", "horizon"), [(1, None), (0.9, None), (0.9, 1), (1, 3)])
def test_a_payoff_counts_once_on_arrival(form, discount, horizon):
    run = fvi_cli.solve(game(form) | {"discount": discount, "horizon": horizon})
    assert_right(run, truth(discount, horizon))
    assert_right(fvi_cli.bounds(pickle.loads(pickle.dumps(run)).save("out")), truth(discount, horizon))


@pytest.mark.parametrize("form", ["csv", "sparse"])
@pytest.mark.parametrize("changes", [{"objective": "minimize"}, {"discount": "where(state == play, 0.9, 0.1)"}])
def test_costs_and_a_discount_that_varies(form, changes):
    run = fvi_cli.solve(game(form) | {"discount": 0.9} | changes)
    assert_right(fvi_cli.bounds(run.save("out")), truth(0.9))


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_simulation_collects_it(horizon):
    folder = fvi_cli.solve(game("csv") | {"discount": 0.5, "horizon": horizon}).save("out")
    simulated = as_json("simulate", folder, "--paths", 20_000)
    assert simulated["discounted_reward"]["mean"] == pytest.approx(truth(0.5, horizon)[0], abs=0.6)


def test_a_figure_for_every_state_is_paid_with_a_warning():
    run = fvi_cli.solve(game("csv") | {"discount": 1, "terminal": 7})
    assert run.value(state=STATES) == pytest.approx([5, 7, 7])
    assert "the final state win pays the terminal value 7" in run.summary["warnings"][0]


@pytest.mark.parametrize(
    ("form", "overrides", "says"),
    [
        ("csv", {"criterion": "average"}, "cannot count in a long-run average"),
        ("csv", {"model.terminal": "log(state == win)"}, "the final state lose would pay -inf"),
        ("csv", {"model.terminal": "100 - period", "horizon": 3}, "cannot depend on the period"),
        ("done", {"model.table.final_states": None}, "it is 100 at state win, where only done moves lead"),
        ("npz", {"model.terminal": [0, 50, 0]}, "has the terminal value 50 and the reward 100"),
        ("sparse", {"model.table.rewards": [[-1, -1], [5, 5], [0, 0]]}, "the rewards of its rows cannot count"),
    ],
)
def test_a_payoff_that_cannot_count_is_refused(form, overrides, says):
    assert says in refusal(game(form) | {"discount": 1}, overrides)


def test_a_payoff_at_a_state_that_is_not_final_draws_a_warning():
    problem = fvi_cli.load(game("list") | {"discount": 1}, {"model.table.final_states": None})
    assert "the terminal value 100 of state win is never paid" in problem.warnings[0]


@pytest.mark.parametrize(("name", "value"), [("unpaid-exit", -2), ("hidden-sheet", 0), ("one-action", 8 / 7)])
def test_a_run_of_format_3_keeps_the_meaning_that_its_table_had(name, value):
    run = fvi_cli.load_run(ROOT / "tests/fixtures/format-3" / name)
    for reopened in (run, pickle.loads(pickle.dumps(run))):
        point = fvi_cli.bounds(reopened).summary["points"][0]
        assert value - 1e-6 < point["lower"] <= value <= point["upper"] < value + 1e-6
