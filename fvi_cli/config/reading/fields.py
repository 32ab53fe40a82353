"""The kinds of field that the schemas are made of. Each is read from a document's text."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, PlainValidator, WithJsonSchema
from pydantic_core import PydanticCustomError, core_schema

from fvi_cli.config.reading import json_schemas
from fvi_cli.errors import InputError, suggest
from fvi_cli.formulas.parse import parse
from fvi_cli.formulas.tree import Node

_SEPARATORS = re.compile(f"{json_schemas.SEPARATOR}+")
_TOO_MANY_DIGITS = 40  # for any count or seed; int() itself raises on very long numerals
_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")
_WORD_LIKENESS = 0.75  # stricter than for names: a list of few choices helps more than a poor guess


class Section(BaseModel):
    # Validators are built at first use, which keeps the start of a command fast.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        """The fields that the file sets."""
        return {name: value for name, value in self if name in self.model_fields_set and value is not None}


def refusal(cause: str, fix: str) -> PydanticCustomError:
    """The error for a field's validator to raise. `validate` makes a fault of it."""
    return PydanticCustomError("refused", "{cause}", {"cause": cause, "fix": fix})


def to_number(value: Any) -> float:
    """A finite number, from a numeral or a formula of constants such as 1/3."""
    if isinstance(value, dict | list) or value is None:
        raise refusal("a number is needed here", "write one number")
    try:
        node = parse(str(value))
    except InputError as error:
        fault = error.faults[0]
        raise refusal(f"'{value!s:.40}' is not a number: {fault.cause}", fault.fix) from None
    if not isinstance(node, Node) or not math.isfinite(node.value):
        raise refusal(f"'{value!s:.40}' is not a finite number", "write a finite number")
    return node.value


def to_count(value: Any) -> int:
    """A whole number, which may be written as 1e3."""
    # Plain digits do not pass through a double, which would round a long seed.
    if isinstance(value, str) and value.isascii() and value.isdecimal() and len(value) < _TOO_MANY_DIGITS:
        return int(value)
    number = to_number(value)
    if not number.is_integer():
        raise refusal(f"'{value}' is not a whole number", "write a whole number")
    return int(number)


def canonical(word: Any) -> str:
    """A name in lower case with underscores, from one in any letter case and with hyphens or spaces."""
    return _SEPARATORS.sub("_", str(word).strip().casefold())


class Word:
    """One of some choices, however it is spelt, as the metadata of an annotation."""

    def __init__(self, *choices: str, **synonyms: str) -> None:
        self.choices = choices
        meanings = {choice: choice for choice in choices} | synonyms
        self.meanings = {word.replace("_", ""): meaning for word, meaning in meanings.items()}

    def check(self, value: Any) -> str:
        word = canonical(value)
        meaning = self.meanings.get(word.replace("_", ""))
        if meaning is None:
            raise refusal(f"'{value!s:.40}' is not a choice here", suggest(word, self.choices, _WORD_LIKENESS))
        return meaning

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_plain_validator_function(self.check)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> json_schemas.JsonSchema:
        return self.json_schema()

    def json_schema(self) -> json_schemas.JsonSchema:
        return json_schemas.word(self.choices, self.meanings)


@dataclass(frozen=True)
class Bounded:
    """A number or a count within limits, as the metadata of an annotation. `strict` excludes the limits."""

    convert: Callable[[Any], float]
    least: float
    most: float = math.inf
    strict: bool = False

    def check(self, value: Any) -> float:
        number = self.convert(value)
        if self.strict:
            inside = self.least < number < self.most
        else:
            inside = self.least <= number <= self.most
        if not inside:
            allowed = _range_in_words(self.least, self.most, self.strict)
            raise refusal(f"{value} is out of range", f"use a value that is {allowed}")
        return number

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_plain_validator_function(self.check)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> json_schemas.JsonSchema:
        return json_schemas.number(self.least, self.most, self.strict, whole=self.convert is to_count)


def _range_in_words(least: float, most: float, strict: bool) -> str:
    if strict:
        lower = f"above {least:,}"
        upper = f"below {most:,}"
    else:
        lower = f"at least {least:,}"
        upper = f"at most {most:,}"
    if most == math.inf:
        return lower
    return f"{lower} and {upper}"


def _to_flag(value: Any) -> bool:
    word = canonical(value)
    if word in _TRUE:
        return True
    if word in _FALSE:
        return False
    raise refusal(f"'{value!s:.40}' is neither true nor false", "write true or false")


def is_formulas(value: Any) -> bool:
    """Whether this is one formula's text, or a list of one or more."""
    if isinstance(value, list):
        return len(value) > 0 and all(isinstance(item, str) for item in value)
    return isinstance(value, str)


def _to_formulas(value: Any) -> Any:
    if not is_formulas(value):
        raise refusal("a formula, or a list of them, is needed here", "write one; quote it if it holds ': ' or { }")
    return value


def _is_nest(value: Any) -> bool:
    """Whether this is a list of formulas, or of one or more such nests."""
    return isinstance(value, list) and (is_formulas(value) or (len(value) > 0 and all(map(_is_nest, value))))


def _to_parameter(value: Any) -> Any:
    """One that names a file has been replaced by its numbers."""
    return value if _is_nest(value) else _to_formulas(value)


_MATRIX = {"type": "array", "items": {"type": "array", "items": {"anyOf": [json_schemas.SCALAR, {"type": "array"}]}}}
_FROM_FILE = {
    "type": "object",
    "properties": dict.fromkeys(("file", "column", "encoding", "sheet"), json_schemas.SCALAR),
    "required": ["file"],
    "additionalProperties": False,
}
_FLAG = {"anyOf": [{"enum": [True, False, 1, 0]}, json_schemas.word(("true", "false"), _TRUE + _FALSE)]}

Formula = Annotated[str, WithJsonSchema(json_schemas.SCALAR)]
Formulas = Annotated[Any, PlainValidator(_to_formulas), WithJsonSchema(json_schemas.SCALARS)]
Parameter = Annotated[
    Any, PlainValidator(_to_parameter), WithJsonSchema({"anyOf": [json_schemas.SCALARS, _MATRIX, _FROM_FILE]})
]
Positive = Annotated[float, Bounded(to_number, 0, strict=True)]
Count = Annotated[int, Bounded(to_count, 1)]
Whole = Annotated[int, Bounded(to_count, 0)]
Flag = Annotated[bool, PlainValidator(_to_flag), WithJsonSchema(_FLAG)]
# These two may use parameters, so their values are checked where the model is built.
CountFormula = Annotated[str, WithJsonSchema(json_schemas.number(1, whole=True))]
NonNegativeFormula = Annotated[str, WithJsonSchema(json_schemas.number(0))]
