"""YAML or JSON bytes to a tree that remembers its lines.

Every scalar stays the text that was written. YAML's own guesses (`no` is false, `010` is 8, `0.1` is a
float) are never made; `loading` reads each one as the type its key calls for.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import yaml

from twbilling.catalog.problems import Findings, KeyPath

MAX_DEPTH = 16
MAX_VALUES = 100_000
MAX_SCALAR_LENGTH = 2_000

_TEXT_TAG = "tag:yaml.org,2002:str"
_LOADER = yaml.CBaseLoader if yaml.__with_libyaml__ else yaml.BaseLoader
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_JSON_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[{}\[\]\n]|[^\s{}\[\],:]+')

_Events = Iterator[tuple[int, yaml.Event]]


@dataclass(frozen=True, slots=True)
class Node:
    """`line` is that of the node's key, if it has one. `size` counts values with aliases spelled out."""

    value: "str | list[Node] | dict[str, Node]"
    line: int
    quoted: bool = False
    size: int = 1


def read_tree(raw: bytes, findings: Findings) -> Node:
    """Duplicate keys are added to `findings`; whatever stops the reading raises CatalogError."""
    text = _decode(raw, findings)
    json_error = None
    try:
        json.loads(text, parse_int=str, parse_float=str)
    except json.JSONDecodeError as error:
        json_error = error
    except RecursionError:
        raise findings.fatal(None, f"is nested more than {MAX_DEPTH} levels deep") from None
    else:
        return _Builder(_json_events(text), findings).document()

    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise findings.fatal(line, f"remove the control character U+{ord(control.group()):04X}")
    try:
        return _Builder(_yaml_events(text), findings).document()
    except UnicodeDecodeError:
        raise findings.fatal(None, "not valid YAML: a !tag has a bad % escape") from None
    except yaml.MarkedYAMLError as error:
        if re.match(r'\s*(\{\s*["/]|/[/*])', text):
            cause = "JSON has no comments" if text[json_error.pos :].startswith("/") else json_error.msg
            raise findings.fatal(json_error.lineno, f"not valid JSON: {cause}") from None
        raise findings.fatal(*_explain(error, text)) from None


def _decode(raw: bytes, findings: Findings) -> str:
    encoding = json.detect_encoding(raw).removesuffix("-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = len(re.findall("\r\n?|\n", raw[: error.start].decode(encoding, "replace"))) + 1
        message = f"byte 0x{raw[error.start]:02X} is not valid {encoding.upper()}; save the file as UTF-8"
        raise findings.fatal(line, message) from None
    return re.sub("\r\n?", "\n", text.lstrip("\ufeff"))


def _explain(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    lines = text.rstrip("\n").split("\n")
    line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    message = f"not valid YAML: {error.problem}"
    for number in range(max(line - 1, 1), line + 1):
        if re.match(r" *[\t\xa0]| *[\w.-]+:\xa0", lines[number - 1]):
            return number, "not valid YAML: use plain spaces here, not tabs or no-break spaces"
    if lines[line - 1].startswith("```"):
        message = "not valid YAML: remove the ``` lines around the catalog"
    elif error.context and error.context_mark:
        message += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    elif "mapping values" in message:
        message += "; check the indentation, and put quotes around text that holds a colon"
    return line, message


def _yaml_events(text: str) -> _Events:
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.NodeEvent | yaml.CollectionEndEvent):
            yield event.start_mark.line + 1 if event.start_mark else 1, event


def _json_events(text: str) -> _Events:
    """For valid JSON only. YAML parsers refuse some of it, such as an emoji written as two escapes."""
    line = 1
    for match in _JSON_TOKEN.finditer(text):
        token = match.group()
        if token == "\n":
            line += 1
        elif token == "{":
            yield line, yaml.MappingStartEvent(None, None, True)
        elif token == "[":
            yield line, yaml.SequenceStartEvent(None, None, True)
        elif token in ("}", "]"):
            yield line, yaml.CollectionEndEvent()
        elif token.startswith('"'):
            yield line, yaml.ScalarEvent(None, None, (False, True), json.loads(token), style='"')
        else:
            yield line, yaml.ScalarEvent(None, None, (True, False), token)


class _Builder:
    """Limits are checked event by event, so a hostile file is dropped before it is parsed in full."""

    def __init__(self, events: _Events, findings: Findings) -> None:
        self._events = events
        self._findings = findings
        self._anchors: dict[str | None, Node] = {}
        self._size = 0

    def document(self) -> Node:
        documents = (self._node(line, event, ()) for line, event in self._events)
        filled = (node for node in documents if node.value != "")
        root = next(filled, None)
        if root is None:
            raise self._findings.fatal(None, "is empty; a catalog needs meters and plans")
        if second := next(filled, None):
            raise self._findings.fatal(second.line, "a second document starts here; remove the --- above")
        return root

    def _children(self) -> _Events:
        for line, event in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                return
            yield line, event

    def _node(self, line: int, event: yaml.Event, path: KeyPath) -> Node:
        if len(path) > MAX_DEPTH:
            raise self._findings.fatal(line, f"is nested more than {MAX_DEPTH} levels deep", path[:1])
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                message = f"*{event.anchor} must come after the whole of the value marked &{event.anchor}"
                raise self._findings.fatal(line, message, path)
            self._count(self._anchors[event.anchor].size, line)
            return replace(self._anchors[event.anchor], line=line)

        assert isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if event.tag not in (None, _TEXT_TAG):
            message = f"the tag {event.tag} is not supported; put quotes around text that starts with !"
            raise self._findings.fatal(line, message, path)
        before = self._size
        self._count(1, line)
        if isinstance(event, yaml.ScalarEvent):
            if len(event.value) > MAX_SCALAR_LENGTH:
                raise self._findings.fatal(line, f"is longer than {MAX_SCALAR_LENGTH:,} characters", path)
            node = Node(event.value, line, quoted=bool(event.style or event.tag))
        elif isinstance(event, yaml.SequenceStartEvent):
            items = [self._node(*child, (*path, index)) for index, child in enumerate(self._children())]
            node = Node(items, line, size=self._size - before)
        else:
            entries = self._mapping(path)
            node = Node(entries, line, size=self._size - before)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _count(self, size: int, line: int) -> None:
        self._size += size
        if self._size > MAX_VALUES:
            message = f"holds more than {MAX_VALUES:,} keys and values, with aliases spelled out"
            raise self._findings.fatal(line, message)

    def _mapping(self, path: KeyPath) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        merges = False
        for line, event in self._children():
            key = None if isinstance(event, yaml.CollectionStartEvent) else self._node(line, event, path)
            if key is None or not isinstance(key.value, str):
                raise self._findings.fatal(line, "a key must be text, not a list or mapping", path)
            at = (*path, key.value)
            value = self._node(*next(self._events), at)
            if first := entries.get(key.value):
                self._findings.add(line, at, f"duplicate key; it is on line {first.line} too")
            else:
                entries[key.value] = Node(value.value, line, value.quoted, value.size)
                merges |= key.value == "<<" and not key.quoted
        return self._merge(entries.pop("<<"), entries, path) if merges else entries

    def _merge(self, merged: Node, own: dict[str, Node], path: KeyPath) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        for source in merged.value if isinstance(merged.value, list) else [merged]:
            if not isinstance(source.value, dict):
                raise self._findings.fatal(merged.line, "must be a mapping, as in <<: *base", (*path, "<<"))
            for key, value in source.value.items():
                entries.setdefault(key, value)
        return entries | own
