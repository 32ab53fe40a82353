import numpy as np
import pytest
from scipy.stats import norm

from fvi_cli.model.chains import rouwenhorst, tauchen


@pytest.mark.parametrize("nodes", [2, 5, 12])
def test_rouwenhorst_matches_the_conditional_moments(nodes):
    grid, matrix = rouwenhorst(0.9, 0.1, 2.0, nodes)
    assert matrix @ grid == pytest.approx(2 + 0.9 * (grid - 2))
    assert matrix @ grid**2 - (matrix @ grid) ** 2 == pytest.approx(np.full(nodes, 0.01))


def test_tauchen_gives_each_cell_its_probability():
    grid, matrix = tauchen(0.6, 0.8, 1.0, 3, 3)
    assert grid == pytest.approx([-2, 1, 4])
    assert matrix[0] == pytest.approx(np.diff(norm.cdf([-np.inf, -0.5, 2.5, np.inf], 1 - 1.8, 0.8)))
