"""Taking messages ahead of the executor."""

from __future__ import annotations

from typing import Any


def waiting(subscription: Any, most: int) -> list[tuple[Any, Any]]:
    """The messages that have arrived and that the executor has not handled yet, each with its information."""
    found: list[tuple[Any, Any]] = []
    with subscription.handle:
        while len(found) < most and (taken := subscription.handle.take_message(subscription.msg_type, False)):
            found.append(taken)
    return found
