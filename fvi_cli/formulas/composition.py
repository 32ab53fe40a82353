"""The composition rule of disciplined convex programming, and what it must know of each operation.

f(g1, g2, ...) is concave if f is concave and each g is affine, or concave where f rises with it, or convex where f
falls with it. The rule for convex is the mirror image.
"""

from collections.abc import Mapping
from typing import NamedTuple

from fvi_cli.formulas.intervals import Interval, Sign
from fvi_cli.formulas.ranges import Region
from fvi_cli.formulas.tree import Node


class Curvature(NamedTuple):
    """What was derived of a term. False means only that it was not derived."""

    concave: bool
    convex: bool

    def times(self, sign: Sign) -> "Curvature":
        """The curvature after a linear map whose slope has this sign."""
        if sign == 0 or self == AFFINE:
            return AFFINE
        if sign is None:
            return UNKNOWN
        if sign > 0:
            return self
        return Curvature(concave=self.convex, convex=self.concave)


AFFINE = Curvature(concave=True, convex=True)
CONCAVE = Curvature(concave=True, convex=False)
CONVEX = Curvature(concave=False, convex=True)
UNKNOWN = Curvature(concave=False, convex=False)


class OperationShape(NamedTuple):
    """An operation's own `curvature` in the arguments that vary, and the sign of its slope in each argument.

    The slope in an argument that does not vary is of no consequence.
    """

    curvature: Curvature
    slopes: list[Sign]


def sign_of_product(a: Sign, b: Sign) -> Sign:
    if a == 0 or b == 0:
        return 0
    if a is None or b is None:
        return None
    return a * b


def composed_curvature(
    node: Node, names: frozenset[str], region: Region, curvatures: Mapping[Node, Curvature]
) -> Curvature:
    """What the composition rule gives for an operation, from the `curvatures` of its arguments."""
    operation = operation_shape(node, names, region)
    parts = [operation.curvature]
    for arg, slope in zip(node.args, operation.slopes):
        parts.append(curvatures[arg].times(slope))
    return Curvature(concave=all(part.concave for part in parts), convex=all(part.convex for part in parts))


class _Argument(NamedTuple):
    range: Interval
    varies: bool


def operation_shape(node: Node, names: frozenset[str], region: Region) -> OperationShape:
    """The shape of a node's operation over the ranges of its arguments. An argument varies if it uses `names`."""
    first = _Argument(region.range(node.args[0]), node.args[0].uses(names))
    last = _Argument(region.range(node.args[-1]), node.args[-1].uses(names))
    rises_with_all: list[Sign] = [1] * len(node.args)
    match node.op:
        case "add" | "nonnegative":  # On the region, `nonnegative` changes nothing.
            return OperationShape(AFFINE, rises_with_all)
        case "snap":  # It only removes rounding.
            return OperationShape(AFFINE, [1, 0])
        case "sub":
            return OperationShape(AFFINE, [1, -1])
        case "neg":
            return OperationShape(AFFINE, [-1])
        case "mul":
            return _product(first, last, is_square=node.args[0] is node.args[1])
        case "div":
            return _quotient(first, last)
        case "pow":
            return _power(first, last)
        case "exp" | "max":
            return OperationShape(CONVEX, rises_with_all)
        case "log" | "sqrt" | "min":
            return OperationShape(CONCAVE, rises_with_all)
        case "abs" if first.range.sign is None:
            return OperationShape(CONVEX, [None])
        case "abs":  # The argument stays on one side of the kink.
            return OperationShape(AFFINE, [first.range.sign])
        case "crra":
            return _crra(first, last)
        case "where" if not first.varies:  # The same branch is taken throughout.
            return OperationShape(AFFINE, [0, 1, 1])
        case "floor" | "ceil" | "tanh" | "ndtr" | "ndtri":
            return OperationShape(UNKNOWN, rises_with_all)
        case "betaincinv" | "gammaincinv" if not any(arg.uses(names) for arg in node.args[:-1]):
            # With its parameters fixed, a quantile function rises with the probability.
            return OperationShape(UNKNOWN, rises_with_all)
        case "lt" | "le":
            return OperationShape(UNKNOWN, [-1, 1])
    return _nothing_known(len(node.args))


def _nothing_known(arguments: int) -> OperationShape:
    return OperationShape(UNKNOWN, [None] * arguments)


def _product(a: _Argument, b: _Argument, is_square: bool) -> OperationShape:
    slopes = [b.range.sign, a.range.sign]  # The slope in each factor is the other factor.
    if is_square:
        return OperationShape(CONVEX, slopes)
    if a.varies and b.varies:  # a saddle
        return OperationShape(UNKNOWN, slopes)
    return OperationShape(AFFINE, slopes)


def _quotient(numerator: _Argument, divisor: _Argument) -> OperationShape:
    """a / b has the slopes 1 / b and -a / b^2. Its second derivative in b is 2 a / b^3."""
    if not divisor.varies:
        if divisor.range.sign == 0:
            return OperationShape(AFFINE, [None, None])
        return OperationShape(AFFINE, [divisor.range.sign, None])

    # Division by 0 gives the limit from above, so a positive divisor may reach 0, but a negative one may not.
    stays_on_one_branch = divisor.range.low >= 0 or divisor.range.high < 0
    if not stays_on_one_branch:
        return _nothing_known(2)
    slopes = [divisor.range.sign, sign_of_product(numerator.range.sign, -1)]
    if numerator.varies:
        return OperationShape(UNKNOWN, slopes)
    return OperationShape(CONVEX.times(sign_of_product(numerator.range.sign, divisor.range.sign)), slopes)


def _power(base: _Argument, exponent: _Argument) -> OperationShape:
    if exponent.range.low == exponent.range.high:
        return _constant_power(base.range, exponent.range.low)
    if not base.varies and base.range.low > 0:
        # a^x is exp(x log a), and log a has the sign of a - 1.
        base_less_one = Interval(base.range.low - 1, base.range.high - 1)
        return OperationShape(CONVEX, [0, base_less_one.sign])
    if not exponent.varies and base.range.low >= 0:
        # The exponent p depends on other variables, so the rule must hold for each p in its range.
        # The slope of x^p has the sign of p, and its second derivative that of p (p - 1).
        p = exponent.range
        if p.low >= 0 and p.high <= 1:
            return OperationShape(CONCAVE, [p.sign, 0])
        if p.low >= 1 or p.high <= 0:
            return OperationShape(CONVEX, [p.sign, 0])
        return OperationShape(UNKNOWN, [p.sign, 0])
    return _nothing_known(2)


def _constant_power(base: Interval, p: float) -> OperationShape:
    """The shape of x^p for x in `base`."""

    def shape(curvature: Curvature, slope: Sign) -> OperationShape:
        return OperationShape(curvature, [slope, 0])

    if p == 0:
        return shape(AFFINE, slope=0)
    if p == 1:
        return shape(AFFINE, slope=1)
    if 0 < p < 1:  # A root is defined for x >= 0 only.
        return shape(CONCAVE, slope=1)
    if base.low >= 0:
        if p > 0:
            return shape(CONVEX, slope=1)
        return shape(CONVEX, slope=-1)

    # From here on x may be negative. Only positive whole powers are then defined and free of poles.
    if p > 0 and p % 2 == 0:
        return shape(CONVEX, slope=base.sign)
    if p > 0 and p % 2 == 1:
        if base.high <= 0:
            return shape(CONCAVE, slope=1)
        return shape(UNKNOWN, slope=1)  # An odd power has an inflection at 0.
    return shape(UNKNOWN, slope=None)


def _crra(consumption: _Argument, gamma: _Argument) -> OperationShape:
    """Utility rises and is concave for any fixed risk aversion gamma >= 0."""
    is_risk_averse = not gamma.varies and gamma.range.low >= 0
    # A whole gamma above 1 also gives values at negative consumption, on another branch beyond the pole.
    stays_on_one_branch = consumption.range.low >= 0 or gamma.range.high <= 1
    if not (is_risk_averse and stays_on_one_branch):
        return _nothing_known(2)
    if gamma.range.high == 0:
        return OperationShape(AFFINE, [1, 0])
    return OperationShape(CONCAVE, [1, 0])
