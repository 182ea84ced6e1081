"""The filter's three topics: state and proposal in, command out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from rclpy.exceptions import NameValidationException

from ..core.arrays import Vector
from ..core.errors import FieldError, SettingsError
from ..core.settings import Settings
from ..core.settings.fields import FieldReader
from .adapters import MessageWriter, checked_reader, message_class, type_name
from .runtime import LATEST, PmpscNode, stamp_of

Values = Sequence[float] | None


class Wiring:
    """Calls `on_state(values, stamp)` and `on_command(values)`, with None for a message that cannot be read."""

    def __init__(
        self,
        node: PmpscNode,
        settings: Settings,
        on_state: Callable[[Values, int], None],
        on_command: Callable[[Values], None],
    ) -> None:
        self._node, self._on_state, self._on_command = node, on_state, on_command
        state, command = settings.state, settings.command
        self._fixed_frame = self._frame = settings.output.frame_id
        kinds = {
            "state": message_class(state.type, "state.type"),
            "command": message_class(command.type, "command.type"),
            "output": message_class(settings.output_type, "output.type"),
        }
        self._state_reader = checked_reader(kinds["state"], state.names, state.fields, "state.fields")
        self._command_reader = checked_reader(kinds["command"], command.names, command.fields, "command.fields")
        self._writer = MessageWriter(kinds["output"], command.names, settings.output_fields)
        try:
            self.topics = {role: node.resolve_topic_name(getattr(settings, role).topic) for role in kinds}
        except (NameValidationException, RuntimeError) as cause:
            raise SettingsError(f"a topic's name is not valid: {cause}") from None
        if len(set(self.topics.values())) < len(kinds):
            raise SettingsError(f"the state, the command and the output each need a topic of their own: {self.topics}.")
        self._types = {role: type_name(kind) for role, kind in kinds.items()}
        self.publisher = node.create_publisher(kinds["output"], settings.output.topic, 10)
        # The command first: when both are waiting, the tick should see it.
        self._subscriptions = [
            (node.create_subscription(kinds[role], topic, arrived, LATEST), arrived)
            for role, topic, arrived in (
                ("command", command.topic, self._command_arrived),
                ("state", state.topic, self._state_arrived),
            )
        ]
        self._unreadable: dict[str, str] = {}

    def take_waiting(self) -> bool:
        """Handle the messages that have arrived, which the executor would leave until after a timer that is due.

        Returns whether a state was among them.
        """
        for subscription, arrived in self._subscriptions:
            with subscription.handle:
                taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
            if taken is not None:
                arrived(taken[0])
        return taken is not None

    def _read(self, role: str, reader: FieldReader, message: Any) -> Values:
        try:
            return reader.read(message)
        except FieldError as cause:
            self._unreadable[role] = f"a message on {self.topics[role]} cannot be used: {cause}"
            return None

    def _state_arrived(self, message: Any) -> None:
        self._on_state(self._read("state", self._state_reader, message), stamp_of(message))

    def _command_arrived(self, message: Any) -> None:
        if not self._fixed_frame and hasattr(message, "header"):
            self._frame = message.header.frame_id
        self._on_command(self._read("command", self._command_reader, message))

    def publish(self, command: Vector, stamp: int) -> None:
        self.publisher.publish(self._writer.fill(command, stamp, self._frame))

    def problems(self) -> dict[str, str]:
        """What is wrong on each topic since the last call; empty text where nothing is."""
        node, found = self._node, {}
        for role, topic in self.topics.items():
            peers = (
                node.get_subscriptions_info_by_topic(topic)
                if role == "output"
                else node.get_publishers_info_by_topic(topic)
            )
            wrong = sorted({peer.topic_type for peer in peers} - {self._types[role]})
            found[role] = self._unreadable.pop(role, "")
            if wrong:
                found[role] = (
                    f"{topic} has the type {', '.join(wrong)}, but `{role}.type` is {self._types[role]}. "
                    "Nothing gets through."
                )
        if node.count_publishers(self.topics["output"]) > 1:
            found["output"] = found["output"] or f"another node publishes on {self.topics['output']}, past the filter."
        return found
