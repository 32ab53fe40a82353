"""Cobb-Douglas and CES terms, whose curvature the composition rule cannot see.

Such a term is recognised as a power of a nonnegative concave function g. Then g^r is concave for 0 <= r <= 1, and
g^-r is convex for r >= 0. For example, x^0.3 y^0.5 is g^0.8, where g is a weighted geometric mean of x and y.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from fvi_cli.formulas.composition import Curvature
from fvi_cli.formulas.tree import Node


class Degrees(NamedTuple):
    """The term is g^rising and also h^-falling, for some nonnegative concave g and h. Infinity stands for unknown.

    A degree also stands for every larger one, since a root of g is concave too.
    """

    rising: float
    falling: float


NO_DEGREES = Degrees(rising=math.inf, falling=math.inf)
CONSTANT_DEGREES = Degrees(rising=0.0, falling=0.0)  # of a nonnegative term that does not vary


def operation_degrees(node: Node, known: Mapping[Node, Degrees]) -> Degrees:
    """The degrees of an operation, from the `known` ones of its arguments."""
    a = known[node.args[0]]
    b = known[node.args[-1]]
    match node.op:
        case "mul":
            return _product(a, b)
        case "div":
            return _product(a, _power(b, -1.0))
        case "add":
            return _sum(a, b)
        case "sqrt":
            return _power(a, 0.5)
        case "pow":
            return _power(a, node.args[1].value)
    return NO_DEGREES


def _product(a: Degrees, b: Degrees) -> Degrees:
    """g^r h^s is the power r + s of a weighted geometric mean of g and h, which is concave."""
    return Degrees(rising=a.rising + b.rising, falling=a.falling + b.falling)


def _sum(a: Degrees, b: Degrees) -> Degrees:
    """g^r + h^r is the power r of the CES mean (g^r + h^r)^(1 / r). That is concave for r <= 1, negative r included."""
    rising = max(a.rising, b.rising)
    falling = max(a.falling, b.falling)
    if rising <= 1:
        return Degrees(rising, falling)
    return Degrees(rising=math.inf, falling=falling)


def _power(base: Degrees, exponent: float) -> Degrees:
    """The exponent is NaN if it is not a constant."""
    if exponent == 0 or not math.isfinite(exponent):
        return NO_DEGREES
    if exponent > 0:
        return Degrees(rising=base.rising * exponent, falling=base.falling * exponent)
    return Degrees(rising=-base.falling * exponent, falling=-base.rising * exponent)


def curvature_by_degrees(node: Node, known: Mapping[Node, Degrees]) -> Curvature:
    """What follows for an operation from the `known` degrees of its arguments."""
    degrees = operation_degrees(node, known)
    concave = degrees.rising <= 1 or _is_concave_utility(node, known[node.args[0]])
    return Curvature(concave=concave, convex=math.isfinite(degrees.falling))


def _is_concave_utility(node: Node, argument: Degrees) -> bool:
    """crra(g^r, gamma) is g^(r (1 - gamma)) / (1 - gamma), so it is concave if that exponent is at most 1.

    Thus log(x * y) is concave, though x * y is not.
    """
    if node.op == "log":
        gamma = 1.0
    elif node.op == "crra":
        gamma = node.args[1].value  # If it is not a constant it is NaN, and fails the comparison.
    else:
        return False
    return math.isfinite(argument.rising) and (1 - gamma) * argument.rising <= 1
