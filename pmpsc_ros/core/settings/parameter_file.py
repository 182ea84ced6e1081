"""Reading of ROS 2 parameter files without ROS.

Scalars stay text until the schema reads them, so `1e-3`, `50` and `y` mean here what the user meant.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ..errors import SettingsError
from ..files import detect_encoding, read_text
from .near_miss import foreign_names
from .yaml_tree import read_tree

MAX_BYTES = 4 * 2**20
SECTION = "ros__parameters"
_GIVEN_TO_ALL = ("use_sim_time", "start_type_description_service", "qos_overrides")


@dataclass(frozen=True)
class ParameterFile:
    """`values` under dotted names, the same for each node's section, and why ROS would refuse the file.

    `ignored` names other nodes' parameters in a shared block, which `values` leaves out.
    """

    values: dict[str, Any]
    sections: dict[str, dict[str, Any]]
    ros_objections: tuple[str, ...]
    ignored: tuple[str, ...] = ()


def read_parameter_file(path: Path, nodes: Sequence[str] | None = ("designer", "safety_filter")) -> ParameterFile:
    """Merge, in the file's order, the sections that apply to `nodes` in any namespace.

    Where none does and there is only one section, that one is taken: its node was renamed.
    With `nodes` None, nothing is merged.
    """
    text = read_text(path, MAX_BYTES, SettingsError)
    objections: list[str] = []
    try:
        tree = read_tree(text, objections)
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
    own = {key for name in chosen or sections if "*" not in name.split("/")[-1] for key in sections[name]}
    ignored = dict.fromkeys(name for name in foreign_names(values) if name not in own)
    values = {name: value for name, value in values.items() if name not in ignored}
    return ParameterFile(values, sections, tuple(objections), tuple(ignored))


def ignored_note(names: Sequence[str]) -> str:
    """A sentence on the foreign parameters that a user could take for ours; empty if there are none."""
    names = [name[:80] for name in names if name.split(".")[0] not in _GIVEN_TO_ALL]
    more = f" and {len(names) - 20} more" * (len(names) > 20)
    return f"ignoring what is not a setting of this package: {', '.join(names[:20])}{more}." * bool(names)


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
