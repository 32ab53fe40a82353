"""A `Plan` from a config, with the defaults for the model at hand."""

from dataclasses import replace
from typing import Any

from fvi_cli import limits
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.plan.approximation import choose_approximation
from fvi_cli.config.plan.integration import choose_for_observed, choose_integration
from fvi_cli.config.plan.refusals import amount, check_size
from fvi_cli.config.plan.schema import Config
from fvi_cli.config.plan.settings import choose_settings
from fvi_cli.errors import Fault, InputError
from fvi_cli.integration.rules import of_the_sources
from fvi_cli.model.model import ROUNDED_ONE, Model
from fvi_cli.solvers.operators.build import searches_jointly
from fvi_cli.solvers.plan import AVERAGE, DISCOUNTED, SELF, TOTAL, Plan
from fvi_cli.solvers.solve import choose_driver


def _criterion(model: Model, config: Config) -> str:
    if config.criterion == AVERAGE:
        return AVERAGE
    recursion = model.recursion
    largest = ROUNDED_ONE if model.varying_discount.names else 1.0
    if model.is_finite and not model.observed and not config.horizon and 1 <= recursion.modulus <= largest:
        return TOTAL
    return DISCOUNTED


class _Planner:
    """Fills in `plan` section by section, and `shown` with those that have defaults worth recording."""

    def __init__(self, model: Model, config: Config, scope: Scope) -> None:
        self.model = model
        self.config = config
        self.scope = scope
        self.plan = Plan(horizon=config.horizon, criterion=_criterion(model, config), accuracy=config.accuracy)
        self.plan = self.plan.with_settings(method=config.solver.method)
        if config.bounds.effort is not None:
            self.plan = replace(self.plan, effort=config.bounds.effort)
        self.shown: dict[str, Any] = {}

    def check_driver(self) -> None:
        if self.model.duration is not None and self.plan.criterion != AVERAGE:
            fix = "add 'criterion: average' to the config; or for a discount, write it as exp(-rate * duration)"
            self.scope.faults.append(Fault("a duration counts only in the average reward", fix, "model.duration"))
        try:
            choose_driver(self.model, self.plan.with_settings(post_decision=False))
        except InputError as error:
            (fault,) = error.faults
            if fault.key == "model.discount" and self.config.parameters:  # The model was probably right as it stood.
                fault = fault._replace(key="parameters")
            self.scope.faults.append(fault)

    def check_observed(self) -> None:
        """What is not built for observed shocks."""
        if not self.model.observed:
            return
        others = {
            "model.taste_shocks": self.model.taste_scale,
            "model.preferences": self.model.preferences,
            "policy": self.config.policy,
            "accuracy": self.config.accuracy,
            "approximator.method": self.config.approximator.method == SELF,
            "integration.method": self.config.integration.method == "cells",
        }
        for key in (key for key, is_given in others.items() if is_given):
            fix = "remove it, or write each observed shock as a state whose transition is its distribution"
            self.scope.faults.append(Fault("this does not work with observed shocks", fix, key))

    def check_finite_variables(self) -> None:
        model = self.model
        if model.exogenous_count > limits.CHAIN_STATES:
            cause = f"the chains have {amount(model.exogenous_count)} states; the limit is {limits.CHAIN_STATES:,}"
            raise InputError(cause, "use fewer nodes")
        if model.table is None and model.choice_count * model.exogenous_count > limits.NODES:
            cause = f"there are over {limits.NODES:,} combinations of finite actions"
            raise InputError(cause, "use fewer values", "model.actions")

    def add_approximation(self) -> None:
        config = self.config
        if self.model.continuous:
            approximation, self.shown["approximator"] = choose_approximation(self.model, config)
            self.plan = replace(self.plan, approximation=approximation)
            return
        if config.approximator.method == SELF:
            cause = "self needs a continuous state with a transition density"
            raise InputError(cause, "remove the approximator", "approximator.method")
        check_size(self.model, 1, config.horizon, "model.states")
        if config.approximator.given():
            self.scope.warnings.append("approximator has no effect: every state is finite")

    def add_integration(self) -> None:
        if self.model.observed:
            self.plan = replace(self.plan, observed=choose_for_observed(self.model, self.config))
        if self.model.observed and self.plan.observed.uses_nodes(of_the_sources(self.model)):
            # The section is about these, and the other shocks keep their defaults.
            self.shown["integration"] = {"method": self.plan.observed.method, "nodes": self.plan.observed.nodes}
            defaults = self.config.model_copy(update={"integration": type(self.config.integration)()})
            self.plan = replace(
                self.plan, integration=choose_integration(self.model, defaults, self.plan.approximation)
            )
            return
        if not self.model.shocks and not self.plan.approximation.self_approximating:
            if self.config.integration.given():
                self.scope.warnings.append(
                    "integration has no effect: nothing in the model is drawn from a distribution"
                )
            return
        integration = choose_integration(self.model, self.config, self.plan.approximation)
        self.plan = replace(self.plan, integration=integration)
        self.shown["integration"] = {"method": integration.method}
        if integration.uses_nodes(self.model):
            self.shown["integration"]["nodes"] = integration.nodes
        elif self.config.integration.nodes:
            self.scope.warnings.append("integration.nodes has no effect: finite shocks are summed exactly")

    def check_search(self) -> None:
        model = self.model
        count = len(model.controls)
        if count <= limits.NESTED_ACTIONS or searches_jointly(model, self.plan):
            return
        cause = f"there are {count} continuous actions; the limit is {limits.NESTED_ACTIONS} without derivatives"
        fix = "use cubic or sparse, with probabilities and finite states that do not depend on these actions"
        raise InputError(cause, fix, "model.actions")

    def check_horizon(self) -> None:
        can_extrapolate = self.model.is_finite and self.plan.integration.is_exact(self.model)
        if (self.plan.horizon or 0) <= limits.STAGES:
            return
        for departure in self.model.departures:
            raise InputError(f"the limit is {limits.STAGES:,} periods for {departure}", "lower it", "horizon")
        if not can_extrapolate:
            cause = f"the limit is {limits.STAGES:,} periods unless the model is finite"
            raise InputError(cause, "lower it, or omit it", "horizon")

    def add_settings(self) -> None:
        settings = choose_settings(self.model, self.config, self.scope, self.plan)
        self.plan = replace(self.plan, settings=settings)
        if settings.post_decision:  # The saved config names every method, which would otherwise rule it out.
            self.shown["solver"] = self.config.solver.model_dump(exclude_defaults=True) | {"post_decision": True}


def build_plan(model: Model, config: Config, scope: Scope) -> tuple[Plan, dict[str, Any]]:
    """The plan, and the approximator and integration sections with their defaults filled in. Faults go to the scope."""
    planner = _Planner(model, config, scope)
    with scope.at("model.states"):
        planner.check_finite_variables()
        planner.add_approximation()
        planner.add_integration()
        planner.check_search()
        planner.check_horizon()
    with scope.at("solver"):
        planner.add_settings()
    planner.check_observed()
    planner.check_driver()
    return planner.plan, planner.shown
