"""next(z), the value that an exogenous chain is about to take.

The solvers usually average over a chain's next value ahead of everything else, which is fast. A formula that reads that
value rules this out. The chain then becomes an ordinary finite state, moved by a shock that its own matrix reweights.
"""

import numpy as np

from fvi_cli.config.model.distributions.randomness import Randomness
from fvi_cli.formulas.indexing import number_at
from fvi_cli.formulas.tree import Node, apply, constant, variable
from fvi_cli.model.laws import Outcomes
from fvi_cli.model.variables import Finite


def shock_of(chain: Finite) -> str:
    """The name of the shock that is the next value's position, counted from the least."""
    return f"(next {chain.name})"


def next_value(chain: Finite) -> Node:
    return number_at(chain.values[chain.order].tolist(), variable(shock_of(chain)))


def declare_next_value(randomness: Randomness, chain: Finite) -> None:
    count = len(chain)
    uniform = Outcomes(np.arange(count, dtype=float), np.full(count, 1 / count), always_summed=True)
    randomness.new_shock(shock_of(chain), uniform)
    randomness.scope.names[f"next({chain.name})"] = next_value(chain)
    randomness.scope.kinds[shock_of(chain)] = "shocks"


def _position(state: Node, rising: list[float], first: int = 0) -> Node:
    """The state's position among its values, by bisection."""
    if len(rising) == 1:
        return constant(first)
    half = len(rising) // 2
    is_lower = apply("lt", state, (rising[half - 1] + rising[half]) / 2)
    return apply(
        "where", is_lower, _position(state, rising[:half], first), _position(state, rising[half:], first + half)
    )


def as_finite_state(randomness: Randomness, chain: Finite) -> Finite:
    """The chain as a state whose transition is `next_value`. This gives that shock its probabilities."""
    order = chain.order
    matrix = np.asarray(chain.matrix)[np.ix_(order, order)]
    row = _position(variable(chain.name), chain.values[order].tolist())
    randomness.reweight(number_at(matrix.ravel().tolist(), row * len(chain) + variable(shock_of(chain))))
    return chain.in_rising_order()
