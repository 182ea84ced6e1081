"""What the launch files share. Only they import this, since the ROS wheels come without `launch`.

A launch file builds all of its actions before it returns any. So a mistake is refused while no process runs: launch
leaves behind those that it is still starting when an action fails.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, GroupAction, OpaqueFunction, Shutdown
from launch.launch_context import LaunchContext
from launch.launch_description import LaunchDescription
from launch_ros.actions import Node
from launch_ros.substitutions import ExecutableInPackage

from ..core.errors import PmpscError, SettingsError
from ..core.files import resolve_path
from ..core.settings.kinds import Kind, choice

Arguments = Mapping[str, tuple[str | None, str]]
"""Each launch argument's default, which is None for a required one, and its description."""

COMMON: Arguments = {
    "namespace": ("", "Namespace of the nodes and their topics. One that a parent has pushed is not added again."),
    "log_level": ("", "debug, info, warn, error or fatal; by default ROS's own."),
}
LOG_LEVEL = choice("debug", "info", "warn", "error", "fatal")
RESPAWN_SECONDS = 1.0


def describe(arguments: Arguments, start: Callable[[LaunchContext], list[Any]]) -> LaunchDescription:
    """Declares `arguments` and the common ones, in a scope that keeps their defaults from a parent's later actions."""
    declared = [
        DeclareLaunchArgument(name, default_value=default, description=text)
        for name, (default, text) in {**arguments, **COMMON}.items()
    ]
    return LaunchDescription([GroupAction([*declared, OpaqueFunction(function=start)])])


def argument(context: LaunchContext, name: str, kind: Kind) -> Any:
    text = context.launch_configurations[name]
    try:
        return kind.parse(text)
    except ValueError as cause:
        raise SettingsError(f"the launch argument `{name}` is {text!r}, but {cause}.") from None


def flag(context: LaunchContext, name: str) -> bool:
    return argument(context, name, choice("true", "false", "1", "0")) in ("true", "1")


def node(context: LaunchContext, executable: str, parameters: Sequence[Any], **options: Any) -> Node:
    """One of this package's nodes, in the namespace and at the log level of the common arguments."""
    level = context.launch_configurations["log_level"] and argument(context, "log_level", LOG_LEVEL)
    ExecutableInPackage(executable, "pmpsc_ros").perform(context)  # raises now, if it is missing
    return Node(
        package="pmpsc_ros",
        executable=executable,
        namespace=_namespace(context),
        parameters=list(parameters),
        ros_arguments=["--log-level", level] if level else None,
        output="screen",
        **options,
    )


def demo_nodes(context: LaunchContext, chain: Iterable[Any]) -> list[Node]:
    """A demo's `NodeDescription`s. All end when one does."""
    return [node(context, each.executable, [each.config, each.parameters], on_exit=Shutdown()) for each in chain]


def rviz(context: LaunchContext, view: str, topics: Sequence[str]) -> list[Node]:
    """RViz with the file `view`, if the argument `rviz` asks for it. The view's `topics` follow the namespace."""
    if not flag(context, "rviz"):
        return []
    try:
        ExecutableInPackage("rviz2", "rviz2").perform(context)
    except Exception:  # launch raises one kind for a missing package, and another for a missing executable
        raise PmpscError("`rviz:=true` needs the package rviz2. Install it, or leave the argument out.") from None
    return [
        Node(
            package="rviz2",
            executable="rviz2",
            namespace=_namespace(context),
            arguments=["-d", str(resolve_path(view))],
            remappings=[(topic, topic.lstrip("/")) for topic in topics],
        )
    ]


def existing_file(context: LaunchContext, name: str) -> Path:
    """launch_ros would only warn of a missing parameter file, and start the node without it."""
    file = resolve_path(context.launch_configurations[name])
    if not file.is_file():
        raise SettingsError(f"the parameter file {file} does not exist.")
    return file


def _namespace(context: LaunchContext) -> str | None:
    """An included file inherits its parent's `namespace` argument, which the parent has usually pushed already."""
    own = context.launch_configurations["namespace"]
    if not re.fullmatch(r"/?([A-Za-z_]\w*(/|$))*", own, re.ASCII):
        raise SettingsError(f"the launch argument `namespace` is {own!r}, but must be names with `/` between them.")
    pushed = context.launch_configurations.get("ros_namespace", "")
    return None if not own or f"/{own.rstrip('/')}/" in f"{pushed}/" else own
