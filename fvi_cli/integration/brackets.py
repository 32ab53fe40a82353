"""Two rules that enclose the mean of a function that is concave or convex in each bounded shock.

The range is cut into cells. For a concave function, each cell's mass at its conditional mean bounds from above
(Jensen), and the mass split between the cell's ends, with its mean kept, from below (Edmundson and Madansky).
"""

from collections.abc import Collection, Mapping

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.integration.rule import Rule, single, tensor
from fvi_cli.model.laws import Law, Outcomes


def cell_edges(law: Law, cells: int) -> Array:
    """Cells whose width goes like the density to the power -1/3, which makes the two rules closest."""
    bins = np.linspace(*law.range, 1025)
    weights = np.cbrt(np.maximum(np.diff(law.cdf(bins)), 0.0))
    total = np.append(0.0, np.cumsum(weights + 0.1 * weights.mean()))
    return np.interp(np.linspace(0, total[-1], cells + 1), total, bins)


def brackets(shocks: Mapping[str, Law | Outcomes], cells: int, convex: Collection[str] = ()) -> tuple[Rule, Rule]:
    """The lower and the upper rule. The function is concave in every continuous shock but those in `convex`."""
    pairs = []
    for name, law in shocks.items():
        if isinstance(law, Outcomes):
            pairs.append((single(name, law.values, law.probabilities),) * 2)
            continue
        edges = cell_edges(law, cells)
        masses, means = law.cells(edges)
        upper_end = masses * (means - edges[:-1]) / np.diff(edges)
        ends = single(name, edges, np.append(masses - upper_end, 0.0) + np.append(0.0, upper_end))
        centres = single(name, means, masses)
        pairs.append((centres, ends) if name in convex else (ends, centres))
    return tensor(pair[0] for pair in pairs), tensor(pair[1] for pair in pairs)
