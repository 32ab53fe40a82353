"""Curvature, monotonicity and strong concavity, derived from a tree over a convex region.

The rules are those of disciplined convex programming, with signs from interval ranges. Cobb-Douglas and CES
terms and a square over a concave term have rules of their own. Any other smooth term is tried on its interval Hessian.
What is not derived may still be true; what is derived is. A term that is undefined on part of the region has a
curvature only if the part where it is defined is derived convex too.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fvi_cli.formulas.derivative import derivative, is_smooth, partial
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.formulas.ranges import Interval, Region
from fvi_cli.formulas.tree import Node, walk

Sign = int | None
_LARGEST_HESSIAN_TREE = 60


class Curvature(NamedTuple):
    concave: bool
    convex: bool

    def times(self, sign: Sign) -> "Curvature":
        """The curvature after a linear map whose slope has this sign."""
        if sign == 0 or self == AFFINE:
            return AFFINE
        return UNKNOWN if sign is None else self if sign > 0 else Curvature(self.convex, self.concave)


AFFINE, UNKNOWN = Curvature(True, True), Curvature(False, False)
CONCAVE, CONVEX = Curvature(True, False), Curvature(False, True)


def _product(a: Sign, b: Sign) -> Sign:
    return 0 if 0 in (a, b) else None if a is None or b is None else a * b


def _power_rule(base: Interval, p: float) -> tuple[Curvature, Sign]:
    if p in (0, 1):
        return AFFINE, int(p)
    if 0 < p < 1:
        return CONCAVE, 1
    if base.low >= 0:
        return CONVEX, 1 if p > 0 else -1
    if p > 0 and p % 2 == 0:
        return CONVEX, base.sign
    if p > 0 and p % 2 == 1:
        return CONCAVE if base.high <= 0 else UNKNOWN, 1
    return UNKNOWN, None


def _rule(node: Node, names: frozenset[str], region: Region) -> tuple[Curvature, list[Sign]]:
    """The operation's own curvature in the arguments that vary, and the sign of its slope in each argument."""
    a, b = region.range(node.args[0]), region.range(node.args[-1])
    first, last = node.args[0].uses(names), node.args[-1].uses(names)
    match node.op:
        case "add" | "nonnegative":
            return AFFINE, [1, 1]
        case "sub":
            return AFFINE, [1, -1]
        case "neg":
            return AFFINE, [-1]
        case "mul" if node.args[0] is node.args[1]:
            return CONVEX, [a.sign, a.sign]
        case "mul":
            return UNKNOWN if first and last else AFFINE, [b.sign, a.sign]
        case "div" if not last:
            return AFFINE, [b.sign or None, None]
        case "div" if b.low >= 0 or b.high < 0:
            return UNKNOWN if first else CONVEX.times(_product(a.sign, b.sign)), [b.sign, _product(a.sign, -1)]
        case "pow" if b.low == b.high:
            shape, slope = _power_rule(a, b.low)
            return shape, [slope, 0]
        case "pow" if not first and a.low > 0:
            return CONVEX, [0, Interval(a.low - 1, a.high - 1).sign]
        case "pow" if not last and a.low >= 0:
            return CONCAVE if b.low >= 0 and b.high <= 1 else CONVEX if b.low >= 1 or b.high <= 0 else UNKNOWN, [b.sign]
        case "exp" | "max":
            return CONVEX, [1, 1]
        case "log" | "sqrt" | "min":
            return CONCAVE, [1, 1]
        case "abs":
            return AFFINE if a.sign is not None else CONVEX, [a.sign]
        case "crra" if not last and b.low >= 0 and (a.low >= 0 or b.high <= 1):
            return AFFINE if b.high == 0 else CONCAVE, [1, 0]
        case "where" if not first:
            return AFFINE, [0, 1, 1]
        case "floor" | "ceil" | "ndtr" | "ndtri":
            return UNKNOWN, [1]
        case "betaincinv" | "gammaincinv" if not any(arg.uses(names) for arg in node.args[:-1]):
            return UNKNOWN, [1, 1, 1]
        case "lt" | "le":
            return UNKNOWN, [-1, 1]
    return UNKNOWN, [None] * len(node.args)


def _hessian(node: Node, names: frozenset[str], region: Region) -> dict[tuple[str, str], Interval] | None:
    """Ranges of the second derivatives, for a small term that is smooth with no pole in the region."""
    if len(walk([node])) > _LARGEST_HESSIAN_TREE or not is_smooth(node, names):
        return None
    used = sorted(node.names & names)
    found = {(x, y): region.range(derivative(derivative(node, x), y)) for x in used for y in used}
    return found if all(math.isfinite(r.size) for r in [region.range(node), *found.values()]) else None


def _by_hessian(node: Node, names: frozenset[str], region: Region) -> Curvature:
    used = sorted(node.names & names)
    hessian = _hessian(node, names, region) if len(used) <= 4 else None
    if hessian is None:
        return UNKNOWN

    if len(used) == 1 and hessian[used[0], used[0]].sign is None:
        bend = derivative(derivative(node, used[0]), used[0])
        line = {name: np.linspace(*region.box[name], 33) for name in bend.names}
        sampled = evaluate(bend, line) if all(map(math.isfinite, (region.box[n].size for n in line))) else math.nan
        if np.min(sampled) > 0 or np.max(sampled) < 0:  # Only then can a closer look settle it.
            hessian[used[0], used[0]] = region.close_range(bend, used)

    def definite(sign: int) -> bool:
        least = [min(sign * end for end in hessian[x, x]) for x in used]
        cross = [sum(hessian[x, y].size for y in used if y != x) for x in used]
        if len(used) == 2:
            return min(least) >= 0 and least[0] * least[1] >= cross[0] ** 2
        return all(own >= others for own, others in zip(least, cross))

    return Curvature(definite(-1), definite(1))


class _Degrees(NamedTuple):
    """The term is g^rising and also h^-falling, for some nonnegative concave g and h. Infinity stands for unknown."""

    rising: float = math.inf
    falling: float = math.inf


def _degrees(node: Node, known: dict[Node, _Degrees]) -> _Degrees:
    a, b = known[node.args[0]], known[node.args[-1]]
    p = 0.5 if node.op == "sqrt" else node.args[-1].value if node.op == "pow" else math.nan
    if node.op in ("mul", "div"):
        b = b if node.op == "mul" else _Degrees(b.falling, b.rising)
        return _Degrees(a.rising + b.rising, a.falling + b.falling)
    if node.op == "add":  # A CES sum (g^r + h^r)^(1 / r) is concave for r <= 1.
        rising = max(a.rising, b.rising)
        return _Degrees(rising if rising <= 1 else math.inf, max(a.falling, b.falling))
    if 0 < abs(p) < math.inf:
        return _Degrees(a.rising * p, a.falling * p) if p > 0 else _Degrees(-a.falling * p, -a.rising * p)
    return _Degrees()


def _is_square_over_concave(node: Node, found: dict[Node, Curvature], region: Region) -> bool:
    if node.op != "div" or not found[node.args[1]].concave or region.range(node.args[1]).low < 0:
        return False
    square = node.args[0]
    while square.op == "mul" and any(arg.value >= 0 for arg in square.args):
        square = square.args[square.args[0].value >= 0]
    return square.op == "pow" and square.args[1].value == 2 and found.get(square.args[0]) == AFFINE


def _may_have_holes(node: Node, found: dict[Node, Curvature], with_holes: set[Node], region: Region) -> bool:
    """Whether the set on which the term is defined may fail to be convex, as it does for sqrt(a^2 - 1)."""
    if not with_holes.isdisjoint(node.args):
        return True
    # The set where a concave argument is at least 0 is convex.
    return region.may_be_undefined(node) and not found[node.args[0]].concave


def curvatures(root: Node, names: Iterable[str], region: Region) -> dict[Node, Curvature]:
    """The joint curvature in `names` of the tree and its subtrees, for any fixed value of the other variables."""
    names = frozenset(names)
    found: dict[Node, Curvature] = {}
    known: dict[Node, _Degrees] = {}
    with_holes: set[Node] = set()
    for node in walk([root], lambda node: not node.uses(names)):
        if node.uses(names) and _may_have_holes(node, found, with_holes, region):
            with_holes.add(node)
            found[node] = UNKNOWN
            known[node] = _Degrees()
            continue
        shape, degrees = AFFINE, _Degrees() if node.uses(names) else _Degrees(0.0, 0.0)
        if node.args and node.uses(names):
            own, slopes = _rule(node, names, region)
            pieces = [own] + [found[arg].times(slope) for arg, slope in zip(node.args, slopes) if arg.uses(names)]
            degrees, inner = _degrees(node, known), known[node.args[0]].rising
            gamma = 1.0 if node.op == "log" else node.args[1].value if node.op == "crra" else math.nan
            concave = degrees.rising <= 1 or (math.isfinite(inner) and (1 - gamma) * inner <= 1)
            convex = math.isfinite(degrees.falling) or _is_square_over_concave(node, found, region)
            shape = Curvature(concave or all(p.concave for p in pieces), convex or all(p.convex for p in pieces))
            if shape == UNKNOWN:
                shape = _by_hessian(node, names, region)
        rising = min(degrees.rising, 1.0 if shape.concave else math.inf)
        found[node], known[node] = (
            shape,
            _Degrees(rising, degrees.falling) if region.range(node).low >= 0 else _Degrees(),
        )
    return found


def curvature(root: Node, names: Iterable[str], region: Region) -> Curvature:
    return curvatures(root, names, region)[root]


def direction(root: Node, name: str, region: Region) -> Sign:
    """1 if the tree never falls as the variable rises, -1 if it never rises, 0 if it is constant, else None."""
    names = frozenset([name])
    if any(name in node.names and region.may_be_undefined(node) for node in walk([root])):
        return None
    found: dict[Node, Sign] = {}
    for node in walk([root], lambda node: name not in node.names):
        if name not in node.names or node.op == "var":
            found[node] = int(node.name == name)
            continue
        signs = {_product(found[arg], slope) for arg, slope in zip(node.args, _rule(node, names, region)[1])} - {0}
        found[node] = None if len(signs) > 1 else signs.pop() if signs else 0
        if found[node] is None and _hessian(node, names, region):
            found[node] = region.range(derivative(node, name)).sign
    return found[root]


def modulus(root: Node, name: str, names: Iterable[str], region: Region) -> float:
    """An eta >= 0 for which root + eta * name^2 / 2 is still jointly concave in `names`; 0 if none is derived."""
    names = frozenset(names)
    shapes = curvatures(root, names, region)
    found: dict[Node, float] = {}  # of concavity for a concave term, of convexity for a convex one
    for node, shape in shapes.items():
        found[node] = 0.0
        if name not in node.names or shape in (AFFINE, UNKNOWN):
            continue
        sign, used = -1 if shape.concave else 1, node.names & names
        own, slopes = _rule(node, names, region)
        side = 0 if shape.concave else 1
        if own[side] and all(shapes[arg].times(slope)[side] for arg, slope in zip(node.args, slopes)):
            if node.op in ("min", "max", "where"):
                found[node] = min(found[arg] for arg in node.args[-2:])
            elif node.op != "abs":
                for i, arg in enumerate(node.args):
                    if found[arg]:
                        slope = region.range(partial(node, i))
                        found[node] += found[arg] * max(slope.low, -slope.high, 0.0)
        if used == {name} and region.range(node.args[0]).sign is not None and _is_plain_power(node, shapes):
            bend = region.range(derivative(derivative(node, name), name))
            found[node] = max(found[node], min(sign * end for end in bend))
        elif len(used) <= 2 and (hessian := _hessian(node, names, region)):
            schur = min(sign * end for end in hessian[name, name])
            for other in used - {name}:
                cross, least = hessian[name, other].size, min(sign * end for end in hessian[other, other])
                schur = schur if cross == 0 else schur - cross**2 / least if least > 0 else 0.0
            found[node] = max(found[node], schur)
    return found[root] * (1 - 1e-12) if shapes[root].concave and math.isfinite(found[root]) else 0.0


def _is_plain_power(node: Node, shapes: dict[Node, Curvature]) -> bool:
    """A power or logarithm of a smooth affine term: smooth inside the region, with any pole on its edge."""
    varying = [arg for arg in node.args if arg.names and shapes[arg] != AFFINE]
    simple = node.op in ("log", "sqrt") or (node.op in ("pow", "crra") and not node.args[1].names)
    return simple and not varying and is_smooth(node, node.names)
