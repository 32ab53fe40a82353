"""What the papers' bounds need, taken from the concave proof for an infinite horizon.

They speak of the computed v. Its step T v is enclosed through T w, which is within beta (v - w) of it.
"""

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.error_bounds.certificates.concave.allowance import Allowance
from fvi_cli.error_bounds.certificates.concave.chords import between_points
from fvi_cli.error_bounds.certificates.concave.grid import distance
from fvi_cli.error_bounds.certificates.concave.maxima import Maxima
from fvi_cli.error_bounds.certificates.concave.proof import ConcaveProof
from fvi_cli.error_bounds.certificates.concave.search import enclose_maxima, least_target, search
from fvi_cli.error_bounds.records import Certificate, Residuals, Term
from fvi_cli.formulas.ranges import Interval
from fvi_cli.solvers.policy_table import PolicyTable


def _from_w_to_v(proof: ConcaveProof) -> Interval:
    """The range of T v minus a computed T w, under any action."""
    carried = proof.model.recursion.carried(proof.offset)
    return Interval(carried.low - proof.step.noise, carried.high + proof.step.noise)


def _at_solver_nodes(proof: ConcaveProof, values: Array) -> Array:
    """Of values at the check points, those at the solver's nodes, which are among them."""
    (axis,) = proof.solution.operator.nodes.axes
    return values[:, np.searchsorted(proof.grid.checks, axis)]


def _fit_of_centre(proof: ConcaveProof) -> float:
    """||w - L w||."""
    at_nodes = _at_solver_nodes(proof, proof.grid.at_checks(proof.w))
    return distance(proof.approximator, at_nodes, proof.grid.axis, proof.w).size


def _fit_of_step(proof: ConcaveProof) -> float:
    """||T v - L T v||. T v is within a band above the piecewise linear function through the step's lower bounds."""
    grid = proof.grid
    step = proof.step
    fit_of_lower = distance(proof.approximator, _at_solver_nodes(proof, step.lower), grid.checks, step.lower)
    band = float(between_points(grid.checks, step.attained, step.upper, step.lower).max())
    return fit_of_lower.size + band + _from_w_to_v(proof).width


def residuals(proof: ConcaveProof, certificate: Certificate, report_states: Array) -> Residuals:
    solution = proof.solution
    operator = solution.operator
    step = proof.step
    w = proof.w
    lower, upper = step.bracket

    # The solver's own step and actions, at its nodes and then at the report states.
    node_values, node_actions = operator.greedy(solution.values, operator.states, solution.actions)
    report_values, report_actions = operator.greedy(solution.values, report_states, certificate.table(1)(report_states))
    states = np.concatenate((operator.states, report_states))
    stepped = np.concatenate((node_values, report_values))
    actions = np.concatenate((node_actions, report_actions))

    # What those actions truly attain, and what the best ones do.
    shift = _from_w_to_v(proof)
    least = lower.follow(w.ravel(), states, actions) + shift.low
    most = upper.follow(w.ravel(), states, actions) + shift.high
    start = Maxima.guessed(search(upper, w, report_states, report_actions))
    at_reports = enclose_maxima(upper, w, report_states, start, step.target, step.noise).bound + step.noise
    best = np.append(_at_solver_nodes(proof, step.upper), at_reports) + shift.high

    kind = proof.hypotheses.kind
    return Residuals(
        step=Term("step", norm(node_values - solution.values), kind),
        integral=Term("integral", float(np.maximum(stepped - least, most - stepped).max()), kind),
        maximiser=Term("maximiser", float((best - least).max()), kind),
        fit_of_step=Term("fit of Tv", _fit_of_step(proof), kind),
        fit_of_centre=Term("fit of w", _fit_of_centre(proof), kind),
    )


def fitted_gap(proof: ConcaveProof) -> Term:
    """The distance from v to the fixed point of the solver's own operator, without trusting the solver's search.

    With R the step under the solver's rule, it is at most (||R w - v|| + beta ||L v - w||) / (1 - beta) at the nodes.
    """
    solution = proof.solution
    beta = proof.model.recursion.modulus
    states = solution.operator.states
    operator = proof.stepper.rules.operator(solution.operator.rule)
    noise = proof.step.noise + EPS * len(operator.rule) * norm(proof.w)
    start = Maxima.guessed(search(operator, proof.w, states, solution.actions))
    maxima = enclose_maxima(operator, proof.w, states, start, least_target(proof.model, noise), noise)
    step = max(norm(maxima.bound - solution.values), norm(maxima.value - solution.values)) + noise
    return Term("iteration", (step + beta * proof.offset.size) / (1 - beta), proof.hypotheses.kind)


def loss_of(proof: ConcaveProof, table: PolicyTable, certificate: Certificate) -> float:
    """A bound on the value lost by a policy that interpolates its actions linearly.

    Between its nodes and the check points, joint concavity keeps T_pi w above its chords, and w is linear. So the least
    residual is at one of those points.
    """
    model = proof.model
    step = proof.step
    states = model.grid(np.union1d(proof.grid.checks, table.nodes.axes[0])[:, None])
    actions = table(states)
    allowance = Allowance(model, proof.grid.axis, states)
    rule = step.bracket.upper.rule
    noise = (
        step.noise + allowance.for_objective(proof.w, rule, actions) + allowance.for_constraints(proof.w, rule, actions)
    )
    attained = step.bracket.lower.follow(proof.w.ravel(), states, actions)
    least = float((attained - proof.grid.value_at(proof.w, states)).min()) - noise
    return certificate.high - model.recursion.for_ever(Interval(least, least)).low
