"""The keys of a model. Which of them go together is checked where the model is built, with `expect_keys`.

The classes' docstrings and the fields' descriptions are shown to users, in the JSON Schema.
"""

from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, WithJsonSchema

from fvi_cli.config.reading import json_schemas
from fvi_cli.config.reading.fields import (
    CountFormula,
    Flag,
    Formula,
    Formulas,
    NonNegativeFormula,
    Parameter,
    Section,
    Word,
    canonical,
    refusal,
)
from fvi_cli.config.reading.held_arrays import Held
from fvi_cli.errors import Fault, InputError
from fvi_cli.model.families import FAMILIES
from fvi_cli.model.preferences import FORMS

MARKS_OF_A_MODEL = frozenset({"discount", "states", "table"})  # keys that tell a model's file from a config


def _not_gumbel(name: Any) -> Any:
    if canonical(name) in ("gumbel", "extreme_value", "logit"):
        fix = "for a Gumbel shock to each choice, write 'taste_shocks: SCALE' in the model"
        raise refusal(f"there is no {name} distribution", fix)
    return name


Family = Annotated[
    str,
    Word(*FAMILIES, "poisson", "binomial", "geometric", "discrete", gaussian="normal"),
    BeforeValidator(_not_gumbel),
]
Outside = Annotated[str, Word("clip", "forbid", "extend")]
Process = Annotated[str, Word("ar1", **{"ar(1)": "ar1"})]
Chain = Annotated[str, Word("rouwenhorst", "tauchen")]
Objective = Annotated[
    str, Word("maximize", "minimize", maximise="maximize", minimise="minimize", max="maximize", min="minimize")
]
_CLAIM = Word("concave", "convex")
Claim = Annotated[str, _CLAIM]


class Variable(Section):
    min: Formulas = None
    max: Formulas = None
    dimension: CountFormula | None = Field(default=None, description="Makes a continuous variable a vector.")
    values: list[Formula] | None = Field(default=None, description="Numbers or labels.")
    step: Formula | None = None
    count: CountFormula | None = None


class State(Variable):
    """Continuous {min, max}; finite {values}, {min, max, step}, {min, step, count}; or an exogenous chain."""

    matrix: list[list[Formula]] | None = Field(
        default=None, description="Row i: the probabilities of moving from value i."
    )
    outside: Outside | None = Field(
        default=None, description="Move a next state to the edge, forbid the actions that leave, or extend the value."
    )
    process: Process | None = None
    rho: Formula | None = None
    sd: NonNegativeFormula | None = Field(default=None, description="The innovation's standard deviation.")
    mean: Formula | None = None
    nodes: CountFormula | None = None
    method: Chain | None = None
    width: NonNegativeFormula | None = Field(
        default=None, description="Tauchen's reach, in unconditional standard deviations."
    )


class Action(Variable):
    """Continuous {min, max}; finite {values}, {min, max, step} or {like}."""

    like: Formula | None = Field(default=None, description="A finite state whose values the action takes.")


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
    n: Formulas = None
    p: Formulas = None
    values: Formulas = None
    step: Formula | None = None
    count: CountFormula | None = None
    probabilities: Formulas = None
    covariance: list[list[Formula]] | None = None
    dimension: CountFormula | None = Field(default=None, description="Makes a shock a vector of independent copies.")


def _nested(value: Any) -> Any:
    if not isinstance(value, list | Held):
        raise refusal("a list, such as [1, 2] is needed here", "check the brackets, the colons and the indentation")
    return value


def _listed(value: Any) -> Any:
    """One word stands for a list of one."""
    if isinstance(value, str):
        return [value]
    return value


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except (LookupError, ValueError):
        fix = "use one of Python's names, such as utf-8, cp1250, cp1251, cp1252, mac_roman, shift_jis or gbk"
        raise refusal(f"'{name:.40}' is not a text encoding", fix) from None
    return name


# Lists within lists, or a Python caller's array. Their shape is checked where they are read.
Nested = Annotated[Any, AfterValidator(_nested), WithJsonSchema({"type": "array"})]
Labels = Annotated[list[Formula], BeforeValidator(_listed), WithJsonSchema(json_schemas.SCALARS)]
Claims = Annotated[
    list[Claim], BeforeValidator(_listed), WithJsonSchema(json_schemas.one_or_list(_CLAIM.json_schema()))
]
Axis = Annotated[str, Word("state", "action", "next_state", next="next_state")]


class Columns(Section):
    """The file's own headings."""

    state: Formula | None = None
    action: Formula | None = None
    next_state: Formula | None = None
    probability: Formula | None = None
    reward: Formula | None = None
    done: Formula | None = Field(default=None, description="With null, a column of that name is ignored.")
    period: Formula | None = Field(default=None, description="For a table that changes with the period.")
    duration: Formula | None = Field(default=None, description="A move's mean time, under the average criterion.")


class FileSection(Section):
    file: str | None = Field(default=None, description="A CSV or .xlsx file, relative to this one.")
    encoding: Annotated[Formula, AfterValidator(_known_encoding)] | None = Field(
        default=None, description="Of a CSV file, such as cp1251 or shift_jis."
    )
    sheet: Formula | None = Field(default=None, description="The name of a workbook's sheet.")


class TableSection(FileSection):
    file: str | None = Field(default=None, description="A CSV, .xlsx, .npz or .mat file, relative to this one.")
    columns: Columns | None = None
    states: list[Formula] | None = None
    actions: list[Formula] | None = None
    final_states: Labels | None = Field(
        default=None, description="States that end an episode, and pay their terminal value or reward by state."
    )
    order: list[Axis] | None = Field(default=None, description="The axes of the probabilities.")
    rewards: Nested | None = Field(
        default=None, description="[state][action], with null where not allowed; or by state, or by move."
    )
    probabilities: Nested | None = Field(default=None, description="[state][action][next], or as `order` says.")
    s_indices: Nested | None = Field(default=None, description="Each row's state, if there is a row for each pair.")
    a_indices: Nested | None = Field(default=None, description="Each row's action.")


class Exact(Section):
    """A closed form, used to measure errors and never to solve."""

    value: Formula | None = None
    policy: dict[str, Formulas] = {}
    when: Formula | None = None


class PreferencesSection(Section):
    """Recursive preferences, in place of the usual mean of the next value."""

    form: Annotated[str, Word(*FORMS)]
    risk_aversion: Formula
    eis: Formula | None = Field(default=None, description="Epstein-Zin: the elasticity of intertemporal substitution.")


# Formulas or a `Distribution`. The builder tells which, since a union's errors would list the faults of both.
Transition = Annotated[Any, WithJsonSchema({"anyOf": [json_schemas.SCALARS, {"type": "object"}]})]


class Shock(Distribution):
    observed: Flag = Field(default=False, description="It is seen before the action is chosen.")

    @property
    def law(self) -> Distribution:
        return Distribution.model_construct(**{key: text for key, text in self.given().items() if key != "observed"})


class ModelSchema(Section):
    """What the problem is, never how to solve it."""

    name: Formula | None = None
    description: Formula | None = None
    parameters: dict[str, Parameter] = {}
    discount: NonNegativeFormula = Field(
        description="A number, or a formula of states, actions, shocks and the period."
    )
    horizon: CountFormula | None = Field(default=None, description="The number of periods, unless the config gives it.")
    taste_shocks: NonNegativeFormula | None = Field(
        default=None, description="The scale of a Gumbel shock to each finite choice."
    )
    duration: Formula | None = Field(default=None, description="A move's mean time, under the average criterion.")
    preferences: PreferencesSection | None = None
    objective: Objective = "maximize"
    states: dict[str, State] = {}
    actions: dict[str, Action] = {}
    feasible: Formula | None = None
    shocks: dict[str, Shock] = {}
    definitions: dict[str, Formulas] = {}
    reward: Formula | None = None
    transition: dict[str, Transition] = {}
    terminal: Formulas = None
    euler: dict[str, Formula] = {}
    exact: Exact | None = None
    assume: Claims = []
    table: TableSection | None = None


def expect_keys(section: Section, what: str, key: str, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> None:
    """Refuse a section, at the dotted `key`, whose keys do not suit `what` it describes, such as "a finite range"."""
    given = section.given()
    takes = f"it takes {', '.join(needed + optional)}"
    faults = []
    for name in needed:
        if name not in given:
            faults.append(Fault(f"{what} needs '{name}'", f"add it; {takes}", key))
    for name in given:
        # A distribution's name is always allowed, and not worth listing.
        if name not in (*needed, *optional, "distribution"):
            faults.append(Fault(f"{what} does not take '{name}'", f"remove it; {takes}", f"{key}.{name}"))
    if faults:
        raise InputError(faults=faults)
