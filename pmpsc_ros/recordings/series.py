"""Signals as they were recorded, at their own times."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Matrix, Vector
from ..core.errors import FieldError, RecordingError, suggestion
from ..core.settings.fields import FieldReader
from .bag import Bag
from .decoding import decoder
from .storage import Channel

PROGRESS_EVERY = 20_000


@dataclass(frozen=True, eq=False)
class Series:
    """A row of `values` at each of the increasing `times`, in seconds. NaN marks an unusable sample."""

    times: Vector
    values: Matrix

    @classmethod
    def in_order(cls, times: Vector, values: Matrix) -> Series:
        """Sorted, keeping the last of samples with the same time."""
        order = np.argsort(times, kind="stable")
        order = order[np.r_[np.diff(times[order]) > 0, True]]
        return cls(times[order], values[order])


@dataclass
class _Collector:
    reader: FieldReader
    times: array[int] = field(default_factory=lambda: array("q"))
    values: array[float] = field(default_factory=lambda: array("d"))
    skipped: int = 0
    problem: str = ""


def matches(recorded: str, configured: str) -> bool:
    """A relative name matches in any namespace."""
    if configured.startswith("/"):
        return recorded.strip("/") == configured.strip("/")
    return f"/{recorded.strip('/')}".endswith(f"/{configured.strip('~/')}")


def resolve_topic(configured: str, topics: Mapping[str, Any], where: str) -> str:
    found = [topic for topic in topics if matches(topic, configured)]
    exact = [topic for topic in found if topic.strip("/") == configured.strip("/")]
    if len(exact or found) > 1:
        raise RecordingError(
            f"{where} has several topics that `{configured}` could mean: {', '.join(found)}. Give the full name."
        )
    if not found:
        hint = suggestion(f"/{configured.strip('/')}", topics) if topics else "It has no topics at all."
        raise RecordingError(f"{where} has no topic `{configured}`. {hint}")
    return (exact or found)[0]


def read_series(
    path: Path,
    readers: Mapping[str, tuple[str, FieldReader]],
    header_clock: bool,
    progress: Callable[[str], None],
) -> tuple[dict[str, Series], list[str]]:
    """One pass over a bag. `readers` maps a setting's name to its topic and its fields."""
    bag = Bag(path)
    collectors: dict[tuple[str, str], _Collector] = {}
    routes: dict[Channel, tuple[Callable[[bytes], Any], list[_Collector]]] = {}
    for count, (channel, time, data) in enumerate(
        bag.messages(lambda channel: any(matches(channel.topic, topic) for topic, _ in readers.values())), start=1
    ):
        if channel not in routes:
            routes[channel] = (
                decoder(channel),
                [
                    collectors.setdefault((key, channel.topic), _Collector(reader))
                    for key, (topic, reader) in readers.items()
                    if matches(channel.topic, topic)
                ],
            )
        decode, listeners = routes[channel]
        for collector in listeners:
            try:
                message = decode(data)
                values, when = collector.reader.read(message), _stamp(message) if header_clock else time
                collector.values.extend(map(float, values))
                collector.times.append(when)
            except (FieldError, RecordingError) as cause:
                collector.skipped, collector.problem = collector.skipped + 1, collector.problem or str(cause)
        if not count % PROGRESS_EVERY:
            progress(f"reading {path.name}: {count} messages")

    chosen, notes = {}, bag.notes
    for key, (configured, _) in readers.items():
        try:
            topic = resolve_topic(configured, bag.channels, str(path))
        except RecordingError as cause:
            raise RecordingError(" ".join([f"{cause} Set `{key}`.", *notes])) from None
        found = collectors.get((key, topic))
        if found is None or not found.times:
            why = found.problem if found else "it has no messages."
            raise RecordingError(" ".join([f"{path}: nothing can be read from {topic}: {why}", *notes]))
        if found.skipped:
            notes.append(f"{found.skipped} messages of {topic} were left out: {found.problem}")
        chosen[key] = np.asarray(found.times), np.asarray(found.values).reshape(len(found.times), -1)
    origin = min(times.min() for times, _ in chosen.values())
    return {key: Series.in_order((times - origin) / 1e9, values) for key, (times, values) in chosen.items()}, notes


def _stamp(message: Any) -> int:
    stamp = getattr(getattr(message, "header", None), "stamp", None)
    if stamp is None or not (stamp.sec or stamp.nanosec):
        raise FieldError("its messages have no header stamp. Use `recording.clock: receive`.")
    return stamp.sec * 10**9 + stamp.nanosec
