"""One model for each term of a finite model's bounds, on which the truth escapes if that term is left out.

tests/mutations.py removes each term to confirm this. All small models share the compiled engine's one table kernel.
"""

import math
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import pytest
from enclosures import EVERY_ENGINE, UNIT_ROUNDOFF, annuity, assert_encloses, at, rounding_term, swamped
from helpers import row, simple

pytestmark = EVERY_ENGINE

ONE_STEP = {"solver.iterations": 1}
BOTH_SIGNS = pytest.mark.parametrize("sign", [1, -1])
LONG = 10**6  # A horizon this long is extrapolated.

# With so many pairs, and a next state that follows from the action alone, a model is not turned into a table.
MANY = {"min": 0, "max": 149, "step": 1}
FEW = {"min": 0, "max": 1, "step": 1}
BOTH_SIZES = pytest.mark.parametrize("values", [FEW, MANY], ids=["tabulated", "untabulated"])
# With these, only some states have all their pairs examined for rounding. State 1 is not among them.
TOO_MANY_TO_LIST = {"min": 0, "max": 399, "step": 1}

# 1e8 + 1e-8 rounds to 1e8 + 2^-26, so this chance of about 0.4 evaluates to 0.596.
CHANCE = "((min(a + 1, 1) * 1e-8 + 1e8) - 1e8) * 4e7"
TRUE_CHANCE = Fraction(1e-8) * 40_000_000


def still(**changes):
    """Two states, 0 and 1, that never move, and one action."""
    return simple(states={"x": FEW}, actions={"a": {"values": [0]}}, transition={"x": "x"}) | changes


def near_a_stall(sign):
    """A model worth 4096, and a start so near that a step moves the value by less than it is rounded."""
    return still(discount=1 - 2.0**-12), ONE_STEP | {"solver.initial": repr(4096 + sign * 5e-10)}


# The residual


@BOTH_SIGNS
def test_the_least_and_the_greatest_residual(solve, sign):
    """After one step, each state that never moves has its whole error in its own residual."""
    run = solve(still(discount=0.75, reward=f"{sign} * (1 + x)"), ONE_STEP)
    assert_encloses(run, lambda x: 4 * sign * (1 + x))


def test_the_loss_of_a_policy_that_has_not_seen_the_future(solve):
    """State 1 pays 1 for ever, but the way there costs 1, which after one step does not seem worth it."""
    model = still(discount=0.875, actions={"a": FEW}, reward="x - (a > x)", transition={"x": "max(x, a)"})
    run = solve(model, ONE_STEP)
    assert run.policy(x=0)["a"] == 0
    assert row(run, "residual", "value_loss")["value"] >= -1 + 0.875 * 8


def test_the_residuals_of_a_sampled_horizon_add_up_with_discounting(solve):
    """One draw puts the solver's reward off by 1 in every period. Above 1, the discount makes that grow."""
    model = still(discount=1.5, shocks={"u": {"distribution": "discrete", "values": [-1, 1]}}, reward="u")
    run = solve(model, {"horizon": 4, "integration": {"method": "monte_carlo", "nodes": 1}})
    assert_encloses(run, lambda x: 0)


# Rounding


@BOTH_SIGNS
def test_rounding_hides_a_residual(solve, sign):
    assert_encloses(solve(*near_a_stall(sign)), lambda x: 4096)


def test_rounding_in_the_arithmetic_of_a_horizon(solve):
    """Adding up 0.1 drifts from the true multiple by far more than the reward's own error."""
    horizon = 1000
    run = solve(still(discount=1, reward="0.1"), {"horizon": horizon})
    assert_encloses(run, lambda x: horizon * Fraction(0.1))


def test_the_allowance_for_a_mean_grows_with_its_terms(solve):
    """Each of n additions can be off by a unit roundoff of the total, though no model makes them all conspire."""
    count = 64
    table = {"rewards": [[1]] * count, "probabilities": [[[1 / count] * count]] * count}
    run = solve({"discount": 0.5, "table": table}, {})
    value = 2
    assert rounding_term(run) >= (count - 1) * UNIT_ROUNDOFF * value * 0.5 * annuity(0.5)


@BOTH_SIZES
@pytest.mark.parametrize("slope", [1 / 256, -1 / 256])
def test_rounding_in_the_reward(solve, values, slope):
    model = simple(states={"x": values}, actions={"a": values}, reward=swamped(f"{slope} * x") + " - a")
    assert_encloses(solve(model, at(0, 1)), lambda x: Fraction(slope) * x)


def test_slight_rounding_in_the_reward(solve):
    """An error no larger than the arithmetic's allowance is not traced to its pair, but must still be added to it."""

    computed = solve(still(discount=0, states={"x": {"values": [0.7]}}, reward="x * 3"), {})
    read = solve({"discount": 0, "table": {"rewards": [[0.7 * 3]], "probabilities": [[[1]]]}}, {})
    error_of_the_product = abs(Fraction(0.7 * 3) - Fraction(0.7) * 3)
    assert error_of_the_product > 0
    assert rounding_term(computed) >= rounding_term(read) + error_of_the_product


@BOTH_SIZES
def test_rounding_in_the_reward_of_an_action_that_only_seems_worse(solve, values):
    """Action 1 earns 0.25, which evaluates to -0.25. The chosen action's own reward is exact."""
    model = simple(states={"x": values}, actions={"a": values}, reward=f"where(a == 1, {swamped('a / 2')} - 0.25, 0)")
    run = solve(model, at(0, 1))
    assert run.policy(x=0)["a"] != 1
    assert_encloses(run, lambda x: Fraction(1, 2))


def test_rounding_in_the_reward_of_a_pair_that_is_not_listed(solve):
    reward = "where(x == 1, (1e17 + x / 2) - 1e17 * x, 0) - a"  # These terms cancel at that one state only.
    model = simple(states={"x": TOO_MANY_TO_LIST}, actions={"a": TOO_MANY_TO_LIST}, reward=reward)
    assert_encloses(solve(model, at(0, 1)), lambda x: x / 2)


def test_the_product_of_two_errors(solve):
    """Both factors evaluate to 0, so to first order their product has no error."""
    run = solve(still(discount=0, reward=f"{swamped('x')} * {swamped('x / 2')}"), {})
    assert_encloses(run, lambda x: x * x / 2)


def test_the_conversion_of_a_decimal_constant(solve):
    """The subtraction is exact, and leaves a result far smaller than the number that was rounded."""
    run = solve(still(discount=0, states={"x": {"values": [1000]}}, reward="1000.3 - x"), {})
    assert_encloses(run, lambda x: Fraction("0.3"))


def test_the_conversion_of_a_constant_that_rounds_to_a_whole_number(solve):
    run = solve(still(discount=0, states={"x": {"values": [1000]}}, reward="(1000 + 1e-14) - x"), {})
    assert_encloses(run, lambda x: Fraction("1e-14"))


def test_the_conversion_of_a_decimal_grid_point(solve):
    run = solve(still(discount=0, states={"x": {"values": [1000.3]}}, reward="x - 1000"), {})
    assert_encloses(run, lambda x: Fraction("0.3"))


@BOTH_SIZES
def test_rounding_in_a_probability(solve, values):
    move = {"distribution": "discrete", "values": [0, 1], "probabilities": [f"1 - {CHANCE}", CHANCE]}
    model = simple(states={"x": values}, actions={"a": values}, reward="min(x, 1)", transition={"x": move})
    assert_encloses(solve(model, at(0, 1)), lambda x: x + TRUE_CHANCE)


def test_rounding_in_a_probability_of_a_pair_that_is_not_listed(solve):
    """Only action 1 can lead to state 1, the one that earns. In any other state it is too dear to count."""
    chance = f"where(a == 1, {CHANCE}, 0)"
    move = {"distribution": "discrete", "values": [0, 1], "probabilities": [f"1 - {chance}", chance]}
    reward = "where(x == 1, a == 1, -100 * a)"
    model = simple(states={"x": TOO_MANY_TO_LIST}, actions={"a": TOO_MANY_TO_LIST}, transition={"x": move})
    assert_encloses(solve(model | {"reward": reward}, at(0, 1)), lambda x: x / (1 - TRUE_CHANCE / 2))


def test_rounding_in_the_probability_of_a_reward(solve):
    shock = {"distribution": "discrete", "values": [0, 1], "probabilities": [f"1 - {CHANCE}", CHANCE]}
    assert_encloses(solve(still(discount=0, shocks={"u": shock}, reward="u"), {}), lambda x: TRUE_CHANCE)


def test_rounding_in_the_mean_of_rewards_per_move(solve):
    """Two huge rewards cancel, and take the small one between them along."""
    moves = [(0, 0.25, 4e17), (1, 0.25, 4), (2, 0.5, -2e17)]
    lines = [f"{state},go,{to},{chance},{reward}" for state in range(3) for to, chance, reward in moves]
    Path("moves.csv").write_text("\n".join(["state,action,next_state,probability,reward", *lines]))
    assert_encloses(solve({"discount": 0.5, "table": {"file": "moves.csv"}}, {}), lambda state: 2)


@BOTH_SIGNS
def test_rounding_in_the_terminal_value(solve, sign):
    """Above 1, the discount also makes that error grow."""
    horizon = 12
    model = still(discount=2, reward="0", terminal=swamped(f"{sign} * x / 2"))
    assert_encloses(solve(model, {"horizon": horizon}), lambda x: 2**horizon * sign * x / 2)


@BOTH_SIGNS
def test_rounding_in_the_terminal_value_under_a_sampled_rule(solve, sign):
    """The solver's own gap is of no use here, so the periods' residuals are added up afresh."""
    shocks = {"u": {"distribution": "discrete", "values": [0, 1]}}
    model = still(discount=1, shocks=shocks, reward="u", terminal=swamped(f"{sign} * x / 2"))
    run = solve(model, {"horizon": 2, "integration": {"method": "monte_carlo", "nodes": 2}})
    assert_encloses(run, lambda x: 1 + sign * x / 2)


# The Poisson tail


def test_a_poisson_tail_that_was_left_out(solve):
    """Every outcome that is summed earns nothing."""
    first = 40
    prize = 10**13
    model = still(discount=0, shocks={"d": {"distribution": "poisson", "mean": 1}})
    run = solve(model | {"reward": f"where(d >= {first}, {prize}, 0)"}, {})
    tail = sum(Decimal(-1).exp() / math.factorial(k) for k in range(first, 2 * first))
    assert_encloses(run, lambda x: prize * tail)


# Extrapolation


def test_the_extrapolated_periods(solve):
    """The two states' values grow at different rates, so the truth is at the two ends of the estimate."""
    discount = 0.875
    horizon = 300
    run = solve(still(discount=discount, reward="x"), {"horizon": horizon, "accuracy": 0.5})
    assert "extrapolated" in run.summary["method"]["solver"]["method"]
    assert_encloses(run, lambda x: x * annuity(discount, horizon))


def test_extrapolation_carries_on_the_rounding_of_its_stages(solve):
    run = solve(still(discount=1, reward=swamped("x / 2")), {"horizon": LONG})
    assert_encloses(run, lambda x: LONG * x / 2)


def test_rounding_in_the_extrapolations_series(solve):
    """The series is near exp(600), so the rounding of its exponent is magnified 600 times."""
    discount = 1.0006
    run = solve(still(discount=discount), {"horizon": LONG})
    assert_encloses(run, lambda x: (Decimal(discount) ** LONG - 1) / (Decimal(discount) - 1))


def test_rounding_in_an_extrapolation_by_the_auxiliary_function(solve):
    """The reward is x plus a sliver that evaluates to 0."""
    chance = 2.0**-10
    discount = 1 - 2.0**-13
    sliver = 1e-9
    # The two states change places so seldom that no early stage shows the long run.
    move = {"distribution": "discrete", "values": ["x", "1 - x"], "probabilities": [1 - chance, chance]}
    model = still(discount=discount, reward=f"x + (((a + {sliver}) + 1e8) - 1e8)", transition={"x": move})
    run = solve(model, {"horizon": LONG, "accuracy": 0.01})
    assert run.summary["iterations"] < 1 / chance
    # The horizon is as good as infinite: the discount to its power is below 1e-50.
    average = (Fraction(1, 2) + Fraction(sliver)) * annuity(discount)
    head_start = annuity(discount * (1 - 2 * chance))
    assert_encloses(run, lambda x: average + (x - Fraction(1, 2)) * head_start)


# The fixed-point gap. Nothing is discretised here, so the fixed point is the true value.


def assert_gap_holds(run, truth):
    gap = row(run, "fixed_point")
    assert gap["kind"] == "proved"
    for point in run.summary["points"]:
        assert abs(Fraction(point["value"]) - truth(point["state"]["x"])) <= gap["value"]


@pytest.mark.parametrize(
    "solver", [{"iterations": 3}, {"method": "value_iteration", "tolerance": 0.5}], ids=["counted", "shifted"]
)
def test_the_gap_of_an_unfinished_iteration(solve, solver):
    run = solve(still(discount=0.75, reward="1 + x"), {"solver": solver})
    assert_gap_holds(run, lambda x: 4 * (1 + x))


def test_the_gap_of_a_stalled_iteration(solve):
    assert_gap_holds(solve(*near_a_stall(1)), lambda x: 4096)
