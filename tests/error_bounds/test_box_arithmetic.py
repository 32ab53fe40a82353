"""The kernel's ranges and slopes, against values in extended precision."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.interpolate import RegularGridInterpolator

from fvi_cli.error_bounds.certificates.boxes import objectives
from fvi_cli.error_bounds.certificates.boxes.evaluator import Evaluator, Grid, new_boxes, one_for_each
from fvi_cli.error_bounds.certificates.boxes.interpolants import trees
from fvi_cli.error_bounds.certificates.boxes.kernel import machine
from fvi_cli.error_bounds.certificates.boxes.shock_cells import cell_tree
from fvi_cli.error_bounds.certificates.boxes.tails import mean_in_tails
from fvi_cli.formulas.parse import parse
from fvi_cli.formulas.tree import constant, variable
from fvi_cli.model.families import FAMILIES
from fvi_cli.model.laws import Law
from fvi_cli.model.model import Model
from fvi_cli.model.recursion import Recursion
from fvi_cli.model.variables import Continuous

NAMES = {"x": variable("x"), "y": variable("y")}
STATES = (Continuous("x", -4.0, 4.0), Continuous("y", -4.0, 4.0))
IN_NUMPY = {name: getattr(np, name) for name in ("exp", "log", "sqrt", "abs", "floor", "ceil", "sin", "cos", "where")}
IN_NUMPY |= {"min": np.minimum, "max": np.maximum, "crra": lambda c, gamma: c ** (1 - gamma) / (1 - gamma)}

ONE_ARGUMENT = ["exp({} / 4)", "log({})", "sqrt({})", "abs({})", "floor({})", "ceil({})", "sin({})", "cos({})", "-({})"]
ONE_ARGUMENT += ["({})**2", "({})**3", "({})**-1", "({})**-2", "({})**0.375", "({})**-1.5", "crra({}, 2.5)"]
TWO_ARGUMENTS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "min({}, {})", "max({}, {})", "1 * ({} < {})"]
TWO_ARGUMENTS += ["where(x <= y, {}, {})", "(exp(x / 4) ** ({} / 8) + {})"]
FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "(x + 0.5)", "(2 * y)"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(ONE_ARGUMENT), inner)
        | st.builds(str.format, st.sampled_from(TWO_ARGUMENTS), inner, inner)
    ),
    max_leaves=5,
)


def enclosed(text, lows, highs, u=None, axes=None):
    """The kernel's rows for the formula minus the multilinear u."""
    model = Model("test", Recursion(0.0), continuous=STATES, terminal=parse(text, NAMES))
    axes = axes or (np.array([-4.0, 4.0]),) * 2
    u = np.zeros(4) if u is None else u
    grid = Grid(axes, trees(np.array([u, u]), axes), 2)
    enclosing = Evaluator(model, objectives.terminal_error(model), 1).bound_to(0, grid, one_for_each(np.zeros(1)), 1)
    with np.errstate(all="ignore"):
        return enclosing(new_boxes(lows, highs, np.zeros(len(lows), np.int64)))


def random_boxes(rng, count=40):
    lows = rng.uniform(-3, 3, (count, 2))
    lows[::5] = lows[::5].round() + 0.0  # never -0.0
    return lows, lows + 10 ** rng.uniform(-7, 0, (count, 2)) * (rng.random((count, 2)) < 0.9)


def inside(rng, lows, highs):
    """Points [box, sample] along each side, with the corners first."""
    shares = np.concatenate(([[0, 0], [0, 1], [1, 0], [1, 1]], rng.random((30, 2))))
    points = np.minimum(lows[:, None] + shares * (highs - lows)[:, None], highs[:, None]).astype(np.longdouble)
    return points[..., 0], points[..., 1]


@settings(max_examples=300, report_multiple_bugs=False)
@given(FORMULAS, st.integers(0, 2**32))
def test_ranges_and_slopes_hold_the_values(text, seed):
    rng = np.random.default_rng(seed)
    lows, highs = random_boxes(rng)
    highs[::2, 1] = lows[::2, 1]  # Along x alone, the rows show the whole form.
    rows = enclosed(text, lows, highs)
    x, y = inside(rng, lows, highs)
    with np.errstate(all="ignore"):
        values = eval(text, IN_NUMPY | {"x": x, "y": y})
    for row, own, points, low, high in zip(rows, values, x, lows, highs):
        is_defined = np.isfinite(own)
        if row[machine.STATUS] >= machine.NOT_ALLOWED:
            assert not is_defined.any() or "**-" in text or "/" in text or "crra" in text or "exp" in text
            continue
        assert (row[machine.LOWER] <= own[is_defined]).all() and (own[is_defined] <= row[machine.UPPER]).all()
        if low[1] == high[1] and np.isfinite(row[machine.CENTRE_LOW : machine.SLACKS]).all():
            moves = np.outer(points - (low[0] + high[0]) / 2, row[[machine.SLOPE_LOW, machine.SLOPE_HIGH]])[is_defined]
            assert (row[machine.CENTRE_LOW] + moves.min(axis=1) <= own[is_defined]).all()
            assert (own[is_defined] <= row[machine.CENTRE_HIGH] + moves.max(axis=1)).all()


@given(st.integers(0, 2**32))
def test_the_interpolant_is_enclosed(seed):
    rng = np.random.default_rng(seed)
    axes = tuple(np.union1d([-2, 2], rng.uniform(-2, 2, count)) for count in (7, 21))
    u = rng.normal(size=(9, 23))
    lows, highs = random_boxes(rng)
    rows = enclosed("0", lows, highs, u.ravel(), axes)
    x, y = inside(rng, lows, highs)
    values = -RegularGridInterpolator(axes, u)(np.clip(np.stack((x, y), axis=-1).astype(float), -2, 2))
    assert (rows[:, machine.LOWER] <= values.min(axis=1) + 1e-15).all()
    assert (rows[:, machine.UPPER] >= values.max(axis=1) - 1e-15).all()


def test_the_interpolant_is_flat_past_the_edge():
    axis = np.array([-2.0, 2.0])
    u = np.repeat(axis, 2)  # x itself, so x - u is 0 inside the grid and x - 2 beyond it.
    (row,) = enclosed("x", np.array([[1.0, 0.0]]), np.array([[3.0, 0.0]]), u, (axis, axis))
    assert row[machine.LOWER] <= 0
    assert row[machine.UPPER] >= 1


def test_the_slack_is_of_second_order():
    widths = np.array([[1e-2], [1e-3]])
    rows = enclosed("x * exp(-x) + (y - 1)**2 * x", 1 - widths * [1, 1], 1 + widths * [1, 1])
    slacks = rows[:, machine.UPPER] - np.exp(-1)
    assert slacks[0] / slacks[1] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(
    ("text", "truth"),
    [("log(1 + exp(1000 * x))", 1000), ("log(exp(-1000 * x))", -1000), ("log(x * 1e-200 * 1e-200)", -400 * np.log(10))],
)
def test_overflow_and_underflow_are_not_taken_as_exact(text, truth):
    (row,) = enclosed(text, np.ones((1, 2)), np.ones((1, 2)))
    assert row[machine.STATUS] == machine.USABLE
    assert row[machine.LOWER] <= truth <= row[machine.UPPER]


def law_of(name, *parameters):
    return Law(FAMILIES[name](*map(constant, parameters)))


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (law_of("normal", 1, 2), stats.norm(1, 2)),
        (law_of("lognormal", 0.5, 0.3), stats.lognorm(0.3, scale=np.exp(0.5))),
        (law_of("beta", 2, 3, 1, 4), stats.beta(2, 3, 1, 3)),
        (law_of("gamma", 3, 0.5), stats.gamma(3, scale=0.5)),
        (law_of("exponential", 2), stats.expon(scale=0.5)),
    ],
)
def test_cells_bound_their_probabilities_and_moments(law, truth):
    for low, high, centre, least, most, deviation, skew in cell_tree(law, 4, ())[1:]:

        def integral(f, low=low, high=high, centre=centre):
            return integrate.quad(
                lambda e: f(e - centre) * truth.pdf(e), low, high, points=[centre], epsabs=0, epsrel=1e-11
            )[0]

        mass = integral(np.ones_like)
        assert least <= mass * (1 + 1e-9) and mass * (1 - 1e-9) <= most
        assert integral(abs) <= deviation * (1 + 1e-9)
        assert abs(2 * integral(lambda d: max(d, 0)) - integral(abs)) <= skew + 1e-8 * deviation


@pytest.mark.parametrize(
    ("text", "law", "truth"),
    [
        ("e^4", law_of("normal", 0, 1), 2 * stats.norm.expect(lambda z: z**4, lb=12, ub=40, epsabs=0)),
        ("exp(8 * e)", law_of("normal", 0, 1), np.exp(32) * stats.norm.sf(4)),
        ("1 / e^3", law_of("lognormal", 0, 1), np.exp(4.5) * stats.norm.sf(9)),
        ("exp(e / 2)", law_of("exponential", 1), 2 * np.exp(-103 / 2)),
    ],
)
def test_the_mean_in_a_tail_is_bounded(text, law, truth):
    bound = mean_in_tails(parse(text, {"e": variable("e")}), Model("test", Recursion(0.0), shocks={"e": law}), "it")
    assert truth <= bound <= 10 * truth
