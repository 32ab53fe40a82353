"""The fitted Bellman operator L T of a model given by formulas, with the shocks replaced by a finite rule."""

import math
from functools import cache, cached_property

import numpy as np

from fvi_cli import timings
from fvi_cli.approximation import Approximator
from fvi_cli.arrays import EPS, Array, norm, span
from fvi_cli.formulas.curvature import UNKNOWN, curvature
from fvi_cli.formulas.derivative import has_steps
from fvi_cli.formulas.tree import Node, walk
from fvi_cli.integration.rule import Rule
from fvi_cli.model.model import Model
from fvi_cli.model.shape import required_slopes, reward_is_concave
from fvi_cli.solvers import failures
from fvi_cli.solvers.engines.array.engine import ArrayEngine
from fvi_cli.solvers.engines.base import Effort, Engine
from fvi_cli.solvers.engines.choice import choose_engine
from fvi_cli.solvers.engines.compiled.engine import CompiledEngine, formula_source
from fvi_cli.solvers.engines.staging import DEAD, DEAD_MEAN, Sites, Staged
from fvi_cli.solvers.operators.base import Chain, Operator, Rows, Step, mix
from fvi_cli.solvers.operators.rounding import pair_errors

_LARGEST_MATRIX = 25_000_000


def _formula_seconds(*roots: Node) -> float:
    return sum(timings.SLOW_OPERATIONS.get(node.op, timings.OPERATION) for node in walk(roots) if node.args)


class FittedOperator(Operator):
    """`work` is about how many maximisations at one state lie ahead; from it, `engine="auto"` picks an engine."""

    def __init__(
        self,
        model: Model,
        approximator: Approximator,
        rule: Rule,
        engine: str = "array",
        work: float = 0.0,
        scan: int | None = None,
        exact: bool = False,
    ) -> None:
        self.model, self.approximator, self.rule, self.exact = model, approximator, rule, exact
        self.size, self.averages = model.finite_state_count * approximator.nodes.count, approximator.nonexpansive
        self.scan = scan or {0: 257, 1: 257, 2: 25, 3: 9}.get(len(model.controls), 5)
        self.patience = 0.01 if self.shared else Operator.patience  # A shared maximisation is cheap.
        self.staged = Staged(model, rule)
        self.array = ArrayEngine(self.staged, approximator)
        self.engine = choose_engine(
            engine, lambda: self._seconds_saved(work), lambda: formula_source(self.staged, approximator, self.shared)
        )
        self.kernels: Engine = self.array
        if self.engine == "compiled":
            self.kernels = CompiledEngine(self.staged, approximator, self.shared)

    def _seconds_saved(self, work: float) -> float:
        calls = 2e-4 * 20.0 ** len(self.model.controls) * min(work / self.size, 100)  # NumPy's, in nested searches
        return (work * self.seconds_per_state() + calls) * (0.85 if self.approximator.compiles_well else 0.0)

    @cached_property
    def states(self) -> Array:
        return self.model.grid(self.approximator.nodes.points)

    @cached_property
    def sites(self) -> Sites:
        return self.staged.sites(self.states)

    @cached_property
    def shared(self) -> bool:
        """Whether the actions are finite and the next state follows from them, so that one mean serves many states."""
        endogenous = [state.name for state in (*self.model.finite, *self.model.continuous)]
        formulas = (self.model.weight, *self.model.transition.values())
        return not self.model.controls and not any(formula.uses(endogenous) for formula in formulas)

    @property
    def terms(self) -> int:
        return len(self.rule) * self.approximator.width + self.model.exogenous_count

    def seconds_per_state(self, scanning: float = 0.3, v: Array | None = None) -> float:
        """About how long the array engine takes for one maximisation, if this share of them must be global.

        Without the values v, they are taken to be as concave as the model lets them be.
        """
        model, staged, width = self.model, self.staged, self.approximator.width
        reward = 1e-8 + _formula_seconds(staged.payoff) * (len(self.rule) if staged.is_random(staged.payoff) else 1)
        if self.shared:
            return (12 if self._concave_in_choice else model.choice_count) * (reward + 2e-8)
        point = 2e-9 * (width + 1) if self.approximator.multilinear else 5e-9 * (width + 1)
        point += self.approximator.lookup_seconds
        point += (
            _formula_seconds(*(formula for formula in (staged.weight, *staged.moves) if staged.is_random(formula))) / 2
        )
        trials = 11.0 ** len(model.controls)
        if model.controls and (
            self._concave_along is None or (v is not None and not self.is_concave(self.mixed(v), 1e-9))
        ):
            trials += (self.scan * self._rounds + 25) ** len(model.controls) * scanning
        return (
            model.choice_count * trials * (reward + 1e-7 * bool(model.controls) + 3e-8 + self.staged.successors * point)
        )

    @cached_property
    def _rounds(self) -> int:
        """Scans of a global search. An objective with steps gets a second one, around the first one's best point."""
        controls = [control.name for control in self.model.controls]
        jumps = any(has_steps(formula, controls) for formula in self.model.transition.values())
        return 2 if (jumps or not self.approximator.continuous) and len(controls) == 1 else 1

    @cached_property
    def _concave_in_choice(self) -> bool:
        choice = self.model.choices[0]
        alone = len(self.model.choices) == 1 and len(choice) > 16 and not self.staged.tilted
        alone = alone and not self.model.requirements  # They must be checked at every pair.
        return (
            alone
            and bool(choice.step)
            and self._is_even(choice.values)
            and reward_is_concave(self.model, [choice.name])
        )

    @staticmethod
    def _is_even(values: Array) -> bool:
        return norm(values - np.linspace(values[0], values[-1], len(values))) <= 8 * EPS * norm(values)

    @cached_property
    def _concave_along(self) -> list[tuple[int, set[int]]] | None:
        """What the objective needs of v to be concave in the continuous actions; None if nothing would do.

        That is at most one axis, with the directions in which v must be monotone along it.
        """
        model, names = self.model, [control.name for control in self.model.controls]
        moved = [state for state in (*model.finite, *model.continuous) if model.transition[state.name].uses(names)]
        if len(moved) > 1 or model.weight.uses(names) or not reward_is_concave(model, names):
            return None
        if not moved:
            return []
        shape = curvature(model.transition[moved[0].name], names, model.region)
        for axis, state in enumerate(model.continuous):
            if state is moved[0] and shape != UNKNOWN and self.approximator.keeps_concavity:
                slopes = required_slopes(model, state, shape)
                return [(axis, slopes)] if len(slopes) < 2 else None
        return None

    def is_concave(self, mixed: Array, slack: float = 0.0) -> bool:
        """Whether the objective is concave in the continuous actions, so that a local search is a global one."""
        for axis, slopes in self._concave_along or []:
            nodes = self.approximator.nodes
            along = np.moveaxis(mixed.reshape(-1, *nodes.shape), axis + 1, -1)
            rises, widths = np.diff(along), np.diff(nodes.axes[axis])
            dents = (rises[..., 1:] * widths[:-1] - rises[..., :-1] * widths[1:]) / (widths[1:] + widths[:-1])
            noise = slack + 256 * EPS * norm(mixed[mixed > DEAD_MEAN])
            if (dents.size and dents.max() > noise) or any((slope * rises).min() < -noise for slope in slopes):
                return False
        return self._concave_along is not None

    def mixed(self, v: Array) -> Array:
        return mix(self.model.chain_matrix, np.maximum(v, DEAD))

    def maximise(
        self, v: Array, states: Array, policy: Array | None, slack: float, globally: bool, sites: Sites | None = None
    ) -> Step:
        model, mixed, sites = self.model, self.mixed(v), sites or self.staged.sites(states)
        with np.errstate(all="ignore"):
            if self.shared:
                values, found = self._choose(mixed, sites, policy)
            else:
                local = not model.controls or self.is_concave(mixed, slack)
                globally = globally or local or policy is None
                start = self.encode(np.full((len(states), len(model.actions)), np.nan)) if policy is None else policy
                effort = Effort(slack, self.scan, self._rounds if globally and not local else 0)
                values, found = self.kernels.best(mixed, sites, start, effort)
        if np.isnan(values).any():
            at = int(np.isnan(values).argmax())
            raise failures.undefined(model, self.rule, states[at], self.actions(found)[at])
        return Step(values, found, globally or self.shared)

    @cached_property
    def _pairs(self) -> tuple[Sites, Array]:
        """Every choice at one node of each exogenous state."""
        count = self.model.exogenous_count
        nodes = np.repeat(np.arange(count) * (self.size // count), self.model.choice_count)
        return self.sites.take(nodes), np.tile(self.model.choice_rows, (count, 1))

    def _choice_index(self, actions: Array) -> Array:
        return np.where(np.isnan(actions[:, 0]), -1, self.model.finite_index(actions, self.model.choices))

    def _choose(self, mixed: Array, sites: Sites, policy: Array | None) -> tuple[Array, Array]:
        later = self.model.recursion.discount * self.kernels.mean(mixed, *self._pairs).reshape(
            self.model.exogenous_count, -1
        )
        later[later < DEAD_MEAN] = -np.inf
        start = np.full(len(sites.terms), -1) if policy is None else self._choice_index(policy)
        values, choices = self.kernels.choose(
            later, sites, start, self._concave_in_choice and bool(np.isfinite(later).all())
        )
        return np.where(values == np.inf, np.nan, values), self.model.choice_rows[choices]

    def improve(self, v: Array, policy: Array | None = None, slack: float = 0.0, globally: bool = True) -> Step:
        step = self.maximise(v, self.states, policy, slack, globally, self.sites)
        if step.values.min() == -np.inf and v.min() > -np.inf:
            # Only on the edge of a continuous range, as with log(0), may a state have no finite reward.
            states, nodes = self.states[step.values == -np.inf], self.approximator.nodes
            share = (self.model.coordinates(states) - nodes.low) / nodes.extent
            inside = ((share > 1e-14) & (share < 1 - 1e-14)).all(axis=1)
            if inside.any():
                raise failures.stuck(self.model, states[inside.argmax()])
        return step

    def encode(self, actions: Array) -> Array:
        return np.column_stack((actions, 1e-3 * np.abs(actions[:, len(self.model.choices) :])))

    def chain(self, policy: Array) -> Chain:
        actions, fused = np.ascontiguousarray(self.actions(policy)), self.engine == "compiled"
        entries = self.size * self.staged.successors * self.approximator.width

        @cache
        def rows() -> Rows:
            index, weight = self.array.stencils(self.sites, actions)
            if math.isnan(weight.sum()):  # Only a dead node's action can fail here.
                weight[np.isnan(weight).any(axis=1)] = 1 / weight.shape[1]
            return Rows(np.arange(self.size + 1, dtype=np.int32) * index.shape[1], index.ravel(), weight.ravel())

        def mean(v: Array) -> Array:
            if self.shared and self.model.choice_count * self.model.exogenous_count * 4 <= self.size:
                pair = self.sites.exogenous * self.model.choice_count + self._choice_index(actions)
                found = self.kernels.mean(v, *self._pairs)[pair]
            else:
                found = self.kernels.mean(v, self.sites, actions)
            return np.nan_to_num(found, copy=False) if math.isnan(found.sum()) else found

        rewards, stored = self.kernels.reward(self.sites, actions), entries <= _LARGEST_MATRIX
        if stored and not (fused and self.approximator.multilinear and self.staged.successors >= 8):
            return Chain(rewards, rows().multiplier(self.size, fused), self.model.chain_matrix, 1e-9 * entries, rows)
        return Chain(
            rewards, mean, self.model.chain_matrix, (3e-10 if fused else 3e-9) * entries, rows if stored else None
        )

    def value_at(self, v: Array, states: Array) -> Array:
        offset = self.model.finite_index(states) * self.approximator.nodes.count
        found = self.approximator(np.maximum(v, DEAD), self.model.coordinates(states), offset)
        return np.where(found < DEAD_MEAN, -np.inf, found)

    def greedy(self, v: Array, states: Array, near: Array | None = None) -> tuple[Array, Array]:
        cold = np.full((len(states), len(self.model.actions)), np.nan)
        return self.polish(v, states, cold if near is None else near, 0.0, True)

    def polish(
        self, v: Array, states: Array, near: Array, slack: float = 0.0, globally: bool = False
    ) -> tuple[Array, Array]:
        step = self.maximise(v, states, self.encode(near), slack, globally)
        return step.values, self.actions(step.policy)

    def follow(self, v: Array, states: Array, actions: Array) -> Array:
        sites, actions = self.staged.sites(states), np.ascontiguousarray(actions)
        with np.errstate(all="ignore"):
            reward = self.kernels.reward(sites, actions)
            later = self.model.recursion.discount * self.kernels.mean(self.mixed(v), sites, actions)
            return np.where((reward == -np.inf) | (later < DEAD_MEAN), -np.inf, reward + later)

    def rounding(self, v: Array, step: Step) -> float:
        errors = pair_errors(self.model, self.rule, self.states, self.actions(step.policy))
        later_span = self.model.recursion.discount * span(v[np.isfinite(v)])
        return super().rounding(v, step) + float(errors.in_value(later_span).max())
