"""The compiled engine for models given by formulas: one fused, threaded kernel for each shape of model."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from fvi_cli import hull
from fvi_cli.approximation import Approximator
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.model import continuation, variables
from fvi_cli.solvers.engines import climb, costs
from fvi_cli.solvers.engines.array.choice_search import FEASIBILITY_PROBES
from fvi_cli.solvers.engines.base import TIE_MARGIN, Effort, warn_of_unfinished_searches
from fvi_cli.solvers.engines.compiled import choice_search, loops, search
from fvi_cli.solvers.engines.compiled.codegen import Writer
from fvi_cli.solvers.engines.compiled.loader import load
from fvi_cli.solvers.engines.compiled.source import PREAMBLE, constants, copied, entry_point
from fvi_cli.solvers.engines.compiled.threads import run_blocks
from fvi_cli.solvers.engines.staging import Prepared, Staged

_SPARE_ROOM = 16  # in each scratch array, for an approximator's own use


def _choice_source() -> str:
    functions = (
        hull.find_corners,
        choice_search.consider,
        choice_search.try_all,
        choice_search.majorant,
        choice_search.find_feasible,
        choice_search.search_under_hull,
    )
    parts = [constants(TIE_MARGIN=TIE_MARGIN, FEASIBILITY_PROBES=FEASIBILITY_PROBES), copied(*functions)]
    return "".join([*parts, entry_point(choice_search.hulls, "f8[:, ::1], f8[:, ::1]"), loops.CHOOSE])


def _search_source(controls: int) -> str:
    tuning = {name: value for name, value in vars(climb).items() if name.isupper() and isinstance(value, int | float)}
    parts = [
        constants(DEAD_MEAN=continuation.DEAD_MEAN, CROSSING_SHARE=variables.CROSSING_SHARE, **tuning),
        f"Bracket = namedtuple('Bracket', {climb.Bracket._fields})\n",
        copied(*climb.STEPS, continuation.pair_value, variables.is_empty, search.keep, search.fail, search.score),
        f"\nsearch_{controls} = score\n",
    ]
    one_level = copied(search.trial_LEVEL, search.climb_LEVEL, search.scan_LEVEL, search.search_LEVEL)
    for level in range(controls):
        parts.append(one_level.replace("NEXT", str(level + 1)).replace("LEVEL", str(level)))
    return "".join([*parts, loops.BEST])


def _assemble(writer: Writer) -> str:
    model = writer.model
    parts = [PREAMBLE, constants(EPS=EPS, CHOICES=len(model.choices), CONTROLS=len(model.controls))]
    if not writer.approximator.multilinear:
        parts.append(copied(*writer.approximator.scalar))
    parts += [writer.source(), loops.COMMON]
    parts.append(_choice_source() if writer.staged.shares_means else _search_source(len(model.controls)))
    return "".join(parts)


class WrittenKernel(NamedTuple):
    source: str
    writer: Writer  # It holds the constants and tables that the source reads.


def write_kernel(staged: Staged, approximator: Approximator) -> WrittenKernel:
    writer = Writer(staged, approximator)
    return WrittenKernel(_assemble(writer), writer)


class CompiledEngine:
    """A `FormulaEngine`. It offers `choose` where the means are shared, and otherwise `best`."""

    name = "compiled"

    def __init__(self, written: WrittenKernel) -> None:
        writer = written.writer
        staged = writer.staged
        approximator = writer.approximator
        self.staged = staged
        self.model = staged.model
        self.approximator = approximator
        self.kernel = load(written.source)
        reals, ints = approximator.packed()
        self.data = loops.Data(
            constant=np.array(writer.constants, float),
            table=np.concatenate(writer.tables),
            bucket=np.concatenate(writer.buckets),
            draw=np.ascontiguousarray(staged.draws),
            weight=np.ascontiguousarray(staged.weights, float),
            reals=reals,
            ints=ints,
            discount=float(self.model.continuation.factor),
        )
        variable_count = len(self.model.states) + len(self.model.actions) + len(writer.held)
        self._scratch_length = approximator.width + variable_count + _SPARE_ROOM
        if staged.continuation.aversion:
            self._scratch_length += len(staged.weights)

    def restaged(self, staged: Staged) -> "CompiledEngine":
        later = copy(self)
        later.staged = staged
        later.model = staged.model
        later.data = self.data._replace(draw=np.ascontiguousarray(staged.draws))
        return later

    def _run(self, entry: Any, arguments: tuple[Any, ...], count: int, seconds_each: float, scan: int = 0) -> None:
        unfinished = []

        def work(start: int, stop: int) -> None:
            scratch = loops.new_scratch(self._scratch_length + (scan + 2) * len(self.model.controls))
            entry(tuple(self.data), tuple(scratch), *arguments, start, stop)
            unfinished.append(scratch.unfinished[0])

        run_blocks(work, count, seconds_each)
        warn_of_unfinished_searches(sum(unfinished))

    def _follow(self, v: Array, prepared: Prepared, actions: Array, wants_reward: bool, seconds_each: float) -> Array:
        out = np.empty(len(actions))
        arguments = (v, *prepared, np.ascontiguousarray(actions), wants_reward, out)
        self._run(self.kernel.follow, arguments, len(out), seconds_each)
        return out

    def reward(self, prepared: Prepared, actions: Array) -> Array:
        return self._follow(np.empty(0), prepared, actions, True, costs.compiled_reward(self.staged))

    def mean(self, v: Array, prepared: Prepared, actions: Array) -> Array:
        return self._follow(v, prepared, actions, False, costs.compiled_mean(self.staged, self.approximator))

    def best(self, v: Array, prepared: Prepared, policy: Array, effort: Effort) -> tuple[Array, Array]:
        values = np.empty(len(policy))
        policy = np.array(policy, order="C")
        choices = self.model.choice_rows
        if self.model.choices and not effort.other_choices:
            choices = choices[:0]
        arguments = (v, *prepared, choices, effort.slack, effort.scan, effort.rounds, values, policy)
        seconds_each = costs.compiled_maximisation(self.staged, self.approximator, effort)
        self._run(self.kernel.best, arguments, len(values), seconds_each, effort.scan)
        return values, policy

    def choose(self, later: Array, prepared: Prepared, start: Array, concave: bool) -> tuple[Array, Array]:
        values = np.empty(len(start))
        chosen = start.astype(np.int64)
        hulls: Array = np.empty((0, 0))  # With none, the kernel tries every choice.
        if concave:
            hulls = np.empty(later.shape)
            self.kernel.hulls(later, hulls)
        arguments = (later, hulls, *prepared, self.model.choice_rows, norm(later), values, chosen)
        self._run(self.kernel.choose, arguments, len(values), costs.compiled_choice(self.staged, concave))
        return values, chosen
