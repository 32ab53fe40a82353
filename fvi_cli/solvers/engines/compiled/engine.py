"""The compiled engine for models given by formulas: one fused, threaded kernel for each shape of model."""

import math
from typing import Any

import numpy as np

from fvi_cli.approximation import Approximator
from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.solvers.engines.base import Effort
from fvi_cli.solvers.engines.compiled import search
from fvi_cli.solvers.engines.compiled.codegen import Writer
from fvi_cli.solvers.engines.compiled.loader import PREAMBLE, copied, entries, load
from fvi_cli.solvers.engines.compiled.threads import run_blocks
from fvi_cli.solvers.engines.staging import Sites, Staged

# The types of the model's data and of one call's scratch space.
_DATA = (
    "Tuple((f8[::1], f8[::1], i8[::1], f8[:, ::1], f8[::1], f8[::1], i8[::1], f8)), "
    "Tuple((f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], i8[::1], f8[::1]))"
)

# `best` holds the best value and its actions; `guess` the continuous actions to start from, then their strides.
_LOOPS = f"""
Context = namedtuple("Context", "constant table bucket draw weight reals ints draws beta v site row exogenous "
                     "action best guess at_end heights point index share slack scan rounds")

@exact
def context(fixed, row, exogenous):
    d, draws, beta, v, site, s, slack, scan, rounds = fixed
    return Context(d[0], d[1], d[2], d[3], d[4], d[5], d[6], draws, beta, v, site, row, exogenous,
                   s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], slack, scan, rounds)

@exact
def pointers(d, v, sites, s, slack, scan, rounds):
    data = pointer(d[0]), pointer(d[1]), pointer(d[2]), pointer(d[3]), pointer(d[4]), pointer(d[5]), pointer(d[6])
    work = (pointer(s[0]), pointer(s[1]), pointer(s[2]), pointer(s[3]), pointer(s[4]), pointer(s[5]), pointer(s[6]),
            pointer(s[7]))
    return data, len(d[4]), d[7], pointer(v), pointer(sites), work, slack, scan, rounds

@entry("void({_DATA}, f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], b1, f8[::1], i8, i8)")
def follow(data, space, v, sites, exogenous, actions, reward, out, start, stop):
    fixed = pointers(data, v, sites, space, 0.0, np.int64(0), np.int64(0))
    for i in range(start, stop):
        c = context(fixed, i * sites.shape[1], exogenous[i])
        for j in range(CHOICES + CONTROLS):
            c.action[j] = actions[i, j]
        if reward:
            hold(c)
        out[i] = payoff(c) if reward else mean(c)
"""

_BEST = f"""
@entry("void({_DATA}, f8[::1], f8[:, ::1], i8[::1], f8[:, ::1], f8, i8, i8, f8[::1], f8[:, ::1], i8, i8)")
def best(data, space, v, sites, exogenous, choices, slack, scan, rounds, values, policy, start, stop):
    width = CHOICES + CONTROLS
    fixed = pointers(data, v, sites, space, slack, scan, rounds)
    for i in range(start, stop):
        c = context(fixed, i * sites.shape[1], exogenous[i])
        c.best[0] = -math.inf
        for j in range(width):
            c.best[1 + j] = policy[i, j]
        for j in range(CONTROLS):
            c.guess[j], c.guess[CONTROLS + j] = policy[i, CHOICES + j], policy[i, width + j]
        for option in range(-1 if CHOICES and policy[i, 0] == policy[i, 0] else 0, len(choices)):
            tried = CHOICES > 0 and option >= 0  # Option -1 is the current choice, which goes first and wins ties.
            for j in range(CHOICES):
                c.action[j] = policy[i, j] if option < 0 else choices[option, j]
                tried = tried and c.action[j] == policy[i, j]
            if not tried:
                search_0(c)
        values[i] = c.best[0]
        for j in range(width):
            policy[i, j] = c.best[1 + j]
        for j in range(CONTROLS):
            policy[i, width + j] = c.guess[CONTROLS + j]
"""

_CHOOSE = f"""
@entry("void({_DATA}, f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[::1], f8[:, ::1], f8, f8[::1], i8[::1], i8, i8)")
def choose(data, space, later, roof, sites, exogenous, choices, margin, values, chosen, start, stop):
    count = len(choices)
    fixed = pointers(data, values, sites, space, margin, np.int64(0), np.int64(0))
    moved = 0  # A state's choice tends to move as far as its neighbour's did.
    for i in range(start, stop):
        c = context(fixed, i * sites.shape[1], exogenous[i])
        old = chosen[i]
        hint = min(max(old + moved, 0), count - 1) if len(roof) else -1
        choose_one(c, pointer(choices), pointer(later), pointer(roof), exogenous[i] * count, count, old, hint)
        values[i], chosen[i] = c.best[0], int(c.best[1])
        moved = chosen[i] - old
"""


def _assemble(writer: Writer, shared: bool) -> str:
    model = writer.model
    shared_names = ("EPS", "FINEST", "GOLDEN", "NEAR_END", "PEAKS", "DEAD_MEAN")
    numbers = {name: getattr(search, name) for name in shared_names}
    numbers |= {"CHOICES": len(model.choices), "CONTROLS": len(model.controls)}
    parts = [PREAMBLE, *(f"{name} = {value!r}\n" for name, value in numbers.items())]
    parts += [] if writer.approximator.multilinear else map(copied, writer.approximator.scalar)
    parts += [writer.source(), _LOOPS]
    if shared:
        hulls = entries({search.hulls: "f8[:, ::1], f8[:, ::1]"})
        return "".join([*parts, copied(search.consider), copied(search.choose_one), hulls, _CHOOSE])
    parts += [*map(copied, (search.keep, search.fail, search.score)), f"\nsearch_{len(model.controls)} = score\n"]
    level = "".join(map(copied, (search.trial_LEVEL, search.climb_LEVEL, search.search_LEVEL)))
    parts += [level.replace("NEXT", str(j + 1)).replace("LEVEL", str(j)) for j in range(len(model.controls))]
    return "".join([*parts, _BEST])


def formula_source(staged: Staged, approximator: Approximator, shared: bool) -> str:
    return _assemble(Writer(staged, approximator), shared)


class CompiledEngine:
    """With `shared` it offers `choose`, and otherwise `best`."""

    def __init__(self, staged: Staged, approximator: Approximator, shared: bool) -> None:
        writer, self.model = Writer(staged, approximator), staged.model
        self.kernel = load(_assemble(writer, shared))
        self.data: Any = (
            np.array(writer.constants, float),
            np.concatenate(writer.tables),
            np.concatenate(writer.buckets),
            np.ascontiguousarray(staged.draws),
            np.ascontiguousarray(staged.weights, float),
            *approximator.packed(),
            float(self.model.recursion.discount),
        )
        self._room = approximator.width + len(self.model.states) + 2 * len(self.model.actions) + len(writer.held) + 16
        self._mean_seconds = 1e-8 + staged.successors * approximator.width * (
            4e-10 if approximator.multilinear else 4e-9
        )
        self._reward_seconds = 1e-8 * (len(staged.weights) if staged.is_random(staged.payoff) else 1)

    def _run(self, kernel: Any, arguments: tuple[Any, ...], count: int, seconds: float, scan: int = 0) -> None:
        def work(start: int, stop: int) -> None:
            rows = np.empty((8, self._room + (scan + 2) * len(self.model.controls)))
            kernel(self.data, (*rows[:6], rows[6].view(np.int64), rows[7]), *arguments, start, stop)

        run_blocks(work, count, seconds)

    def _follow(self, v: Array, sites: Sites, actions: Array, reward: bool, seconds: float) -> Array:
        out, actions = np.empty(len(actions)), np.ascontiguousarray(actions)
        self._run(self.kernel.follow, (v, *sites, actions, reward, out), len(out), seconds)
        return out

    def reward(self, sites: Sites, actions: Array) -> Array:
        return self._follow(np.empty(0), sites, actions, True, self._reward_seconds)

    def mean(self, v: Array, sites: Sites, actions: Array) -> Array:
        return self._follow(v, sites, actions, False, self._mean_seconds)

    def best(self, v: Array, sites: Sites, policy: Array, effort: Effort) -> tuple[Array, Array]:
        values, policy = np.empty(len(policy)), np.array(policy, order="C")
        arguments = (v, *sites, self.model.choice_rows, *effort, values, policy)
        trials = self.model.choice_count * math.pow(8 + (effort.scan + 20) * effort.rounds, len(self.model.controls))
        seconds = trials * (self._mean_seconds + self._reward_seconds)
        self._run(self.kernel.best, arguments, len(values), seconds, effort.scan)
        return values, policy

    def choose(self, later: Array, sites: Sites, start: Array, concave: bool) -> tuple[Array, Array]:
        values, chosen, roof = (
            np.empty(len(start)),
            start.astype(np.int64),
            np.empty(later.shape if concave else (0, 0)),
        )
        if concave:
            self.kernel.hulls(later, roof)
        arguments = (later, roof, *sites, self.model.choice_rows, 64 * EPS * norm(later), values, chosen)
        seconds = (6 if concave else self.model.choice_count) * self._reward_seconds
        self._run(self.kernel.choose, arguments, len(values), seconds)
        return values, chosen
