"""The planner for n countries, beside a specialist's solver: complete polynomials, exact means and Newton steps."""

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy.stats import qmc

import fvi_cli

BETA, ALPHA, DELTA, RHO, SIGMA = 0.99, 0.36, 0.025, 0.95, 0.01
A = (1 / BETA - 1 + DELTA) / ALPHA
HALF_WIDTHS = (0.2, 0.15)  # of capital, which is 1 in the middle, and of productivity
MOST_TERMS = 1400


def _exponents(dimension, degree):
    powers = [each for total in range(degree + 1) for each in combinations_with_replacement(range(dimension), total)]
    return np.array([np.bincount(np.array(each, int), minlength=dimension) for each in powers])


def _monomials(points, exponents):
    powers = points[:, :, None] ** np.arange(exponents.max() + 1)
    return math.prod(powers[:, j, column] for j, column in enumerate(exponents.T))


def _mean_monomials(z, exponents):
    """Of next period's productivities, by the recurrence for a normal law's moments."""
    moments = [np.ones_like(z), RHO * z]
    for order in range(2, exponents.max() + 1):
        moments.append(RHO * z * moments[-1] + (order - 1) * (SIGMA / HALF_WIDTHS[1]) ** 2 * moments[-2])
    powers = np.stack(moments, axis=2)
    return math.prod(powers[:, j, column] for j, column in enumerate(exponents.T))


class CompletePolynomials:
    """Policy iteration by least squares, with one Newton step on the actions between two evaluations."""

    def __init__(self, countries, phi, degree):
        self.n, self.phi = countries, phi
        self.exponents = _exponents(2 * countries, degree)
        self.capital_terms = _exponents(countries, degree)
        place = {tuple(row): i for i, row in enumerate(self.capital_terms)}
        self.groups = np.eye(len(place))[[place[tuple(row[:countries])] for row in self.exponents]]
        self.slopes = np.zeros((countries, len(place), len(place)))  # differentiation, on coefficients
        for row, i in place.items():
            for j in np.flatnonzero(row):
                self.slopes[j, i, place[tuple(row - np.eye(countries, dtype=int)[j])]] = row[j] / HALF_WIDTHS[0]

    def consumption(self, k, z, kept):
        return ((1 - DELTA) * k + A * np.exp(z) * k**ALPHA - kept - self.phi / 2 * (kept - k) ** 2 / k).mean(axis=1)

    def newton_step(self, k, z, kept, later):
        """`later` holds, for each state, the coefficients of the discounted mean as a polynomial in `kept`."""
        terms = _monomials((kept - 1) / HALF_WIDTHS[0], self.capital_terms)
        first = later @ self.slopes
        c = self.consumption(k, z, kept)[:, None]
        price = 1 + self.phi * (kept - k) / k
        gradient = (first * terms).sum(axis=2).T - price / c**2
        hessian = np.einsum("isp,jsp->sij", first, terms @ self.slopes.transpose(0, 2, 1))
        hessian -= 2 / self.n * (price / c**3)[:, :, None] * price[:, None, :]
        hessian -= np.eye(self.n) * (self.phi / (k * c**2))[:, None, :]
        return np.linalg.solve(hessian, -gradient[:, :, None])[:, :, 0]

    def solve(self, at_k, at_z):
        n = self.n
        count = 2 * len(self.exponents)
        shares = qmc.Sobol(2 * n, seed=0).random_base2(math.ceil(math.log2(count)))[:count]
        points = np.cos(np.pi * shares)
        k, z = 1 + HALF_WIDTHS[0] * points[:, :n], HALF_WIDTHS[1] * points[:, n:]
        basis = _monomials(points, self.exponents)
        means = BETA * _mean_monomials(points[:, n:], self.exponents[:, n:])
        gram = basis.T @ basis
        kept = 1 + 0.97 * (k - 1)
        for _ in range(50):
            following = _monomials((kept - 1) / HALF_WIDTHS[0], self.capital_terms) @ self.groups.T * means
            coefficients = np.linalg.solve(gram - basis.T @ following, basis.T @ (-n / self.consumption(k, z, kept)))
            step = self.newton_step(k, z, kept, means * coefficients @ self.groups)
            kept = kept + step
            if np.abs(step).max() < 1e-6:
                break
        later = BETA * _mean_monomials(at_z / HALF_WIDTHS[1], self.exponents[:, n:]) * coefficients @ self.groups
        kept = at_k
        for _ in range(6):
            kept = kept + self.newton_step(at_k, at_z, kept, later)
        return kept


def compare(countries, phi, best_seconds):
    """fvi's seconds and policy error; and the degree, seconds and error of the first peer that is as accurate."""
    random = np.random.default_rng(0)
    k, z = random.uniform(0.9, 1.1, (20, countries)), random.uniform(-0.05, 0.05, (20, countries))

    def solved(**changes):
        return fvi_cli.solve("countries", {"parameters": {"n": countries, "phi": phi}} | changes, bounds=False)

    def policy(run):
        return run.policy(k=k, z=z)["kept"].reshape(k.shape)

    runs = [solved() for _ in range(5)]
    level = runs[0].summary["method"]["approximator"]["level"]
    truth = policy(solved(approximator={"method": "sparse", "level": level + 1}))
    error = np.abs(policy(runs[0]) - truth).max()
    for degree in range(2, 20):
        peer_error = np.abs(CompletePolynomials(countries, phi, degree).solve(k, z) - truth).max()
        if peer_error <= error or math.comb(2 * countries + degree + 1, degree + 1) > MOST_TERMS:
            break
    seconds = best_seconds(lambda: CompletePolynomials(countries, phi, degree).solve(k, z), 5)
    return min(run.summary["solve_seconds"] for run in runs), error, degree, seconds, peer_error
