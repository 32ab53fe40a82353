"""The parts of the JSON Schema, which must accept every file that loads.

An editor parses YAML by the usual rules, and fvi keeps each scalar as text. So to the editor the label `on` may be a
boolean and `1e-6` a string, and any number may be a formula such as 1/3, whose value a schema cannot judge.
"""

import math
from collections.abc import Iterable
from typing import Any

JsonSchema = dict[str, Any]

SCALAR = {"type": ["string", "number", "boolean"]}
SCALARS = {"anyOf": [SCALAR, {"type": "array", "items": SCALAR}]}
SEPARATOR = "[\\s_\u2010-\u2015-]"  # spaces, underscores, hyphens and dashes
_NEGATIVE_NUMERAL = r"^\s*-\s*0*\.?0*[1-9][0-9]*\.?[0-9]*([eE][+-]?[0-9]+)?\s*$"


def number(least: float, most: float = math.inf, strict: bool = False, whole: bool = False) -> JsonSchema:
    """A number within limits, or a formula. `strict` excludes the limits."""
    schema: JsonSchema = {"type": ["integer" if whole else "number", "string"]}
    schema["exclusiveMinimum" if strict else "minimum"] = least
    if most < math.inf:
        schema["exclusiveMaximum" if strict else "maximum"] = most
    if least >= 0:
        schema["not"] = {"type": "string", "pattern": _NEGATIVE_NUMERAL}
    return schema


def _in_any_case(character: str) -> str:
    """JSON Schema's patterns have no flag for that."""
    return f"[{character.upper()}{character}]" if character.isalpha() else f"[{character}]"


def word(choices: Iterable[str], spellings: Iterable[str]) -> JsonSchema:
    """An editor offers the `choices`. The `spellings` are accepted too, in any letter case and with any separators."""
    gap = f"{SEPARATOR}*"
    patterns = [gap.join(map(_in_any_case, spelling)) for spelling in spellings]
    return {"anyOf": [{"enum": list(choices)}, {"type": "string", "pattern": f"^{gap}({'|'.join(patterns)}){gap}$"}]}


def one_or_list(item: JsonSchema) -> JsonSchema:
    return {"anyOf": [item, {"type": "array", "items": item}]}


def allow_empty_keys(section: JsonSchema, but: Iterable[str] = ()) -> None:
    """At the top of a config or a model, a key with nothing after it counts as absent."""
    for name, field in section["properties"].items():
        is_nullable = {"type": "null"} in field.get("anyOf", ())
        if name not in but and not is_nullable:
            notes = {key: field.pop(key) for key in ("title", "description", "default") if key in field}
            section["properties"][name] = notes | {"anyOf": [field, {"type": "null"}]}
