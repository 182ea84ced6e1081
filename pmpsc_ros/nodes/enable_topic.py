"""The subscription to `enable.topic`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from std_msgs.msg import Bool

from ..core.settings.enable import Enable
from .runtime import PmpscNode
from .taking import waiting

DEPTH = 10
OVERTAKEN_SECONDS = 1.0
"""For this long after a message has disabled the filter, one that was sent before it cannot enable it."""


class EnableTopic:
    """A switch may be published once and latched, once and reliably, or again and again as best effort.

    No one QoS hears all three without loss. So there is always a best-effort subscription, and `match` adds one for
    each better offer that a publisher makes. A message may therefore come twice, and out of order.
    """

    def __init__(self, node: PmpscNode, enable: Enable, on_value: Callable[[bool], None]) -> None:
        self._node, self._enable, self._on_value = node, enable, on_value
        self._topic = node.resolve_topic_name(enable.topic)
        self._subscriptions: dict[tuple[Any, Any], Any] = {}
        self._disabled_at, self._disabling_stamp = -math.inf, 0
        self._subscribe(ReliabilityPolicy.BEST_EFFORT, DurabilityPolicy.VOLATILE)

    def _subscribe(self, reliability: Any, durability: Any) -> None:
        if (reliability, durability) not in self._subscriptions:
            qos = QoSProfile(depth=DEPTH, reliability=reliability, durability=durability)
            subscription = self._node.create_subscription(Bool, self._enable.topic, self._arrived, qos)
            self._subscriptions[reliability, durability] = subscription

    def match(self) -> None:
        """Call now and then."""
        for peer in self._node.get_publishers_info_by_topic(self._topic):
            if peer.qos_profile.reliability == ReliabilityPolicy.RELIABLE:
                latched = peer.qos_profile.durability == DurabilityPolicy.TRANSIENT_LOCAL
                durability = DurabilityPolicy.TRANSIENT_LOCAL if latched else DurabilityPolicy.VOLATILE
                self._subscribe(ReliabilityPolicy.RELIABLE, durability)

    def take_waiting(self) -> None:
        for subscription in self._subscriptions.values():
            for taken in waiting(subscription, DEPTH):
                self._arrived(*taken)

    def _arrived(self, message: Bool, info: Any) -> None:
        stamp, now = info["source_timestamp"], time.monotonic()
        if message.data == self._enable.invert:
            self._disabled_at, self._disabling_stamp = now, stamp
        elif stamp < self._disabling_stamp and now - self._disabled_at < OVERTAKEN_SECONDS:
            return
        self._on_value(message.data)
