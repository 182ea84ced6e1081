"""ROS's `qos_overrides.TOPIC.publisher.POLICY` and `.subscription.POLICY` parameters, for every topic of a node.

rclpy applies them only to endpoints that ask for it, only under absolute names, and fails on a bad value with a trace.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from rclpy.duration import Duration
from rclpy.exceptions import NameValidationException
from rclpy.qos import DurabilityPolicy, HistoryPolicy, LivelinessPolicy, QoSProfile, ReliabilityPolicy

from ..core.errors import SettingsError, suggestion
from ..core.settings.kinds import choice, integer

PREFIX = "qos_overrides"
ROLES = ("publisher", "subscription")


def _member(policy: Any) -> Callable[[Any], Any]:
    kind = choice(*(name.lower() for name in policy.__members__ if name != "UNKNOWN" and not name.startswith("RMW_")))
    return lambda value: policy[kind.parse(value).upper()]


def _duration(value: Any) -> Duration:
    if type(value) is not int or value < 0:
        raise ValueError("must be a whole number of nanoseconds")
    return Duration(nanoseconds=value)


POLICIES: dict[str, Callable[[Any], Any]] = {
    "reliability": _member(ReliabilityPolicy),
    "durability": _member(DurabilityPolicy),
    "history": _member(HistoryPolicy),
    "depth": integer(1, 100_000).parse,
    "liveliness": _member(LivelinessPolicy),
    **dict.fromkeys(("deadline", "lifespan", "liveliness_lease_duration"), _duration),
}


class QosOverrides:
    """`resolve` gives a topic's full name. `given` holds the parameters as they were written."""

    def __init__(self, parameters: Mapping[str, Any], resolve: Callable[[str], str]) -> None:
        self.given = {name: value for name, value in parameters.items() if name.split(".")[0] == PREFIX}
        self._resolve = resolve
        self._policies: dict[tuple[str, str], dict[str, Any]] = {}
        self._endpoints: set[tuple[str, str]] = set()
        for name, value in self.given.items():
            self._add(name, value)

    def _add(self, name: str, value: Any) -> None:
        parts = name.split(".")
        if len(parts) != 4 or not parts[2].startswith(ROLES):  # another node's role may have a suffix
            raise SettingsError(f"`{name}` must be `{PREFIX}.TOPIC.publisher.POLICY`, or the same with `subscription`.")
        _, topic, role, policy = parts
        if policy not in POLICIES:
            raise SettingsError(f"`{name}` names no policy. {suggestion(policy, POLICIES)}")
        try:
            topic = topic if topic.startswith("/") else self._resolve(topic)
        except (NameValidationException, RuntimeError):
            raise SettingsError(f"`{name}` names no valid topic.") from None
        try:
            self._policies.setdefault((topic, role), {})[policy] = POLICIES[policy](value)
        except ValueError as cause:
            raise SettingsError(f"`{name}` is {value!r}, but {cause}.") from None

    def profile(self, topic: str, role: str, default: QoSProfile | int) -> QoSProfile | int:
        """The profile for one of the node's endpoints."""
        if not self._policies:
            return default
        self._endpoints.add(key := (self._resolve(topic), role))
        base = QoSProfile(depth=default) if isinstance(default, int) else default
        return QoSProfile(**{policy: getattr(base, policy) for policy in POLICIES} | self._policies.get(key, {}))

    def unused(self) -> str:
        """A warning of the overrides that no endpoint has taken so far; empty if there are none."""
        lists = [
            ", ".join(f"{topic}.{role}" for topic, role in sorted(keys))
            for keys in (self._policies.keys() - self._endpoints, self._endpoints)
        ]
        return lists[0] and f"`{PREFIX}` has no effect for {lists[0]}. So far, this node has {lists[1]}."
