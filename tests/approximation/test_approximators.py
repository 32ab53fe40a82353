import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline, RegularGridInterpolator
from scipy.spatial import ConvexHull

from fvi_cli.approximation import APPROXIMATORS, Nodes
from fvi_cli.approximation.axis import Axis, spaced
from fvi_cli.arrays import product
from fvi_cli.hull import upper_hull

# Each is a name, its options, and whether its nodes are scattered.
LINEAR = ("linear", {}, False)
SIMPLEX = ("simplex", {}, False)
SCATTERED_SIMPLEX = ("simplex", {}, True)
QUARTIC_SPLINE = ("schoenberg", {"degree": 4}, False)
CHEBYSHEV = ("chebyshev", {}, False)
KINDS = [
    *((name, {}, False) for name in APPROXIMATORS if name not in ("kernel", "sparse")),
    SCATTERED_SIMPLEX,
    ("sparse", {"level": 3}, False),
    ("cubic", {"fit": "averaging"}, False),
    ("nearest", {"neighbors": 3}, False),
    ("nearest", {"neighbors": 2}, True),
    ("kernel", {"bandwidth": 0.03}, False),
    ("kernel", {"bandwidth": 0.2, "shape": "exponential"}, False),
    ("kernel", {"bandwidth": 0.1}, True),
    ("schoenberg", {"degree": 1}, False),
    QUARTIC_SPLINE,
]


def build(kind, dimension, rng, count=9):
    name, options, scattered = kind
    if name == "sparse":
        nodes = APPROXIMATORS[name].grid(np.ones(dimension), np.full(dimension, 3.0), **options)
    elif scattered and dimension > 1:
        nodes = Nodes(
            scattered=np.concatenate((product([np.array([1.0, 3.0])] * dimension), rng.uniform(1, 3, (30, dimension))))
        )
    else:
        nodes = Nodes(tuple(spaced(1, 3, count + j, ("even", "log", 2)[rng.integers(3)]) for j in range(dimension)))
    return APPROXIMATORS[name](nodes, **options)


def probes(approximator, rng, count=50):
    return np.concatenate((rng.uniform(1, 3, (count, approximator.nodes.dimension)), approximator.nodes.points[::3]))


def declaring(flag):
    """Runs a test on each kind that declares this."""
    kinds = [kind for kind in KINDS if getattr(build(kind, 1, np.random.default_rng(0)), flag)]
    return pytest.mark.parametrize("kind", kinds, ids=str)


@declaring("continuous")
def test_a_continuous_approximator_has_no_jump(kind):
    rng = np.random.default_rng(0)
    fit = build(kind, 1, rng)
    curve = fit(rng.normal(size=fit.nodes.count), np.linspace(1, 3, 200_001)[:, None])
    assert np.abs(np.diff(curve)).max() < 0.02


@declaring("keeps_order")
def test_order_is_kept(kind):
    rng = np.random.default_rng(0)
    fit = build(kind, 1, rng)
    curve = fit(np.cumsum(rng.exponential(size=fit.nodes.count) ** 3), np.linspace(1, 3, 2001)[:, None])
    assert np.diff(curve).min() >= -1e-12


@declaring("keeps_concavity")
def test_concavity_is_kept(kind):
    fit = build(kind, 1, np.random.default_rng(0))
    curve = fit(-np.abs(fit.nodes.points[:, 0] - 2), np.linspace(1, 3, 2001)[:, None])
    assert np.diff(curve, 2).max() <= 1e-12


@declaring("nonexpansive")
@given(st.integers(1, 3), st.integers(0, 2**32))
def test_averagers_are_nonexpansive_and_exact_on_constants(kind, dimension, seed):
    rng = np.random.default_rng(seed)
    fit = build(kind, dimension, rng)
    v, w, x = *rng.normal(size=(2, fit.nodes.count)), probes(fit, rng)
    assert np.abs(fit(v, x) - fit(w, x)).max() <= np.abs(v - w).max() + 1e-12
    assert fit(np.full(len(v), 7.0), x) == pytest.approx(7, abs=1e-12)


@declaring("scalar")
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_scalar_stencil_agrees(kind, dimension):
    """`linear` has none: the compiled engine writes its interpolation out, and test_compiled.py checks that."""
    rng = np.random.default_rng(dimension)
    fit = build(kind, dimension, rng)
    v, x, room = rng.normal(size=fit.nodes.count), probes(fit, rng)[:70], fit.width + 20
    for point, expected in zip(x, fit(v, x)):
        index, weight = np.zeros(room, int), np.zeros(room)
        count = fit.scalar[-1](np.append(point, np.zeros(room)), *fit.packed(), index, weight)
        assert fit.coefficients(v)[index[:count]] @ weight[:count] == pytest.approx(expected, abs=1e-9)


@declaring("has_pieces")
def test_pieces_enclose_the_function(kind):
    rng = np.random.default_rng(0)
    fit = build(kind, 1, rng)
    v, x = rng.normal(size=fit.nodes.count), rng.uniform(1, 3, 50_000)
    edges, bends = fit.pieces(v)
    chord = np.interp(x, edges, fit(v, edges[:, None]))
    assert (np.abs(fit(v, x[:, None]) - chord) <= bends[np.searchsorted(edges, x) - 1] + 1e-12).all()


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_linear_stencil_and_interpolation_match_scipy(dimension):
    rng = np.random.default_rng(dimension)
    fit = build(LINEAR, dimension, rng)
    v = rng.normal(size=fit.nodes.count)
    x = probes(fit, rng)
    truth = RegularGridInterpolator(fit.nodes.axes, v.reshape(fit.nodes.shape))(x)
    index, weight = fit.stencil(list(x.T))
    assert (v[index] * weight).sum(axis=1) == pytest.approx(truth, abs=1e-12)
    assert fit(v, x) == pytest.approx(truth, abs=1e-12)


def test_values_match_independent_formulas():
    rng = np.random.default_rng(1)
    linear = build(LINEAR, 2, rng)
    nodes, v, x = linear.nodes, rng.normal(size=linear.nodes.count), rng.uniform(1, 3, (200, 2))
    distance = np.linalg.norm(x[:, None] - nodes.points, axis=2) / 2
    weights = np.exp(-((distance / 0.05) ** 2))
    assert linear(v, x) == pytest.approx(RegularGridInterpolator(nodes.axes, v.reshape(nodes.shape))(x))
    assert APPROXIMATORS["kernel"](nodes, 0.05)(v, x) == pytest.approx(weights @ v / weights.sum(axis=1))
    assert APPROXIMATORS["nearest"](nodes, 3)(v, x) == pytest.approx(v[distance.argsort(axis=1)[:, :3]].mean(axis=1))
    spline = build(QUARTIC_SPLINE, 1, rng)
    assert spline(v[:9], x[:, :1]) == pytest.approx(BSpline(spline.knots[0], v[:9], 4)(x[:, 0]))


@pytest.mark.parametrize("kind", [LINEAR, SIMPLEX, SCATTERED_SIMPLEX, QUARTIC_SPLINE, CHEBYSHEV], ids=str)
def test_affine_functions_are_reproduced(kind):
    rng = np.random.default_rng(2)
    fit, slope = build(kind, 3, rng), np.array([1.0, -2.0, 0.5])
    x = probes(fit, rng)
    assert fit(fit.nodes.points @ slope, x) == pytest.approx(x @ slope, abs=1e-9)


@given(st.integers(1, 7), st.integers(0, 2**32))
def test_schoenberg_keeps_monotonicity_and_concavity(degree, seed):
    rng = np.random.default_rng(seed)
    fit = build(("schoenberg", {"degree": degree}, False), 1, rng, count=12)
    slopes = np.sort(rng.exponential(size=11))[::-1]
    curve = fit(np.append(0, np.cumsum(slopes * np.diff(fit.nodes.axes[0]))), np.linspace(1, 3, 500)[:, None])
    assert np.diff(curve).min() >= -1e-12
    assert np.diff(curve, 2).max() <= 1e-12


def test_chebyshev_can_expand():
    fit = build(CHEBYSHEV, 1, np.random.default_rng(0))
    assert not fit.nonexpansive
    assert np.abs(fit(np.sign(fit.nodes.axes[0] - 2.1), np.linspace(1, 3, 200)[:, None])).max() > 1.1


@pytest.mark.parametrize("spacing", ["even", "log", 1.3, 4])
def test_every_way_of_finding_a_cell_agrees_with_bisection(spacing):
    points = spaced(0.5, 3, 300, spacing)
    x = np.concatenate((np.random.default_rng(0).uniform(0.5, 3, 5000), points, np.nextafter(points[1:], 0)))
    cell, share = Axis(points).locate(x)
    assert share.min() >= 0 and share.max() <= 1
    assert cell + share == pytest.approx(np.interp(x, points, np.arange(300)), abs=1e-6)


@pytest.mark.parametrize("points", [np.geomspace(1e-6, 60, 1500), np.append(0, np.geomspace(1e-5, 1, 300)) - 3])
def test_a_graded_axis_finds_the_same_cells_as_a_search(points):
    x = np.tile(np.concatenate((points, np.nextafter(points[1:], -np.inf), (points[1:] + points[:-1]) / 2)), 6)
    cells, _ = Axis(points).locate(x)
    assert np.array_equal(cells, np.searchsorted(points[1:-1], x, side="right"))


def test_the_hull_of_a_curve_with_long_dents():
    x = np.linspace(0, 1, 3000)
    y = np.sqrt(x) + 0.01 * np.sin(40 * x)
    corners = np.sort(ConvexHull(np.column_stack(([*x, 0.5], [*y, -9]))).vertices)[:-1]
    assert upper_hull(x, y) == pytest.approx(np.interp(x, x[corners], y[corners]), abs=1e-12)
