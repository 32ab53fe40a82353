"""The keys of a config."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

from fvi_cli import limits
from fvi_cli.approximation import APPROXIMATORS
from fvi_cli.approximation.sparse import MOST_LEVELS
from fvi_cli.config.model.schema import MARKS_OF_A_MODEL, ModelSchema
from fvi_cli.config.reading import json_schemas
from fvi_cli.config.reading.fields import (
    Bounded,
    Count,
    Flag,
    Formula,
    Formulas,
    Parameter,
    Positive,
    Section,
    Whole,
    Word,
    canonical,
    refusal,
    to_count,
    to_number,
)
from fvi_cli.config.study.schema import MomentSection, RowsSection, Target, UnknownSection
from fvi_cli.errors import suggest
from fvi_cli.solvers.plan import SELF
from fvi_cli.solvers.solve import DRIVERS

Approximator = Annotated[str, Word(*APPROXIMATORS, SELF, multilinear="linear")]
Points = Annotated[str, Word("grid", "sobol")]
Shape = Annotated[str, Word("gaussian", "exponential")]
Rule = Annotated[str, Word("quadrature", "piecewise", "monte_carlo", "sobol", "halton", "cells", uniform="monte_carlo")]
Method = Annotated[str, Word(*dict.fromkeys(method for driver in DRIVERS for method in driver.methods))]
Criterion = Annotated[str, Word("total", "average", discounted="total", average_reward="average")]
Stop = Annotated[str, Word("bound", "change")]
Engine = Annotated[str, Word("auto", "array", "compiled")]


def _spacing(value: Any) -> str | float:
    if canonical(value) in ("even", "log", "auto"):
        return canonical(value)
    if isinstance(value, str) and value.isalpha():
        raise refusal(f"'{value}' is not a spacing", suggest(value, ["even", "log"]) + " (or give a power)")
    power = to_number(value)
    if power <= 0:
        raise refusal(f"the power {value} is not positive", "use even, log or a positive power")
    return power


def _per_state(convert: Any) -> Any:
    """A validator for one setting, or for a mapping from states to settings."""

    def check(value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, dict):
            return {name: convert(each) for name, each in value.items()}
        return convert(value)

    return PlainValidator(check)


def _per_state_schema(setting: json_schemas.JsonSchema) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [setting, {"type": "object", "additionalProperties": setting}, {"type": "null"}]})


_NODES = _per_state_schema(json_schemas.number(1, whole=True))
_SPACING = _per_state_schema(json_schemas.number(0, strict=True))


class ApproximatorSection(Section):
    method: Approximator | None = None
    nodes: Annotated[Any, _per_state(to_count), _NODES] = Field(
        default=None, description="One count, or one per state."
    )
    spacing: Annotated[Any, _per_state(_spacing), _SPACING] = Field(
        default=None, description="even, log, a power, or auto."
    )
    points: Points | None = None
    neighbors: Annotated[int, Bounded(to_count, 1, 1000)] | None = None
    bandwidth: Positive | None = Field(default=None, description="As a share of each range.")
    shape: Shape | None = None
    degree: Annotated[int, Bounded(to_count, 1, 50)] | None = None
    level: Annotated[int, Bounded(to_count, 1, MOST_LEVELS)] | None = Field(
        default=None, description="Of the sparse grid."
    )
    normalize: Flag | None = None


class IntegrationSection(Section):
    method: Rule | None = None
    nodes: Count | None = Field(default=None, description="Per shock under quadrature; otherwise in all.")


class SolverSection(Section):
    method: Method = "auto"
    tolerance: Positive | None = Field(default=None, description="Bounds the distance to the discretised fixed point.")
    policy_tolerance: Positive | None = Field(default=None, description="Maldonado and Svaiter's stopping rule.")
    stop: Stop | None = None
    max_iterations: Count | None = None
    iterations: Count | None = Field(default=None, description="Exactly this many.")
    initial: Formula | None = None
    engine: Engine = "auto"
    post_decision: Flag | None = Field(
        default=None, description="Lets auto use the endogenous grid, or tabulate the mean next value."
    )
    scan: Annotated[int, Bounded(to_count, 3, 100_000)] | None = Field(
        default=None, description="Points in the global scan of each continuous action."
    )


class Constants(Section):
    """The constants of Rust's bounds."""

    C: Positive | None = None
    K_u: Positive | None = None
    K_p: Positive | None = None


class BoundsSection(Section):
    stages: Annotated[int, Bounded(to_count, 0, 10_000)] | None = Field(default=None, description="Hinderer's k.")
    lag: Count | None = Field(default=None, description="Hinderer's c.")
    auxiliary_stages: Annotated[int, Bounded(to_count, 1, 10_000)] | None = Field(default=None, description="His k'.")
    lookback: Whole | None = Field(default=None, description="His b, in the primed policy bounds.")
    replications: Annotated[int, Bounded(to_count, 2, 10_000)] | None = None
    confidence: Annotated[float, Bounded(to_number, 0, 1, strict=True)] | None = None
    constants: Constants | None = None
    skip: Flag | None = Field(default=None, description="The answer alone, as with --no-bounds.")
    effort: Annotated[float, Bounded(to_number, 0, 1e6)] | None = Field(
        default=None, description="Multiplies the work that a proof may take; 0 leaves only an estimate."
    )


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


_STATES = WithJsonSchema(json_schemas.one_or_list({"type": "object", "additionalProperties": json_schemas.SCALARS}))


class ReportSection(Section):
    at: Annotated[list[dict[str, Formulas]], BeforeValidator(_listed), _STATES] | None = None


class Config(Section):
    """A model, and how to solve it."""

    model: Any = Field(description="A built-in's name, a path relative to this file, or the model itself.")
    parameters: dict[str, Parameter] = {}
    horizon: Annotated[int, Bounded(to_count, 1, limits.HORIZON)] | None = Field(
        default=None, description="Omit for infinite."
    )
    criterion: Criterion = Field(default="total", description="The sum of the rewards, or their long-run average.")
    approximator: ApproximatorSection = Field(default_factory=ApproximatorSection)
    integration: IntegrationSection = Field(default_factory=IntegrationSection)
    solver: SolverSection = Field(default_factory=SolverSection)
    accuracy: Positive | None = Field(
        default=None, description="Refine until value error and value loss are below this."
    )
    seed: Whole = 0
    report: ReportSection = Field(default_factory=ReportSection)
    bounds: BoundsSection = Field(default_factory=BoundsSection)
    moments: dict[str, MomentSection] = Field({}, description="Statistics under the stationary distribution.")
    unknowns: dict[str, UnknownSection] = Field({}, description="Parameters to be found, from targets or data.")
    targets: dict[str, Target] = Field({}, description="What each moment must equal.")
    data: RowsSection | None = Field(default=None, description="Observed states and choices.")
    policy: dict[str, Any] | None = Field(default=None, description="A formula for each action, or a file.")
    sweep: dict[str, Any] = Field({}, description=f"Dotted keys and their values; at most {limits.SWEEP_RUNS} runs.")


def json_schema(model_only: bool = False) -> dict[str, Any]:
    """JSON Schema for editors."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    model = ModelSchema.model_json_schema()
    model.pop("required")  # That is the discount, which the average reward does without.
    json_schemas.allow_empty_keys(model)
    if model_only:
        return dialect | model
    config = Config.model_json_schema()
    json_schemas.allow_empty_keys(config, but=["model"])
    config["$defs"] |= model.pop("$defs") | {"Model": model}
    a_model = {"$ref": "#/$defs/Model"}
    config["properties"]["model"]["anyOf"] = [{"type": "string"}, a_model]

    # A model's file can stand in for a config, and then has other keys.
    del config["additionalProperties"]
    a_config = {"required": config.pop("required"), "propertyNames": {"enum": list(config["properties"])}}
    is_model = {"not": {"required": ["model"]}, "anyOf": [{"required": [key]} for key in sorted(MARKS_OF_A_MODEL)]}
    return dialect | config | {"if": is_model, "then": a_model, "else": a_config}
