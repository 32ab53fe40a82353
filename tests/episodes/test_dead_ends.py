"""States with no finite value, tables by period, and durations: each against every policy of a small table."""

import math
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import as_json, command, refusal, values
from hypothesis import given
from hypothesis import strategies as st

import fvi_cli

COINS = {
    "objective": "minimize",
    "discount": "amount > coin",
    "states": {"amount": {"min": 1, "max": 30, "step": 1}},
    "actions": {"coin": {"values": [4, 7]}},
    "feasible": "coin <= amount",
    "reward": 1,
    "transition": {"amount": "amount - coin"},
}
MATCH = {
    "horizon": 2,
    "discount": 1,
    "states": {"score": {"min": -2, "max": 2, "step": 1}},
    "actions": {"stake": {"values": [0, 1]}},
    "shocks": {"luck": {"distribution": "discrete", "values": [-1, 1]}},
    "reward": 0,
    "transition": {"score": "score + stake * luck"},
    "terminal": "score > 0",
}
HEADER = "state,action,next_state,probability,reward"


@st.composite
def tables(draw, may_forbid=True):
    """Rewards below 0, with None for a pair that is not allowed; and each pair's two next states."""
    count = draw(st.integers(2, 4))
    reward = st.integers(-9, -1)
    rewards = [[draw(st.none() | reward if may_forbid else reward) for _ in range(2)] for _ in range(count)]
    moves = np.zeros((count, 2, count))
    for state, action, chance in product(range(count), range(2), (0.25, 0.75)):
        moves[state, action, draw(st.integers(0, count - 1))] += chance
    return rewards, moves


def mean(chances, later):
    return sum(chance * value for chance, value in zip(chances, later) if chance)


def best_of_all_policies(rewards, moves, discount):
    """With no discount, state 0 is final. A policy is worth minus infinity wherever it can come to grief."""
    count = len(rewards)
    best = np.full(count, -np.inf)
    for policy in product(range(2), repeat=count):
        earned = np.array([rewards[state][action] or -np.inf for state, action in enumerate(policy)])
        chain = moves[np.arange(count), policy]
        if discount == 1:
            earned[0], chain[0] = 0, 0
        reaches = np.linalg.matrix_power(np.eye(count) + chain * np.isfinite(earned)[:, None], count) > 0
        is_grief = np.isinf(earned) | ((discount == 1) & ~reaches[:, 0])
        sound = np.flatnonzero(~(reaches @ is_grief))
        own = np.linalg.solve(np.eye(len(sound)) - discount * chain[np.ix_(sound, sound)], earned[sound])
        best[sound] = np.maximum(best[sound], own)
    return best


def as_formulas(rewards, moves):
    count = len(rewards)
    states = list(range(count))
    return {
        "parameters": {"R": [[own or "-inf" for own in row] for row in rewards], "P": moves},
        "states": {"state": {"values": states}},
        "actions": {"action": {"values": [0, 1]}},
        "reward": "R[state][action]",
        "transition": {"state": {"distribution": "discrete", "values": states, "probabilities": "P[state][action]"}},
    }


def check_against(model, truths):
    alive = np.flatnonzero(np.isfinite(truths)).tolist()
    for state in set(range(len(truths))) - set(alive):
        refusal({"model": model, "report": {"at": [{"state": state}]}})
    if alive:
        run = fvi_cli.solve({"model": model, "report": {"at": [{"state": state} for state in alive]}})
        assert run.value(state=np.arange(len(truths))) == pytest.approx(truths, abs=1e-6)
        for point, truth in zip(run.summary["points"], truths[alive]):
            assert point["kind"] == "proved" and point["lower"] - 1e-12 <= truth <= point["upper"] + 1e-12


@given(tables(), st.sampled_from([0.9, 1]), st.booleans())
def test_dead_ends_against_every_policy(table, discount, by_formulas):
    rewards, moves = table
    rewards[0][0] = -1
    model = {"discount": discount, "table": {"rewards": rewards, "probabilities": moves.tolist()}}
    if discount == 1:
        model["table"]["final_states"] = [0]
        model["terminal"] = 0
    elif by_formulas:
        model = as_formulas(rewards, moves) | {"discount": discount}
    check_against(model, best_of_all_policies(rewards, moves, discount))


@given(tables(), st.lists(st.sampled_from([0, 5, -math.inf]), min_size=4, max_size=4), st.booleans())
def test_an_infinite_terminal_value_against_backward_induction(table, terminal, by_formulas):
    rewards, moves = table
    rewards[0][0] = -1
    terminal = terminal[: len(rewards)]
    v = terminal
    for _ in range(3):
        v = [max((own or -np.inf) + mean(row, v) for own, row in zip(*pair)) for pair in zip(rewards, moves)]
    model = {"table": {"rewards": rewards, "probabilities": moves.tolist()}, "terminal": terminal}
    if by_formulas:
        model = as_formulas(rewards, moves) | {"terminal": "last[state]"}
        model["parameters"]["last"] = terminal
    check_against(model | {"discount": 1, "horizon": 3}, np.array(v))


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_amounts_that_no_coins_make(engine):
    run = fvi_cli.solve({"model": COINS, "report": {"at": [{"amount": 29}]}, "solver": {"engine": engine}})
    assert run.value(amount=[29, 17, 18, 1]) == pytest.approx([5, math.inf, 3, math.inf])
    assert np.isnan(run.policy(amount=17)["coin"])
    assert "9 state(s) have no finite value" in run.summary["warnings"][0]
    folder = run.save()
    assert fvi_cli.load_run(folder).value(amount=17) == math.inf
    assert as_json("bounds", folder)["points"][0]["kind"] == "proved"
    assert "17,,\n" in command("export", folder, "--format", "csv").stdout.replace("\r", "")
    assert as_json("simulate", folder)["discounted_reward"]["mean"] == 5


def test_a_refusal_says_whether_the_start_is_at_fault():
    assert "report.at" in refusal(COINS)
    assert "infinite from amount = 17" in refusal({"model": COINS, "report": {"at": [{"amount": 17}]}})


def test_leaving_the_range_matters_only_where_play_can_reach():
    assert values({"model": MATCH, "report": {"at": [{"score": 0}]}}) == pytest.approx([0.5])
    assert "at score = 2, stake = 1 the next state is 3" in refusal({"model": MATCH, "report": {"at": [{"score": 1}]}})
    assert np.isnan(fvi_cli.solve({"model": MATCH, "report": {"at": [{"score": 0}]}}).value(score=2))


def test_a_chain_that_can_move_into_a_dead_end():
    """Without stock there is nothing to do in a storm, so the last unit must never be sold before one can come."""
    model = {
        "discount": 0.5,
        "states": {"stock": {"values": [0, 1]}, "storm": {"values": [0, 1], "matrix": [[0.9, 0.1], [1, 0]]}},
        "actions": {"sell": {"values": [0, 1]}},
        "feasible": "sell <= stock and (stock or not storm)",
        "reward": "sell",
        "transition": {"stock": "1 - sell"},
    }
    run = fvi_cli.solve({"model": model, "report": {"at": [{"stock": 1, "storm": 1}]}})
    assert run.policy(stock=1, storm=[0, 1])["sell"].tolist() == [0, 1]
    assert run.value(stock=1, storm=1) == pytest.approx(22 / 21)


def test_outcomes_that_were_not_tried_make_it_an_estimate():
    model = MATCH | {
        "shocks": {"luck": {"distribution": "poisson", "mean": 0.1}},
        "terminal": "where(score < 2, score, -inf)",
    }
    model |= {"transition": {"score": "min(score + stake * (1 + (luck > 500)), 2)"}}
    assert fvi_cli.solve({"model": model, "report": {"at": [{"score": 0}]}}).summary["points"][0]["kind"] == "estimated"


def written(rows, header=HEADER):
    Path("t.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return {"file": "t.csv"}


@pytest.mark.parametrize("engine", ["array", "compiled"])
def test_a_table_by_period(engine):
    random = np.random.default_rng(0)
    moves = random.dirichlet(np.ones(3), (4, 3, 2))
    rewards = random.normal(size=(4, 3, 2, 3))
    table = written([(*at[1:], moves[at], rewards[at], at[0]) for at in np.ndindex(moves.shape)], HEADER + ",Period")
    v = np.array([1, 2, 3])
    for period in (3, 2, 1, 0):
        v = (moves[period] * (rewards[period] + 0.9 * v)).sum(axis=2).max(axis=1)
    model = {"discount": 0.9, "horizon": 4, "table": table, "terminal": [1, 2, 3]}
    run = fvi_cli.solve(model, {"solver.engine": engine})
    assert run.value(state=[0, 1, 2]) == pytest.approx(v, abs=1e-12)
    assert as_json("bounds", run.save())["points"][0]["kind"] == "proved"
    assert "no row is for period 4" in refusal(model | {"horizon": 5})
    assert "needs a horizon" in refusal({"discount": 0.9, "table": table})


def test_stages_may_have_states_of_their_own_and_final_ones():
    rows = [
        ("A", "up", "B", 1, 2, 0),
        ("A", "out", "home", 1, 1, 0),
        ("B", "up", "C", 1, 3, 1),
        ("B", "out", "home", 1, 0, 1),
    ]
    table = written(rows, HEADER + ",period") | {"final_states": ["home"]}
    model = {"discount": 1, "horizon": 2, "table": table, "terminal": "where(state == home, 4, 0)"}
    assert values({"model": model, "report": {"at": [{"state": "A"}]}}) == pytest.approx([6])


def test_a_column_of_periods_that_changes_nothing_stays_unused():
    table = written([(0, 0, 0, 1, 1, "spring")], HEADER + ",period")
    assert "not used" in fvi_cli.solve({"discount": 0.5, "table": table}).summary["warnings"][0]


@given(tables(may_forbid=False), st.lists(st.sampled_from([0.1, 1, 2.5, 40]), min_size=8, max_size=8), st.booleans())
def test_durations_against_every_policy(table, times, by_formulas):
    rewards, moves = np.array(table[0]), (table[1] + 0.25 * (np.arange(len(table[0])) == 0)) / 1.25
    count = len(rewards)
    durations = np.reshape(times[: 2 * count], (count, 2))
    averages = []
    for policy in product(range(2), repeat=count):
        taken = (np.arange(count), policy)
        shares = np.linalg.matrix_power(moves[taken], 300)[0]
        averages.append(shares @ rewards[taken] / (shares @ durations[taken]))
    if by_formulas:
        model = as_formulas(rewards.tolist(), moves) | {"duration": "T[state][action] * spell"}
        model["shocks"] = {"spell": {"distribution": "discrete", "values": [0.5, 1.5]}}
        model["parameters"]["T"] = durations
    else:
        rows = [(*at, moves[at], rewards[at[:2]], durations[at[:2]]) for at in np.ndindex(moves.shape)]
        model = {"table": written(rows, HEADER + ",days") | {"columns": {"duration": "days"}}}
    for point in fvi_cli.solve({"model": model, "criterion": "average"}).summary["points"]:
        assert point["kind"] == "proved"
        assert point["lower"] - 1e-12 <= max(averages) <= point["upper"] + 1e-12 < point["lower"] + 1e-7


def cycle(**changes):
    """It earns 6 in a spell of 1, and then nothing in a spell of 2."""
    model = {"states": {"x": {"values": [0, 1]}}, "actions": {"a": {"values": [0]}}, "transition": {"x": "1 - x"}}
    return {"model": model | {"reward": "6 * (1 - x)", "duration": "1 + x"} | changes, "criterion": "average"}


def test_the_bias_and_the_simulation_count_time():
    run = fvi_cli.solve(cycle())
    assert run.value(x=0) == pytest.approx(2)
    assert run.bias(x=0) - run.bias(x=1) == pytest.approx(6 - 2 * 1)
    folder = run.save()
    assert as_json("bounds", folder)["best"]["value_error"]["value"] < 1e-8
    assert as_json("simulate", folder)["discounted_reward"]["mean"] == pytest.approx(2)


def test_a_duration_s_rounding_counts():
    """The second spell is 2.003, and rounds to 2."""
    config = cycle(duration="(1e14 + 1 + 1.003 * x) - 1e14") | {"solver": {"tolerance": 5}}
    point = fvi_cli.solve(config).summary["points"][0]
    assert point["lower"] <= 6 / 3.003 <= point["upper"]


def test_faulty_durations():
    assert "the mean duration is 0 at x = 0" in refusal(cycle(duration="x"))
    assert "only in the average reward" in refusal(cycle(discount=0.9)["model"])
    table = written([(0, 0, 0, 1, 1, 2)], HEADER + ",duration")
    summary = fvi_cli.solve({"model": {"table": table}, "criterion": "average"}).summary
    assert summary["points"][0]["value"] == pytest.approx(1)
    assert "columns: {duration: duration}" in " ".join(summary["warnings"])


def risking(shocks, dies):
    model = {
        "discount": 0.9,
        "states": {"x": {"values": [0, 1]}},
        "actions": {"a": {"values": [0, 1]}},
        "shocks": shocks,
    }
    model |= {"feasible": "x < 1", "reward": "a", "transition": {"x": dies}}
    return fvi_cli.solve({"model": model, "report": {"at": [{"x": 0}]}}).summary["points"][0]


@pytest.mark.parametrize("dies", ["a and abs(u) < 0.05", "a * u > 6"])
def test_a_narrow_or_a_far_way_into_a_dead_end_is_avoided(dies):
    assert risking({"u": {"distribution": "normal", "sd": 1}}, dies)["action"] == {"a": 0}


def test_a_way_in_through_the_probabilities_is_not_proved_absent():
    rare = {"distribution": "discrete", "values": [0, 1], "probabilities": ["1 - a * (w > 30)", "a * (w > 30)"]}
    assert risking({"w": {"distribution": "poisson", "mean": 1}, "u": rare}, "u")["kind"] == "estimated"
    assert risking({"u": {"distribution": "binomial", "n": 200, "p": "0.01 * a"}}, "u > 199")["kind"] == "estimated"


def test_a_duration_with_a_heavy_tail_is_not_proved():
    config = cycle(duration="1.9^u", shocks={"u": {"distribution": "geometric", "p": 0.5}})
    assert fvi_cli.solve(config).summary["points"][0]["kind"] != "proved"


def test_actions_that_exist_in_one_period_only():
    model = {
        "discount": 1,
        "horizon": 2,
        "table": written([(0, 0, 0, 1, 1, 0), (0, 1, 0, 1, 10, 1)], HEADER + ",period"),
    }
    assert fvi_cli.load_run(fvi_cli.solve(model).save()).value(state=0) == 11
    written([(0, 0, 0, 1, 1, 0), (0, 0, 0, 1, 10, 1e30)], HEADER + ",period")
    assert "t.csv, line 3: model.table: there is no period 1e+30" in refusal(model)
