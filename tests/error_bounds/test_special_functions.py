"""The rounding that the proofs allow for scipy's special functions, against mpmath in 50 digits."""

import mpmath
import numpy as np
import pytest

from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.rounding import rounding
from fvi_cli.formulas.tree import apply, variable

COUNT = 150


def lower_gamma(a, x):
    return mpmath.gammainc(a, 0, x, regularized=True)


def upper_gamma(a, x):
    return mpmath.gammainc(a, x, mpmath.inf, regularized=True)


def beta(a, b, x):
    return mpmath.betainc(a, b, 0, x, regularized=True)


def gamma_arguments(rng):
    shape = 10 ** rng.uniform(-2, 3.5, COUNT)
    return shape, shape * 10 ** (rng.normal(size=COUNT) * rng.choice([0.01, 0.1, 0.5], COUNT))


def beta_arguments(rng):
    return *10 ** rng.uniform(-1.5, 2.7, (2, COUNT)), rng.random(COUNT) ** rng.choice([1, 6], COUNT)


def value_and_allowance(name, arguments):
    values = dict(zip("abc", arguments))
    formula = apply(name, *map(variable, values))
    return evaluate(formula, values), rounding(formula, values)


@pytest.mark.parametrize(
    ("name", "truth", "sample"),
    [
        ("ndtr", mpmath.ncdf, lambda rng: [rng.uniform(-37, 8, COUNT)]),
        ("gammaln", mpmath.loggamma, lambda rng: [np.append(10 ** rng.uniform(-3, 4, COUNT), 1 + 0.1 ** np.arange(9))]),
        ("gammainc", lower_gamma, gamma_arguments),
        ("gammaincc", upper_gamma, gamma_arguments),
        ("betainc", beta, beta_arguments),
    ],
)
def test_the_allowance_holds_and_is_small(name, truth, sample):
    arguments = sample(np.random.default_rng(0))
    results, allowances = value_and_allowance(name, arguments)
    with mpmath.workdps(50):
        for *point, result, allowance in zip(*arguments, results, allowances):
            if abs(result) > 1e-280:
                assert abs(truth(*map(mpmath.mpf, point)) - result) <= allowance <= 1e-8 * max(abs(result), 1e-6)


@pytest.mark.parametrize(
    ("name", "forward", "shapes"), [("ndtri", mpmath.ncdf, 0), ("gammaincinv", lower_gamma, 1), ("betaincinv", beta, 2)]
)
def test_an_inverse_is_enclosed(name, forward, shapes):
    rng = np.random.default_rng(1)
    arguments = [*10 ** rng.uniform(-0.7, 2, (shapes, COUNT)), rng.random(COUNT) ** rng.choice([1, 8], COUNT)]
    results, allowances = value_and_allowance(name, arguments)
    with mpmath.workdps(50):
        for *shape, p, result, allowance in zip(*arguments, results, allowances):
            low, high = (mpmath.mpf(result) + side * mpmath.mpf(allowance) for side in (-1, 1))
            assert forward(*shape, low) <= p <= forward(*shape, min(high, 1) if shapes == 2 else high)
