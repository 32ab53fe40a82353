"""The kinds of field that the schemas are made of, and pydantic's errors put as faults."""

import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, WithJsonSchema
from pydantic_core import PydanticCustomError, core_schema

from fvi_cli.errors import Fault, InputError, suggest
from fvi_cli.formulas.parse import parse
from fvi_cli.formulas.tree import Node


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def given(self) -> dict[str, Any]:
        """The fields that the file sets."""
        return {name: value for name, value in self if name in self.model_fields_set and value is not None}


def refusal(cause: str, fix: str) -> PydanticCustomError:
    return PydanticCustomError("refused", "{cause}", {"cause": cause, "fix": fix})


def to_number(value: Any) -> float:
    if isinstance(value, dict | list) or value is None:
        raise refusal("a number is needed here", "write one number")
    try:
        node = parse(str(value))
    except InputError as error:
        raise refusal(f"'{value!s:.40}' is not a number: {error.faults[0].cause}", error.faults[0].fix) from None
    if not isinstance(node, Node) or not math.isfinite(node.value):
        raise refusal(f"'{value!s:.40}' is not a finite number", "write a finite number")
    return node.value


def to_count(value: Any) -> int:
    if isinstance(value, str) and value.isascii() and value.isdecimal() and len(value) < 40:
        return int(value)
    number = to_number(value)
    if not number.is_integer():
        raise refusal(f"'{value}' is not a whole number", "write a whole number")
    return int(number)


def canonical(word: Any) -> str:
    """A method's name in any letter case, with hyphens or spaces."""
    return re.sub(r"[\s_\-\u2010-\u2015]+", "_", str(word).strip().casefold())


class Word:
    """One of some choices, however it is spelt, as the metadata of an annotation."""

    def __init__(self, *choices: str, **synonyms: str) -> None:
        self.choices = choices
        self.known = {name.replace("_", ""): meaning for name, meaning in ({c: c for c in choices} | synonyms).items()}

    def check(self, value: Any) -> str:
        if (meaning := self.known.get(canonical(value).replace("_", ""))) is None:
            raise refusal(f"'{value!s:.40}' is not a choice here", suggest(canonical(value), self.choices, 0.75))
        return meaning

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return core_schema.no_info_before_validator_function(self.check, core_schema.literal_schema(list(self.choices)))


def bounded(convert: Any, least: float, most: float = math.inf, strict: bool = False) -> Any:
    """A number or a count within limits, as the metadata of an annotation."""

    def check(value: Any) -> Any:
        number = convert(value)
        if not (least < number < most if strict else least <= number <= most):
            low, high = ("above", "below") if strict else ("at least", "at most")
            wanted = f"{low} {least:,}" + (f" and {high} {most:,}" if most < math.inf else "")
            raise refusal(f"{value} is out of range", f"use a value that is {wanted}")
        return number

    return PlainValidator(check)


def _flag(value: Any) -> bool:
    meanings = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)
    if canonical(value) not in meanings:
        raise refusal(f"'{value!s:.40}' is neither true nor false", "write true or false")
    return meanings[canonical(value)]


def _formulas(value: Any) -> Any:
    if isinstance(value, str) or (isinstance(value, list) and value and all(isinstance(x, str) for x in value)):
        return value
    raise refusal("a formula, or a list of them, is needed here", "write one; quote it if it holds ': ' or { }")


SCALAR = WithJsonSchema({"type": ["string", "number"]})
Formula = Annotated[str, SCALAR]
Formulas = Annotated[Any, PlainValidator(_formulas), WithJsonSchema({"type": ["string", "number", "array"]})]
Positive = Annotated[float, bounded(to_number, 0, strict=True), SCALAR]
Count = Annotated[int, bounded(to_count, 1), SCALAR]
Whole = Annotated[int, bounded(to_count, 0), SCALAR]
Flag = Annotated[bool, PlainValidator(_flag), WithJsonSchema({"type": "boolean"})]

S = TypeVar("S", bound=Section)
_EXPECTED = {
    "string_type": "one number, name or formula",
    "list_type": "a list, such as [1, 2]",
    "dict_type": "a mapping, such as {key: value}",
    "model_type": "a mapping, such as {key: value}",
}


def _sections(annotation: Any) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, Section):
        yield annotation
    for inner in get_args(annotation):
        yield from _sections(inner)


def _keys_at(schema: type[Section], path: tuple[Any, ...]) -> list[str]:
    skip = False
    for part in path:
        if not skip and part in schema.model_fields:
            annotation = schema.model_fields[part].annotation
            schema, skip = next(_sections(annotation), schema), "dict[" in str(annotation)
        else:
            skip = False
    return list(schema.model_fields)


def _misplaced(schema: type[Section], key: str) -> str | None:
    """Where a key that is unknown at the top of a config or a model does belong."""
    if "model" not in schema.model_fields:
        if key in ("horizon", "approximator", "integration", "solver", "accuracy", "seed", "report", "sweep"):
            return f"this belongs in a config, beside 'model:', or after --set {key}..."
        return "write 'reward', with 'objective: minimize'" if key == "cost" else None
    homes = [
        name for name in schema.model_fields if key in _keys_at(schema, (name,)) and key not in schema.model_fields
    ]
    if homes or key in ("discount", "states", "actions", "reward", "transition", "shocks", "terminal", "objective"):
        return "write " + " or ".join(f"{home}.{key}" for home in homes or ["model"])
    close = suggest(key, schema.model_fields)
    return close if close.startswith("did") else f"for a parameter, write parameters.{key}; otherwise {close}"


def _without(data: Any, path: tuple[Any, ...]) -> Any:
    if not isinstance(data, dict) or path[0] not in data:
        return data
    if len(path) > 1 and isinstance(data[path[0]], dict):
        return data | {path[0]: _without(data[path[0]], path[1:])}
    return {key: value for key, value in data.items() if key != path[0]}


def validate(schema: type[S], data: Any, faults: list[Fault], prefix: str = "") -> S | None:
    """The data as a schema. Its faults are listed, and what is left without them is returned so that more are found."""
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        problems = error.errors(include_url=False)
    for problem in problems:
        path, kind = problem["loc"], problem["type"]
        cause, fix = problem["msg"], str(problem.get("ctx", {}).get("fix", ""))
        if kind == "extra_forbidden":
            cause, fix = f"unknown key '{path[-1]}'", suggest(str(path[-1]), _keys_at(schema, path[:-1]))
            fix = "put a space after the colon" if ":" in str(path[-1]) else fix
            fix = _misplaced(schema, str(path[-1])) or fix if len(path) == 1 else fix
        elif kind == "missing":
            cause, fix = f"'{path[-1]}' is missing", "add it"
        elif kind in _EXPECTED:
            cause, fix = f"{_EXPECTED[kind]} is needed here", "check the brackets, the colons and the indentation"
            fix = (
                "for a list of values, write {values: [...]}"
                if path[:1] in (("states",), ("actions",)) and len(path) == 2
                else fix
            )
        faults.append(Fault(cause, fix, ".".join(map(str, (prefix, *path))).strip(".")))
        data = _without(data, path) if path else data
    try:
        return schema.model_validate(data)
    except ValidationError:
        return None
