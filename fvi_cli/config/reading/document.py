"""YAML as plain data that remembers its lines.

Every scalar stays text, so `no`, `on`, `010` and `1e-6` mean what the schema says and not what YAML 1.1 would.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from fvi_cli import limits
from fvi_cli.config.reading.text import file_error, read_text
from fvi_cli.errors import Fault, InputError

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_SPELLINGS = {
    **dict.fromkeys(("", "~", "null", "Null", "NULL")),
    **{sign + word: sign + "inf" for sign in ("", "+", "-") for word in (".inf", ".Inf", ".INF")},
}
_QUOTE = "quote the whole formula, as in {max: 'min(1, x)'}"


@dataclass
class Document:
    """`places` maps dotted keys to a file and a line. `faults` are those that did not stop the reading."""

    data: Any
    file: str = ""
    folder: Path = Path()
    places: dict[str, tuple[str, int]] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    def locate(self, faults: Iterable[Fault]) -> InputError:
        """The faults in the order of their lines, each at its key or at the nearest enclosing one."""
        found = []
        for fault in faults:
            key = fault.key
            while key and key not in self.places:
                key = key.rpartition(".")[0]
            file, line = self.places.get(key, (self.file, 0))
            found.append(fault if fault.file else fault._replace(file=file, line=line))
        return InputError(faults=sorted(found, key=lambda fault: (fault.file, fault.line)))

    def changed(self, key: str, value: Any, place: tuple[str, int]) -> "Document":
        """A copy with one dotted key set. Only the path to it is copied."""
        data = holder = dict(self.data)
        parts = key.split(".")
        for depth, part in enumerate(parts):
            slot: Any = int(part) if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder) else part
            if not part or not isinstance(holder, dict if isinstance(slot, str) else list) or depth > limits.NESTING:
                cause = f"'{'.'.join(parts[:depth])}' has no entry '{part}'"
                raise InputError(faults=[Fault(cause, "set the whole value instead", key, *place)])
            inner = holder[slot] if isinstance(holder, list) else holder.get(slot)
            if depth == len(parts) - 1:
                holder[slot] = value
            else:
                holder[slot] = {} if inner is None else inner.copy() if isinstance(inner, dict | list) else inner
                holder = holder[slot]
        places = {k: v for k, v in self.places.items() if not k.startswith(f"{key}.")} | {key: place}
        for depth in range(1, len(parts)):
            places.setdefault(".".join(parts[:depth]), place)
        return Document(data, self.file, self.folder, places, self.faults)


def as_text(value: Any, depth: int = 0) -> Any:
    """Python data as the reader would have given it."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if callable(value):
        raise InputError("a model holds formulas as strings, not Python functions", "write, say, 'log(c)'")
    if depth > limits.NESTING:
        raise InputError(f"the data nests over {limits.NESTING} deep", "flatten it")
    if isinstance(value, Mapping):
        return {str(key): as_text(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_text(item, depth + 1) for item in value]
    return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def read_yaml(path: Path) -> Document:
    document = parse_yaml(read_text(path, limits.YAML_BYTES), str(path))
    if not isinstance(document.data, dict):
        cause = "the file is empty" if document.data is None else "the file is not a list of 'key: value' lines"
        raise file_error(path, cause, "start it with a line such as 'model: growth'", 1)
    document.folder = path.parent
    return document


def parse_yaml(text: str, file: str) -> Document:
    reader = _Reader(file)
    try:
        for event in yaml.parse(text, _LOADER):
            reader.take(event)
    except (yaml.YAMLError, UnicodeError) as error:
        raise _syntax_error(error, text.split("\n"), file) from None
    if reader.broken:
        raise InputError(faults=reader.document.faults)
    return reader.document


def _syntax_error(error: Exception, lines: list[str], file: str) -> InputError:
    marks = [mark for mark in (getattr(error, f"{name}_mark", None) for name in ("problem", "context")) if mark]
    at = min(marks[0].line, len(lines) - 1) if marks else 0
    if tabs := [n for n, line in enumerate(lines, 1) if re.match(r" *\t\s*\S", line) and abs(n - 1 - at) <= 1]:
        return file_error(file, "a tab is used to indent", "indent with spaces", tabs[0])
    context, problem = getattr(error, "context", None) or "", getattr(error, "problem", None) or "unreadable text"
    fix = "check the indentation, put a space after each colon, and quote text that holds ': ' or starts with a sign"
    if "flow" in context:
        at, fix = min(marks[-1].line, len(lines) - 1), f"close the bracket, or {_QUOTE}"
    fault = Fault(f"not valid YAML: {problem}", fix, file=file, line=at + 1, excerpt=lines[at].strip()[:72])
    return InputError(faults=[fault])


@dataclass
class _Open:
    """A list or a mapping that is still being read."""

    value: Any
    key: str
    anchor: str | None
    size_before: int
    flow: bool
    name: str | None = None  # the key whose value comes next
    merged: list[Any] = field(default_factory=list)


class _Reader:
    def __init__(self, file: str) -> None:
        self.document, self.file = Document(None, file), file
        self.stack: list[_Open] = []
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.size, self.line, self.broken = 0, 0, False

    def refuse(self, cause: str, fix: str) -> InputError:
        return file_error(self.file, cause, fix, self.line)

    def take(self, event: Any) -> None:
        self.line = event.start_mark.line + 1
        tag = getattr(event, "tag", None)
        if tag and not re.fullmatch(r"tag:yaml.org,2002:(str|int|float|map|seq)", tag):
            raise self.refuse(f"the tag '{tag}' is not allowed", "remove it: a file holds data, never code")
        if isinstance(event, yaml.ScalarEvent):
            is_key = bool(self.stack) and isinstance(self.stack[-1].value, dict) and self.stack[-1].name is None
            plain = not event.style and not is_key
            self.add(_SPELLINGS.get(event.value, event.value) if plain else event.value, 1, event.anchor, plain)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.refuse(f"the alias *{event.anchor} is not defined above", "define it, or quote the text")
            self.add(*self.anchors[event.anchor], None, False)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(self.stack) >= limits.NESTING:
                raise self.refuse(f"the file nests over {limits.NESTING} deep", "flatten it")
            key = self.next_key()
            self.document.places.setdefault(key, (self.file, self.line))
            empty: Any = {} if isinstance(event, yaml.MappingStartEvent) else []
            self.stack.append(_Open(empty, key, event.anchor, self.size, bool(event.flow_style)))
        elif isinstance(event, yaml.CollectionEndEvent):
            done = self.stack.pop()
            for other in done.merged:
                if not isinstance(other, dict):
                    raise self.refuse("'<<' merges mappings only", "give it the alias of a mapping")
                done.value = other | done.value
            size, self.size = self.size - done.size_before + 1, done.size_before
            self.add(done.value, size, done.anchor, False)

    def next_key(self) -> str:
        if not self.stack:
            return ""
        top = self.stack[-1]
        return f"{top.key}.{len(top.value) if isinstance(top.value, list) else top.name}".removeprefix(".")

    def add(self, value: Any, size: int, anchor: str | None, plain: bool) -> None:
        self.size += size
        if self.size > limits.YAML_VALUES:
            cause = f"the file has over {limits.YAML_VALUES:,} values once its aliases are expanded"
            raise self.refuse(cause, "use fewer aliases, and put large tables in a CSV or an .npz")
        if anchor:
            self.anchors[anchor] = value, size
        if not self.stack:
            if self.document.data is not None and value is not None:
                raise self.refuse("a second document starts here", "remove the '---' line")
            self.document.data = value if value is not None else self.document.data
            return
        top = self.stack[-1]
        if top.flow and plain and value and value.count("(") > value.count(")"):
            self.note(f"a comma cuts the formula '{value}' short", _QUOTE, broken=True)
        if isinstance(top.value, list):
            top.value.append(value)
        elif top.name is None:
            self.start_entry(top, value)
        elif top.name == "<<":
            top.name, top.merged = None, top.merged + (value if isinstance(value, list) else [value])
        else:
            if top.flow and value is None and top.name.isdecimal() and top.value:
                self.note(
                    f"a comma cuts a number before '{top.name}'", "write a decimal point, as in 0.95", broken=True
                )
            top.value[top.name], top.name = value, None

    def start_entry(self, top: _Open, name: Any) -> None:
        if not isinstance(name, str):
            raise self.refuse("a key must be a name", _QUOTE)
        top.name = name
        if name in top.value:
            first = self.document.places.get(self.next_key(), ("", 0))[1]
            self.note(f"the key '{name}' is repeated; it is also on line {first}", "keep one of the two")
        self.document.places[self.next_key()] = self.file, self.line

    def note(self, cause: str, fix: str, broken: bool = False) -> None:
        self.document.faults.append(Fault(cause, fix, self.next_key(), self.file, self.line))
        self.broken |= broken
