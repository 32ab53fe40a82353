"""Statistics of formulas under a policy's distribution, with their estimated errors."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array
from fvi_cli.config.load import Problem
from fvi_cli.config.study.moments import VALUE, Moment
from fvi_cli.error_bounds.local import other_solutions
from fvi_cli.errors import SolveError
from fvi_cli.experiments.distribution.distribution import Distribution, distribution
from fvi_cli.experiments.distribution.samples import Sample
from fvi_cli.formulas.derivative import is_smooth
from fvi_cli.formulas.evaluate import column
from fvi_cli.formulas.tree import Node
from fvi_cli.model.shape import overshoot
from fvi_cli.model.variables import PERIOD, base_name
from fvi_cli.solvers.later_periods import value_with
from fvi_cli.solvers.solution import Solution

_SAFETY = 2.0  # times the distance to the moment of a solution on other nodes
_BATCHES = 20  # of simulated paths
_STANDARD_ERRORS = 3.0
_ROUNDING = 1e4 * EPS  # of a moment, where nothing is approximated
_CONSTANT = 1e-12  # A formula whose standard deviation is below this share of its size has no correlation.
_MASS_AT_AN_EDGE = 1e-3


class _Weighted(NamedTuple):
    """Some formulas' values as [formula, row], and the rows' weights, which sum to 1."""

    values: Array
    weights: Array


def _at(solution: Solution, formula: Node, sample: Sample) -> Array:
    model = solution.model.in_period(sample.period)
    values = model.values(sample.states, sample.actions)
    values[PERIOD] = np.float64(sample.period)
    if VALUE.name in formula.names:
        values[VALUE.name] = model.sign * value_with(solution, solution.first - sample.period, sample.states)
    return column(formula, values, len(sample.states))


def _weighted(solution: Solution, found: Distribution, moment: Moment) -> _Weighted:
    parts = []
    if moment.statistic == "autocorrelation":
        (formula,) = moment.formulas
        for before, after, origins, targets, weights in found.lagged():
            if moment.period in (None, before.period):
                parts.append([_at(solution, formula, before)[origins], _at(solution, formula, after)[targets], weights])
    else:
        for sample in found.samples:
            if moment.period in (None, sample.period):
                parts.append([*(_at(solution, formula, sample) for formula in moment.formulas), sample.weights])
    if not parts:
        return _Weighted(np.full((2, 1), np.nan), np.ones(1))
    rows = np.concatenate(parts, axis=1)
    return _Weighted(rows[:-1], rows[-1] / rows[-1].sum())


def _correlation(values: Array, weights: Array) -> float:
    deviations = values - (values @ weights)[:, None]
    variances = deviations**2 @ weights
    if not (variances > (_CONSTANT * np.abs(values).max(axis=1)) ** 2).all():
        return math.nan
    return float(deviations.prod(axis=0) @ weights / np.sqrt(variances.prod()))


def _statistic(moment: Moment, values: Array, weights: Array) -> float:
    x = values[0]
    mean = float(x @ weights)
    if moment.statistic == "mean" or not math.isfinite(mean):
        return mean
    if moment.statistic == "sd":
        return math.sqrt(max((x - mean) ** 2 @ weights, 0.0))
    if moment.statistic in ("correlation", "autocorrelation"):
        return _correlation(values, weights)
    order = np.argsort(x)
    below = np.cumsum(weights[order])
    if moment.statistic == "quantile":
        return float(x[order][min(np.searchsorted(below, moment.probability - _ROUNDING), len(x) - 1)])
    # Half the mean distance between two draws, over the mean: each x counts by the mass below it less that above.
    return float((x * weights)[order] @ (2 * below - weights[order] - 1) / mean) if mean else math.nan


def _sampling_error(found: Distribution, moment: Moment, weighted: _Weighted) -> float:
    """From the spread among batches of paths, since the periods of one path are not independent."""
    if found.paths is None:
        return 0.0
    paths = found.paths[1:] if moment.statistic == "autocorrelation" else found.paths
    own = [each for each, sample in zip(paths, found.samples) if moment.period in (None, sample.period)]
    if not own:
        return math.nan
    batches = np.concatenate(own) % _BATCHES
    members = [batches == batch for batch in np.unique(batches)]
    estimates = [_statistic(moment, weighted.values[:, rows], np.full(rows.sum(), 1 / rows.sum())) for rows in members]
    return float(_STANDARD_ERRORS * np.std(estimates) / math.sqrt(max(len(estimates) - 1, 1)))


class Computed(NamedTuple):
    values: dict[str, float]
    sampling_errors: dict[str, float]
    distributions: list[Distribution]


def compute(problem: Problem, solution: Solution, moments: Mapping[str, Moment]) -> Computed:
    """A moment that is undefined is NaN."""
    model = solution.model
    actions = [action.name for action in model.actions]
    continuous = [variable.name for variable in (*model.continuous, *model.controls)]
    needs_actions = any(formula.uses(actions) for moment in moments.values() for formula in moment.formulas)
    by_smoothness: dict[bool, Distribution] = {}
    computed = Computed({}, {}, [])
    for name, moment in moments.items():
        is_smooth_mean = solution.operator.is_smooth and moment.statistic not in ("gini", "quantile")
        is_smooth_mean = is_smooth_mean and all(is_smooth(formula, continuous) for formula in moment.formulas)
        is_smooth_mean = is_smooth_mean and solution.plan.approximation.scheme.has_levels
        if is_smooth_mean not in by_smoothness:
            by_smoothness[is_smooth_mean] = distribution(problem, solution, needs_actions, is_smooth_mean)
        found = by_smoothness[is_smooth_mean]
        with np.errstate(all="ignore"):
            weighted = _weighted(solution, found, moment)
            computed.values[name] = _statistic(moment, *weighted)
            computed.sampling_errors[name] = _sampling_error(found, moment, weighted)
    computed.distributions.extend(by_smoothness.values())
    return computed


def _errors(problem: Problem, solution: Solution, own: Computed) -> dict[str, float | None]:
    moments = problem.study.moments
    errors = {name: own.sampling_errors[name] + _ROUNDING * abs(value) for name, value in own.values.items()}
    if solution.operator.exact:
        return dict(errors)
    others = other_solutions(solution)
    if others is None:
        return dict.fromkeys(errors)
    last = own.values
    for other in dict.fromkeys(others):
        try:
            values = compute(problem, other, moments).values
        except SolveError:
            return dict.fromkeys(errors)
        errors = {name: error + _SAFETY * abs(values[name] - last[name]) for name, error in errors.items()}
        last = values
    return dict(errors)


def _warnings(solution: Solution, computed: Computed) -> list[str]:
    model = solution.model
    found = [f"the moment {name} is undefined" for name, value in computed.values.items() if not math.isfinite(value)]
    for each in computed.distributions:
        if each.classes > 1:
            cause = f"the policy has {each.classes:,} stationary distributions"
            found.append(f"{cause}, so the moments depend on the first report state, where the paths start")
        if each.method == "polynomials":
            continue
        points = np.concatenate([model.coordinates(sample.states) for sample in each.samples])
        weights = np.concatenate([sample.weights for sample in each.samples])
        for state, x in zip(model.continuous, points.T):
            # A lower end that the actions respect is usually meant, as a limit on debt is. An upper one seldom is.
            is_clipped_below = overshoot(model, state).below > state.rounding
            for edge in (state.low, state.high)[not is_clipped_below :]:
                mass = weights[np.abs(x - edge) <= state.rounding].sum() / weights.sum()
                if mass > _MASS_AT_AN_EDGE:
                    name = base_name(state.name)
                    found.append(f"{mass:.2g} of the distribution is on the edge {name} = {edge:g}; widen that range")
    return list(dict.fromkeys(found))


def report_moments(problem: Problem, solution: Solution, with_errors: bool) -> tuple[dict[str, Any], list[str]]:
    """The key `moments` of a summary, and warnings."""
    computed = compute(problem, solution, problem.study.moments)
    errors = _errors(problem, solution, computed) if with_errors else dict.fromkeys(computed.values)
    shown = {name: {"value": value, "error": errors[name]} for name, value in computed.values.items()}
    return shown, _warnings(solution, computed)
