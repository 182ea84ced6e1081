"""A first settings file, guessed from a bag."""

from __future__ import annotations

import json
import re
from pathlib import Path

import numpy as np

from ..core.errors import RecordingError
from ..core.settings.fields import FieldReader
from .inspection import Contents
from .loading import is_table
from .series import read_series, resolve_topic

_STATE_TYPES = {"Odometry": r"twist\.twist\.", "JointState": r"(position|velocity)\["}
_COMMAND_TYPES = ("Twist", "TwistStamped", "AckermannDrive", "AckermannDriveStamped", "Float64MultiArray")


def _guess(contents: Contents, types: tuple[str, ...], words: str, flag: str, taken: str = "") -> str:
    def score(name: str) -> tuple[int, int]:
        topic = contents.topics[name]
        kind = topic.type.split("/")[-1]
        rank = len(types) - types.index(kind) if kind in types else 0
        return rank + 2 * bool(re.search(words, name)) + 2 * name.endswith("cmd_safe"), topic.count

    usable = [name for name, topic in contents.topics.items() if topic.fields and topic.count > 1 and name != taken]
    if not usable or not score(best := max(usable, key=score))[0]:
        raise RecordingError(f"cannot tell which topic to use. Name it with {flag}.")
    return best


def starter_settings(path: Path, contents: Contents, state_topic: str = "", command_topic: str = "") -> str:
    """A parameter file with the signals that moved, and their recorded ranges as limits."""
    if is_table(path):
        raise RecordingError("starter settings need a bag. For a CSV file, list its columns under the `names`.")
    command_topic = (
        resolve_topic(command_topic, contents.topics, str(path))
        if command_topic
        else _guess(contents, _COMMAND_TYPES, "cmd|command|control_input", "--command-topic", state_topic)
    )
    state_topic = (
        resolve_topic(state_topic, contents.topics, str(path))
        if state_topic
        else _guess(contents, tuple(_STATE_TYPES), "odom|state|vel", "--state-topic", command_topic)
    )
    kind = contents.topics[state_topic].type.split("/")[-1]
    fields = {
        "state": [name for name in contents.topics[state_topic].fields if re.match(_STATE_TYPES.get(kind, ""), name)],
        "command": contents.topics[command_topic].fields,
    }
    topics = {"state": state_topic, "command": command_topic}
    readers = {role: (f"/{topics[role].strip('/')}", FieldReader(paths, paths)) for role, paths in fields.items()}
    series, _ = read_series(path, readers, False, lambda _: None)
    period = 1 / (contents.topics[state_topic].rate or 10)
    lines = [
        "# A start, guessed from a recording. The limits are only the recorded ranges: set your own.",
        "/**:",
        "  ros__parameters:",
        f"    dt: {max(float(f'{period:.1g}'), 0.1)!r}",
        "    design: robot.json",
        "    tube: {method: calibrated}",
    ]
    limits: dict[str, tuple[float, float]] = {}
    for role, paths in fields.items():
        values = series[role].values[np.isfinite(series[role].values).all(axis=1)]
        moved = [index for index in range(len(paths)) if len(values) and np.ptp(values[:, index]) > 0]
        if not moved:
            raise RecordingError(f"no number on {topics[role]} ever changed. Choose another with --{role}-topic.")
        names = [_signal_name(paths[index], role, limits) for index in moved]
        for name, index in zip(names, moved, strict=True):
            low, high = np.quantile(values[:, index], [0.002, 0.998])
            low, high = (low, high) if low < high else (values[:, index].min(), values[:, index].max())
            limits[name] = min(low, 0) - (high - low) / 4, max(high, 0) + (high - low) / 4
        topic = json.dumps(topics[role]) if role == "state" else "cmd_learning  # remap your planner to this topic"
        lines += [
            f"    {role}:",
            f"      names: {json.dumps(names)}",
            f"      topic: {topic}",
            f"      type: {json.dumps(contents.topics[topics[role]].type)}",
            f"      fields: {json.dumps([paths[index] for index in moved])}",
        ]
    lines += ["    output:", f"      topic: {json.dumps(command_topic)}", "    limits:"]
    lines += [
        f'      "{name}": {{min: {float(f"{low:.3g}")}, max: {float(f"{high:.3g}")}}}'
        for name, (low, high) in limits.items()
    ]
    return "\n".join(lines) + "\n"


def _signal_name(path: str, role: str, taken: dict[str, tuple[float, float]]) -> str:
    name = re.sub(r"\W+", "_", re.sub(r"^(twist\.)+|^data\[(?=\D)", "", path)).strip("_")
    taken[name := f"{name}_cmd" if role == "command" and name in taken else name] = (0.0, 0.0)
    return name
