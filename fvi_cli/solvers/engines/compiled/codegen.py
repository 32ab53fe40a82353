"""A model's staged formulas as Python source for numba.

No text of the user's reaches the source: variables become slots, and constants are read from an array at run time,
so one kernel serves every value of the parameters. `c` in the generated code is the `Context` of loops.py.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fvi_cli.approximation import Approximator
from fvi_cli.approximation.axis import Axis
from fvi_cli.approximation.poles import RESIDUAL_SLOPE, BesidePoles, PowerLaw
from fvi_cli.arrays import Array
from fvi_cli.formulas.lists import Listing, listing_of
from fvi_cli.formulas.operations import SPECIAL
from fvi_cli.formulas.tree import Node, largest_within, replace, variable, walk
from fvi_cli.model.continuation import MEAN, NEXT_VALUE
from fvi_cli.model.variables import Continuous, Finite
from fvi_cli.solvers.engines.compiled.body import Body, Local
from fvi_cli.solvers.engines.compiled.expressions import EXPRESSIONS, HELPERS
from fvi_cli.solvers.engines.staging import Staged


class _Crossing(NamedTuple):
    """Along one axis: how far apart in v a cell's two nodes are, and their weights."""

    stride: Local
    lower_weight: Local
    upper_weight: Local


class Writer:
    """Writes the functions `hold`, `payoff`, `mean` and `limits_N`. Its lists collect what they read at run time."""

    def __init__(self, staged: Staged, approximator: Approximator) -> None:
        self.staged = staged
        self.model = staged.model
        self.approximator = approximator
        self.constants: list[float] = []
        self.tables: list[Array] = [np.empty(0)]
        self.buckets: list[Array] = [np.empty(0, np.int64)]
        self.held = self._held_terms()
        self._special: set[str] = set()
        self._body = Body()
        self._computed: dict[Node, Local] = {}  # in the present body

        in_action = [action.name for action in self.model.actions] + [slot.name for slot in self.held.values()]
        self._reads = {name: f"c.action[{j}]" for j, name in enumerate(in_action)}
        self._reads |= {name: f"c.terms[c.row + {j}]" for j, name in enumerate(staged.state_terms)}
        self._reads |= {name: f"c.draw[{j} * c.draws + k]" for j, name in enumerate(staged.draw_terms)}

    def _held_terms(self) -> dict[Node, Node]:
        """The payoff's terms that stay fixed while the last continuous action is searched, with a variable for each."""
        if not self.model.controls:
            return {}
        outer = [*self.staged.state_terms, *(action.name for action in self.model.actions[:-1])]
        terms = [term for term in largest_within([self.staged.payoff], outer) if term.op != "var"]
        return {term: variable(f"held {j}") for j, term in enumerate(terms)}

    def source(self) -> str:
        functions = [self._hold(), self._payoff()]
        if self.staged.worth is MEAN:
            functions.append(self._mean_of_outcomes("mean"))
        else:
            functions += [self._mean_of_outcomes("mean_of_outcomes"), self._worth()]
        functions += [self._limits(level) for level in range(len(self.model.controls))]
        links = [f'\n{name} = special("{name}", {SPECIAL[name]})\n' for name in sorted(self._special)]
        return "".join([HELPERS, *links, *functions])

    # Values that are read at run time

    def _constant(self, value: float) -> Local:
        """Each use has a slot of its own, so that the source is the same whether or not two constants are equal."""
        self.constants.append(float(value))
        return self._body.let(f"c.constant[{len(self.constants) - 1}]")

    def _whole(self, value: int) -> Local:
        return self._body.let("int({})", self._constant(value))

    def _stored(self, arrays: list[Array], array: Array) -> Local:
        """Add an array to those that are laid end to end, and return its start."""
        start = sum(map(len, arrays))
        arrays.append(array)
        return self._whole(start)

    def _start_function(self, formulas: Sequence[Node]) -> list[Local]:
        """Begin a new body with these formulas, and return their variables."""
        self._body = Body()
        self._computed = {}
        return self._write(formulas)

    def _write(self, formulas: Sequence[Node]) -> list[Local]:
        """Add these formulas to the present body, and return their variables."""
        body = self._body
        computed = self._computed

        def local(node: Node) -> Local:
            return self._constant(node.value) if node.op == "const" else computed[node]

        for node in walk(formulas, stop=computed.__contains__):
            if node in computed:
                continue
            if node.op == "var":
                computed[node] = body.let(self._reads[node.name], varies=self.staged.is_random(node))
            elif node.op in ("index", "lookup", "rank"):
                handle, x = node.args
                computed[node] = self._in_list(node.op, listing_of(handle.value), local(x))
            elif node.op != "const":
                computed[node] = body.let(EXPRESSIONS[node.op], *map(local, node.args))
            if node.op in SPECIAL:
                self._special.add(node.op)
        return [local(formula) for formula in formulas]

    def _in_list(self, op: str, listing: Listing, x: Local) -> Local:
        if op == "index":
            return self._body.let("position({}, {})", x, self._constant(listing.length))
        start = self._stored(self.tables, listing.entries)
        if op == "rank":
            return self._body.let("count_below(c.table, {}, {}, {})", start, self._whole(listing.length), x)
        return self._body.let("c.table[{0} + int({1})] if {1} >= 0 else math.nan", start, x)

    def _start_mean(self, formulas: Sequence[Node], is_random: bool) -> tuple[list[Local], Local | None]:
        """The same for formulas that are to be averaged. Also returns the draws' weight, if it is needed."""
        if self.staged.continuation.reweights and is_random:
            *results, weight = self._start_function([*formulas, self.staged.weight])
            return results, weight
        return self._start_function(formulas), None

    # The functions

    def _limits(self, level: int) -> str:
        low, high = self._start_function(self.staged.limits[level])
        return self._body.function(f"limits_{level}", f"return {low}, {high}")

    def _hold(self) -> str:
        terms = self._start_function(list(self.held))
        stores = [f"{self._reads[slot.name]} = {term}" for slot, term in zip(self.held.values(), terms)]
        return self._body.function("hold", *stores, "return None")

    def _payoff(self) -> str:
        (payoff,), weight = self._start_mean(
            [replace(self.staged.payoff, self.held)], self.staged.is_random(self.staged.payoff)
        )
        return self._body.mean_function("payoff", payoff, weight)

    def _worth(self) -> str:
        self._start_function([])
        self._computed[MEAN] = self._body.let("mean_of_outcomes(c)")
        (worth,) = self._write([self.staged.worth])
        return self._body.function("mean", f"return {worth}")

    def _mean_of_outcomes(self, name: str) -> str:
        model = self.model
        discounts = [self.staged.discount] if self.staged.discounts else []
        moves, weight = self._start_mean(
            [*self.staged.moves, *discounts], self.staged.is_random(self.staged.outcome, *self.staged.moves)
        )
        let = self._body.let
        failures = []
        finite_index = Local("c.exogenous")
        for state, move in zip(model.finite, moves):
            index, is_off = self._finite_index(state, move)
            finite_index = let("{} * {} + {}", finite_index, self._whole(len(state)), index)
            failures.append(is_off)
        offset = let("{} * {}", finite_index, self._whole(self.approximator.nodes.count))
        point = []
        for coordinate, move in zip(model.continuous, moves[len(model.finite) :]):
            point.append(self._moved_into_range(coordinate, move))
            failures.append(let("{0} != {0}", move))
        value = self._multilinear(offset, point) if self.approximator.multilinear else self._by_stencil(offset, point)
        failed = let(" | ".join(["{}"] * len(failures)), *failures) if failures else None
        if discounts:
            failed = failed and let("{} & ({} != 0)", failed, moves[-1])
        self._computed[NEXT_VALUE] = value
        (outcome,) = self._write([self.staged.outcome])
        if theta := self.staged.continuation.aversion:
            return self._body.soft_minimum_function(name, outcome, weight, failed, self._constant(theta))
        return self._body.mean_function(name, outcome, weight, failed)

    # The value at a next state

    def _finite_index(self, state: Finite, x: Local) -> tuple[Local, Local]:
        """The index of the nearest value, and whether x is too far from it."""
        let = self._body.let
        count = self._whole(len(state))
        start = self._stored(self.tables, state.values[state.order])
        if state.step:
            position = let("({} - {}) * {}", x, self._constant(state.values[0]), self._constant(1 / state.step))
            index = let("int(min({0}, {1} - 1.0) + 0.5) if {0} > 0 else 0", position, count)
        else:
            index = let("find_value(c.table, {}, {}, {})", start, count, x)
        is_off = let("not abs(c.table[{} + {}] - {}) <= {}", start, index, x, self._constant(state.rounding))
        if (np.diff(state.order) < 0).any():  # A table lists its states in any order.
            index = let("int(c.table[{} + {}])", self._stored(self.tables, 1.0 * state.order), index)
        return index, is_off

    def _moved_into_range(self, state: Continuous, x: Local) -> Local:
        """A NaN goes to the lower edge, so that it indexes nothing out of bounds."""
        raised = self._body.let("{0} if {0} > {1} else {1}", x, self._constant(state.reach.low))
        return self._body.let("{0} if {0} < {1} else {1}", raised, self._constant(state.reach.high))

    def _locate(self, axis: Axis, x: Local) -> tuple[Local, Local]:
        """As `Axis.locate`."""
        let = self._body.let
        distance = let("{} - {}", x, self._constant(axis.low))
        last = self._whole(axis.cells - 1)
        if axis.even:
            scale = self._constant(axis.cells / axis.extent)
            position = let("{0} * {1} + {2} - {2}", distance, scale, self._constant(axis.snap))
            cell = let("min(int({}), {})", position, last)
            return cell, let("min({} - {}, 1.0)", position, cell)
        start = self._stored(self.tables, axis.points)
        scale = self._constant((len(axis.buckets) - 2) / axis.extent)
        bucket = let("{} + int({} * {})", self._stored(self.buckets, axis.buckets), distance, scale)
        crowded = self._whole(axis.crowded)
        cell = let("find_in_bucket(c.table, {}, c.bucket, {}, {}, {}, {})", start, bucket, x, crowded, last)
        left = let("c.table[{} + {}]", start, cell)
        return cell, let("({0} - {1}) / (c.table[{2} + {3} + 1] - {1})", x, left, start, cell)

    def _multilinear(self, offset: Local, point: list[Local]) -> Local:
        """Interpolation written out in full, so that the loop over the draws has no call and vectorises."""
        corner = offset
        crossings: list[_Crossing] = []
        nodes_after = 1
        laws = self.approximator.laws if isinstance(self.approximator, BesidePoles) else []
        for number, axis in reversed(list(enumerate(self.approximator.axes))):
            cell, share = self._locate(axis, point[number])
            stride = self._whole(nodes_after) if crossings else Local("1")
            corner = self._body.let("{} + {} * {}", corner, cell, stride)
            crossing = _Crossing(stride, self._body.let("1 - {}", share), share)
            for law in laws:
                if law.pole.axis == number:
                    crossing = self._by_power_law(law, point[number], cell, crossing)
            crossings.append(crossing)
            nodes_after *= axis.cells + 1
        return self._blend(corner, crossings)

    def _by_power_law(self, law: PowerLaw, x: Local, cell: Local, crossing: _Crossing) -> _Crossing:
        """As `BesidePoles.crossing`."""
        let = self._body.let
        follows = let("({0} <= {1}) & ({1} <= {2})", self._whole(law.first), cell, self._whole(law.last))
        distance = let("abs({} - {})", x, self._constant(law.edge))
        distance = let(
            "max({0}, {1} + {2} * {0})", distance, self._constant(law.least_distance), self._constant(RESIDUAL_SLOPE)
        )
        far = let("c.table[{} + {}]", self._stored(self.tables, law.far), cell)
        denominator = let("c.table[{} + {}]", self._stored(self.tables, law.denominators), cell)
        power = self._constant(law.power)
        nearer = let(
            "math.expm1({} * math.log({} / {})) / {} if {} else 0.0", power, distance, far, denominator, follows
        )
        lower, upper = (nearer, let("1 - {}", nearer))[:: law.pole.inward]
        return crossing._replace(
            lower_weight=let("{} if {} else {}", lower, follows, crossing.lower_weight),
            upper_weight=let("{} if {} else {}", upper, follows, crossing.upper_weight),
        )

    def _blend(self, corner: Local, crossings: list[_Crossing]) -> Local:
        let = self._body.let
        if not crossings:
            return let("c.v[{}]", corner)
        first, *rest = crossings
        near = self._blend(corner, rest)
        far = self._blend(let("{} + {}", corner, first.stride), rest)
        return let("{} * {} + {} * {}", near, first.lower_weight, far, first.upper_weight)

    def _by_stencil(self, offset: Local, point: list[Local]) -> Local:
        # The stencil's function may overwrite the point, so all of it is written again for each draw.
        varies = offset.varies or any(x.varies for x in point)
        for j, x in enumerate(point):
            self._body.do(f"c.point[{j}] = {x}", varies)
        stencil = self.approximator.scalar[-1].__name__
        count = self._body.let(f"{stencil}(c.point, c.reals, c.ints, c.node, c.share)", varies=varies)
        return self._body.let("weighted(c.v, {}, c.node, c.share, {})", offset, count)
