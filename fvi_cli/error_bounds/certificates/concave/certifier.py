"""The concave proof, behind the interface that all certifiers share."""

from dataclasses import replace

from fvi_cli.approximation.chebyshev import Chebyshev
from fvi_cli.arrays import Array
from fvi_cli.error_bounds.certificates.base import Certifier, Expectation, NotCertified, require_a_closed_range
from fvi_cli.error_bounds.certificates.concave import paper_terms
from fvi_cli.error_bounds.certificates.concave.hypotheses import derive
from fvi_cli.error_bounds.certificates.concave.proof import ConcaveProof
from fvi_cli.error_bounds.certificates.concave.resolution import Resolution, first_resolution, next_resolution
from fvi_cli.error_bounds.certificates.concave.yielding import yield_if_boxes_promise_more, yield_if_in_the_way
from fvi_cli.error_bounds.records import Certificate, Residuals, Term
from fvi_cli.integration.rules import continuous_shocks
from fvi_cli.model.model import Model
from fvi_cli.solvers.plan import GREAT_EFFORT, Plan
from fvi_cli.solvers.policy_table import PolicyTable
from fvi_cli.solvers.solution import Solution

_MOST_REFINEMENTS = 3  # of the proof's own axis


class Concave(Certifier):
    name = "concave"

    @classmethod
    def is_for(cls, model: Model, plan: Plan) -> bool:
        if len(model.controls) > 1 and not plan.effort:  # With several, the proof is dear enough to have a budget.
            return False
        return not model.is_finite and not plan.approximation.self_approximating

    @classmethod
    def expect(cls, model: Model, plan: Plan) -> Expectation:
        require_a_closed_range(model)
        hypotheses = derive(model, plan.horizon)
        if hypotheses.failure:
            raise NotCertified(hypotheses.failure)
        if not plan.approximation.build().has_pieces:
            raise NotCertified(f"the approximator {plan.approximation.method} is not bounded between its nodes")
        return Expectation(hypotheses.kind)

    def __init__(self, solution: Solution, report_states: Array, finer: Solution | None = None) -> None:
        super().__init__(solution, report_states)
        self._source = finer or solution
        self._resolution = None
        is_smooth = solution.operator.is_smooth or isinstance(solution.operator.approximator, Chebyshev)
        if is_smooth and solution.plan.effort:
            self._resolution = first_resolution(solution)
            yield_if_boxes_promise_more(solution, self._resolution)
        self.proof = self._proof(self._resolution)

    def _proof(self, resolution: Resolution | None) -> ConcaveProof:
        hypotheses = derive(self.model, self.solution.plan.horizon)
        return ConcaveProof(self.solution, self._source, hypotheses, self.recursion_with, resolution)

    @property
    def can_use_finer(self) -> bool:
        """Not on nodes that the config chose, nor where each period needs a proof. `fvi bounds` has its own way."""
        plan = self.solution.plan
        if self.proof.grid.is_own or len(continuous_shocks(self.model)) > 1:  # It has no need, or could not afford it.
            return False
        return plan.approximation.places_nodes and 0 < plan.effort < GREAT_EFFORT and not self.model.uses_period

    def through(self, finer: Solution) -> "Concave":
        return Concave(self.solution, self.report_states, finer)

    def certificate(self) -> Certificate:
        certificate = self.proof.certificate()
        resolution = self._resolution
        if resolution is None:
            return certificate
        for _ in range(_MOST_REFINEMENTS):
            assert certificate.cell_errors is not None
            resolution = next_resolution(self.solution, resolution, certificate.cell_errors, certificate.offset.size)
            if resolution is None:
                break
            self.proof = self._proof(resolution)
            certificate = self.proof.certificate()
        yield_if_in_the_way(self.solution, certificate.width, certificate.offset.size)
        return replace(certificate, cell_errors=None)  # They are not those of the solver's cells.

    def residuals(self, certificate: Certificate) -> Residuals:
        return paper_terms.residuals(self.proof, certificate, self.report_states)

    def loss_of(self, table: PolicyTable, certificate: Certificate) -> float | None:
        if self.solution.plan.horizon or not table.unbroken:
            return None
        return paper_terms.loss_of(self.proof, table, certificate)

    def fitted_gap(self) -> Term | None:
        # The solver's own rule may have draws beyond a cut, or another mean discount. And with several actions, this
        # enclosure would be too dear; the proof's model is then a restated one.
        if self.solution.plan.horizon or self.proof.model is not self.model or self.model.varying_discount.names:
            return None
        return paper_terms.fitted_gap(self.proof)
