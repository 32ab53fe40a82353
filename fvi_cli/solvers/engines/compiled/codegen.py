"""A model's staged formulas as Python source for numba.

No text of the user's reaches the source: variables become slots, and constants are read from an array at run time,
so one kernel serves every value of the parameters.
"""

from collections.abc import Sequence

import numpy as np

from fvi_cli.approximation import Approximator
from fvi_cli.arrays import Array
from fvi_cli.formulas.operations import SPECIAL, TIE
from fvi_cli.formulas.tree import Node, largest_within, replace, variable, walk
from fvi_cli.solvers.engines.staging import Staged

_EXPRESSIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "lt": "1.0 if raised({}) < {} else 0.0",
    "le": "1.0 if {} <= raised({}) else 0.0",
    "eq": "1.0 if {0} <= raised({1}) and {1} <= raised({0}) else 0.0",
    "and": "1.0 if {} != 0 and {} != 0 else 0.0",
    "or": "1.0 if {} != 0 or {} != 0 else 0.0",
    "not": "1.0 if {} == 0 else 0.0",
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "where": "{1} if {0} != 0 else {2}",
    "nonnegative": "0.0 if {0} <= 0 else {0}",
    "pow": "power({}, {})",
    "crra": "math.log({0}) if {1} == 1 else power({0}, 1 - {1}) / (1 - {1})",
    "abs": "abs({})",
    **{name: f"np.{name}({{}})" for name in ("exp", "log", "sqrt", "floor", "ceil", "sin", "cos")},
    **{name: f"{name}({'{}, ' * arity}np.int32(0))" for name, arity in SPECIAL.items()},
}

HELPERS = f"""
@exact
def raised(x):
    return x * (1 + {TIE} if x > 0 else 1 - {TIE})

@exact
def power(x, p):
    return x * x if p == 2 else 1 / x if p == -1 else np.sqrt(x) if p == 0.5 else x**p

@exact
def find_value(table, start, count, x):
    low, high = 0, count - 1
    while low < high:
        middle = (low + high) // 2
        if x > (table[start + middle] + table[start + middle + 1]) / 2:
            low = middle + 1
        else:
            high = middle
    return low

@exact
def find_in_bucket(table, start, buckets, bucket, x, crowded, last):
    low = buckets[bucket]
    if not crowded:  # No bucket holds two nodes, so no loop is needed, and the caller's can be vectorised.
        return min(low + (x >= table[start + low + 1]), last)
    high = buckets[bucket + 1]
    while high - low > 1:
        middle = (low + high) >> 1
        if x >= table[start + middle]:
            low = middle
        else:
            high = middle
    return high if x >= table[start + high] else low

@exact
def weighted(v, offset, index, share, count):
    total = 0.0
    for j in range(count):
        total += v[offset + index[j]] * share[j]
    return total

def special(name, arity):
    # scipy's own C function, linked by name so that the kernel can still be cached.
    import ctypes, llvmlite.binding
    from scipy.special import cython_special
    from numba.extending import get_cython_function_address
    wanted = "double (" + "double, " * arity + "int"
    key = next(key for key, capsule in cython_special.__pyx_capi__.items()
               if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and wanted in repr(capsule))
    llvmlite.binding.add_symbol("fvi_" + name, get_cython_function_address(cython_special.__name__, key))
    return types.ExternalFunction("fvi_" + name, types.float64(*[types.float64] * arity, types.int32))
"""


class Writer:
    """Writes the functions `hold`, `payoff`, `mean` and `limits_N`. Its lists collect what they read at run time."""

    def __init__(self, staged: Staged, approximator: Approximator) -> None:
        self.staged, self.model, self.approximator = staged, staged.model, approximator
        self.constants: list[float] = []
        self.tables: list[Array] = [np.empty(0)]
        self.buckets: list[Array] = [np.empty(0, np.int64)]
        self._special: set[str] = set()
        self._reads = {name: f"c.site[c.row + {j}]" for j, name in enumerate(staged.site_names)}
        self._reads |= {action.name: f"c.action[{j}]" for j, action in enumerate(self.model.actions)}
        self._reads |= {name: f"c.draw[{j} * c.draws + k]" for j, name in enumerate(staged.draw_names)}
        # The payoff's terms that stay fixed while the last continuous action is searched. They lie after the actions.
        outer = [*staged.site_names, *(action.name for action in self.model.actions[:-1])]
        fixed = largest_within([staged.payoff], outer) if self.model.controls else []
        self.held = {term: variable(f"held {j}") for j, term in enumerate(t for t in fixed if t.op != "var")}
        self._reads |= {v.name: f"c.action[{j}]" for j, v in enumerate(self.held.values(), len(self.model.actions))}
        self._before: list[str] = []  # lines ahead of the loop over draws
        self._inside: list[str] = []

    def source(self) -> str:
        parts = [self._hold(), self._payoff(), self._mean(), *map(self._limits, range(len(self.model.controls)))]
        links = "".join(f'\n{name} = special("{name}", {SPECIAL[name]})\n' for name in sorted(self._special))
        return HELPERS + links + "".join(parts)

    def _let(self, expression: str, random: bool = False) -> str:
        name = f"t{len(self._before) + len(self._inside)}"
        (self._inside if random else self._before).append(f"{name} = {expression}")
        return name

    def _constant(self, value: float) -> str:
        self.constants.append(float(value))
        return self._let(f"c.constant[{len(self.constants) - 1}]")

    def _whole(self, value: int) -> str:
        return self._let(f"int({self._constant(value)})")

    def _formulas(self, roots: Sequence[Node]) -> list[str]:
        self._before, self._inside = [], []
        names: dict[Node, str] = {}

        def name(node: Node) -> str:  # Each use of a constant has its own slot, so equal values change nothing.
            return self._constant(node.value) if node.op == "const" else names[node]

        for node in walk(roots):
            if node.op != "const":
                code = (
                    self._reads[node.name] if node.op == "var" else _EXPRESSIONS[node.op].format(*map(name, node.args))
                )
                names[node] = self._let(code, self.staged.is_random(node))
                self._special |= {node.op} & SPECIAL.keys()
        return [name(root) for root in roots]

    def _function(self, name: str, result: str, tilt: str = "", failed: str = "") -> str:
        """The function that returns `result`, or its mean over the draws if it varies with them."""
        lines = list(self._before)
        if not self._inside:
            lines.append(f"return math.nan if {failed} else {result}" if failed else f"return {result}")
        else:
            body = [*self._inside, f"share = c.weight[k] * {tilt}" if self.staged.tilted else "share = c.weight[k]"]
            if self.staged.tilted:
                body += ["if share == 0:", "    continue", "mass = accumulate(mass, share)"]
            body.append(f"total = accumulate(total, share * {result})")
            if failed:
                body.append(f"bad = accumulate(bad, share if {failed} else 0.0)")
            lines += ["total = mass = bad = 0.0", "for k in range(c.draws):", *(f"    {line}" for line in body)]
            lines.append(f"return math.nan if bad else total{' / mass' if self.staged.tilted else ''}")
        return f"\n@exact\ndef {name}(c):\n" + "".join(f"    {line}\n" for line in lines)

    def _limits(self, level: int) -> str:
        return self._function(f"limits_{level}", ", ".join(self._formulas(self.staged.limits[level])))

    def _hold(self) -> str:
        names = self._formulas(list(self.held))
        self._before += [f"{self._reads[slot.name]} = {name}" for slot, name in zip(self.held.values(), names)]
        return self._function("hold", "None")

    def _payoff(self) -> str:
        tilts = [self.staged.weight] if self.staged.tilted and self.staged.is_random(self.staged.payoff) else []
        names = self._formulas([replace(self.staged.payoff, self.held), *tilts])
        return self._function("payoff", names[0], names[-1])

    def _mean(self) -> str:
        staged, finite = self.staged, self.model.finite
        tilts = [staged.weight] if staged.tilted and staged.is_random(*staged.moves) else []
        names, random = self._formulas([*staged.moves, *tilts]), [staged.is_random(move) for move in staged.moves]
        slab, varies, failures = "c.exogenous", False, []
        for state, x, moving in zip(finite, names, random):
            count, start, varies = self._whole(len(state)), self._append(self.tables, state.values), varies or moving
            if state.step:
                position = self._let(
                    f"({x} - {self._constant(state.values[0])}) * {self._constant(1 / state.step)}", moving
                )
                index = self._let(f"int(min({position}, {count} - 1.0) + 0.5) if {position} > 0 else 0", moving)
            else:
                index = self._let(f"find_value(c.table, {start}, {count}, {x})", moving)
            failures.append(f"(not abs(c.table[{start} + {index}] - {x}) <= {self._constant(state.rounding)})")
            slab = self._let(f"{slab} * {count} + {index}", varies)
        corner, inside = self._let(f"{slab} * {self._whole(self.approximator.nodes.count)}", varies), []
        for coordinate, x, moving in zip(self.model.continuous, names[len(finite) :], random[len(finite) :]):
            low, high = map(self._constant, coordinate.range)
            raised = self._let(f"{x} if {x} > {low} else {low}", moving)
            inside.append((self._let(f"{raised} if {raised} < {high} else {high}", moving), moving))
            failures.append(f"({x} != {x})")
        value = (self._fused if self.approximator.multilinear else self._by_stencil)(corner, varies, inside)
        return self._function("mean", value, names[-1] if names else "", " | ".join(failures))

    def _append(self, tables: list[Array], table: Array) -> str:
        """Add a table to those that are laid end to end, and name its start."""
        tables.append(table)
        return self._whole(sum(map(len, tables[:-1])))

    def _fused(self, corner: str, varies: bool, inside: list[tuple[str, bool]]) -> str:
        stride = 1
        steps: list[tuple[str, str]] = []
        for axis, (x, moving) in zip(reversed(self.approximator.axes), reversed(inside)):
            low, last = self._constant(axis.low), self._whole(axis.cells - 1)
            if axis.even:
                scale, snap = self._constant(axis.cells / axis.extent), self._constant(axis.snap)
                position = self._let(f"({x} - {low}) * {scale} + {snap} - {snap}", moving)
                cell = self._let(f"min(int({position}), {last})", moving)
                t = self._let(f"min({position} - {cell}, 1.0)", moving)
            else:
                start, buckets = self._append(self.tables, axis.points), self._append(self.buckets, axis.buckets)
                bucket = f"{buckets} + int(({x} - {low}) * {self._constant((len(axis.buckets) - 2) / axis.extent)})"
                found = (
                    f"find_in_bucket(c.table, {start}, c.bucket, {bucket}, {x}, {self._whole(axis.crowded)}, {last})"
                )
                cell = self._let(found, moving)
                left = self._let(f"c.table[{start} + {cell}]", moving)
                t = self._let(f"({x} - {left}) / (c.table[{start} + {cell} + 1] - {left})", moving)
            varies, size = varies or moving, self._whole(stride) if steps else "1"
            corner = self._let(f"{corner} + {cell} * {size}", varies)
            steps.append((size, t))
            stride *= axis.cells + 1

        def blend(depth: int, shift: str) -> str:
            if depth == len(steps):
                return self._let(f"c.v[{shift}]", varies)
            size, t = steps[depth]
            near, far = blend(depth + 1, shift), blend(depth + 1, f"{shift} + {size}")
            return self._let(f"{near} * (1 - {t}) + {far} * {t}", varies)

        return blend(0, corner)

    def _by_stencil(self, corner: str, varies: bool, inside: list[tuple[str, bool]]) -> str:
        varies = varies or any(moving for _, moving in inside)
        (self._inside if varies else self._before).extend(f"c.point[{j}] = {x}" for j, (x, _) in enumerate(inside))
        count = self._let(
            f"{self.approximator.scalar[-1].__name__}(c.point, c.reals, c.ints, c.index, c.share)", varies
        )
        return self._let(f"weighted(c.v, {corner}, c.index, c.share, {count})", varies)
