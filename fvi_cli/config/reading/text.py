"""Reading text files and numbers as people save and type them."""

import codecs
import math
import re
import unicodedata
from pathlib import Path

from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.tokens import NUMBER, tidy

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f]")
_SIGNED = re.compile(rf"[+-]?{NUMBER}")
_SPACES = re.compile("[\u00a0\u202f\u2007\u2009]")


def file_error(path: Path | str, cause: str, fix: str, line: int = 0) -> InputError:
    return InputError(faults=[Fault(cause, fix, file=str(path), line=line)])


def unreadable(path: Path | str, error: Exception) -> InputError:
    if isinstance(error, FileNotFoundError):
        return file_error(path, "no such file", "check the path; one inside a file is relative to that file")
    return file_error(path, f"cannot be read: {getattr(error, 'strerror', None) or error}", "name a readable file")


def _encoding(raw: bytes) -> str:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    even, odd = raw[:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > len(raw[:400]) // 4 and min(even, odd) < 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: Path, most_bytes: int) -> str:
    """The file's text, in UTF-8, UTF-16 or Windows-1252, with plain line ends and spaces and composed accents."""
    try:
        too_large = path.stat().st_size > most_bytes
        with path.open("rb") as file:
            raw = b"" if too_large else file.read(min(most_bytes, path.stat().st_size or most_bytes) + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if too_large or len(raw) > most_bytes:
        raise file_error(path, f"the file is over the limit of {most_bytes >> 20:,} MB", "put large tables in an .npz")
    text = None
    for encoding in (_encoding(raw), "cp1252"):
        try:
            text = raw.decode(encoding).rstrip("\x1a")
            break
        except UnicodeError:
            continue
    if text is None or _CONTROL.search(text):
        raise file_error(path, "this is a binary file, not text", "save it as plain text (YAML or CSV)")
    if not text.strip():
        raise file_error(path, "the file is empty", "see 'fvi new --help' for a file to start from")
    if not text.isascii():
        text = _SPACES.sub(" ", unicodedata.normalize("NFC", text)).replace("\ufeff", "").replace("\u200b", "")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_number(text: str) -> float | None:
    """The value of a decimal numeral, in which 010 is ten; None for any other text."""
    text = tidy(text)
    return float(text) if _SIGNED.fullmatch(text) and math.isfinite(float(text)) else None
