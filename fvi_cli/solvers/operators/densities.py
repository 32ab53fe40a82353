"""Transition densities at sample points, in logarithms and in a form that a matrix product evaluates.

For the usual families, log p(y | s, a) is a short sum of terms f(s, a) g(y). A law that can leave its range has an
atom on that edge, so a share of the points is put there too, and weighted by that probability.
"""

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.formulas.evaluate import program
from fvi_cli.formulas.tree import ONE, ZERO, Node, apply, constant, fold, largest_within, replace, variable
from fvi_cli.model.model import Model

IMPOSSIBLE = -1e290


def edge_shares(model: Model) -> Array:
    """For each continuous state, the share of points for its lower and its upper edge."""
    rng = np.random.default_rng(0)
    states = model.sample_states(256, rng)
    actions, shares = model.actions_at(states, rng.random((256, len(model.actions)))), []
    for state in model.continuous:
        law = model.densities[state.name]
        chances = (law.below(constant(state.low)), 1 - law.below(constant(state.high)))
        reach = model.region.range(law.low).low < state.low, model.region.range(law.high).high > state.high
        possible = [beyond and model.region.range(chance).high > 1e-12 for beyond, chance in zip(reach, chances)]
        means = [np.nan_to_num(model.at(chance, states, actions)).mean() for chance in chances]
        shares.append(np.clip(means, 0.01 / len(model.continuous), 0.3) * possible)
    return np.array(shares)


def place_points(model: Model, unit: Array, shares: Array) -> Array:
    low, high = np.array([state.range for state in model.continuous]).T
    return np.clip(low + (high - low) * (unit - shares[:, 0]) / (1 - shares.sum(axis=1)), low, high)


class LogDensities:
    """The logarithm of the transition density over the points' own density, for any states and actions."""

    def __init__(self, model: Model, points: Array, shares: Array) -> None:
        self.model = model
        names = [f"next {state.name}" for state in model.continuous]
        products: dict[Node, Node] = {ONE: ZERO}  # a factor in the point -> its factor in the state and action
        alone, rest = [ZERO], [ZERO]
        for state, name, (below, above) in zip(model.continuous, names, shares):
            law, y = model.densities[state.name], variable(name)
            edges = [(apply("le", y, state.low), law.below(constant(state.low)), below)]
            edges.append((apply("le", state.high, y), 1 - law.below(constant(state.high)), above))
            inside = ONE
            for on_edge, chance, share in edges:
                if share:
                    inside = inside - on_edge
                    products[on_edge] = apply(
                        "where", apply("lt", 0, chance), apply("log", chance / float(share)), IMPOSSIBLE
                    )
            terms = [
                *law.log_density(y, (state.low + state.high) / 2),
                constant(np.log((state.high - state.low) / (1 - below - above))),
            ]
            if not (law.low.value <= state.low and law.high.value >= state.high):
                terms.append(
                    apply("where", apply("and", apply("le", law.low, y), apply("le", y, law.high)), 0, IMPOSSIBLE)
                )
            for term in terms:
                pair = (term, ONE) if name not in term.names else term.args if term.op == "mul" else ()
                if term.names == {name}:
                    alone.append(apply("where", inside, term, 0))
                elif pair and name not in pair[0].names and pair[1].names <= {name}:
                    factor = apply("where", inside, pair[1], 0)
                    products[factor] = products.get(factor, ZERO) + pair[0]
                else:
                    rest.append(apply("where", inside, term, 0))
        products[fold("add", alone)] = products.get(fold("add", alone), ZERO) + 1
        at_points = dict(zip(names, points.T))
        self.right = np.array([np.broadcast_to(x, len(points)) for x in program(*products)(at_points)])
        remainder = fold("add", rest)
        ahead = largest_within([remainder], [v.name for v in (*model.states, *model.actions)])
        self._remainder = replace(remainder, {node: variable(f"row {j}") for j, node in enumerate(ahead)})
        self._left, self._at_points = program(*products.values(), *ahead), at_points

    def left(self, states: Array, actions: Array) -> Array:
        """What the logarithms need of each state and action."""
        found = self._left(self.model.values(states, actions))
        return np.column_stack([np.broadcast_to(x, len(states)) for x in found])

    def logarithms(self, left: Array) -> Array:
        split = len(self.right)
        logs = left[:, :split] @ self.right
        if self._remainder is not ZERO:
            rows = {f"row {j}": x[:, None] for j, x in enumerate(left[:, split:].T)}
            logs += program(self._remainder)(rows | self._at_points)[0]
        return logs
