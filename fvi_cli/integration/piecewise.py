"""A composite rule: two Gaussian nodes in each of many cells, which are split at any fixed step or kink.

Gaussian quadrature over the whole range errs like 1 / nodes at a kink. This errs like 1 / nodes^2 there, and like
1 / nodes^4 where the integrand is smooth.
"""

import math

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.integration.brackets import cell_edges
from fvi_cli.integration.breaks import fixed_breaks
from fvi_cli.integration.quadrature import quadrature, tanh_sinh
from fvi_cli.integration.rule import Rule, single, tensor
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.model import Model

_POINTS_IN_CELL = 41  # from which its moments come
_PROBES = 2001  # at which breaks are sought
_RAREST = 1e-12


def _quantile_edges(law: Law, cells: int) -> Array:
    """Of cells whose width goes like the density to the power -1/3; for an unbounded law, as if it were normal."""
    if math.isfinite(law.range.size):
        return np.clip(law.cdf(cell_edges(law, cells)), 0, 1)
    special = library("scipy.special")
    return special.ndtr(math.sqrt(3) * special.ndtri(np.linspace(0, 1, cells + 1)))


def _for_one_shock(model: Model, name: str, law: Law, nodes: int) -> Rule:
    probes = law.quantile(np.concatenate(([_RAREST], np.linspace(0, 1, _PROBES)[1:-1], [1 - _RAREST])))
    breaks = law.cdf(np.array(fixed_breaks(model, name, probes)))
    edges = np.union1d(_quantile_edges(law, max(nodes // 2 - len(breaks), 1)), breaks)
    masses = np.diff(edges)
    shares, weights = tanh_sinh(_POINTS_IN_CELL)
    x = law.quantile(edges[:-1, None] + masses[:, None] * shares)

    # The two-point rule with a cell's mean, variance and skewness
    mean = x @ weights
    sd = np.sqrt((x - mean[:, None]) ** 2 @ weights)
    scores = (x - mean[:, None]) / np.where(sd > 0, sd, 1.0)[:, None]
    half_skew = scores**3 @ weights / 2
    reach = np.sqrt(1 + half_skew**2)
    points = mean[:, None] + sd[:, None] * np.column_stack((half_skew - reach, half_skew + reach))
    upper_share = (reach - half_skew) / (2 * reach)
    chances = masses[:, None] * np.column_stack((1 - upper_share, upper_share))
    return single(name, np.clip(points, x[:, :1], x[:, -1:]).ravel(), chances.ravel())


def piecewise(model: Model, nodes: int) -> Rule:
    """The product rule with about this many nodes for each continuous shock."""
    rules = []
    for name, law in model.shocks.items():
        if isinstance(law, Outcomes):
            rules.append(quadrature({name: law}, 1))
        else:
            rules.append(_for_one_shock(model, name, law, nodes))
    return tensor(rules)
