"""The settings schema as ROS parameters."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.parameter import Parameter

from ..core.errors import PmpscError, SettingsError
from ..core.settings import Settings, parse_values
from ..core.settings.kinds import MATRIX
from ..core.settings.parameter_file import read_parameter_file
from ..core.settings.schema import ENTRIES, find_entry
from .runtime import PmpscNode

OUR_NODES = ("safety_filter", "designer", "car_sim", "car_planner")


class Parameters:
    """`given` holds what the user set, at the start and since. `folder` is where relative paths start.

    `on_change` gets the values that a change would lead to, and refuses it by raising PmpscError.
    """

    def __init__(self, node: PmpscNode, on_change: Callable[[dict[str, Any]], None] | None = None) -> None:
        self._node, self._on_change, self._showing = node, on_change, False
        overrides = {name: parameter.value for name, parameter in node._parameter_overrides.items()}
        self.given = parse_values(overrides)
        self.folder = self._check_files(overrides)
        for name in {**dict.fromkeys(name for name in ENTRIES if "*" not in name), **self.given}:
            self._declare(name)
        node.add_on_set_parameters_callback(self._validate)

    def _declare(self, name: str) -> None:
        entry = find_entry(name)
        assert entry is not None
        constraints = entry.kind.description + ("" if entry.live else "; fixed at the start")
        descriptor = ParameterDescriptor(description=entry.doc, additional_constraints=constraints, dynamic_typing=True)
        self._node.declare_parameter(name, None, descriptor)

    def _check_files(self, overrides: dict[str, Any]) -> Path | None:
        """Names settings that stand in a parameter file but did not arrive, and finds the folder."""
        folder, me = None, self._node.get_fully_qualified_name()
        for file, section, values in _sections():
            ours = [name for name in values if find_entry(name)]
            missing = [name for name in ours if name not in overrides]
            if ours and not missing and (folder is None or _has_relative_path(values)):
                folder = file.parent
            elif missing and section.split("/")[-1] not in set(OUR_NODES) - {self._node.get_name()}:
                message = (
                    f"settings under `{section}` in {file} did not reach this node, {me}: {', '.join(missing[:8])}. "
                    "Put them under `/**:`, which matches any name and namespace."
                )
                if not any(name.startswith("limits.") for name in self.given):
                    raise SettingsError(message)
                self._node.get_logger().warning(message)
        return folder

    def show(self, settings: Settings) -> None:
        """Make `ros2 param get` give the values in force, in a form that `dump` and `load` carry."""
        names = {*settings.given, *filter(find_entry, self._node._parameters)}
        self._showing = True
        try:
            for name in names:
                if not self._node.has_parameter(name):
                    self._declare(name)
                value = _as_ros(name, settings.value(name))
                if self._node.get_parameter(name).value != value:
                    self._node.set_parameters([Parameter(name, value=value)])
        finally:
            self._showing = False

    def _validate(self, parameters: list[Parameter]) -> SetParametersResult:
        if self._showing:
            return SetParametersResult(successful=True)
        try:
            given = dict(self.given)
            for parameter in parameters:
                self._merge(given, parameter)
            if given != self.given and self._on_change:
                self._on_change(given)
        except PmpscError as cause:
            self._node.get_logger().warning(f"a change was refused: {cause}")
            return SetParametersResult(successful=False, reason=str(cause))
        self.given = given
        return SetParametersResult(successful=True)

    def _merge(self, given: dict[str, Any], parameter: Parameter) -> None:
        name, entry = parameter.name, find_entry(parameter.name)
        value = parse_values({name: parameter.value}).get(name)
        shown = self._node.get_parameter(name).value if self._node.has_parameter(name) else None
        if entry and entry.live and self._on_change:
            given.pop(name, None)
            given.update({} if value is None else {name: value})
        elif (
            (value != parse_values({name: shown}).get(name))
            if entry
            else name == "use_sim_time" and shown != parameter.value
        ):
            raise SettingsError(f"`{name}` cannot change while the node runs. Change the file and restart.")


def _as_ros(name: str, value: Any) -> Any:
    entry = find_entry(name)
    if value is None:
        return -math.inf if name.endswith(".min") else math.inf  # a limit that is not set
    if value == ():
        return ""
    if entry and entry.kind is MATRIX:
        return "; ".join(" ".join(map(repr, row)) for row in value)
    return list(value) if isinstance(value, tuple) else value


def _has_relative_path(values: dict[str, Any]) -> bool:
    parsed = parse_values({name: values.get(name) for name in ("design", "recording.paths")})
    paths = [parsed.get("design", ""), *parsed.get("recording.paths", ())]
    return any(path and not Path(path).is_absolute() for path in paths)


def _sections() -> Iterator[tuple[Path, str, dict[str, Any]]]:
    for flag, argument in pairwise(sys.argv):
        if flag == "--params-file":
            try:
                sections = read_parameter_file(Path(argument), nodes=None).sections
            except SettingsError:
                continue  # ROS has read it, which is what counts
            yield from ((Path(argument).absolute(), name, values) for name, values in sections.items())
