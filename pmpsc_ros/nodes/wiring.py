"""The filter's topics: state, proposal and switch in, command out."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from rclpy.exceptions import NameValidationException
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ..core.arrays import Vector
from ..core.errors import FieldError, SettingsError
from ..core.settings import Settings
from ..core.settings.sources import state_sources
from .adapters import type_name
from .enable_topic import EnableTopic
from .formats import Formats, check_topics, topics_of
from .passthrough import dropped_fields
from .runtime import LATEST, PmpscNode
from .states import StateInput
from .taking import waiting

Values = Sequence[float] | None
SHARED = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
"""For a topic on which one publisher's message must not push out another's. Each callback empties the queue."""
MAX_NAMED = 6


def _ignore(*_: Any) -> None:
    pass


@dataclass(frozen=True)
class Ears:
    """Who else hears of messages. For the last three, see `StateInput`."""

    joined: Callable[[Values, int], None] | None = None
    """Takes the place of `on_state` for a state that came in parts."""
    applied: Callable[[Values], None] = _ignore
    enable: Callable[[bool], None] = _ignore
    pose: Callable[[float, float], None] = _ignore
    moment: Callable[[int], tuple[float, float]] = lambda _: (time.monotonic(), 0.0)
    timeout: Callable[[], float] = lambda: math.inf


class Wiring:
    """Calls `on_state(values, stamp)` and `on_command(values)`, with None for a message that cannot be read.

    In shadow mode there is no `publisher`, and the output's topic is listened to.
    """

    def __init__(
        self,
        node: PmpscNode,
        settings: Settings,
        on_state: Callable[[Values, int], None],
        on_command: Callable[[Values], None],
        ears: Ears | None = None,
    ) -> None:
        self._node, self._on_state, self._on_command = node, on_state, on_command
        self._ears = ears = ears or Ears()
        self._formats = Formats(settings)
        self._fixed_frame = self._frame = settings.output.frame_id
        kinds, readers, names = self._formats.kinds, self._formats.readers, topics_of(settings)
        try:
            self.topics = {role: node.resolve_topic_name(name) for role, name in names.items()}
        except (NameValidationException, RuntimeError) as cause:
            raise SettingsError(f"a topic's name is not valid: {cause}") from None
        check_topics(self.topics, settings.shadow)
        self._types = {"enable": "std_msgs/msg/Bool"} | {role: type_name(kind) for role, kind in kinds.items()}
        sources = {source.key: readers[source.key] for source in state_sources(settings)}
        self.state_topics = list(dict.fromkeys(self.topics[key] for key in sources))
        self._states = StateInput(settings, sources, ears.moment, ears.pose)
        self._unreadable: dict[str, str] = {}
        self._unexamined: Any = None
        self.dropped = ""
        """What the last proposal that a tick used has lost, as a sentence."""
        self._dropped_lately = ""

        self.publisher = None if settings.shadow else node.create_publisher(kinds["output"], names["output"], 10)
        # The state last: when several are waiting, its tick should see the others.
        self._enable = EnableTopic(node, settings.enable, ears.enable) if settings.enable.topic else None
        self._subscriptions: dict[str, tuple[Any, int]] = {}
        for role in ("command", *["output"] * settings.shadow, *sources):
            shared = role in sources and any(path.is_named for path in readers[role].paths)
            self._subscribe(role, names[role], SHARED if shared else LATEST)

    def _subscribe(self, role: str, topic: str, qos: QoSProfile) -> None:
        def arrived(message: Any) -> None:
            self._handle(role, [message, *self._waiting(role)] if qos.depth > 1 else [message])

        subscription = self._node.create_subscription(self._formats.kinds[role], topic, arrived, qos)
        self._subscriptions[role] = subscription, qos.depth

    def _waiting(self, role: str) -> list[Any]:
        return [message for message, _ in waiting(*self._subscriptions[role])]

    def take_waiting(self) -> bool:
        """Handle the messages that have arrived, which the executor would leave until after a timer that is due.

        Returns whether they gave a state.
        """
        if self._enable:
            self._enable.take_waiting()
        gave_state = False
        for role in self._subscriptions:
            if messages := self._waiting(role):
                gave_state |= self._handle(role, messages)
        return gave_state

    def _handle(self, role: str, messages: list[Any]) -> bool:
        if role == "command":
            self._on_command(self._proposal(messages[-1]))
        elif role == "output":
            self._ears.applied(self._read(role, messages[-1]))
        elif sample := self._states.hear(role, messages, self._ears.timeout()):
            ((sample.joined and self._ears.joined) or self._on_state)(sample.values, sample.stamp)
            return True
        return False

    def _proposal(self, message: Any) -> Values:
        if not self._fixed_frame and hasattr(message, "header"):
            self._frame = message.header.frame_id
        values = self._read("command", message)
        self._unexamined = None if values is None else message
        return values

    def _read(self, role: str, message: Any) -> Values:
        try:
            values = self._formats.readers[role].read(message)
            if role == "command" and self._formats.copies:
                self._formats.passthrough.hear(message)
        except FieldError as cause:
            self._unreadable[role] = f"a message on {self.topics[role]} cannot be used: {cause}"
            return None
        return values

    def publish(self, command: Vector, stamp: int, follows_planner: bool = True) -> None:
        formats = self._formats
        if formats.copies and not formats.passthrough.fill(follows_planner):
            self._unreadable["output"] = "nothing is published until a proposal gives the held fields a value."
        elif self.publisher:
            self.publisher.publish(formats.writer.fill(command, stamp, self._frame))

    def copies_stop(self, follows_planner: bool) -> bool:
        """Whether publishing again would end a motion that only the copied fields ask for."""
        return self._formats.passthrough.stops(follows_planner)

    def let_go(self) -> None:
        """At a tick that is not published."""
        self._formats.passthrough.let_go()

    def examine_proposal(self, followed: bool) -> None:
        """After a tick, bring `dropped` up to date."""
        if not followed and self.publisher:
            self.dropped = ""
        elif (message := self._unexamined) is not None:
            formats, self._unexamined = self._formats, None
            fields = dropped_fields(message, formats.readers["command"], formats.copies)
            names = ", ".join(f"`{text}`" for text in fields[:MAX_NAMED]) + " and more" * (len(fields) > MAX_NAMED)
            self.dropped = names and (
                f"the proposal's nonzero {names} is dropped. Make it an input, or list it in `output.passthrough`."
            )
            self._dropped_lately = self._dropped_lately or self.dropped

    def do_chores(self) -> None:
        if self._enable:
            self._enable.match()

    def problems(self) -> dict[str, str]:
        """What is wrong on each topic since the last call; empty text where nothing is."""
        node, found = self._node, self._states.problems(self.topics)
        for role, topic in self.topics.items():
            sends = role == "output" and self.publisher
            peers = node.get_subscriptions_info_by_topic(topic) if sends else node.get_publishers_info_by_topic(topic)
            found[role] = found.get(role) or self._unreadable.pop(role, "")
            if wrong := sorted({peer.topic_type for peer in peers} - {self._types[role]}):
                wanted = "it must be" if role == "enable" else f"`{role}.type` is"
                found[role] = (
                    f"{topic} has the type {', '.join(wrong)}, but {wanted} {self._types[role]}. Nothing gets through."
                )
        if self.publisher and node.count_publishers(self.topics["output"]) > 1:
            found["output"] = found["output"] or f"another node publishes on {self.topics['output']}, past the filter."
        found["dropped"], self._dropped_lately = self._dropped_lately or self.dropped, ""
        return found
