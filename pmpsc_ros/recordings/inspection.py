"""What a recording holds."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..core.arrays import Vector
from ..core.errors import RecordingError
from ..core.settings.fields import numeric_fields
from .bag import Bag
from .decoding import decoder
from .loading import is_table
from .series import PROGRESS_EVERY
from .table import Table

GAP_PERIODS = 3


@dataclass(frozen=True)
class Topic:
    """`rate` is the mean in Hz, between the gaps. A gap is GAP_PERIODS times as long as nine intervals in ten."""

    type: str
    count: int
    rate: float | None
    gaps: int
    longest_interval: float | None
    fields: list[str]
    problem: str = ""


@dataclass(frozen=True)
class Contents:
    messages: int
    duration: float
    topics: dict[str, Topic]
    notes: list[str] = field(default_factory=list)


def _topic(kind: str, times: Vector, fields: list[str], problem: str = "") -> Topic:
    intervals = np.diff(np.sort(times))
    if not intervals.any():
        return Topic(kind, len(times), None, 0, None, fields, problem)
    gaps = intervals > GAP_PERIODS * np.quantile(intervals[intervals > 0], 0.9)
    return Topic(
        kind, len(times), float(1 / intervals[~gaps].mean()), int(gaps.sum()), float(intervals.max()), fields, problem
    )


def inspect_recording(path: Path, progress: Callable[[str], None] = lambda _: None) -> Contents:
    if is_table(path):
        table = Table(path)
        rows, time = (
            table.read(range(max(i for i, name in enumerate(table.columns) if name) + 1), True),
            table.find("time"),
        )
        names = [
            name for i, name in enumerate(table.columns[: rows.shape[1]]) if i != time and np.isfinite(rows[:, i]).any()
        ]
        seconds = rows[np.isfinite(rows[:, time]), time]
        duration = float(np.ptp(seconds)) if len(seconds) else 0.0
        return Contents(len(seconds), duration, {path.name: _topic("csv", seconds, names)}, table.notes)

    bag = Bag(path)
    times: dict[str, array[int]] = {}
    described: dict[str, tuple[list[str], str]] = {}
    for count, (channel, stamp, data) in enumerate(bag.messages(lambda _: True), start=1):
        if channel.topic not in times:
            times[channel.topic] = array("q")
            try:
                described[channel.topic] = list(numeric_fields(decoder(channel)(data))), ""
            except RecordingError as cause:
                described[channel.topic] = [], str(cause)
        times[channel.topic].append(stamp)
        if not count % PROGRESS_EVERY:
            progress(f"reading {path.name}: {count} messages")
    origin = min(map(min, times.values()), default=0)
    topics = {
        name: _topic(channel.type, (np.asarray(times.get(name, [])) - origin) / 1e9, *described.get(name, ([], "")))
        for name, channel in sorted(bag.channels.items())
    }
    duration = (max(map(max, times.values()), default=0) - origin) / 1e9
    return Contents(sum(map(len, times.values())), duration, topics, bag.notes)
