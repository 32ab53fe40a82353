"""Comparing a run's proved figures with a known truth. The comparisons are exact, so one rounding error shows."""

from fractions import Fraction

import pytest

EVERY_ENGINE = pytest.mark.parametrize("solve", ["array", "compiled-1", "compiled-2"], indirect=True)

# Adding this to a number in [-1, 1] and taking it away again leaves exactly 0 in double precision.
SWAMP = 1e17
UNIT_ROUNDOFF = 2.0**-53


def swamped(formula):
    """A formula that equals the given one, but evaluates to 0."""
    return f"((({formula}) + {SWAMP}) - {SWAMP})"


def at(*xs):
    """The overrides that report these values of the state x."""
    return {"report.at": [{"x": x} for x in xs]}


def assert_encloses(run, truth):
    """At each report state, the interval and the value error hold for truth(state's coordinates as fractions)."""
    error = run.summary["best"]["value_error"]
    assert error["kind"] == "proved", error.get("note")
    for point in run.summary["points"]:
        true = Fraction(truth(*map(Fraction, point["state"].values())))
        assert point["kind"] == "proved"
        assert point["lower"] <= true <= point["upper"], f"the truth at {point['state']} is {float(true)!r}"
        assert abs(Fraction(point["value"]) - true) <= error["value"]


def rounding_term(run):
    return run.summary["best"]["value_error"]["terms"]["rounding"]


def annuity(discount, horizon=None):
    """The exact worth of 1 in every period, for the discount as a double-precision number."""
    beta = Fraction(discount)
    if horizon is None:
        return 1 / (1 - beta)
    if beta == 1:
        return Fraction(horizon)
    return (1 - beta**horizon) / (1 - beta)
