"""Continuous families of distributions. Each is written once as formulas, so its parameters may depend on the state."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.clock import library
from fvi_cli.formulas.tree import INFINITY, ONE, ZERO, Node, Term, apply, clip

# These keep logarithms, quantiles and products with 0 finite at the ends of a support.
TINY = 1e-300
ALMOST_ONE = 1 - 2.0**-53  # the largest double below 1
_HUGE = 1e300

_MOST_NUMPY_HERMITE_NODES = 150  # NumPy's rule spares the import of scipy, but overflows when it is large.


def _log(x: Term) -> Node:
    return apply("log", x)


class StandardForm(NamedTuple):
    """A `family` with constant parameters, and the formula that maps its draws to those of another."""

    family: "Family"
    transform: Callable[[Node], Node]


class Family:
    """A law before truncation. To add one, write a subclass and list it in FAMILIES.

    In the methods, `start` is the lower end of the truncated law.
    """

    name: ClassVar[str]
    keys: ClassVar[tuple[str, ...]]  # the parameters' names in a model's file, in the constructor's order
    positive: ClassVar[tuple[str, ...]] = ()  # the parameters that must be above 0
    spread: ClassVar[str] = ""  # the parameter that may be 0, which leaves a single point
    support: tuple[Node, Node] = (ZERO, INFINITY)

    def __init__(self, *parameters: Node) -> None:
        self.parameters = parameters

    def tail(self, x: Node, start: Node) -> Node:
        """The distribution function, or one minus it where that is more exact for points above `start`."""
        raise NotImplementedError

    def invert(self, p: Node, start: Node) -> Node:
        """The inverse of `tail`."""
        raise NotImplementedError

    def moment(self, x: Node, start: Node) -> Node:
        """The integral of t d tail(t) up to x, give or take a constant."""
        raise NotImplementedError

    def log_density(self, x: Node, centre: float) -> list[Node]:
        """Terms that sum to the logarithm of the density, for x near `centre`.

        Where possible, each is a function of the parameters times one of x.
        """
        raise NotImplementedError

    def gauss(self, count: int) -> tuple[Array, Array]:
        """Gaussian nodes, and weights up to a factor, for constant parameters."""
        raise NotImplementedError

    def standard(self) -> StandardForm | None:
        """This family as a formula of one with constant parameters, if it can be written so."""
        return None


class Uniform(Family):
    name = "uniform"
    keys: ClassVar[tuple[str, ...]] = ("min", "max")

    def __init__(self, low: Node, high: Node) -> None:
        super().__init__(low, high)
        self.low = low
        self.width = high - low
        self.support = (low, high)

    def tail(self, x: Node, start: Node) -> Node:
        return clip((x - self.low) / self.width, 0, 1)

    def invert(self, p: Node, start: Node) -> Node:
        return self.low + self.width * p

    def moment(self, x: Node, start: Node) -> Node:
        return self.tail(x, start) * (x + self.low) / 2

    def log_density(self, x: Node, centre: float) -> list[Node]:
        return [-_log(self.width)]

    def gauss(self, count: int) -> tuple[Array, Array]:
        nodes, weights = library("numpy.polynomial.legendre").leggauss(count)
        return self.low.value + self.width.value * (nodes + 1) / 2, weights

    def standard(self) -> StandardForm | None:
        return StandardForm(Uniform(ZERO, ONE), lambda u: self.low + self.width * u)


class Beta(Uniform):
    """On `low`..`high`. The uniform `tail` gives a point's share of the way across."""

    name = "beta"
    keys = ("a", "b", "min", "max")
    positive = ("a", "b")

    def __init__(self, a: Node, b: Node, low: Node, high: Node) -> None:
        super().__init__(low, high)
        self.a = a
        self.b = b
        self.parameters = (a, b, low, high)

    def tail(self, x: Node, start: Node) -> Node:
        return apply("betainc", self.a, self.b, super().tail(x, start))

    def invert(self, p: Node, start: Node) -> Node:
        return self.low + self.width * apply("betaincinv", self.a, self.b, p)

    def moment(self, x: Node, start: Node) -> Node:
        # t times the density of Beta(a, b) is a / (a + b) times the density of Beta(a + 1, b).
        shifted = apply("betainc", self.a + 1, self.b, super().tail(x, start))
        return self.low * self.tail(x, start) + self.width * self.a / (self.a + self.b) * shifted

    def log_density(self, x: Node, centre: float) -> list[Node]:
        a = self.a
        b = self.b
        t = clip((x - self.low) / self.width, TINY, ALMOST_ONE)
        normaliser = apply("gammaln", a + b) - apply("gammaln", a) - apply("gammaln", b) - _log(self.width)
        return [(a - 1) * _log(t), (b - 1) * _log(1 - t), normaliser]

    def gauss(self, count: int) -> tuple[Array, Array]:
        roots_jacobi = library("scipy.special").roots_jacobi
        nodes, weights = roots_jacobi(count, self.b.value - 1, self.a.value - 1)
        return self.low.value + self.width.value * (nodes + 1) / 2, weights

    def standard(self) -> StandardForm | None:
        if self.a.names or self.b.names:
            return None
        return StandardForm(Beta(self.a, self.b, ZERO, ONE), lambda u: self.low + self.width * u)


class Normal(Family):
    name = "normal"
    keys = ("mean", "sd")
    spread = "sd"
    support = (-INFINITY, INFINITY)

    def __init__(self, mean: Node, sd: Node) -> None:
        super().__init__(mean, sd)
        self.mean = mean
        self.sd = sd

    def _side(self, start: Node) -> Node:
        """-1 to work with the upper tail, and else 1. Far above the mean, the distribution function rounds to 1."""
        return apply("where", apply("lt", self.mean, start), -1, 1)

    def tail(self, x: Node, start: Node) -> Node:
        return apply("ndtr", self._side(start) * (x - self.mean) / self.sd)

    def invert(self, p: Node, start: Node) -> Node:
        return self.mean + self.sd * self._side(start) * apply("ndtri", p)

    def moment(self, x: Node, start: Node) -> Node:
        height = apply("exp", -0.5 * ((x - self.mean) / self.sd) ** 2) / math.sqrt(2 * math.pi)
        return self.mean * self.tail(x, start) - self._side(start) * self.sd * height

    def log_density(self, x: Node, centre: float) -> list[Node]:
        # The square is multiplied out. Measuring from the centre keeps its terms small, so that little cancels.
        precision = self.sd**-2
        mean = self.mean - centre
        x = x - centre
        normaliser = -0.5 * precision * mean**2 - _log(self.sd * math.sqrt(2 * math.pi))
        return [(-0.5 * precision) * x**2, (precision * mean) * x, normaliser]

    def gauss(self, count: int) -> tuple[Array, Array]:
        if count <= _MOST_NUMPY_HERMITE_NODES:
            nodes, weights = library("numpy.polynomial.hermite_e").hermegauss(count)
        else:
            nodes, weights = library("scipy.special").roots_hermitenorm(count)
        return self.mean.value + self.sd.value * nodes, weights

    def standard(self) -> StandardForm:
        return StandardForm(Normal(ZERO, ONE), lambda e: self.mean + self.sd * e)


class Lognormal(Family):
    name = "lognormal"
    keys = ("mu", "sigma")
    spread = "sigma"

    def __init__(self, mu: Node, sigma: Node) -> None:
        super().__init__(mu, sigma)
        self.normal = Normal(mu, sigma)

    def tail(self, x: Node, start: Node) -> Node:
        return self.normal.tail(_log(x), _log(start))

    def invert(self, p: Node, start: Node) -> Node:
        return apply("exp", self.normal.invert(p, _log(start)))

    def moment(self, x: Node, start: Node) -> Node:
        mu, sigma = self.parameters
        return apply("exp", mu + sigma**2 / 2) * self.normal.tail(_log(x) - sigma**2, _log(start))

    def log_density(self, x: Node, centre: float) -> list[Node]:
        logarithm = _log(apply("max", x, TINY))
        log_centre = 0.0
        if centre > 0:
            log_centre = math.log(centre)
        return [*self.normal.log_density(logarithm, log_centre), -logarithm]

    def gauss(self, count: int) -> tuple[Array, Array]:
        nodes, weights = self.normal.gauss(count)
        return np.exp(nodes), weights

    def standard(self) -> StandardForm:
        return StandardForm(Normal(ZERO, ONE), lambda e: apply("exp", self.normal.mean + self.normal.sd * e))


class Gamma(Family):
    name = "gamma"
    keys: ClassVar[tuple[str, ...]] = ("shape", "scale")
    positive = ("shape",)
    spread = "scale"

    def __init__(self, shape: Node, scale: Node) -> None:
        super().__init__(shape, scale)
        self.shape = shape
        self.scale = scale

    def tail(self, x: Node, start: Node) -> Node:
        return apply("gammainc", self.shape, x / self.scale)

    def invert(self, p: Node, start: Node) -> Node:
        return self.scale * apply("gammaincinv", self.shape, p)

    def moment(self, x: Node, start: Node) -> Node:
        return self.shape * self.scale * apply("gammainc", self.shape + 1, x / self.scale)

    def log_density(self, x: Node, centre: float) -> list[Node]:
        normaliser = -apply("gammaln", self.shape) - self.shape * _log(self.scale)
        return [(self.shape - 1) * _log(apply("max", x, TINY)), (-1 / self.scale) * x, normaliser]

    def gauss(self, count: int) -> tuple[Array, Array]:
        roots_genlaguerre = library("scipy.special").roots_genlaguerre
        nodes, weights = roots_genlaguerre(count, self.shape.value - 1)
        return self.scale.value * nodes, weights

    def standard(self) -> StandardForm | None:
        if self.shape.names:
            return None
        return StandardForm(Gamma(self.shape, ONE), lambda g: self.scale * g)


class Exponential(Gamma):
    """It works with its upper tail, which has a closed form."""

    name = "exponential"
    keys = ("rate",)
    positive = ("rate",)
    spread = ""

    def __init__(self, rate: Node) -> None:
        super().__init__(ONE, 1 / rate)
        self.parameters = (rate,)

    def tail(self, x: Node, start: Node) -> Node:
        return apply("exp", -x / self.scale)

    def invert(self, p: Node, start: Node) -> Node:
        return -self.scale * _log(p)

    def moment(self, x: Node, start: Node) -> Node:
        return (apply("min", x, _HUGE) + self.scale) * self.tail(x, start)


FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Uniform, Normal, Lognormal, Beta, Gamma, Exponential)
}
