"""YAML as dicts, lists and text, within a budget: a few aliases can stand for gigabytes."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

from ..errors import SettingsError

MAX_DEPTH = 20
MAX_VALUES = 200_000
CHARACTERS_PER_VALUE = 100
"""Long text counts as several values."""
MAX_KEY = 300
_ROS_BOOLEAN = re.compile("[yYnN]|[yY]es|YES|[nN]o|NO|[tT]rue|TRUE|[fF]alse|FALSE|[oO]n|ON|[oO]ff|OFF")
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_tree(text: str, objections: list[str]) -> Any:
    """The one document in `text`. `objections` gathers why ROS would refuse it as a parameter file."""
    try:
        events = iter(yaml.parse(text, Loader=_LOADER))
        builder = _Builder(events, objections)
        documents = [
            builder.build(next(events), 0, 0) for event in events if isinstance(event, yaml.DocumentStartEvent)
        ]
    except (yaml.YAMLError, UnicodeError) as cause:
        mark = getattr(cause, "problem_mark", None)
        problem = getattr(cause, "problem", None) or str(cause).splitlines()[0]
        problem = "it is nested too deeply" if "nesting" in problem else problem  # libyaml may notice first
        line = "".join(text.split("\n")[mark.line : mark.line + 1]) if mark else ""
        hint = " Indent with spaces, not tabs." if re.match(r" *\t", line) else ""
        place = f"line {mark.line + 1}," if mark else "as a whole,"
        raise SettingsError(f"{place} is not valid YAML: {problem}.{hint}") from None
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise SettingsError("after `---`: the file holds more than one document.")
    return documents[0] if documents else None


class _Builder:
    """Each use of an alias costs what its anchor did, in values and in depth."""

    def __init__(self, events: Iterator[Any], objections: list[str]) -> None:
        self._events, self._objections = events, objections
        self._anchors: dict[str, tuple[Any, float, int]] = {}
        self._spent = 0.0
        self._deepest = 0

    def _spend(self, values: float, depth: int, line: int) -> None:
        self._spent += values
        self._deepest = max(self._deepest, depth)
        if depth > MAX_DEPTH or self._spent > MAX_VALUES:
            raise SettingsError(f"line {line}: the file is nested too deeply, or has too many values.")

    def build(self, event: Any, depth: int, prefix: int) -> Any:
        """`prefix` is the length of the keys above, which each dotted name repeats."""
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise SettingsError(f"line {line}: the alias `*{str(event.anchor)[:100]}` has no anchor.")
            value, size, height = self._anchors[event.anchor]
            self._spend(size * (1 + prefix / CHARACTERS_PER_VALUE), depth + height, line)
            self._objections.append(f"line {line}: it takes no aliases")
            return value
        if event.tag not in (None, "!") and not re.search(":(str|int|float|bool)$", event.tag):
            raise SettingsError(f"line {line}: the tag `{event.tag[:100]}` is not supported.")
        before, deepest, self._deepest = self._spent, self._deepest, depth
        self._spend(1 + (prefix + len(getattr(event, "value", ""))) / CHARACTERS_PER_VALUE, depth, line)
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in ("", "~", "null") else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(depth + 1, line)
        else:
            value = self._mapping(depth + 1, prefix)
        if event.anchor:
            self._anchors[event.anchor] = value, self._spent - before, self._deepest - depth
        self._deepest = max(self._deepest, deepest)
        return value

    def _sequence(self, depth: int, line: int) -> list[Any]:
        values, kinds = [], set()
        while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
            kinds.add(_ros_kind(item))
            values.append(self.build(item, depth, 0))
        if objection := _list_objection(kinds):
            self._objections.append(f"line {line}: {objection}")
        return values

    def _mapping(self, depth: int, prefix: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        while not isinstance(item := next(self._events), yaml.MappingEndEvent):
            key, line = self.build(item, depth, 0), item.start_mark.line + 1
            if isinstance(key, dict | list) or len(key := str(key).strip()) > MAX_KEY:
                raise SettingsError(f"line {line}: a key must be text of at most {MAX_KEY} characters.")
            if key in values:
                raise SettingsError(f"line {line}: `{key}` stands twice.")
            values[key] = self.build(next(self._events), depth, prefix + len(key))
        return values


def _ros_kind(event: Any) -> str:
    if not isinstance(event, yaml.ScalarEvent):
        return "nested"
    if event.style:
        return "text"
    if _ROS_BOOLEAN.fullmatch(event.value):
        return "boolean"
    try:
        float(event.value)
    except ValueError:
        return "text"
    return "integer" if event.value.lstrip("+-").isdigit() else "double"


def _list_objection(kinds: set[str]) -> str:
    if "nested" in kinds:
        return 'it takes no nested lists; write a matrix as text, such as "1 0; 0 1"'
    if "boolean" in kinds:
        return 'it reads a bare y, n, on or off as a boolean; write "y" in quotes'
    if len(kinds) > 1:
        return "a list must be of one type; write 1.0 for 1 among decimals"
    return "" if kinds else 'it takes no empty list; write ""'
