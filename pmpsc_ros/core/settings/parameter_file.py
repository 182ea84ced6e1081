"""Reading of ROS 2 parameter files without ROS.

Scalars stay text until the schema reads them, so `1e-3`, `50` and `y` mean here what the user meant.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import yaml

from ..errors import SettingsError
from ..files import detect_encoding, read_text

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 20
SECTION = "ros__parameters"
_ROS_BOOLEAN = re.compile("[yYnN]|[yY]es|YES|[nN]o|NO|[tT]rue|TRUE|[fF]alse|FALSE|[oO]n|ON|[oO]ff|OFF")


@dataclass(frozen=True)
class ParameterFile:
    """`values` under dotted names, the same for each node's section, and why ROS would refuse the file."""

    values: dict[str, Any]
    sections: dict[str, dict[str, Any]]
    ros_objections: tuple[str, ...]


def read_parameter_file(path: Path, nodes: Sequence[str] | None = ("designer", "safety_filter")) -> ParameterFile:
    """Merge, in the file's order, the sections that apply to `nodes` in any namespace.

    Where none does and there is only one section, that one is taken: its node was renamed.
    With `nodes` None, nothing is merged.
    """
    text = read_text(path, MAX_BYTES, SettingsError)
    objections: list[str] = []
    try:
        tree = _build(iter(yaml.parse(text, Loader=yaml.BaseLoader)), objections)
    except yaml.YAMLError as cause:
        mark = getattr(cause, "problem_mark", None)
        place = f", line {mark.line + 1}," if mark else ""
        problem = getattr(cause, "problem", None) or str(cause).splitlines()[0]
        hint = " Indent with spaces, not tabs." if "\\t" in problem else ""
        raise SettingsError(f"{path}{place} is not valid YAML: {problem}.{hint}") from None
    except SettingsError as cause:
        raise SettingsError(f"{path}, {cause}") from None
    if not isinstance(tree, dict) or not tree:
        raise SettingsError(f"{path} holds no settings. It should start with `/**:` and `{SECTION}:`.")
    with path.open("rb") as stream:
        if not detect_encoding(stream.read(4)).startswith("utf-8"):
            objections.append("the file is not UTF-8")

    sections = {name: dict(_dotted(section, path)) for name, section in _sections(tree)}
    if not sections:
        if any(key.startswith(("/", "*")) for key in tree):
            raise SettingsError(f"{path} has no `{SECTION}:` (two underscores) under its node's name.")
        objections.append(f"the settings are not under `/**:` and `{SECTION}:`")
        return ParameterFile(dict(_dotted(tree, path)), {}, tuple(objections))
    if nodes is None:
        return ParameterFile({}, sections, tuple(objections))
    chosen = [name for name in sections if any(fnmatchcase(node, name.split("/")[-1]) for node in nodes)]
    if not chosen and len(sections) > 1:
        raise SettingsError(f"{path} has no section for `/**` or `{nodes[-1]}`, only {', '.join(sections)}.")
    spaces = {name.strip("/").rpartition("/")[0] for name in chosen} - {"", "*", "**"}
    if len(spaces) > 1:
        raise SettingsError(f"{path} describes several robots ({', '.join(sorted(spaces))}). Give each a file.")
    values: dict[str, Any] = {}
    for name in chosen or sections:
        values.update(sections[name])
    return ParameterFile(values, sections, tuple(objections))


def _sections(tree: dict[str, Any], name: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    if name and SECTION in tree:
        stray = [key for key, value in tree.items() if key != SECTION and not _has_section(value)]
        if stray:
            raise SettingsError(f"`{stray[0]}` stands beside `{SECTION}`, where it has no effect. Indent it.")
        yield name, tree[SECTION] if isinstance(tree[SECTION], dict) else {}
    for key, value in tree.items():
        if key != SECTION and _has_section(value):
            yield from _sections(value, f"{name}/{key.strip('/')}")
        elif not name and _has_section(tree):
            raise SettingsError(f"`{key}` is not inside a node's `{SECTION}`. Put it under `/**:`.")


def _has_section(tree: Any) -> bool:
    return isinstance(tree, dict) and (SECTION in tree or any(map(_has_section, tree.values())))


def _dotted(tree: dict[str, Any], path: Path, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _dotted(value, path, f"{prefix}{key}.")
        elif value is None:
            raise SettingsError(f"{path}: `{prefix}{key}` has no value. Give it one, or remove it.")
        else:
            yield prefix + key, value


def _build(events: Iterator[yaml.Event], objections: list[str]) -> Any:
    """The file's one document as dicts, lists and text."""
    anchors: dict[str, Any] = {}
    budget = 200_000  # values, counting each use of an alias

    def build(event: Any, depth: int) -> Any:
        nonlocal budget
        line, before = event.start_mark.line + 1, budget
        budget -= 1
        if depth > MAX_DEPTH or budget < 0:
            raise SettingsError(f"line {line}: the file is nested too deeply, or has too many values.")
        value: Any
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise SettingsError(f"line {line}: the alias `*{event.anchor}` has no anchor.")
            objections.append(f"line {line}: it takes no aliases")
            value, size = anchors[event.anchor]
            budget -= size
            return value
        if event.tag not in (None, "!") and not re.search(":(str|int|float|bool)$", event.tag):
            raise SettingsError(f"line {line}: the tag `{event.tag}` is not supported.")
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in ("", "~", "null") else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value, kinds = [], set()
            while not isinstance(item := next(events), yaml.SequenceEndEvent):
                kinds.add(_ros_kind(item))
                value.append(build(item, depth + 1))
            if objection := _list_objection(kinds):
                objections.append(f"line {line}: {objection}")
        else:
            value = {}
            while not isinstance(item := next(events), yaml.MappingEndEvent):
                key = str(build(item, depth + 1)).strip()
                if key in value:
                    raise SettingsError(f"line {item.start_mark.line + 1}: `{key}` stands twice.")  # type: ignore[union-attr]
                value[key] = build(next(events), depth + 1)
        if event.anchor:
            anchors[event.anchor] = value, before - budget
        return value

    documents = [build(next(events), 0) for event in events if isinstance(event, yaml.DocumentStartEvent)]
    documents = [document for document in documents if document is not None]
    if len(documents) > 1:
        raise SettingsError("after `---`: the file holds more than one document.")
    return documents[0] if documents else None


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
