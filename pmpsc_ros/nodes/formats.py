"""The settings' message types and fields, checked against each other. Needs no ROS itself."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from ..core.errors import RecordingError, SettingsError
from ..core.settings import Settings
from ..core.settings.fields import FieldReader
from ..core.settings.schema import VECTOR_TYPE
from ..core.settings.sources import state_sources
from .adapters import MessageWriter, checked_reader, full_type_name, message_class
from .passthrough import Passthrough, copies_of

_TOPIC = re.compile(r"(~|(~?/)?[A-Za-z_{][\w{}]*(/[A-Za-z_{][\w{}]*)*)", re.ASCII)


class Formats:
    """`kinds` and `readers` stand under `command`, `output` and each state source's key.

    `kind_of(name, setting)` gives the class of a message type.
    """

    def __init__(self, settings: Settings, kind_of: Callable[[str, str], Any] = message_class) -> None:
        ends = _ends(settings)
        self.kinds = {role: kind_of(kind, f"{role}.type") for role, (kind, _, _) in ends.items()}
        self.readers: dict[str, FieldReader] = {
            role: checked_reader(self.kinds[role], names, fields, f"{role}.fields")
            for role, (_, names, fields) in ends.items()
        }
        self.copies = copies_of(settings, self.kinds["command"], self.kinds["output"])
        copied = [copy.target for copy in self.copies]
        self.writer = MessageWriter(self.kinds["output"], *ends["output"][1:], copied, settings.dt)
        self.passthrough = Passthrough(self.copies, self.writer.copiers)


def _ends(settings: Settings) -> dict[str, tuple[str, tuple[str, ...], tuple[str, ...]]]:
    """The type, the signals and the fields of each topic."""
    return {
        **{source.key: (source.type, source.names, source.fields) for source in state_sources(settings)},
        "command": (settings.command.type, settings.command.names, settings.command.fields),
        "output": (settings.output_type, settings.command.names, settings.output_fields),
    }


def topics_of(settings: Settings) -> dict[str, str]:
    topics = {source.key: source.topic for source in state_sources(settings)}
    topics |= {"command": settings.command.topic, "output": settings.output.topic}
    return topics | ({"enable": settings.enable.topic} if settings.enable.topic else {})


def check_topics(topics: dict[str, str], shadow: bool) -> None:
    """Sources may share a topic. In shadow mode the planner may drive the actuator directly."""
    states = {topic for role, topic in topics.items() if role.startswith("state")}
    commands = [topics["command"], topics["output"]]
    distinct = [*states, *(set(commands) if shadow else commands), *filter(None, [topics.get("enable")])]
    if len(set(distinct)) < len(distinct):
        raise SettingsError(f"the state, the command and the output each need a topic of their own: {topics}.")


def node_objections(settings: Settings) -> list[str]:
    """What would keep the node from starting, where the settings may be meant for a recording alone.

    Raises SettingsError if they name their message types, and fields that the node could not read or write in those.
    """
    from ..recordings.blanks import DefinedType
    from ..recordings.decoding import installed_types

    objections, topics, ends = [], topics_of(settings), _ends(settings)
    for role, topic in topics.items():
        if not _TOPIC.fullmatch(topic):
            objections.append(f"`{role}.topic` is `{topic[:100]}`, which is no valid name of a topic.")
    try:
        check_topics({role: topic.lstrip("/") for role, topic in topics.items()}, settings.shadow)
    except SettingsError as cause:
        objections.append(str(cause))
    if all(kind == VECTOR_TYPE and not fields for kind, _, fields in ends.values()) and not settings.output.passthrough:
        return objections

    def kind_of(name: str, setting: str) -> DefinedType:
        name = full_type_name(name, setting)
        try:
            return DefinedType(name, installed_types(name))
        except RecordingError:
            raise LookupError(f"`{setting}` is {name}, which is not installed here.") from None

    try:
        Formats(settings, kind_of)
    except LookupError as cause:
        objections.append(str(cause))
    except SettingsError as cause:
        if not any(kind == VECTOR_TYPE and fields for kind, _, fields in ends.values()):
            raise SettingsError(f"the node could not run with these settings: {cause}") from None
        objections.append(f"{cause} Set the topic's `type`.")
    return objections
