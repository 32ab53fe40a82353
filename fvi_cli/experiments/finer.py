"""A tighter proof through a finer solution, where the run's own residual is large in a few places only.

A certificate counts the largest residual as if it were met in every period. At a kink it is far above the rest, and
the bound is then far above the true error. But any w will do for the proof. So the model is solved again with more
nodes at those places, that solution is certified, and its distance from the run's value counts only once.
"""

import math
from dataclasses import replace

import numpy as np

from fvi_cli import progress
from fvi_cli.approximation import Nodes
from fvi_cli.arrays import cut_cells, norm, spread
from fvi_cli.error_bounds.certificates.base import NotCertified
from fvi_cli.error_bounds.certificates.choice import Certified
from fvi_cli.error_bounds.local import other_solutions
from fvi_cli.error_bounds.records import Certificate
from fvi_cli.errors import InputError, SolveError
from fvi_cli.experiments.accuracy.nodes import cell_errors, cells_needed
from fvi_cli.experiments.accuracy.refine import more_draws
from fvi_cli.solvers.engines.choice import like
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution
from fvi_cli.solvers.solve import solve

_LOOSE = 3  # A bound is worth tightening if it is this many times the likely error.
# A second proof costs more than the first, so a dear one must promise more. This many times are added to `_LOOSE` if
# the first took its whole budget.
_LOOSER_WHEN_SPENT = 12
_AIM = 0.4  # of that error, for the finer solution's own bound
_MOST_SLACK = 0.4  # of the bound. With more, it is the proof's budget that is in the way.
_SECONDS = 0.25  # that the finer solve may take at an effort of 1, or else
_LEAST_GROWTH = 2.5  # so many times the run's own
_MOST_GROWTH = 16
_MOST_SPLINE_PARTS = 4
_SEARCH_BESIDE_ENDOGENOUS_GRID = 20  # An operator knows only what a search costs, which is about so many times more.
_LEAST_RULE_SHARE = 0.2  # of the bound, for the rule to get more draws
_SAMPLED_PERIODS = 100


def _likely_error(solution: Solution) -> float | None:
    """The largest distance from the coarser solutions that estimate the errors, which is a few times the true error."""
    others = other_solutions(solution)
    if others is None:
        return None
    states = np.concatenate((solution.operator.states, others[0].operator.states))
    return max(norm(other.value_at(states) - solution.value_at(states)) for other in others) / 2


def _finer_nodes(solution: Solution, reduction: float, growth: float) -> Nodes:
    """They include the run's nodes, and should divide the largest error of any cell by `reduction`."""
    nodes = solution.operator.nodes
    periods = (1 + spread(solution.first, _SAMPLED_PERIODS)).tolist()
    errors = [np.array([cell_errors(solution, j, 2, left) for left in periods]) for j in range(nodes.dimension)]
    typical = sum(float(along.max(axis=1).mean()) for along in errors)
    target = typical / reduction / nodes.dimension + np.finfo(float).tiny
    while True:
        needs = [cells_needed(axis, along.max(axis=0) / target, 2) for axis, along in zip(nodes.axes, errors)]
        parts = [np.maximum(need.round(), 1).astype(np.intp) for need in needs]
        if math.prod(float(each.mean()) for each in parts) <= growth:
            return Nodes(tuple(map(cut_cells, nodes.axes, parts)))
        target *= math.sqrt(2)


def _finer_plan(solution: Solution, certificate: Certificate, target: float) -> Plan | None:
    plan = solution.plan
    operator = solution.operator
    seconds = operator.seconds_per_state(v=solution.values) * operator.size * solution.iterations
    if solution.has_smooth_policy:
        seconds /= _SEARCH_BESIDE_ENDOGENOUS_GRID
    growth = float(np.clip(plan.effort * _SECONDS / seconds, _LEAST_GROWTH, _MOST_GROWTH))
    integration = plan.integration
    by_rule = certificate.size_of("integration")
    if by_rule > max(target, _LEAST_RULE_SHARE * certificate.value_error):
        draws = len(operator.rule)
        integration = more_draws(solution.model, integration, by_rule / target, growth * draws)
        growth = max(growth * draws / integration.size(solution.model), math.sqrt(growth))
    if operator.is_smooth:  # A spline's cells must widen gradually, so all are cut alike.
        nodes = operator.nodes.subdivided(min(int(growth ** (1 / operator.nodes.dimension)), _MOST_SPLINE_PARTS))
    else:
        nodes = _finer_nodes(solution, max(certificate.value_error / target, 1.0), growth)
    if nodes.count == operator.nodes.count and (operator.is_smooth or integration == plan.integration):
        return None
    plan = plan.with_settings(engine=like(operator.engine), lenient=True)
    return replace(plan, approximation=plan.approximation.on(nodes), integration=integration)


def _finer_solution(certified: Certified, loose: float) -> Solution | None:
    """None where it would not tighten the proof much, as when the bound is within `loose` times the likely error."""
    solution = certified.solution
    certificate = certified.certificate
    approximator = solution.operator.approximator
    if certificate is None or solution.status != "converged":
        return None
    if not solution.model.continuous or approximator is None:
        return None
    if not (approximator.multilinear or approximator.is_smooth):
        return None
    if certificate.size_of("proof") > _MOST_SLACK * certificate.loss:
        return None
    if certificate.size_of("nodes") + certificate.size_of("integration") < certificate.size_of("iteration"):
        return None
    error = _likely_error(solution)
    if error is None:
        return None
    error = max(error, solution.used_tolerance)
    if not loose * error < certificate.value_error:
        return None
    plan = _finer_plan(solution, certificate, _AIM * error)
    if plan is None:
        return None
    try:
        with progress.within(lambda: "tightening the proof:"), progress.collecting_warnings():
            finer = solve(solution.model, plan, solution)
    except (InputError, SolveError):
        return None
    return finer if finer.status == "converged" else None


def _through(finer: Solution, certified: Certified) -> Certified:
    """With the finer solution's certificate, if that is better.

    Its policy table is taken too, unless the config chose the nodes and so wants the policy that they give.
    """
    own = certified.certificate
    assert own is not None and certified.certifier is not None
    try:
        with np.errstate(all="ignore"):
            certifier = certified.certifier.through(finer)
            certificate = certifier.certificate()
    except NotCertified:
        return certified
    if certificate.value_error >= own.value_error or own.kind != certificate.kind:
        return certified
    if not certified.solution.plan.approximation.places_nodes or certificate.loss > own.loss:
        certificate = replace(certificate, table=own.table, loss=own.loss)
    return replace(certified, certificate=certificate, certifier=certifier)


def tightened(certified: Certified, every_bound: bool) -> Certified:
    """The papers' bounds are about the run's own value and policy, so with those the finer solution only adds rows."""
    if certified.certifier is None or not certified.certifier.can_use_finer:
        return certified
    loose = _LOOSE if every_bound else _LOOSE + _LOOSER_WHEN_SPENT * certified.certifier.share_spent
    finer = _finer_solution(certified, loose)
    if finer is None:
        return certified
    if every_bound:
        return replace(certified, finer=finer)
    return _through(finer, certified)
