"""Unknowns from data: the likelihood of observed choices under taste shocks, as in Rust (1987).

A choice with the value q has the probability exp((q - v) / scale). Its score needs the slope of the fixed point v in
each unknown, which solves (I - beta P) dv = dT, with dT the slope of one Bellman step at fixed v. So no score takes
another solve. Parameters are folded into a model's formulas, so dT itself is a difference, over a very short step.
in_the_reward.py has a far quicker way for the commonest case.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fvi_cli.arrays import EPS, Array, distinct_rows, norm
from fvi_cli.clock import library
from fvi_cli.config.study.observations import Observations
from fvi_cli.errors import InputError, SolveError
from fvi_cli.experiments.restart import approximation_like
from fvi_cli.experiments.unknowns.in_the_reward import InTheReward
from fvi_cli.experiments.unknowns.trials import AT_LIMIT, Found, Trials
from fvi_cli.solvers.drivers.backward import backward
from fvi_cli.solvers.drivers.evaluation import Evaluator
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.operators.tastes import TasteOperator, soft_maximum
from fvi_cli.solvers.solution import Solution

_STEP = 1e-7  # of an unknown's range
_PRECISION = 1e-5  # of its standard error
_MOST_EVALUATIONS = 300
_WORSE_THAN_ANY = 1e3  # times the objective at the start, for a guess that fails. The line search then steps back.
_FAR_FROM_THE_PEAK = 0.05  # standard errors


def _choice_values(solution: Solution, period: int, states: Array) -> Array:
    """[state, choice]. If the states far outnumber the nodes, these are interpolated."""
    remaining = solution.first - period
    operator = solution.operator_with(remaining)
    assert isinstance(operator, TasteOperator)
    later = solution.values_with(remaining - 1)
    if operator.approximator is not None and len(states) > 2 * operator.size:
        at_nodes = _choice_values(solution, period, operator.states)
        return np.column_stack([operator.value_at(column, states) for column in at_nodes.T])
    actions = solution.table_with(remaining)(states)
    if solution.model.controls:
        _, actions = operator.polish(later, states, actions)
    return operator.choice_values(later, states, actions)


class _Scored(NamedTuple):
    log_likelihood: float
    scores: Array  # [distinct row, unknown]


class Likelihood:
    def __init__(self, observations: Observations) -> None:
        self.observations = observations
        self._by_period = []
        for period in np.unique(observations.periods).tolist():
            rows = np.flatnonzero(observations.periods == period)
            distinct, of_row = distinct_rows(observations.states[rows])
            self._by_period.append((period, rows, observations.states[rows[distinct]], of_row))

    def log_probabilities(self, solution: Solution) -> Array:
        scale = solution.model.taste_scale
        found = np.empty(len(self.observations.counts))
        for period, rows, states, of_row in self._by_period:
            q = _choice_values(solution, period, states)
            found[rows] = (q - soft_maximum(q, scale).values[:, None])[of_row, self.observations.choices[rows]] / scale
        return found


class LikelihoodSearch(Likelihood):
    def __init__(self, trials: Trials, observations: Observations) -> None:
        super().__init__(observations)
        self.trials = trials
        self._scored: dict[tuple[float, ...], _Scored | None] = {}  # the last guess
        assert trials.last is not None
        self._in_the_reward = InTheReward.of(trials.problem, trials.last.solution)

    def _nearby(self, solution: Solution, x: Array) -> Solution:
        """The solution at a guess that is very near the one that was solved, exact to first order."""
        problem, plan = self.trials.problem_at(x)
        if problem.model.continuous:
            like = approximation_like(problem.model, solution.plan.approximation, solution.model)
            plan = replace(plan, approximation=like)
        operator = build_operator(problem.model, plan)
        if plan.horizon:
            return backward(operator, plan)
        v = solution.values
        steps = [each.improve(v, solution.actions, globally=False).values for each in (operator, solution.operator)]
        change = np.nan_to_num(steps[0] - steps[1])
        chain = replace(solution.operator.chain(solution.actions), rewards=change)
        enough = np.sqrt(EPS) * norm(change)
        moved = Evaluator("policy_iteration").evaluate(chain, change, enough, enough)
        return replace(solution, operator=operator, plan=plan, values=v + moved)

    def _score(self, x: Array) -> _Scored | None:
        trials = self.trials
        with np.errstate(all="ignore"):
            found = self._in_the_reward and self._in_the_reward.scores(x)
        if found and np.isfinite(found.slopes).all():
            trials.evaluations += 1
            return _Scored(float(found.log_probabilities @ self.observations.counts), found.slopes)
        trial = trials.at(x)
        if trial is None:
            return None
        steps = np.diag(np.where(x + _STEP * trials.widths <= trials.high, _STEP, -_STEP) * trials.widths)
        try:
            with np.errstate(all="ignore"):
                own = self.log_probabilities(trial.solution)
                moved = [self.log_probabilities(self._nearby(trial.solution, x + step)) for step in steps]
                scores = (np.array(moved) - own).T / steps.diagonal()
        except (InputError, SolveError) as error:
            trials.failure = error
            return None
        return _Scored(float(own @ self.observations.counts), scores) if np.isfinite(scores).all() else None

    def scored(self, x: Array) -> _Scored | None:
        key = tuple(x.tolist())
        if key not in self._scored:
            self._scored = {key: self._score(x)}
        return self._scored[key]

    def _standard_errors(self, scored: _Scored) -> tuple[Array, list[str]]:
        """From the outer product of the scores."""
        return self.trials.standard_errors(scored.scores * np.sqrt(self.observations.counts)[:, None])

    def _climb(self, start: Array) -> Array:
        """In units of the standard errors at the start, in which the peak is about round."""
        trials = self.trials
        first = self.scored(start)
        if first is None:
            cause = f"the model gives some observed choice no chance at {trials.describe(start)}"
            raise trials.failure or SolveError(f"{cause}\n  Fix: check the data, or start the parameters elsewhere")
        units = np.fmin(self._standard_errors(first)[0], trials.widths / 10)

        def objective(z: Array) -> tuple[float, Array]:
            scored = self.scored(np.clip(start + z * units, trials.low, trials.high))
            if scored is None:
                return _WORSE_THAN_ANY * abs(first.log_likelihood), np.zeros(len(z))
            return first.log_likelihood - scored.log_likelihood, -(self.observations.counts @ scored.scores) * units

        limits = np.column_stack(((trials.low - start) / units, (trials.high - start) / units))
        options = {"ftol": 0.0, "gtol": _PRECISION, "maxfun": _MOST_EVALUATIONS, "maxls": 8}
        fitted = library("scipy.optimize").minimize(
            objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        return np.clip(start + fitted.x * units, trials.low, trials.high)

    def _distance_to_the_peak(self, x: Array, scored: _Scored) -> float:
        """In standard errors, along the unknowns that their limits leave free."""
        trials = self.trials
        slopes = self.observations.counts @ scored.scores
        room = np.where(slopes > 0, trials.high - x, x - trials.low)
        spreads = np.sqrt(self.observations.counts @ scored.scores**2)
        is_free = (room > AT_LIMIT * trials.widths) & (spreads * trials.widths > _PRECISION)
        return float(np.abs(slopes[is_free] / spreads[is_free]).max(initial=0.0))

    def search(self, start: Found) -> Found:
        x = start.x
        for _ in range(3):  # The units of a poor start can end a climb early.
            x = self._climb(x)
            scored = self.scored(x)
            if scored is not None and self._distance_to_the_peak(x, scored) <= 10 * _PRECISION:
                break
        if scored is None or self._distance_to_the_peak(x, scored) > _FAR_FROM_THE_PEAK:
            cause = f"the likelihood's maximum was not found, and the search ended at {self.trials.describe(x)}"
            raise SolveError(f"{cause}\n  Fix: start the parameters nearer the answer, or narrow their ranges")
        errors, singular = self._standard_errors(scored)
        return Found(x, errors, (*self.trials.at_limits(x), *singular), scored.log_likelihood)
