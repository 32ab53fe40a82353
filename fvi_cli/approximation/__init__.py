"""Approximators: ways to extend values at nodes to the whole range. To add one, write its module and list it here."""

from fvi_cli.approximation.base import Approximator, Nodes
from fvi_cli.approximation.chebyshev import Chebyshev
from fvi_cli.approximation.cubic import Cubic
from fvi_cli.approximation.kernel import Kernel
from fvi_cli.approximation.linear import Linear
from fvi_cli.approximation.nearest import Nearest
from fvi_cli.approximation.schoenberg import Schoenberg
from fvi_cli.approximation.simplex import Simplex
from fvi_cli.approximation.sparse import Sparse

APPROXIMATORS: dict[str, type[Approximator]] = {
    kind.name: kind for kind in (Linear, Simplex, Nearest, Kernel, Schoenberg, Chebyshev, Cubic, Sparse)
}

__all__ = ["APPROXIMATORS", "Approximator", "Linear", "Nearest", "Nodes"]
