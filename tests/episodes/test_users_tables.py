"""One small problem, in each form in which users have their tables."""

import pickle

import numpy as np
import openpyxl
import pytest
from helpers import Exact, as_json, command, refusal
from scipy import io, sparse

import fvi_cli

P = np.array([[[0.5, 0.5, 0], [0, 0.25, 0.75]], [[0, 1, 0], [0.5, 0, 0.5]], [[0.25, 0, 0.75], [1, 0, 0]]])
R = np.array([[5, 10], [-1, 2], [0, -300]])
TRUTH = [float(x) for x in Exact(R.tolist(), P.tolist(), 0.9, None).evaluate([1, 1, 0])]
BY_MOVE = R[:, :, None] + np.arange(3) - (P @ np.arange(3))[:, :, None]
ACTION_FIRST = ["action", "state", "next_state"]
ROWS = [(s, a, t, P[s, a, t], R[s, a]) for s, a, t in np.argwhere(P).tolist()]
HEADER = "state,action,next_state,probability,reward"
GYM = {s: {a: [(p, t, R[s, a], False) for t, p in enumerate(P[s, a])] for a in range(2)} for s in range(3)}


def run_of(discount=0.9, **table):
    return fvi_cli.solve({"discount": discount, "table": table})


def is_right(run):
    return run.value(state=np.arange(3)) == pytest.approx(TRUTH, abs=1e-8)


def per_action(array):
    return [sparse.csr_matrix(array[:, action]) for action in range(2)]


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


FORMS = {
    "arrays": {"probabilities": P, "rewards": R},
    "array and lists": {"probabilities": P, "rewards": R.tolist()},
    "by move": {"probabilities": P, "rewards": BY_MOVE},
    "action first": {"probabilities": P.swapaxes(0, 1), "rewards": BY_MOVE.swapaxes(0, 1), "order": ACTION_FIRST},
    "lists by move": {
        "probabilities": P.swapaxes(1, 2).tolist(),
        "rewards": BY_MOVE.swapaxes(1, 2).tolist(),
        "order": ["state", "next state", "action"],
    },
    "sparse by action": {"probabilities": per_action(P), "rewards": R},
    "sparse by move": {"probabilities": per_action(P), "rewards": per_action(BY_MOVE)},
    "sparse by pair": {"probabilities": sparse.coo_array(P.reshape(6, 3)), "rewards": R.ravel()},
    "listed pairs": {
        "probabilities": sparse.csr_array(P.reshape(6, 3)[::-1]),
        "rewards": R.ravel()[::-1],
        "s_indices": np.array([2, 2, 1, 1, 0, 0]),
        "a_indices": [1, 0] * 3,
    },
    "gymnasium": {"probabilities": GYM},
}


@pytest.mark.parametrize("form", FORMS)
def test_python_data_is_solved_saved_and_pickled(form):
    run = run_of(**FORMS[form])
    assert is_right(run)
    copy = pickle.loads(pickle.dumps(run))
    assert copy.summary == run.summary
    assert is_right(fvi_cli.bounds(copy.save("out")))
    assert is_right(fvi_cli.solve(pickle.loads(pickle.dumps(fvi_cli.load({"discount": 0.9, "table": FORMS[form]})))))


def test_the_callers_arrays_are_left_alone():
    moves = sparse.csr_array(P.reshape(6, 3) * 0.999)
    assert is_right(run_of(probabilities=moves, rewards=R))
    assert moves.sum() == pytest.approx(6 * 0.999)


def test_rewards_by_state():
    for rewards in (np.array([1.0, 1, 1]), [1, 1, 1]):
        assert run_of(probabilities=P.tolist(), rewards=rewards).value(state=0) == pytest.approx(10)


def test_gymnasium_episodes_with_labels():
    cliff = {
        "start": {"go": [(0.5, "start", -1, False), (0.5, "goal", -1, True)]},
        "goal": {"go": [(1, "goal", -1, True)]},
    }
    run = fvi_cli.solve({"discount": 1, "table": cliff})
    assert fvi_cli.load_run(run.save("out")).value(state="start") == pytest.approx(-2)


@pytest.mark.parametrize(
    "table, says",
    [
        ({"probabilities": P.swapaxes(0, 1), "rewards": R}, "would fit order: [action, state, next_state]"),
        ({"probabilities": P.swapaxes(0, 1).tolist(), "rewards": R.tolist()}, "would fit order: [action, state, next"),
        ({"probabilities": P.swapaxes(0, 2), "rewards": R}, "would fit order: [next_state, action, state]"),
        ({"probabilities": per_action(P), "rewards": R.T}, "transpose them"),
        ({"probabilities": P, "rewards": [[1, 2], [3]]}, "'rewards' is not a rectangular array"),
        ({"probabilities": P * 2, "rewards": R}, "state 0, action 0 sum to 2"),
        ({"probabilities": {0: {0: [(1, 0)]}}}, "P[0][0] is not a list of"),
        ({"probabilities": P, "rewards": R, "order": ["state", "action"]}, "each axis once"),
        ({"probabilities": P, "rewards": R, "final_states": [7]}, "'7' is not a state"),
    ],
)
def test_errors_speak_of_the_arrays(table, says):
    message = refusal({"discount": 0.9, "table": table})
    assert says in message and "indentation" not in message


def test_a_run_shows_its_report_in_a_notebook():
    page = run_of(probabilities=P, rewards=R, states=["<a>", "b", "c"])._repr_html_()
    assert "<td>&lt;a&gt;</td>" in page and "<td>proved</td>" in page


TEXTS = {
    "repeated rows": lines([[HEADER], *((s, a, t, p / 2, r) for s, a, t, p, r in ROWS * 2)]),
    "write.table": '"state" "action" "next_state" "probability" "reward"\n'
    + lines(((f'"{n}"', *row) for n, row in enumerate(ROWS, 1)), " "),
    "write.table with commas": lines([[HEADER], *((n, *row) for n, row in enumerate(ROWS, 1))]),
    "accounting": lines([[HEADER], *ROWS]).replace("-300", "($300.00)").replace("-1\n", "1-\n"),
    "fenced": f"Here it is:\n```csv\n{lines([[HEADER], *ROWS])}```\nDone.\n",
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_files(form, tmp_path):
    (tmp_path / "t.csv").write_text(TEXTS[form])
    assert is_right(run_of(file="t.csv"))


def test_own_headings_and_an_unused_column(tmp_path):
    (tmp_path / "t.csv").write_text(lines([["From,action,to,probability,cost,note"], *((*row, "x") for row in ROWS)]))
    assert "columns: {reward: cost}" in refusal({"discount": 0.9, "table": {"file": "t.csv"}})
    run = run_of(file="t.csv", columns={"state": "from", "next_state": "to", "reward": "cost"})
    assert is_right(run) and run.summary["warnings"] == ["t.csv: the column(s) 'note' are not used"]


def test_another_encoding_is_not_called_binary(tmp_path):
    (tmp_path / "t.csv").write_bytes(f"{HEADER}\n、良,go,、良,1,1\n".encode("shift_jis"))
    assert "line 2: model.table: its text encoding is not UTF-8" in refusal(
        {"discount": 0.9, "table": {"file": "t.csv"}}
    )


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the first sheet"])
    sheet = book.create_sheet()
    for row in [HEADER.split(","), *ROWS]:
        sheet.append(row)
    book.save("t.xlsx")
    assert is_right(fvi_cli.load_run(run_of(file="t.xlsx").save("out")))
    (tmp_path / "t.xlsx").write_text("no workbook")
    assert "not an .xlsx workbook" in refusal({"discount": 0.9, "table": {"file": "t.xlsx"}})


def test_matlab_files():
    cells = np.empty(2, object)
    cells[:] = per_action(P)
    io.savemat("cells.mat", {"P": cells, "R": R})
    assert is_right(fvi_cli.load_run(run_of(file="cells.mat").save("out")))
    io.savemat("t.mat", {"P": P.swapaxes(1, 2), "R": R})
    assert "order: [state, next_state, action]" in refusal({"discount": 0.9, "table": {"file": "t.mat"}})
    assert is_right(run_of(file="t.mat", order=["state", "next_state", "action"]))


@pytest.mark.parametrize("overrides, value", [({}, -1 / 0.55), ({"horizon": 2}, -1 - 0.45 + 0.45**2 * 7)])
def test_nothing_is_earned_after_a_move_that_is_done(overrides, value, tmp_path):
    (tmp_path / "t.csv").write_text(f"{HEADER},Terminated\na,go,a,0.5,-1,FALSE\na,go,b,0.5,-1,True\nb,go,b,1,-1,\n")
    model = {"discount": 0.9, "table": {"file": "t.csv"}, "terminal": 7}
    point = fvi_cli.bounds(model, overrides).summary["points"][0]
    assert point["kind"] == "proved" and point["lower"] <= value <= point["upper"] < value + 1e-7


def test_final_states(tmp_path):
    (tmp_path / "t.csv").write_text(f"{HEADER}\nin,stay,in,2/3,4\nin,stay,end,1/3,4\nin,quit,end,1,10\n")
    (tmp_path / "m.yaml").write_text(
        "discount: 1\nterminal: 100 * (state != end)\ntable: {file: t.csv, final_states: [end]}\n"
    )
    assert "final_states" in refusal("m.yaml", {"model.table.final_states": None})
    assert "did you mean 'end'" in refusal("m.yaml", {"model.table.final_states": ["ends"]})
    playing, ended = as_json("solve", "m.yaml")["points"]
    assert playing["value"] == pytest.approx(12) and (ended["value"], ended["action"]) == (0, {})
    assert fvi_cli.solve("m.yaml", {"horizon": 1}).value(state="in") == pytest.approx(4 + 200 / 3)
    assert command("export", "m.yaml").stdout.endswith("end,0.0,\n")
    simulated = as_json("simulate", "m.yaml", "--periods", 60)
    assert simulated["distribution"]["state"]["probabilities"] == [1, 0]
    assert simulated["discounted_reward"]["mean"] == pytest.approx(12, abs=1)


def test_what_could_be_misread_says_so():
    assert "state by state" in run_of(probabilities=P.reshape(6, 3), rewards=R).summary["warnings"][0]
    assert "masked" in refusal({"discount": 0.9, "table": {"probabilities": P, "rewards": np.ma.masked_less(R, 0)}})
    assert "not a list of" in refusal({"discount": 0.9, "table": {0: {0: [(1, 0, 1, "False")]}}})
    book = openpyxl.Workbook()
    book.active.append([*HEADER.split(","), "done"])
    book.active.append([0, 0, 0, 1, 1, "=1=1"])
    book.save("t.xlsx")
    assert "F2 of the sheet 'Sheet' holds a formula that was never computed" in refusal(
        {"discount": 0.9, "table": {"file": "t.xlsx"}}
    )
