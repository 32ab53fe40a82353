"""YAML as a `Document`.

Every scalar stays text, so `no`, `on`, `010` and `1e-6` mean what the schema says and not what YAML 1.1 would.
The data is built from the parser's events, which carry their lines and construct no objects.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from fvi_cli import limits
from fvi_cli.config.reading.document import Document
from fvi_cli.config.reading.text import file_error, read_text
from fvi_cli.errors import Fault, InputError

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DATA_TAG = re.compile(r"tag:yaml.org,2002:(str|int|float|map|seq)")
_INDENTED_BY_TAB = re.compile(r" *\t\s*\S")
_EXCERPT_LENGTH = 72  # fits a terminal's line, with its indent
_QUOTE_IT = "quote the whole formula, as in {max: 'min(1, x)'}"

# The only unquoted values that keep YAML's meaning: nothing, and infinity as formulas spell it.
_NULLS = dict.fromkeys(("", "~", "null", "Null", "NULL"))
_INFINITIES = {sign + word: sign + "inf" for sign in ("", "+", "-") for word in (".inf", ".Inf", ".INF")}
_SPECIAL_VALUES = _NULLS | _INFINITIES


def read_yaml(path: Path) -> Document:
    """A file that holds a mapping."""
    text = read_text(path, limits.YAML_BYTES)
    document = parse_yaml(text.content, str(path))
    if text.guess and not repr(document.data).isascii():  # A garbled comment does no harm.
        document.guesses.append(text.guess)
    fix = "start it with a line such as 'model: growth'"
    if document.data is None:
        raise file_error(path, "the file is empty", fix, line=1)
    if not isinstance(document.data, dict):
        raise file_error(path, "the file is not a list of 'key: value' lines", fix, line=1)
    document.folder = path.parent
    return document


def parse_yaml(text: str, file: str) -> Document:
    """Any YAML value. `file` is how messages name the text's origin."""
    reader = _Reader(file)
    try:
        for event in yaml.parse(text, _LOADER):
            reader.take(event)
    except (yaml.YAMLError, UnicodeError) as error:
        raise _syntax_error(error, text.split("\n"), file) from None
    if reader.misread:
        raise InputError(faults=reader.document.faults)
    return reader.document


def _syntax_error(error: Exception, lines: list[str], file: str) -> InputError:
    problem_mark = getattr(error, "problem_mark", None)  # where the parser stopped
    context_mark = getattr(error, "context_mark", None)  # where what it was reading began
    line = _line_of(problem_mark or context_mark, lines)
    for number, text in enumerate(lines, 1):
        if abs(number - line) <= 1 and _INDENTED_BY_TAB.match(text):
            return file_error(file, "a tab is used to indent", "indent with spaces", number)

    context = getattr(error, "context", None) or ""
    if "flow" in context:  # YAML's word for what stands in brackets
        line = _line_of(context_mark or problem_mark, lines)
        fix = f"close the bracket, or {_QUOTE_IT}"
    else:
        fix = (
            "check the indentation, put a space after each colon, and quote text that holds ': ' or starts with a sign"
        )
    problem = getattr(error, "problem", None) or "unreadable text"
    excerpt = lines[line - 1].strip()[:_EXCERPT_LENGTH]
    return InputError(faults=[Fault(f"not valid YAML: {problem}", fix, file=file, line=line, excerpt=excerpt)])


def _line_of(mark: Any, lines: list[str]) -> int:
    """The line of one of the parser's marks, counted from 1."""
    if mark is None:
        return 1
    return min(mark.line + 1, len(lines))


class _Anchored(NamedTuple):
    """What an alias stands for, and how many values that holds."""

    value: Any
    size: int


@dataclass
class _Collection:
    """A list or a mapping that is still being read."""

    value: Any
    dotted_key: str
    anchor: str | None
    size_before: int  # of the document, when this began
    in_brackets: bool
    pending_key: str | None = None  # of a mapping: the key whose value comes next
    merged: list[Any] = field(default_factory=list)  # of a mapping: what its '<<' keys name


class _Reader:
    """Builds `document` from one event at a time."""

    def __init__(self, file: str) -> None:
        self.file = file
        self.document = Document(None, file)
        self.stack: list[_Collection] = []
        self.anchors: dict[str, _Anchored] = {}
        self.size = 0  # the values so far, with aliases expanded: a short file can stand for billions
        self.line = 0
        self.misread = False  # whether the data is not what its author meant, so that checking it would mislead

    def take(self, event: Any) -> None:
        self.line = event.start_mark.line + 1
        tag = getattr(event, "tag", None)
        if tag and not _DATA_TAG.fullmatch(tag):
            raise self._error(f"the tag '{tag}' is not allowed", "remove it: a file holds data, never code")
        if isinstance(event, yaml.ScalarEvent):
            self._take_scalar(event)
        elif isinstance(event, yaml.AliasEvent):
            self._take_alias(event)
        elif isinstance(event, yaml.MappingStartEvent):
            self._open({}, event)
        elif isinstance(event, yaml.SequenceStartEvent):
            self._open([], event)
        elif isinstance(event, yaml.CollectionEndEvent):
            self._close()

    def _take_scalar(self, event: Any) -> None:
        if event.style or self._expects_key():
            self._add(event.value, size=1, anchor=event.anchor)
            return
        value = _SPECIAL_VALUES.get(event.value, event.value)
        # In brackets, YAML ends an unquoted value at a comma, even at the one in min(1, x).
        in_brackets = self.stack and self.stack[-1].in_brackets
        if in_brackets and value and value.count("(") > value.count(")"):
            self._note(f"a comma cuts the formula '{value}' short", _QUOTE_IT)
            self.misread = True
        self._add(value, size=1, anchor=event.anchor)

    def _take_alias(self, event: Any) -> None:
        if event.anchor not in self.anchors:
            raise self._error(f"the alias *{event.anchor} is not defined above", "define it, or quote the text")
        anchored = self.anchors[event.anchor]
        self._add(anchored.value, anchored.size, anchor=None)

    def _open(self, empty: Any, event: Any) -> None:
        if len(self.stack) >= limits.NESTING:
            raise self._error(f"the file nests over {limits.NESTING} deep", "flatten it")
        key = self._next_dotted_key()
        self.document.places.setdefault(key, (self.file, self.line))
        collection = _Collection(
            empty, dotted_key=key, anchor=event.anchor, size_before=self.size, in_brackets=bool(event.flow_style)
        )
        self.stack.append(collection)

    def _close(self) -> None:
        collection = self.stack.pop()
        for other in collection.merged:
            if not isinstance(other, dict):
                raise self._error("'<<' merges mappings only", "give it the alias of a mapping")
            collection.value = other | collection.value
        size = self.size - collection.size_before + 1
        self.size = collection.size_before  # Adding the collection counts its contents again.
        self._add(collection.value, size, collection.anchor)

    def _add(self, value: Any, size: int, anchor: str | None) -> None:
        """Put a finished key or value, which holds `size` values, where it belongs."""
        self.size += size
        if self.size > limits.YAML_VALUES:
            cause = f"the file has over {limits.YAML_VALUES:,} values once its aliases are expanded"
            raise self._error(cause, "use fewer aliases, and put large tables in a CSV or an .npz")
        if anchor:
            self.anchors[anchor] = _Anchored(value, size)
        if not self.stack:
            self._set_root(value)
            return
        holder = self.stack[-1]
        if isinstance(holder.value, list):
            holder.value.append(value)
        elif holder.pending_key is None:
            self._start_entry(holder, value)
        else:
            self._finish_entry(holder, holder.pending_key, value)

    def _set_root(self, value: Any) -> None:
        if value is None:  # An empty document, as after a last '---', does no harm.
            return
        if self.document.data is not None:
            raise self._error("a second document starts here", "remove the '---' line")
        self.document.data = value

    def _start_entry(self, mapping: _Collection, key: Any) -> None:
        if not isinstance(key, str):
            raise self._error("a key must be a name", _QUOTE_IT)
        mapping.pending_key = key
        dotted_key = self._next_dotted_key()
        if key in mapping.value:
            _, earlier_line = self.document.places.get(dotted_key, ("", 0))
            self._note(f"the key '{key}' is repeated; it is also on line {earlier_line}", "keep one of the two")
        self.document.places[dotted_key] = (self.file, self.line)

    def _finish_entry(self, mapping: _Collection, key: str, value: Any) -> None:
        if key == "<<" and isinstance(value, list):
            mapping.merged.extend(value)
        elif key == "<<":
            mapping.merged.append(value)
        else:
            # YAML reads {beta: 0,95} as beta: 0, and then a key 95 with no value.
            if mapping.in_brackets and mapping.value and key.isdecimal() and value is None:
                self._note(f"a comma cuts a number before '{key}'", "write a decimal point, as in 0.95")
                self.misread = True
            mapping.value[key] = value
        mapping.pending_key = None

    def _expects_key(self) -> bool:
        if not self.stack:
            return False
        holder = self.stack[-1]
        return isinstance(holder.value, dict) and holder.pending_key is None

    def _next_dotted_key(self) -> str:
        """The dotted key of the value that comes next."""
        if not self.stack:
            return ""
        holder = self.stack[-1]
        if isinstance(holder.value, list):
            key = f"{holder.dotted_key}.{len(holder.value)}"
        else:
            key = f"{holder.dotted_key}.{holder.pending_key}"
        return key.removeprefix(".")

    def _note(self, cause: str, fix: str) -> None:
        """Record a fault that does not stop the reading."""
        self.document.faults.append(Fault(cause, fix, self._next_dotted_key(), file=self.file, line=self.line))

    def _error(self, cause: str, fix: str) -> InputError:
        return file_error(self.file, cause, fix, self.line)
