"""The keys of those sections."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from fvi_cli.config.model.schema import FileSection
from fvi_cli.config.reading import json_schemas
from fvi_cli.config.reading.fields import Formula, Section, Whole


class MomentSection(Section):
    """One statistic of a formula of states, actions, definitions and `value`."""

    mean: Formula | None = None
    sd: Formula | None = None
    gini: Formula | None = None
    quantile: Formula | None = None
    at: Formula | None = Field(default=None, description="The quantile's probability.")
    correlation: list[Formula] | None = Field(default=None, description="Two formulas.")
    autocorrelation: Formula | None = None
    period: Whole | None = Field(default=None, description="With a horizon. Without it, all periods are pooled.")


class UnknownSection(Section):
    min: Formula
    max: Formula


class TargetSection(Section):
    value: Formula = Field(description="A formula of parameters and moments.")
    standard_error: Formula | None = None


def _as_section(value: Any) -> Any:
    return {"value": value} if isinstance(value, str) else value


Target = Annotated[
    TargetSection, BeforeValidator(_as_section), WithJsonSchema({"anyOf": [json_schemas.SCALAR, {"type": "object"}]})
]


class RowsSection(FileSection):
    """Rows of states and actions, from a file or listed by column."""

    columns: dict[str, Formula] = Field({}, description="The file's own headings, by state or action.")
    rows: dict[str, Any] | None = Field(default=None, description="In place of a file: a list for each column.")
