"""A formula's text as numbers, names, quoted labels and signs."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from fvi_cli import limits
from fvi_cli.errors import Fault, InputError

KEYWORDS = ("and", "or", "not")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
NUMBER = rf"(?:{_DIGITS}\.?(?:{_DIGITS})?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_SIGN = r"\*\*|<=|>=|==|!=|[-+*/%^<>()\[\],]"
_LABEL = "\"[^\"]*\"|'[^']*'"
_TOKEN = re.compile(f"(?P<number>{NUMBER})|(?P<sign>{_SIGN})|(?P<label>{_LABEL})")

_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2013\u2010\u2011", "-")  # the minus sign, a dash and hyphens
    | dict.fromkeys("\u00a0\u202f\u2009\u2007\n\t\r", " ")  # unbreakable and narrow spaces, line breaks and tabs
    | dict.fromkeys("×·⋅∗", "*")
    | {"≤": "<=", "≥": ">=", "≠": "!="}
    | dict.fromkeys("\u200b\ufeff", "")  # characters of no width
)
_ADVICE = {"=": "compare with ==", "&": "write 'and'", "|": "write 'or', or abs(...)"}

# An excerpt must fit a terminal's line, with the mark near its middle.
_EXCERPT_LENGTH = 72
_SHOWN_BEFORE_MARK = 40


class Token(NamedTuple):
    kind: str  # number, name, label, sign or end
    text: str
    at: int  # where it starts in the text


def tidy(text: str) -> str:
    """The text with the signs and spaces of a typeset paper turned into those of a keyboard."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_PASTED)
    return text.strip()


def is_name(text: str) -> bool:
    return text.isidentifier() and text not in KEYWORDS


def marked(text: str, at: int, cause: str, fix: str) -> InputError:
    """An error that shows the formula with a mark under the place."""
    start = max(0, at - _SHOWN_BEFORE_MARK)
    shown = "".join(map(_printable, text[start : start + _EXCERPT_LENGTH]))
    mark = " " * (at - start) + "^"
    return InputError(faults=[Fault(cause, fix, excerpt=f"{shown}\n{mark}")])


def _printable(character: str) -> str:
    if character.isprintable():
        return character
    return " "


@lru_cache(maxsize=1024)  # A model is read again whenever its parameters change.
def tokens(text: str) -> list[Token]:
    """The tokens of a text that `tidy` has passed. The last is always of the kind `end`."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters; the limit is {limits.FORMULA_LENGTH:,}",
            "split it into definitions",
        )
    found = []
    at = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        token = _token_at(text, at)
        found.append(token)
        at += len(token.text)
    return [*found, Token("end", "", len(text))]


def _token_at(text: str, at: int) -> Token:
    match = _TOKEN.match(text, at)
    if match:
        return Token(str(match.lastgroup), match.group(), at)
    if not text[at].isidentifier():
        fix = _ADVICE.get(text[at], "use numbers, names, + - * / ^, comparisons and the listed functions")
        raise marked(text, at, f"{text[at]!r} cannot stand in a formula", fix)
    end = at + 1
    while end < len(text) and _can_continue_a_name(text[end]):
        end += 1
    word = text[at:end]
    if word in KEYWORDS:
        return Token("sign", word, at)
    return Token("name", word, at)


def _can_continue_a_name(character: str) -> bool:
    return ("_" + character).isidentifier()
