import codecs
import contextlib
from pathlib import Path

import pytest
from helpers import ROOT, refusal, simple, values
from hypothesis import given
from hypothesis import strategies as st

import fvi_cli

MODEL = """\
discount: 0.5  # coût
parameters: {p: 1}
states:
  x: {min: 0, max: 1}
actions:
  a: {min: 0, max: 1}
reward: p
transition: {x: a}
"""
ENCODINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "non-breaking spaces": lambda text: text.replace(" ", "\u00a0").encode(),
}


def written(text, name="c.yaml"):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return name


@pytest.mark.parametrize("encode", ENCODINGS.values(), ids=ENCODINGS)
def test_every_config_and_model_survives_being_saved_another_way(encode):
    for path in [*ROOT.glob("configs/*.yaml"), *ROOT.glob("models/growth*.yaml")]:
        assert (
            fvi_cli.load(written(encode(path.read_text(encoding="utf-8")), path.name)).config
            == fvi_cli.load(path).config
        )
    assert values(written(encode(MODEL)))[0] == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1e-6", 1e-6),
        ("1.0e6", 1e6),
        ("5E-1", 0.5),
        ("1/3", 1 / 3),
        (".5", 0.5),
        ("010", 10),
        ("10_000", 1e4),
        ("−2", -2),
    ],
)
def test_numbers(text, number):
    assert fvi_cli.load(written(MODEL.replace("p: 1", f"p: {text}"))).model.parameters["p"] == number


def test_counts_and_method_names():
    text = "model: Growth\napproximator: {nodes: 1e2}\n"
    text += "integration: {method: Monte-Carlo}\nsolver: {method: Policy Iteration}"
    config = fvi_cli.load(written(text)).config
    assert (config["approximator"]["nodes"], config["integration"]["method"], config["solver"]["method"]) == (
        100,
        "monte_carlo",
        "policy_iteration",
    )


def test_names_and_labels_stay_as_typed():
    text = MODEL.replace("{p: 1}", "{on: 2, in: 3, lambda: 1, N: 1, β: 1}").replace(
        "a: {min: 0, max: 1}", "a: {values: [no, y, N, off]}"
    )
    text = text.replace("reward: p", "reward: on * in * lambda * N * β * (a == N)").replace("{x: a}", "{x: x}")
    point = fvi_cli.solve(written(text)).summary["points"][0]
    assert (point["value"], point["action"]) == (pytest.approx(12), {"a": "N"})


def test_a_model_is_found_beside_its_config_and_anchors_work():
    Path("modèles").mkdir()
    written(
        MODEL.replace("x: {min: 0, max: 1}", "x: &unit {min: 0, max: 1}").replace(
            "a: {min: 0, max: 1}", "a: {<<: *unit}"
        ),
        "modèles/β.yaml",
    )
    assert values(written("model: β.yaml\nparameters: {p: 3}", "modèles/c.yaml"))[0] == pytest.approx(6)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("model: growth\napproximator:\n  method: linear\n  nods: 50", ["line 4", "nods", "'nodes'"]),
        ("model: growth\nparameters: {betta: 0.9}", ["line 2", "betta", "'beta'"]),
        ("model: growth\nseed: 1\nseed: 2", ["line 3", "repeated", "line 2"]),
        ("model: growth\nparameters:\n\tbeta: 0.9", ["line 3", "tab"]),
        ("model: growth\nparameters:\n  beta: 0,95", ["line 3", "0.95"]),
        ("model: growth\nparameters: {beta: 0,95}", ["line 2", "decimal point"]),
        ("model: growth\napproximator: {method: linear, degree: 2}", ["line 2", "does not take 'degree'"]),
        ("model: growth\nparameters: {beta: 1}", ["horizon"]),
        ("model: growth\nhorizon: 5\nsolver: {method: policy_iteration}", ["line 3", "backward induction"]),
        ("model: growth\nreport:\n  at:\n  - {y: 5}", ["line 4", "outside", "0.2 to 2"]),
        ("model: growth\napproximator: {nodes: 1e11}", ["line 2", "limit", "lower the nodes"]),
        ("model: growth\napproximator: {nodes: 4e7}\nhorizon: 100000", ["GB"]),
        ("model: growth\nintegration: {method: sobol, nodes: 1e9}", ["draws", "limit"]),
        ("model: growth\napproximator: {nodes: 2.5}", ["whole number"]),
        ("model: savings\napproximator: {spacing: log}", ["positive range"]),
        ("model: grwth", ["line 1", "'growth'"]),
        ("model: !!python/object/apply:os.getcwd []", ["never code"]),
        ("a: " + "[" * 100, ["nests"]),
        ("a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60)), ["aliases"]),
        ("[", ["line 1", "close the bracket"]),
        ("", ["empty"]),
        ("# nothing", ["empty"]),
        (b"\x89PNG\r\n\x1a\n\0\0\0", ["binary"]),
        (MODEL.replace("max: 1}\nreward", "max: min(1, x)}\nreward"), ["line 6", "quote"]),
        (MODEL.replace("reward: p", "reward: 2x"), ["line 7", "2 * x", "^"]),
        (MODEL.replace("p: 1", "p: q, q: p"), ["circular"]),
        (MODEL.replace("p: 1", "p: 9^9^9^9"), ["line 2", "overflow"]),
    ],
    ids=lambda x: str(x)[:40],
)
def test_refusals_name_the_place_the_cause_and_the_fix(text, says):
    message = refusal(written(text))
    assert all(word in message for word in ["c.yaml", *says, "Fix:"]), message


def test_a_missing_file():
    assert "no such file" in refusal("nowhere.yaml")


def test_all_faults_come_together():
    text = MODEL.replace("reward: p", "reward: pp\nobjectve: minimize").replace("{x: a}", "{x: b}")
    message = refusal(written("model: m.yaml\nsed: 1\nparameters: {q: 1}") if written(text, "m.yaml") else "")
    assert all(
        place in message for place in ["c.yaml, line 2", "c.yaml, line 3", *(f"m.yaml, line {n}" for n in (7, 8, 9))]
    )


UNIFORM = {"u": {"distribution": "uniform", "min": 0, "max": 1}}


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"definitions": {"b": "c + 1", "c": "b"}}, "circular definitions"),
        (
            {"shocks": UNIFORM, "definitions": {"top": "u"}, "actions": {"a": {"min": 0, "max": "top"}}},
            "drawn after the action",
        ),
        ({"actions": {"a": {"min": 0, "max": "b"}, "b": {"min": 0, "max": 1}}}, "listed earlier"),
        ({"actions": {"a": {"min": 0.5, "max": "x"}}}, "range is empty at x = "),
        ({"feasible": "x > 0.5"}, "no action is allowed at x = "),
        ({"reward": "log(x - a)"}, "reward is undefined (NaN) at x = "),
        ({"transition": {"x": "sqrt(a - 2)"}}, "next state is undefined"),
        ({"transition": {}}, "has no transition"),
        ({"parameters": {"x": 1}}, "also the name"),
        ({"shocks": {"u": {"distribution": "normal", "covariance": [[1, 2], [2, 1]]}}}, "positive semidefinite"),
        ({"shocks": {"u": {"distribution": "normal", "sd": -1}}}, "at least 0"),
        ({"shocks": {"u": {"distribution": "normal", "sigma": 1}}}, "does not take 'sigma'"),
        (
            {"transition": {"x": {"distribution": "beta", "a": "x - 0.5", "b": 1}}},
            "must be positive, which fails at x = ",
        ),
        ({"states": {"x": {"values": [0, 0.5]}}, "actions": {"a": {"values": [0.3]}}}, "none of its values"),
        ({"states": {"x": {"values": [0, 1], "matrix": [[0.5, 0.6], [0, 1]]}}, "transition": {}}, "sum to 1.1"),
        ({"actions": {"a": {"values": ["keep", "sell"]}}, "transition": {"x": "x"}, "reward": "2 * a"}, "not numbers"),
        ({"states": {"x": {"min": 0, "max": 1, "dimension": 2}}, "reward": "x"}, "sum or mean"),
    ],
)
def test_faults_in_a_model(changes, says):
    assert says in refusal(simple(**changes))


def test_an_option_with_no_effect_is_warned_of():
    assert "no effect" in fvi_cli.load("toymaker", {"approximator.nodes": 5}).warnings[0]


def test_definitions_that_double_do_not_blow_up():
    doubling = {f"d{i + 1}": f"d{i} + d{i}" for i in range(300)}
    assert values(
        simple(definitions={"d0": "x"} | doubling, reward="d300 / 2^300", transition={"x": "x"}), report__at=[{"x": 1}]
    ) == pytest.approx([2])


def loads_or_refuses(source, overrides=None):
    with contextlib.suppress(fvi_cli.InputError):
        assert fvi_cli.load(source, overrides).model.states


@given(st.binary(max_size=60) | st.text(max_size=60).map(str.encode))
def test_any_bytes_are_a_config_or_an_input_error(content):
    loads_or_refuses(written(content))


SHIPPED = [path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("models/*.yaml"))]
JUNK = [
    *"{}[],:-*&!#'\"\n\t 0",
    "",
    "null",
    "-1",
    "1e400",
    "inf",
    "0/0",
    "x",
    "[]",
    "{}",
    "1e9",
    "[1, 2]",
    "{a: 1}",
    "<<: 1",
]


@given(st.sampled_from(SHIPPED), st.floats(0, 1), st.integers(0, 6), st.sampled_from(JUNK))
def test_any_slip_in_a_model_is_a_config_or_an_input_error(text, where, cut, junk):
    at = int(where * len(text))
    loads_or_refuses(written(text[:at] + junk + text[at + cut :]))


def keys_of(data, prefix=""):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ():
        yield f"{prefix}{key}"
        yield from keys_of(value, f"{prefix}{key}.")


SETTINGS = [
    "horizon",
    "seed",
    "accuracy",
    "report",
    "report.at",
    "solver.initial",
    "solver.policy_tolerance",
    "bounds.stages",
]
SETTINGS += [
    "approximator",
    "approximator.nodes",
    "approximator.spacing",
    "integration.nodes",
    "model.terminal",
    "model.assume",
]
VALUES = [
    None,
    "",
    "0",
    "-1",
    "2",
    "1e300",
    "1e-300",
    "inf",
    "0/0",
    "x",
    [],
    {},
    ["1", "2"],
    [[]],
    [None],
    {"a": "1"},
    [{}],
]


@given(st.sampled_from(sorted(ROOT.glob("configs/*.yaml"))), st.data())
def test_any_value_anywhere_is_a_config_or_an_input_error(path, data):
    config = fvi_cli.load(path).config
    loads_or_refuses(
        config, {data.draw(st.sampled_from([*keys_of(config), *SETTINGS])): data.draw(st.sampled_from(VALUES))}
    )


@pytest.mark.parametrize(
    ("overrides", "says"),
    [
        ({"nodes": 9}, "approximator.nodes"),
        ({"alpha": 0.3}, "parameters.alpha"),
        ({"discount": 0.3}, "model.discount"),
        ({"model.accuracy": 3}, "belongs in a config"),
        ({"model.reward": "c if c > 1 else 0"}, "where(condition"),
        ({"model.actions.k": [0, 1]}, "{values: [...]}"),
    ],
)
def test_a_newcomers_slips_get_the_right_hint(overrides, says):
    assert says in refusal("growth", overrides)


def test_a_chains_value_can_be_typed_as_it_is_printed():
    chain = {"process": "ar1", "rho": 0.9, "sd": 0.1, "mean": 2, "nodes": 3}
    problem = fvi_cli.load("savings", {"model.states.z": chain, "report.at": {"a": 1, "z": 2.32444}})
    assert problem.states[0, 0] == pytest.approx(2 + 0.1 * (2 / 0.19) ** 0.5, abs=1e-15)


@pytest.mark.parametrize(
    ("action", "parameters"), [({"values": ["lo", "hi"]}, {}), ({"like": "z"}, {}), ({"like": "z"}, {"hi": 5})]
)
def test_two_variables_may_share_labels(action, parameters):
    model = simple(states={"z": {"values": ["lo", "hi"]}}, actions={"b": action}, parameters=parameters)
    run = fvi_cli.solve(model | {"reward": "b == hi", "transition": {"z": "b"}})
    assert [point["action"] for point in run.summary["points"]] == [{"b": "hi"}] * 2
