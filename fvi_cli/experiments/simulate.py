"""Seeded paths under a run's policy, their moments, and the stationary distribution."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from fvi_cli import limits, progress
from fvi_cli.arrays import Array
from fvi_cli.errors import InputError, SolveError
from fvi_cli.experiments.solved import Solved
from fvi_cli.experiments.summary import FORMAT, plain
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import ONE
from fvi_cli.integration.successors import moved
from fvi_cli.model.model import Model
from fvi_cli.model.variables import Continuous, Finite
from fvi_cli.solvers.operators.tabular import TableOperator

LAGS, BINS = 5, 20
Stepper = Callable[[Array, Array], tuple[Array, Array]]  # states and actions to rewards and next states


def _table_stepper(operator: TableOperator, rng: np.random.Generator) -> Stepper:
    table, below = operator.table, np.append(0.0, np.cumsum(operator.table.data))

    def step(states: Array, actions: Array) -> tuple[Array, Array]:
        rows = operator.rows_of(operator.model.finite_index(states), actions)
        start, stop = table.indptr[rows], table.indptr[rows + 1]
        level = below[start] + rng.random(len(rows)) * (below[stop] - below[start])
        entry = np.minimum(np.searchsorted(below, level, side="right"), stop) - 1
        return table.rewards[rows], operator.states[table.indices[entry]]

    return step


def _formula_stepper(model: Model, rng: np.random.Generator) -> Stepper:
    def draw(count: int) -> dict[str, Array]:
        return {name: law.quantile(rng.uniform(2.0**-53, 1, count)) for name, law in model.shocks.items()}

    def step(states: Array, actions: Array) -> tuple[Array, Array]:
        count, draws = len(states), draw(len(states))
        values, pending = model.values(states, actions) | draws, np.arange(0 if model.weight is ONE else count)
        for _ in range(100_000):  # A weight is a probability, so rejection gives the tilted law exactly.
            weight = column(model.weight, {name: x[pending] for name, x in values.items()}, len(pending))
            if not len(pending := pending[~(rng.random(len(pending)) < weight)]):
                break
            for name, x in draw(len(pending)).items():
                draws[name][pending] = x
        else:
            raise SolveError(f"no next state could be drawn at {model.describe(states[pending[0]])}")
        later = []
        for j, chain in enumerate(model.chains):
            below = np.cumsum(np.asarray(chain.matrix)[chain.nearest(states[:, j])], axis=1)
            later.append(chain.values[(below[:, :-1] <= rng.random((count, 1))).sum(axis=1)])
        later += [np.broadcast_to(x, count) for x in moved(model, values)]
        return column(model.payoff, values, count), np.column_stack(later)

    return step


def _moments(x: Array) -> dict[str, Any]:
    """Of a series over [period, path], pooled."""
    centred = x - x.mean()
    variance = float(np.mean(centred**2)) if np.ptp(x) > 1e-12 * np.abs(x).max() else 0.0
    lags = [
        np.mean(centred[k:] * centred[:-k]) / variance if variance and k < len(x) else None for k in range(1, LAGS + 1)
    ]
    return {"mean": x.mean(), "sd": math.sqrt(variance), "min": x.min(), "max": x.max(), "autocorrelation": lags}


def _long_run(done: Solved, start: Array) -> Array | None:
    """A finite model's long-run distribution from the start, by iterating the chain that pauses half the time."""
    operator, model = done.solution.operator, done.solution.model
    chain = operator.chain(operator.encode(done.table(1).actions)) if operator.exact else None
    if chain is None or chain.rows is None:
        return None
    forward, mass = chain.rows().to_scipy(operator.size).T.tocsr(), np.zeros(operator.size)
    mass[model.finite_index(start[None])] = 1.0
    for _ in range(min(100_000, 1_000_000_000 // forward.nnz)):
        before, mass = (
            mass,
            (mass + (chain.exogenous.T @ (forward @ mass).reshape(len(chain.exogenous), -1)).ravel()) / 2,
        )
        if np.abs(mass - before).sum() < 1e-13:
            return mass
    return None


def _marginal(state: Finite | Continuous, x: Array, weights: Array | None) -> dict[str, Any]:
    if isinstance(state, Finite) and (state.labels or len(state) <= 5 * BINS):
        mass = np.bincount(state.nearest(x), weights, len(state))
        return {"values": [state.show(value) for value in state.values], "probabilities": mass / mass.sum()}
    seen = x if weights is None else x[weights > 1e-12]
    flat = np.ptp(seen) <= 1e-9 * np.abs(seen).max()
    edges = np.linspace(seen.min(), seen.max(), 2 if flat else BINS + 1)
    counts = np.ones(1) if flat else np.histogram(x, edges, weights=weights)[0]
    return {"edges": edges, "probabilities": counts / counts.sum()}


def simulate(
    done: Solved,
    paths: int = 1000,
    periods: int | None = None,
    burn: int | None = None,
    seed: int | None = None,
    keep: int = 1,
) -> dict[str, Any]:
    """Every path starts at the first report state. `keep` of them are returned whole."""
    solution, model, start = done.solution, done.solution.model, done.problem.states[0]
    horizon, beta, seed = (
        solution.plan.horizon,
        model.recursion.discount,
        solution.plan.integration.seed if seed is None else seed,
    )
    if horizon and (periods or 0) > horizon:
        raise InputError(f"--periods is {periods:,}, past the horizon of {horizon:,}", "lower it")
    periods = periods or horizon or min(max(200, math.ceil(12 / (1 - beta))), 5000)
    burn = (0 if horizon else periods // 4) if burn is None else burn
    if burn >= periods:
        raise InputError(f"--burn leaves none of the {periods:,} periods", "lower it, or raise --periods")
    width = len(model.states) + len(model.actions)
    if paths * periods > (most := limits.SIMULATED_STEPS // max(1, width // 4)):
        cause = f"{paths:,} paths of {periods:,} periods are over the limit of {most:,} steps"
        raise InputError(cause, "lower --paths or --periods")
    rng, operator = np.random.default_rng((seed, 10)), solution.operator
    step = (
        _table_stepper(operator, rng)
        if model.table and isinstance(operator, TableOperator)
        else _formula_stepper(model, rng)
    )
    states, actions = np.empty((periods + 1, paths, len(model.states))), np.empty((periods, paths, len(model.actions)))
    states[0], rewards = start, np.empty((periods, paths))
    with np.errstate(all="ignore"):
        for t in range(periods):
            progress.report(f"simulating period {t + 1:,} of {periods:,}")
            actions[t] = done.actions(states[t], t)
            rewards[t], states[t + 1] = step(states[t], actions[t])
            if not np.isfinite(rewards[t]).all():
                raise SolveError(
                    f"no action has a finite reward at {model.describe(states[t, np.isfinite(rewards[t]).argmin()])}"
                )
        if horizon == periods:
            rest = model.terminal_at(states[-1])
        elif horizon and not (solution.stages and solution.stages.values):
            rest = np.full(paths, np.nan)
        else:  # The computed value stands in for the periods that were not simulated.
            rest = solution.value_at(states[-1], horizon and horizon - periods)
        totals = model.sign * (beta ** np.arange(periods) @ rewards + np.float64(beta) ** periods * rest)
        named = model.values(states[:-1], actions)
        derived = {
            name: model.at(f, states[:-1].reshape(periods * paths, -1), actions.reshape(periods * paths, -1))
            for name, f in model.definitions.items()
        }
        series = named | {name: x.reshape(periods, paths) for name, x in derived.items()}
        series["reward" if "reward" not in series else "(reward)"] = model.sign * rewards
        labelled = {v.name: v for v in (*model.states, *model.actions) if isinstance(v, Finite) and v.labels}
        moments = {name: _moments(x[burn:]) for name, x in series.items() if name not in labelled}
        confidence = done.problem.options.confidence
        half = (
            NormalDist().inv_cdf((1 + confidence) / 2) * totals.std(ddof=1) / math.sqrt(paths)
            if paths > 1
            else math.nan
        )
    mass = None if horizon else _long_run(done, start)
    visited = operator.states if mass is not None else states[burn:-1].reshape(-1, len(model.states))
    shown = [*range(min(keep, paths))]
    return plain(
        {
            "format": FORMAT,
            "status": solution.status,
            "model": model.name,
            "seed": seed,
            "path_count": paths,
            "periods": periods,
            "burn": burn,
            "start": model.named(model.states, start),
            "discounted_reward": {
                "mean": totals.mean(),
                "lower": totals.mean() - half,
                "upper": totals.mean() + half,
                "confidence": confidence,
                "computed_value": model.sign * solution.value_at(start[None])[0],
            },
            "moments": moments,
            "shares": {
                name: _marginal(v, series[name][burn:].ravel(), None)
                for name, v in labelled.items()
                if v in model.actions
            },
            "distribution": {s.name: _marginal(s, visited[:, j], mass) for j, s in enumerate(model.states)},
            "distribution_method": "exact" if mass is not None else "simulated",
            "stationary": not horizon,
            "paths": [
                {
                    name: [labelled[name].show(v) for v in x[:, i]] if name in labelled else x[:, i]
                    for name, x in series.items()
                }
                for i in shown
            ],
            "warnings": done.summary["warnings"],
        }
    )
