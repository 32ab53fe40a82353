import math

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from fvi_cli import InputError
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.parse import parse
from fvi_cli.formulas.tree import constant, variable

SCOPE = {
    "x": variable("x"),
    "v": tuple(map(constant, (1, 2, 6))),
    "lambda": constant(3),
    "β": constant(2),
    "in": constant(5),
}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("010 + .5 + 5E-1 + 10_000 + 1.0e1", 10021),
        ("1 < 2 < 3 and not 2 <= 1 or 0", 1),
        ("0.1 + 0.2 <= 0.3", 1),
        ("lambda * β − in", 1),
        ("sum(v) + mean(v) + prod(v) + max(v) + v[1]", 32),
        ("sum(min(v, 2))", 5),
        ("crra(2, 1) + crra(2, 2)", math.log(2) - 0.5),
        ("where(pi > 3, floor(2.5), inf)", 2),
    ],
)
def test_values(text, value):
    assert parse(text, SCOPE).value == pytest.approx(value)


def test_a_name_hides_a_constant():
    assert parse("pi", {"pi": constant(3)}).value == 3


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("2x", "2 * x"),
        ("x(1 + 2)", "x * (...)"),
        ("0,95", "0.95"),
        ("lamda", "did you mean 'lambda'"),
        ("__import__('os')", "unknown function"),
        ("x.real", "cannot stand"),
        ("v[3]", "0 to 2"),
        ("exp(1, 2)", "1 argument"),
        ("next(x)", "euler"),
        ("(1 + 2", "')' is missing"),
        ("(" * 500 + "1" + ")" * 500, "deep"),
        ("-" * 5000 + "1", "deep"),
        ("1+" * 20_000 + "1", "limit"),
        ("9^9^9^9", "overflow"),
        ("", "missing"),
    ],
)
def test_refusals(text, says):
    with pytest.raises(InputError) as caught:
        parse(text, SCOPE)
    assert says in str(caught.value)


def test_the_mark_is_under_the_place():
    with pytest.raises(InputError) as caught:
        parse("1 + oops", SCOPE)
    assert caught.value.faults[0].excerpt == "1 + oops\n    ^"


def test_a_long_sum_needs_no_recursion():
    assert evaluate(parse("+".join(["x"] * 5000), SCOPE), {"x": 1.0}) == 5000


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "2.0", "0.5", "3.0", "1.25", "7.0"]),
    lambda inner: (
        st.builds("{}{}{}".format, inner, st.sampled_from([" + ", "-", "*", "/", "**"]), inner)
        | st.builds("({})".format, inner)
        | st.builds("-{}".format, inner)
        | st.builds("abs({})".format, inner)
        | st.builds("max({}, {})".format, inner, inner)
    ),
    max_leaves=8,
)


@given(ARITHMETIC)
def test_agrees_with_python(text):
    try:
        expected = eval(text, {"x": 1.5, "abs": lambda x: math.fabs(x)})
    except (ArithmeticError, TypeError):
        expected = None
    assume(isinstance(expected, float))
    for spelling in (text, text.replace("**", "^")):
        assert evaluate(parse(spelling, SCOPE), {"x": 1.5}) == pytest.approx(expected, rel=1e-9, abs=1e-9)


PIECES = [
    *"()[],+-*/^<>=!. '\"\n",
    "x",
    "v",
    "1",
    "1e",
    "_",
    "not",
    "and",
    "==",
    "min(",
    "next(",
    "where(",
    "inf",
    "²",
    "٣",
]


@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join))
def test_any_text_is_a_tree_or_an_input_error(text):
    try:
        assert parse(text, SCOPE) is not None
    except InputError as error:
        assert error.faults[0].fix
