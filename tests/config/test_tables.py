import contextlib
from pathlib import Path

import numpy as np
import pytest
from helpers import refusal, values
from hypothesis import given
from hypothesis import strategies as st

import fvi_cli

HEADER = "state,action,next_state,probability,reward\n"
ROWS = """\
très bon,wait,très bon,0.5,6
très bon,wait,poor,0.5,6
très bon,push,très bon,0.8,4.5
très bon,push,poor,0.2,2
poor,wait,très bon,0.4,-3
poor,wait,poor,0.6,-3
poor,push,très bon,0.7,-5
poor,push,poor,0.3,-5
"""
CLEAN, TRUTH = HEADER + ROWS, [2020 / 91, 160 / 13]
R, Q = np.array([[6.0, 4], [-3, -5]]), np.array([[[0.5, 0.5], [0.8, 0.2]], [[0.4, 0.6], [0.7, 0.3]]])
PAIRS = {
    "R": R.ravel(),
    "s_indices": [0, 0, 1, 1],
    "a_indices": [0, 1, 0, 1],
    "data": Q.ravel(),
    "indices": [0, 1] * 4,
    "indptr": [0, 2, 4, 6, 8],
}


def from_csv(text, encoding="utf-8"):
    Path("t.csv").write_bytes(text.encode(encoding))
    return {"discount": 0.9, "table": {"file": "t.csv"}}


def from_npz(**arrays):
    np.savez("t.npz", **arrays)
    return {"discount": 0.9, "table": {"file": "t.npz"}}


def cells(change, delimiter=","):
    return "".join(delimiter.join(change(line.split(","))) + "\n" for line in CLEAN.splitlines())


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ","), "cp1252"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (cells(lambda row: [f'"{cell.replace(".", ",")}"' for cell in row]), "utf-8-sig"),
        (cells(lambda row: [*row[::-1], "note"], ", "), "utf-8"),
        ("My shop, 2024\n,,,,\n State,ACTION,Next State ,Probability,Reward\n\n" + ROWS + ",,,,\n", "utf-8"),
        (CLEAN.replace("0.5", "50%").replace("0.2", "1/5").replace("-", "−"), "utf-8"),
        (CLEAN.replace("è", "e\u0300", 1), "utf-8"),
    ],
)
def test_csv_as_spreadsheets_save_it(text, encoding):
    points = fvi_cli.solve(from_csv(text, encoding)).summary["points"]
    assert [point["value"] for point in points] == pytest.approx(TRUTH)
    assert (points[0]["state"], points[0]["action"]) == ({"state": "très bon"}, {"action": "push"})


@pytest.mark.parametrize(("chance", "reward"), [("1.0", '"1,234.5"'), ('"1,0"', '"1.234,5"'), ("1", "1 234.5")])
def test_thousands_that_leave_no_doubt(chance, reward):
    assert values(from_csv(f"{HEADER}a,b,a,{chance},{reward}")) == pytest.approx([12345])


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (CLEAN.replace("0.8", "0.9"), ["line 4", "state très bon, action push", "1.1"]),
        (CLEAN.replace("0.8", "1.2").replace("0.2", "-0.2"), ["line 5", "negative"]),
        (CLEAN + CLEAN.splitlines()[-1], ["line 8", "sum to 1.3"]),
        (CLEAN.replace("push,poor,0.3", "push,por,0.3"), ["line 9", "never defined", "'poor'"]),
        (CLEAN.replace("0.4", "0,4"), ["line 6", "6 cells"]),
        (CLEAN.replace("0.4", '"0,4"'), ["mixed"]),
        (CLEAN.replace(",6\n", ",\n"), ["line 2", "line 3", "'reward' is empty"]),
        (CLEAN.replace("-3", "(-3)"), ["line 6", "not a number"]),
        (CLEAN.replace("probability", "p"), ["probability"]),
        (HEADER + 'a,b,a,1,"1,234"', ["line 2", "ambiguous"]),
        (HEADER.replace(",", ";") + "a;b;a;1;1.234", ["ambiguous"]),
        (HEADER + "a,b,a,1,-inf", ["no allowed action"]),
        (HEADER, ["no rows"]),
    ],
)
def test_csv_refusals(text, says):
    message = refusal(from_csv(text))
    assert all(word in message for word in ["t.csv", *says]), message


def test_probabilities_typed_to_a_few_digits():
    assert "sum to 0.999" in fvi_cli.load(from_csv(CLEAN.replace("0.8", "0.799"))).warnings[0]
    assert fvi_cli.load(from_csv(CLEAN.replace("0.8", "0.8000000001"))).warnings == ()
    assert values(from_csv(HEADER + "a,b,a,0.996,1")) == pytest.approx([10])


def test_both_npz_layouts():
    assert values(from_npz(R=R, Q=Q)) == pytest.approx(TRUTH)
    assert values(from_npz(**PAIRS)) == pytest.approx(TRUTH)
    shuffled = {
        "R": R.ravel()[::-1],
        "s_indices": [1, 1, 0, 0],
        "a_indices": [1, 0, 1, 0],
        "data": Q.reshape(4, 2)[::-1].ravel(),
    }
    assert values(from_npz(**PAIRS | shuffled)) == pytest.approx(TRUTH)
    assert values(from_npz(R=np.where([[0, 1], [0, 1]], -np.inf, R), Q=Q)) == pytest.approx([1410 / 91, 510 / 91])


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"indices": [0, 1, 0, 5, 0, 1, 0, 1]}, "state 0, action 1 leads to a next state that is out of range"),
        ({"a_indices": [0, 0, 0, 1]}, "state 0, action 0 is repeated"),
        ({"s_indices": [0, 0, 2, 2]}, "state 1 has no allowed action"),
        ({"s_indices": [0, 0, -1, 1]}, "row 2"),
        ({"indptr": [0, 2, 4, 6, 9]}, "not a CSR matrix"),
        ({"R": [np.nan, 0, 0, 0]}, "not a finite number"),
        ({"R": np.array([{}, 1, 2, 3], object)}, "pickled objects are never loaded"),
    ],
)
def test_npz_refusals(changes, says):
    assert says in refusal(from_npz(**PAIRS | changes))


def test_an_inline_row_is_named():
    message = refusal("toymaker", {"model.table.probabilities.1.0": [0.9, 0.9]})
    assert "state 2, action 1 sum to 1.8" in message


CELLS = [
    "a",
    "b",
    "1",
    "0",
    "0.5",
    "0,5",
    "1,000",
    "1.000",
    "-1",
    "inf",
    "-inf",
    "nan",
    "1e999",
    "1e308",
    "1/0",
    "%",
    "/",
    '"',
    "",
    " ",
    "٣",
    "1 000",
    "50%",
]


@given(
    st.text(max_size=40)
    | st.lists(st.lists(st.sampled_from(CELLS), min_size=4, max_size=6).map(";".join), max_size=4).map("\n".join),
    st.sampled_from(["", HEADER, HEADER.replace(",", ";")]),
)
def test_any_text_is_a_table_or_an_input_error(text, header):
    with contextlib.suppress(fvi_cli.InputError):
        assert fvi_cli.load(from_csv(header + text)).model.table.states


def with_keys(model, **keys):
    return model | {"table": model["table"] | keys}


@pytest.mark.parametrize("heading", ["done", "Terminated"])
def test_notes_in_a_column_named_done_are_not_used(heading):
    model = from_csv(f"{HEADER.strip()},{heading}\na,go,a,0.5,1,yes\na,go,a,0.5,1,12 May\n")
    (warning,) = fvi_cli.load(model).warnings
    assert "line 3" in warning and "not used, since '12 May'" in warning
    assert fvi_cli.bounds(fvi_cli.solve(model).save("out")).value(state="a") == pytest.approx(10)
    assert "does not say whether" in refusal(with_keys(model, columns={"done": heading}))


@pytest.mark.parametrize(
    ("rewards", "warns"), [(("1,000.0", "3,000"), False), (("1.000,0", "3.000"), False), (("1000.0", "$3,000"), True)]
)
def test_the_other_numbers_show_what_is_thousands(rewards, warns):
    model = from_csv(HEADER + "".join(f'a,go,a,1/2,"{reward}"\n' for reward in rewards))
    assert values(model) == pytest.approx([20_000])
    assert bool(fvi_cli.load(model).warnings) == warns


@pytest.mark.parametrize(("label", "encoding"), [("ждать", "cp1251"), ("łódź", "cp1250"), ("、良", "shift_jis")])
def test_another_code_page_can_be_named(label, encoding):
    model = from_csv(f"{HEADER}a,go,{label},1,1\n", encoding)
    model = with_keys(model, final_states=[label])
    assert "line 2" in refusal(model) and "as in encoding: cp1251" in refusal(model)
    run = fvi_cli.solve(with_keys(model, encoding=encoding))
    assert run.summary["warnings"] == []
    assert fvi_cli.load_run(run.save("out")).value(state=["a", label]) == pytest.approx([1, 0])


def test_an_assumed_encoding_is_told():
    (warning,) = fvi_cli.load(from_csv(CLEAN, "cp1252")).warnings
    assert warning.startswith("t.csv, line 2:") and "encoding Windows-1252 was assumed, which gives 'très'" in warning
    Path("m.yaml").write_text("model: toymaker  # très\n", "cp1252")
    assert fvi_cli.load("m.yaml").warnings == ()
    Path("m.yaml").write_text("{discount: 0.5, table: {states: [é], rewards: [1], probabilities: [[[1]]]}}", "cp1252")
    assert "Windows-1252 was assumed" in fvi_cli.load("m.yaml").warnings[0]


@pytest.mark.parametrize(
    ("saved", "named", "says"),
    [
        ("cp1252", "utf-8", "line 2: model.table: its text is not in the encoding utf-8"),
        ("utf-8-sig", "cp1251", "marked as utf-8"),
        ("utf-8", "ansi-ish", "not a text encoding"),
        ("utf-8", "base64", "not a text encoding"),
    ],
)
def test_a_wrong_encoding_is_refused(saved, named, says):
    assert says in refusal(with_keys(from_csv(CLEAN, saved), encoding=named))
