"""Reading text files and numbers as people save and type them."""

import codecs
import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from fvi_cli.errors import Fault, InputError
from fvi_cli.formulas.tokens import NUMBER, tidy

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ASSUMED_ENCODING = "cp1252"  # Any bytes make sense in most code pages, so the file cannot show which is meant.
_NON_ASCII_WORD = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f][^\s,;|\"']{0,20}")
_SAMPLED_BYTES = 400  # enough to recognise UTF-16 that has no mark
_STRAY_ZEROS = 5  # UTF-16 text has fewer zero bytes than this on its other side
_DOS_END_OF_FILE = "\x1a"
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b\x0e-\x1f\x7f-\x9f]")
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_JUDGED_BYTES = 4000
_MOST_CONTROL_SHARE = 0.02  # Compressed or random bytes have five times as many.
_FENCE = re.compile(r"^(```+|~~~+)[ \w.-]*$", re.MULTILINE)
_SIGNED_NUMBER = re.compile(rf"[+-]?{NUMBER}")
_UNUSUAL_SPACE = re.compile("[\u00a0\u202f\u2007\u2009]")


class Text(NamedTuple):
    content: str
    guess: Fault | None  # says so if the encoding had to be assumed, and where that first matters


def file_error(path: Path | str, cause: str, fix: str, line: int = 0) -> InputError:
    return InputError(faults=[Fault(cause, fix, file=str(path), line=line)])


def unreadable(path: Path | str, error: Exception) -> InputError:
    if isinstance(error, FileNotFoundError):
        return file_error(path, "no such file", "check the path; one inside a file is relative to that file")
    reason = getattr(error, "strerror", None) or error
    return file_error(path, f"cannot be read: {reason}", "name a readable file")


def path_from(folder: Path, file: str) -> Path:
    """The path that a file in this folder means by `file`, which may have been typed on Windows."""
    return folder / file.replace("\\", "/")


def read_text(path: Path, most_bytes: int, encoding: str | None = None, encoding_fix: str = "save it as UTF-8") -> Text:
    """The file's text, with plain line ends and spaces and composed accents.

    Unless the `encoding` is named, it is the UTF that the file shows, or else Windows-1252. `encoding_fix` is the
    advice for a file in another.
    """
    raw = _read_bytes(path, most_bytes)
    text = _decode_as_named(path, raw, encoding) if encoding else _decode(raw, _likely_encoding(raw))
    is_assumed = text is None
    if is_assumed:
        text = _decode(raw, _ASSUMED_ENCODING)
    if text is None or _CONTROL_CHARACTER.search(text):
        raise _not_text(path, raw, text, encoding_fix)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text)
        text = _UNUSUAL_SPACE.sub(" ", text)
        text = text.replace("\ufeff", "").replace("\u200b", "")  # These have no width, so nobody sees them.
    text = _inside_fences(text.replace("\r\n", "\n").replace("\r", "\n"))
    if not text.strip():
        raise file_error(path, "the file is empty", "see 'fvi new --help' for a file to start from")
    return Text(text, _assumed_encoding(path, text, encoding_fix) if is_assumed else None)


def _assumed_encoding(path: Path, text: str, fix: str) -> Fault | None:
    word = _NON_ASCII_WORD.search(text)
    if word is None:
        return None
    cause = f"it is not UTF-8, so the encoding Windows-1252 was assumed, which gives '{word.group()}'"
    line = text.count("\n", 0, word.start()) + 1
    return Fault(cause, fix, file=str(path), line=line)


def _not_text(path: Path, raw: bytes, text: str | None, encoding_fix: str) -> InputError:
    sample = raw[:_JUDGED_BYTES]
    controls = len(_CONTROL_BYTE.findall(sample))
    if b"\0" in sample or controls > _MOST_CONTROL_SHARE * len(sample) + 1:
        return file_error(path, "this is a binary file, not text", "save it as plain text (YAML or CSV)")
    if text is None or b"\x1b$" in raw:  # That escape belongs to the ISO 2022 encodings.
        as_western = raw.decode("cp1252", errors="replace")
        line = as_western.count("\n", 0, max(as_western.find("\ufffd"), 0)) + 1
        return file_error(path, "its text encoding is not UTF-8, UTF-16 or Windows-1252", encoding_fix, line)
    stray = _CONTROL_CHARACTER.search(text)
    assert stray is not None
    cause = f"it holds the control character U+{ord(stray.group()):04X}"
    return file_error(path, cause, f"delete that, or {encoding_fix}", text.count("\n", 0, stray.start()) + 1)


def _inside_fences(text: str) -> str:
    """Of text that was pasted from Markdown, the one fenced block, on the lines where it stood."""
    if "```" not in text and "~~~" not in text:
        return text
    fences = list(_FENCE.finditer(text))
    if len(fences) != 2:
        return text
    opening, closing = fences
    return "\n" * text.count("\n", 0, opening.end()) + text[opening.end() : closing.start()]


def _read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            if size > most_bytes:
                raise _too_large(path, most_bytes)
            # A pipe or a device reports a size of 0. One byte past the limit shows that it is too long.
            raw = file.read((size or most_bytes) + 1)
    except (OSError, ValueError) as error:
        raise unreadable(path, error) from None
    if len(raw) > most_bytes:
        raise _too_large(path, most_bytes)
    return raw


def _too_large(path: Path, most_bytes: int) -> InputError:
    return file_error(path, f"the file is over the limit of {most_bytes >> 20:,} MB", "put large tables in an .npz")


def _decode(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding).rstrip(_DOS_END_OF_FILE)
    except UnicodeError:
        return None


def _decode_as_named(path: Path, raw: bytes, encoding: str) -> str:
    fix = "correct 'encoding', or remove it"
    try:
        text = raw.decode(encoding).rstrip(_DOS_END_OF_FILE)
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise file_error(path, f"its text is not in the encoding {encoding}", fix, line) from None
    # A code page can decode a file that has since been saved as UTF-8, and would garble its labels.
    for mark, marked in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            if _decode(raw, marked) != text.removeprefix("\ufeff"):
                raise file_error(path, f"it is marked as {marked.removesuffix('-sig')}, not {encoding}", fix, line=1)
            break
    return text


def _likely_encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Latin text is zero, and in UTF-32 three in four are.
    sample = raw[:_SAMPLED_BYTES]
    for encoding, first in (("utf-32-le", 0), ("utf-32-be", 3)):
        if sample and 0 not in sample[first::4] and sample.count(0) > 0.7 * len(sample):
            return encoding
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    is_utf_16 = max(even_zeros, odd_zeros) > len(sample) // 4 and min(even_zeros, odd_zeros) < _STRAY_ZEROS
    if not is_utf_16:
        return "utf-8"
    if even_zeros > odd_zeros:
        return "utf-16-be"
    return "utf-16-le"


def plain_number(text: str) -> float | None:
    """The value of a decimal numeral, in which 010 is ten; None for any other text."""
    text = tidy(text)
    if not _SIGNED_NUMBER.fullmatch(text):
        return None
    number = float(text)
    if not math.isfinite(number):
        return None
    return number
