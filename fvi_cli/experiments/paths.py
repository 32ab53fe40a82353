"""Drawing paths under a run's policy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fvi_cli import progress
from fvi_cli.arrays import Array
from fvi_cli.errors import SolveError
from fvi_cli.experiments.solved import Solved
from fvi_cli.formulas.evaluate import column, evaluate
from fvi_cli.formulas.tree import ONE
from fvi_cli.integration.observed import Drawn, with_sources
from fvi_cli.integration.successors import moved
from fvi_cli.model.model import Model
from fvi_cli.model.table import Table
from fvi_cli.solvers.mixed_actions import MixedActions
from fvi_cli.solvers.operators.tabular import table_rows

_MOST_REJECTIONS = 100_000


class Move(NamedTuple):
    """What one period brings to each path."""

    rewards: Array
    next_states: Array
    discounts: Array  # where they vary, and otherwise 1
    durations: Array


Mover = Callable[[Model, Array, Array], Move]  # of the period's model, the states and the actions


class Paths(NamedTuple):
    """Arrays over [period, path]. `states`, `weights` and `alive` have one more period, for where the paths end.

    A discount of 0 ends a path, and so do a move that is done and a final state.
    From then on it keeps its state, and its actions and rewards are NaN.
    """

    first_period: int
    states: Array
    actions: Array
    rewards: Array
    tastes: Array  # the mean taste shock, given the choice that was made
    weights: Array  # the product of the discounts so far
    alive: Array
    durations: Array


def _table_mover(table: Table, all_states: Array, rng: np.random.Generator) -> Mover:
    cumulative = np.append(0.0, np.cumsum(table.data))

    def move(model: Model, states: Array, actions: Array) -> Move:
        rows = table_rows(model, table, model.finite_index(states), actions)
        start = table.indptr[rows]
        stop = table.indptr[rows + 1]
        level = cumulative[start] + rng.random(len(rows)) * (cumulative[stop] - cumulative[start])
        entry = np.minimum(np.searchsorted(cumulative, level, side="right"), stop) - 1
        discounts = model.at(model.varying_discount, states, actions)
        if table.done is not None:
            discounts = np.where(table.done[entry], 0.0, discounts)
        durations = model.at(model.duration or ONE, states, actions)
        # A path ends on reaching a final state, so this move collects what that state pays.
        payoffs = model.recursion.discount * discounts * table.exit_payoffs[table.indices[entry]]
        return Move(table.rewards[rows] + payoffs, all_states[table.indices[entry]], discounts, durations)

    return move


def _draw(model: Model, count: int, rng: np.random.Generator) -> dict[str, Array]:
    return {name: law.quantile(rng.uniform(2.0**-53, 1, count)) for name, law in model.shocks.items()}


def _draw_shocks(model: Model, states: Array, actions: Array, rng: np.random.Generator) -> dict[str, Array]:
    """The model's weight is a probability, so accepting each draw with that probability gives the right law exactly."""
    draws = _draw(model, len(states), rng)
    if model.weight is ONE:
        return draws
    pending = np.arange(len(states))
    for _ in range(_MOST_REJECTIONS):
        values = model.values(states[pending], actions[pending]) | {name: x[pending] for name, x in draws.items()}
        accepted = rng.random(len(pending)) < column(model.weight, values, len(pending))
        pending = pending[~accepted]
        if not len(pending):
            return draws
        for name, redrawn in _draw(model, len(pending), rng).items():
            draws[name][pending] = redrawn
    raise SolveError(f"no next state could be drawn at {model.describe(states[pending[0]])}")


def _with_observed_shocks(model: Model, states: Array, rng: np.random.Generator) -> Array:
    """The states with every shock drawn that they leave open, by rejection as in `_draw_shocks`."""
    assert model.observed is not None
    found = states.copy()
    pending = np.arange(len(states))
    for _ in range(_MOST_REJECTIONS):
        shape = (len(pending), 1)
        sources = {name: law.quantile(rng.uniform(2.0**-53, 1, shape)) for name, law in model.observed.sources.items()}
        values = with_sources(model, states[pending], sources)
        found[pending] = Drawn(values, np.ones((1, 1))).rows(model, len(pending))
        pending = pending[~(rng.random(shape) < evaluate(model.observed.weight, values))[:, 0]]
        if not len(pending):
            return found
    raise SolveError(f"no observed shock could be drawn at {model.describe(states[pending[0]])}")


def _formula_mover(rng: np.random.Generator) -> Mover:
    def move(model: Model, states: Array, actions: Array) -> Move:
        count = len(states)
        values = model.values(states, actions) | _draw_shocks(model, states, actions, rng)
        columns = []
        for j, chain in enumerate(model.chains):
            cumulative = np.cumsum(np.asarray(chain.matrix)[chain.nearest(states[:, j])], axis=1)
            passed = (cumulative[:, :-1] <= rng.random((count, 1))).sum(axis=1)
            columns.append(chain.values[passed])
        columns += [np.broadcast_to(x, count) for x in moved(model, values)]
        discounts = column(model.varying_discount, values, count)
        durations = column(model.duration or ONE, values, count)
        return Move(column(model.payoff, values, count), np.column_stack(columns), discounts, durations)

    return move


def _draw_actions(model: Model, rows: Array, rng: np.random.Generator) -> tuple[Array, Array | float]:
    """The actions that are taken, and the mean taste shock that goes with each."""
    if not model.taste_scale:
        return rows, 0.0
    mixed = MixedActions.from_rows(model, rows)
    choices = mixed.draw(rng)
    probabilities = mixed.probabilities[np.arange(len(rows)), choices]
    return mixed.actions_of(choices), -model.taste_scale * np.log(probabilities)


def draw_paths(
    done: Solved, start: Array, first_period: int, count: int, periods: int, rng: np.random.Generator
) -> Paths:
    """`start` is one state for all paths, or a row for each."""
    model = done.solution.model
    mover = _formula_mover(rng)
    if model.table:
        mover = _table_mover(model.table, done.solution.operator.states, rng)
    paths = Paths(
        first_period,
        states=np.empty((periods + 1, count, len(model.states))),
        actions=np.full((periods, count, len(model.actions)), np.nan),
        rewards=np.full((periods, count), np.nan),
        tastes=np.zeros((periods, count)),
        weights=np.zeros((periods + 1, count)),
        alive=np.zeros((periods + 1, count), bool),
        durations=np.ones((periods, count if model.duration else 1)),
    )
    paths.states[0] = start
    paths.weights[0] = 1.0
    paths.alive[0] = True
    for step in range(periods):
        progress.report(f"simulating period {step + 1:,} of {periods:,}")
        paths.states[step + 1] = paths.states[step]
        going = np.flatnonzero(paths.alive[step])
        if not len(going):
            continue
        now = model.in_period(first_period + step)
        states = paths.states[step, going]
        if model.observed:
            states = paths.states[step, going] = _with_observed_shocks(now, states, rng)
        actions, paths.tastes[step, going] = _draw_actions(model, done.actions(states, first_period + step), rng)
        move = mover(now, states, actions)
        finite = np.isfinite(move.rewards)
        if not finite.all():
            raise SolveError(f"no action has a finite reward at {now.describe(states[finite.argmin()])}")
        paths.actions[step, going] = actions
        paths.rewards[step, going] = move.rewards
        if model.duration:
            paths.durations[step, going] = move.durations
        paths.weights[step + 1, going] = paths.weights[step, going] * model.recursion.discount * move.discounts
        goes_on = (move.discounts != 0) & ~model.is_final(move.next_states)
        paths.alive[step + 1, going] = goes_on
        paths.states[step + 1, going[goes_on]] = model.undrawn(move.next_states[goes_on])
    return paths
