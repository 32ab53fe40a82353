"""The options of the papers' bounds, from a config's `bounds`."""

from typing import Any

from fvi_cli.config.model.scope import Scope
from fvi_cli.config.plan.schema import BoundsSection
from fvi_cli.error_bounds.records import Options
from fvi_cli.errors import Fault
from fvi_cli.model.model import Model
from fvi_cli.solvers.plan import Plan

_HINDERER_KEYS = ("stages", "lag", "auxiliary_stages", "lookback")
_DEFAULT_STAGES = 5  # few, since the bounds are meant to spare solving the whole horizon
_DEFAULT_LAG = 1


def bound_options(section: BoundsSection, model: Model, plan: Plan, scope: Scope) -> Options:
    """The options, with a number of stages that suits the horizon. Faults and warnings go to the scope."""
    given = section.given()
    _warn_of_no_effect(given, model, plan, scope)
    lag = given.get("lag", _DEFAULT_LAG)
    stages = given.get("stages", _default_stages(lag, plan.horizon))

    def refuse(key: str, fix: str) -> None:
        scope.faults.append(Fault(f"{given.get(key)} is out of range", fix, f"bounds.{key}"))

    if given.get("skip") and plan.accuracy:
        scope.faults.append(Fault("an accuracy is judged by the bounds", "remove it, or --no-bounds", "accuracy"))
    if plan.horizon and stages >= plan.horizon:
        refuse("stages", "use fewer stages than the horizon has periods")
    if lag > max(stages, 1):
        refuse("lag", "use a lag of at most bounds.stages")
    if given.get("auxiliary_stages", lag) < lag:
        refuse("auxiliary_stages", "use at least bounds.lag")
    if given.get("lookback", 0) > max(stages - lag, 0):
        refuse("lookback", "use at most bounds.stages - bounds.lag")

    constants = section.constants.given() if section.constants else {}
    options: dict[str, Any] = given | {"stages": stages, "constants": constants}
    options.pop("effort", None)  # The plan has it.
    return Options(**options)


def _default_stages(lag: int, horizon: int | None) -> int:
    if not horizon:
        return _DEFAULT_STAGES
    return min(max(_DEFAULT_STAGES, lag), horizon - 1)


def _warn_of_no_effect(given: dict[str, Any], model: Model, plan: Plan, scope: Scope) -> None:
    hinderer_keys = [key for key in _HINDERER_KEYS if key in given]
    if hinderer_keys and not (plan.horizon and model.is_finite):
        scope.warnings.append(f"bounds.{hinderer_keys[0]} has no effect: it needs a finite model with a horizon")
    if "constants" in given and plan.approximation.method != "self":
        scope.warnings.append("bounds.constants has no effect: they are for the approximator 'self'")
