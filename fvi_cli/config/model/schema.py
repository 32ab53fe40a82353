"""The keys of a model. Which of them go together is checked where the model is built."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from fvi_cli.config.reading.fields import Formula, Formulas, Section, Word
from fvi_cli.model.families import FAMILIES

Family = Annotated[str, Word(*FAMILIES, "poisson", "discrete", gaussian="normal")]
Process = Annotated[str, Word("ar1", **{"ar(1)": "ar1"})]
Chain = Annotated[str, Word("rouwenhorst", "tauchen")]
Objective = Annotated[
    str, Word("maximize", "minimize", maximise="maximize", minimise="minimize", max="maximize", min="minimize")
]
Claim = Annotated[str, Word("concave", "convex")]


class Variable(Section):
    min: Formulas = None
    max: Formulas = None
    dimension: Formula | None = Field(default=None, description="Makes a continuous variable a vector.")
    values: list[Formula] | None = Field(default=None, description="Numbers or labels.")
    step: Formula | None = None
    count: Formula | None = None


class State(Variable):
    """Continuous {min, max}; finite {values}, {min, max, step}, {min, step, count}; or an exogenous chain."""

    matrix: list[list[Formula]] | None = Field(
        default=None, description="Row i: the probabilities of moving from value i."
    )
    process: Process | None = None
    rho: Formula | None = None
    sd: Formula | None = Field(default=None, description="The innovation's standard deviation.")
    mean: Formula | None = None
    nodes: Formula | None = None
    method: Chain | None = None
    width: Formula | None = Field(default=None, description="Tauchen's reach, in unconditional standard deviations.")


class Action(Variable):
    """Continuous {min, max}; finite {values}, {min, max, step} or {like}."""

    like: str | None = Field(default=None, description="A finite state whose values the action takes.")


class Distribution(Section):
    distribution: Family
    min: Formulas = None
    max: Formulas = None
    mean: Formulas = None
    sd: Formulas = None
    mu: Formulas = None
    sigma: Formulas = None
    a: Formulas = None
    b: Formulas = None
    shape: Formulas = None
    scale: Formulas = None
    rate: Formulas = None
    values: list[Formula] | None = None
    probabilities: list[Formula] | None = None
    covariance: list[list[Formula]] | None = None
    dimension: Formula | None = Field(default=None, description="Makes a shock a vector of independent copies.")


class TableSection(Section):
    file: str | None = Field(default=None, description="A CSV or .npz file, relative to this one.")
    states: list[Formula] | None = None
    actions: list[Formula] | None = None
    rewards: list[list[Formula | None]] | None = Field(
        default=None, description="[state][action]; null where not allowed."
    )
    probabilities: list[list[list[Formula | None] | None]] | None = Field(
        default=None, description="[state][action][next]."
    )


class Exact(Section):
    """A closed form, used to measure errors and never to solve."""

    value: Formula | None = None
    policy: dict[str, Formulas] = {}
    when: Formula | None = None


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class ModelSchema(Section):
    """What the problem is, never how to solve it."""

    name: Formula | None = None
    description: str | None = None
    parameters: dict[str, Formulas] = {}
    discount: Formula
    objective: Objective = "maximize"
    states: dict[str, State] = {}
    actions: dict[str, Action] = {}
    feasible: Formula | None = None
    shocks: dict[str, Distribution] = {}
    definitions: dict[str, Formulas] = {}
    reward: Formula | None = None
    transition: dict[str, Annotated[Any, WithJsonSchema({"type": ["string", "number", "array", "object"]})]] = {}
    terminal: Formulas = None
    euler: dict[str, Formula] = {}
    exact: Exact | None = None
    assume: Annotated[list[Claim], BeforeValidator(_listed)] = []
    table: TableSection | None = None
