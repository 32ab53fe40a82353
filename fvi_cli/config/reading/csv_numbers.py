"""Numbers as spreadsheets write them: with decimal points or commas, grouped thousands, fractions and percentages.

A `mark` is the decimal mark, "." or ",".
"""

import math
import re

from fvi_cli.config.reading.text import plain_number

_DECIMAL_OR_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 or 1.234
_INFINITY = re.compile(r"[+-]?inf(inity)?")
_CURRENCY = re.compile(r"\s*[$€£¥]\s*")
_ACCOUNTING_NEGATIVE = re.compile(r"\((?P<bracketed>\s*[\d.,][^()]*)\)|(?P<trailing>[\d.,][^-]*)-")
_THOUSANDS_SEPARATOR = {".": r"[, '’]", ",": r"[. '’]"}  # by decimal mark
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({separator}\d{{3}})+([{mark}]\d*)?")
    for mark, separator in _THOUSANDS_SEPARATOR.items()
}


def with_leading_sign(cell: str) -> str:
    """An accountant's (300), 300- or -$300 as -300."""
    cell = _CURRENCY.sub("", cell).strip()
    negative = _ACCOUNTING_NEGATIVE.fullmatch(cell)
    if negative:
        return "-" + (negative["bracketed"] or negative["trailing"]).strip()
    return cell


def decimal_marks(cell: str) -> set[str]:
    """The decimal mark that a number shows beyond doubt, if any."""
    present = {mark for mark in ".," if mark in cell}
    if not present or _DECIMAL_OR_THOUSANDS.fullmatch(cell):
        return set()
    # 1,234,567 shows that the decimal mark is a point, though it has none.
    by_grouping = {mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(cell)}
    if by_grouping:
        return by_grouping
    if plain_number(cell.replace(",", ".").removesuffix("%")) is None:
        return set()
    return present


def is_grouped(cell: str, mark: str) -> bool:
    """Whether it separates its thousands with the other mark, as 1,234.5 does."""
    return bool(_GROUPED[mark].fullmatch(cell)) and _OTHER_MARK[mark] in cell


def is_thousands_by_context(cell: str, mark: str | None) -> bool:
    """Whether it is a cell such as 1,234, which means thousands only because the file's decimal mark is the other."""
    return mark is not None and mark not in cell and bool(_DECIMAL_OR_THOUSANDS.fullmatch(cell))


def is_ambiguous(cell: str, mark: str | None, delimiter: str) -> bool:
    """Whether a cell such as 1,234 can be read in two ways. `mark` is the one that the file shows, if any."""
    if mark is not None or not _DECIMAL_OR_THOUSANDS.fullmatch(cell):
        return False
    # A point is taken as decimal, except among semicolons: they come from the countries that group with points.
    return "," in cell or delimiter == ";"


def read_number(cell: str, mark: str) -> float | None:
    """The cell's value; None if it is not a number."""
    if cell.endswith("%"):
        return _fraction(cell.removesuffix("%"), "100", mark)
    if "/" in cell:
        numerator, _, denominator = cell.partition("/")
        return _fraction(numerator, denominator, mark)
    return _numeral(cell, mark)


def _fraction(numerator: str, denominator: str, mark: str) -> float | None:
    top = _numeral(numerator.strip(), mark)
    bottom = _numeral(denominator.strip(), mark)
    if top is None or bottom is None or bottom == 0:
        return None
    return top / bottom


def _numeral(text: str, mark: str) -> float | None:
    if _INFINITY.fullmatch(text.casefold()):
        return -math.inf if text.startswith("-") else math.inf
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(_THOUSANDS_SEPARATOR[mark], "", text)
    return plain_number(text.replace(mark, "."))
