"""Calling the kernel: an objective, with its model's finite terms, shocks and value functions, on many boxes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np

from fvi_cli import progress, timings
from fvi_cli.arrays import EPS, Array, product
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.boxes.kernel import interpolant, machine
from fvi_cli.error_bounds.certificates.boxes.kernel.source import Context, kernel_source
from fvi_cli.error_bounds.certificates.boxes.objectives import CASE, CHAIN_INDEX, OWN_ROW, Objective
from fvi_cli.error_bounds.certificates.boxes.shock_cells import cell_tree, finest_edges
from fvi_cli.formulas.evaluate import evaluate
from fvi_cli.integration.breaks import fixed_breaks
from fvi_cli.integration.quadrature import quadrature
from fvi_cli.integration.rules import continuous_shocks
from fvi_cli.model.laws import Law, Outcomes
from fvi_cli.model.model import Model
from fvi_cli.model.variables import PERIOD
from fvi_cli.solvers.engines.compiled import loader
from fvi_cli.solvers.engines.compiled.threads import run_blocks

_MOST_TERM_VALUES = 20_000_000
_CUT_LAW_ROUNDING = 1e-12  # of the probabilities of a Poisson law and its like, which come from long products
_INSTRUCTIONS_PER_BOX = 12  # The search's own work on a box is about as dear as this many.


def load_kernel() -> Any:
    source = kernel_source()
    if not loader.is_loaded(source) and not loader.is_cached(source):
        progress.report(progress.Slow("compiling the proof (once for all models)"))
    try:
        return loader.load(source)
    except loader.CompileError as error:
        raise NotCertified(f"the proof needs numba, which cannot compile here ({error})") from None


@dataclass(frozen=True)
class Columns:
    """Arrays with a row for each of some boxes."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def take(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class Boxes(Columns):
    """A batch of boxes. Each has its two corners, the number of its piece, and limits on refining the shocks' cells."""

    lows: Array
    highs: Array
    pieces: Array
    thresholds: Array  # A shock's cell is halved while its slack is above this,
    most: Array  # but there are no more than this many evaluations.


def new_boxes(lows: Array, highs: Array, pieces: Array) -> Boxes:
    """Boxes in which each shock's whole range is still one cell."""
    return Boxes(lows, highs, pieces, np.full(len(lows), np.inf), np.ones(len(lows)))


class Pieces(NamedTuple):
    """The regions in which boxes lie. On piece i the objective is the sum of the parts starts[i] : starts[i + 1].

    A piece has one part, or under taste shocks one for each choice. A part has a *case*, which is a finite index times
    the number of choices, plus a choice. Its *extras* are further inputs, such as a policy's actions at the corners of
    a cell.
    """

    starts: Array
    cases: Array
    extras: Array


def one_for_each(cases: Array, extras: Array | None = None) -> Pieces:
    return Pieces(np.arange(len(cases) + 1), cases, np.empty(0) if extras is None else extras)


class Grid(NamedTuple):
    """The value functions, as interpolants.trees gives them."""

    axes: tuple[Array, ...]
    trees: Array
    rows: int


NO_GRID = Grid((), np.empty(0), 0)


@lru_cache(maxsize=4)
def _cells(model: Model, depth: int) -> Array:
    found = [np.empty(0)]
    for name, law in model.shocks.items():
        if isinstance(law, Law):
            breaks = tuple(fixed_breaks(model, name, finest_edges(law, depth)))
            found.append(cell_tree(law, depth, breaks).ravel())
    return np.concatenate(found)


def _whole(values: Any) -> Array:
    return np.ascontiguousarray(values, np.int64).ravel()


def _real(values: Any) -> Array:
    return np.ascontiguousarray(values, float).ravel()


class Evaluator:
    """Encloses one objective on boxes. `depth` is how many times a shock's range can be halved."""

    def __init__(self, model: Model, objective: Objective, depth: int) -> None:
        self.model = model
        self.objective = objective
        self.kernel = load_kernel()
        self._depth = depth
        self._shocks = len(continuous_shocks(model)) if objective.is_random else 0
        program = objective.program
        self._code, self._sections = program.code()
        self._slots = program.initial_slots()
        self._terms = sorted(program.finite_terms, key=lambda term: term.slot.section)
        self._term_values: tuple[int, Array] | None = None  # of one period

        finite = {name: law for name, law in model.shocks.items() if isinstance(law, Outcomes) and objective.is_random}
        cases = model.finite_state_count * model.choice_count
        if cases * math.prod(len(law.values) for law in finite.values()) * len(self._terms) > _MOST_TERM_VALUES:
            raise NotCertified("the finite states, actions and shocks have too many combinations for the proof")
        self._outcomes = quadrature(finite, 1)
        self._chance_error = sum(_CUT_LAW_ROUNDING if law.support else 16 * EPS for law in finite.values())

        before, each_outcome, each_cell, after = np.diff(self._sections).tolist()
        self._work_of_box = before + after + each_outcome * len(self._outcomes) + _INSTRUCTIONS_PER_BOX
        self._work_of_cell = each_cell + 3  # Adding a cell to the mean is about three instructions.

    @property
    def outcome_count(self) -> int:
        return len(self._outcomes)

    def work(self, evaluations: Any) -> Any:
        """In instructions, for boxes with these numbers of evaluations."""
        return self._work_of_box + self._work_of_cell * evaluations

    def _finite_values(self, period: int) -> dict[str, Any]:
        """The values of the finite variables, shaped to broadcast over [case, outcome of the finite shocks]."""
        model = self.model
        variables = (*model.discrete, *model.choices)
        columns = product([each.values for each in variables]).T
        values: dict[str, Any] = {each.name: column[:, None] for each, column in zip(variables, columns)}
        cases = np.arange(model.finite_state_count * model.choice_count)[:, None]
        finite_index, choice = np.divmod(cases, model.choice_count)
        values[CHAIN_INDEX] = 1.0 * (finite_index // (model.finite_state_count // model.exogenous_count))
        values[CASE] = 1.0 * cases
        values[OWN_ROW] = 1.0 * (model.finite_state_count + finite_index)
        if self.objective.has_row_for_each_choice:
            values[OWN_ROW] += model.finite_state_count * (1 + choice)
        return values | dict(self._outcomes.points) | {PERIOD: np.float64(period)}

    def _terms_in(self, period: int) -> Array:
        """Intervals for the subformulas that use only finite variables, flattened from [case, outcome, term, end]."""
        if not self.model.uses_period:
            period = 0
        if self._term_values is None or self._term_values[0] != period:
            values = self._finite_values(period)
            ends = np.empty((len(values[OWN_ROW]), len(self._outcomes), len(self._terms), 2))
            for j, term in enumerate(self._terms):
                value = evaluate(term.formula, values)
                error = np.where(np.isfinite(value), self.model.rounding(term.formula, values) * (1 + 4 * EPS), 0.0)
                ends[:, :, j, 0] = np.where(error > 0, np.nextafter(value - error, -np.inf), value)
                ends[:, :, j, 1] = np.where(error > 0, np.nextafter(value + error, np.inf), value)
            self._term_values = (period, ends.ravel())
        return self._term_values[1]

    @property
    def _directions(self) -> int:
        return self.objective.sides + self._shocks

    def bound_to(self, period: int, grid: Grid, pieces: Pieces, side: int, means: Grid = NO_GRID) -> "Enclosing":
        objective = self.objective
        weights = self._outcomes.weights
        scratch = np.empty(0)
        context = Context(
            slots=self._slots,
            radius=scratch,
            split_scores=scratch,
            outcome_scores=scratch,
            box_scores=scratch,
            point=scratch,
            numbers=_real(objective.program.numbers),
            term_values=self._terms_in(period),
            chances=_real(np.outer(weights, [1 - self._chance_error, 1 + self._chance_error])),
            cells=_cells(self.model, self._depth) if self._shocks else scratch,
            nodes=np.concatenate([scratch, *grid.axes]),
            trees=_real(grid.trees),
            mean_nodes=np.concatenate([scratch, *means.axes]),
            mean_trees=_real(means.trees),
            part_extras=_real(pieces.extras),
            stack=_whole(np.zeros(self._shocks * (self._shocks * self._depth + 2))),
            cursor=_whole(np.zeros(interpolant.CURSOR_FIELDS * (len(grid.axes) + len(means.axes)))),
            code=self._code,
            sections=self._sections,
            operands=_whole(objective.program.operands),
            special=_whole([objective.special[number].place for number in sorted(objective.special)]),
            variables=_whole([slot.place for slot in objective.variables]),
            term_slots=_whole([term.slot.place for term in self._terms]),
            axis_starts=_whole(np.cumsum([0, *map(len, grid.axes)])),
            mean_axis_starts=_whole(np.cumsum([0, *map(len, means.axes)])),
            part_starts=_whole(pieces.starts),
            part_cases=_whole(pieces.cases),
            sides=objective.sides,
            shocks=self._shocks,
            directions=self._directions,
            extras=len(objective.variables) - self._directions,
            terms=len(self._terms),
            certain_terms=sum(term.slot.section == machine.BEFORE for term in self._terms),
            outcomes=len(weights),
            cell_count=2 ** (self._depth + 1),
            axes=len(grid.axes),
            rows=grid.rows,
            mean_axes=len(means.axes),
            mean_rows=means.rows,
            is_weighted=int(objective.is_weighted),
            side=side,
        )
        return Enclosing(self, context)


class Enclosing(NamedTuple):
    """An evaluator with all its data. Calling it gives a row for each box, with the columns of kernel/machine.py."""

    evaluator: Evaluator
    context: Context

    def __call__(self, boxes: Boxes) -> Array:
        context = self.context
        out = np.zeros((len(boxes), machine.SLACKS + context.sides))
        arrays = (boxes.lows, boxes.highs, boxes.pieces, boxes.thresholds, boxes.most)
        arguments = [np.ascontiguousarray(array) for array in arrays]

        def work(start: int, stop: int) -> None:
            radius, split_scores, outcome_scores, box_scores, point = np.zeros(
                (5, context.directions + context.axes + 16)
            )
            own = context._replace(
                slots=context.slots.copy(),
                radius=radius,
                split_scores=split_scores,
                outcome_scores=outcome_scores,
                box_scores=box_scores,
                point=point,
                stack=context.stack.copy(),
                cursor=context.cursor.copy(),
            )
            self.evaluator.kernel.enclose(tuple(own), *arguments, out, start, stop)

        if len(boxes):
            instructions = self.evaluator.work(boxes.most / 8 + context.outcomes).mean()
            run_blocks(work, len(boxes), timings.BOX_INSTRUCTION * float(instructions))
        return out
