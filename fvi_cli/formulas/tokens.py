"""A formula's text as numbers, names, quoted labels and signs."""

import re
import unicodedata
from typing import NamedTuple

from fvi_cli import limits
from fvi_cli.errors import Fault, InputError

KEYWORDS = ("and", "or", "not")
NUMBER = r"(?:[0-9]+(?:_[0-9]+)*\.?(?:[0-9]+(?:_[0-9]+)*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"""(?P<number>{NUMBER})|(?P<sign>\*\*|<=|>=|==|!=|[-+*/^<>()\[\],])|(?P<label>"[^"]*"|'[^']*')""")
_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u2007\n\t\r", " ")
    | dict.fromkeys("×·⋅∗", "*")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "\u200b": "", "\ufeff": ""}
)
_ADVICE = {"=": "compare with ==", "&": "write 'and'", "|": "write 'or', or abs(...)", "%": "write 5% as 0.05"}


class Token(NamedTuple):
    kind: str  # number, name, label, sign or end
    text: str
    at: int


def tidy(text: str) -> str:
    """The text with the signs and spaces of a typeset paper turned into those of a keyboard."""
    return text.strip() if text.isascii() else unicodedata.normalize("NFC", text).translate(_PASTED).strip()


def is_name(text: str) -> bool:
    return text.isidentifier() and text not in KEYWORDS


def marked(text: str, at: int, cause: str, fix: str) -> InputError:
    """An error that shows the formula with a mark under the place."""
    start = max(0, at - 40)
    shown = "".join(c if c.isprintable() else " " for c in text[start : start + 72])
    return InputError(faults=[Fault(cause, fix, excerpt=f"{shown}\n{' ' * (at - start)}^")])


def tokens(text: str) -> list[Token]:
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}",
            "split it into definitions",
        )
    found, at = [], 0
    while at < len(text):
        end = at + 1
        if match := _TOKEN.match(text, at):
            end = match.end()
            found.append(Token(str(match.lastgroup), match.group(), at))
        elif text[at].isidentifier():
            while end < len(text) and ("_" + text[end]).isidentifier():
                end += 1
            found.append(Token("sign" if text[at:end] in KEYWORDS else "name", text[at:end], at))
        elif not text[at].isspace():
            fix = _ADVICE.get(text[at], "use numbers, names, + - * / ^, comparisons and the listed functions")
            raise marked(text, at, f"{text[at]!r} cannot stand in a formula", fix)
        at = end
    return [*found, Token("end", "", len(text))]
