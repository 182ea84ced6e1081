"""Every signal of a recording that could be a state or a command."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ...core.arrays import Vector
from ...core.errors import RecordingError
from ...core.settings.fields import FieldReader
from ...core.settings.quaternions import ANGLES
from ...core.settings.recordings import Recordings
from ..angles import TURN, unwrapped, wrap_period
from ..cleaning import find_glitches
from ..clocks import choose_clock
from ..columns import Column, quaternion_columns
from ..inspection import Contents, read_log
from ..joining import Part
from ..logs import is_log
from ..rows import Rows
from ..series import matches, read_parts
from ..sheet import folded, split_unit
from ..times import typical_interval
from . import vocabulary

MIN_SAMPLES = 2
MAX_FIELDS = 400


@dataclass(frozen=True, eq=False)
class Trace:
    """One field over time, finite throughout. `topic` is empty for a lone table, and `type` where it is not known."""

    topic: str
    type: str
    field: str
    times: Vector
    recorded: Vector

    @cached_property
    def turn(self) -> float:
        """What it wraps at, or 0."""
        return 0.0 if vocabulary.is_rate(self.words) else wrap_period(self.recorded)

    @cached_property
    def values(self) -> Vector:
        """Unwrapped, and with the median in place of glitches."""
        values = unwrapped(self.recorded, self.turn) if self.turn else self.recorded
        return np.where(find_glitches(values[:, None])[:, 0], np.median(values), values)

    @cached_property
    def period(self) -> float:
        return typical_interval(self.times)

    @cached_property
    def words(self) -> list[str]:
        return vocabulary.words(self.field)

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.values) > 1e-7 * np.abs(self.values).max())

    @property
    def is_angle(self) -> bool:
        return self.turn == TURN or (not self.turn and vocabulary.is_heading(self.words))


@dataclass
class Survey:
    """`recording` holds the settings under that name which the log needs."""

    where: str
    is_bag: bool
    traces: list[Trace]
    recording: dict[str, str] = field(default_factory=dict)


def survey(
    paths: Sequence[Path],
    contents: Contents,
    options: Recordings,
    named: Sequence[str],
    progress: Callable[[str], None],
) -> Survey:
    """Topics that the user has `named` are read whatever their type."""
    if not is_log(paths[0]):
        return Survey(str(paths[0]), True, list(_of_bag(paths[0], contents, named, progress)))
    tables = list(read_log(paths, options, progress)[0].values())
    if _are_runs(tables):
        tables = [max(tables, key=lambda rows: max(map(len, rows.runs)))]
    found = Survey(", ".join(map(str, paths)), False, [])
    for rows in tables:
        try:
            found.traces += _of_sheet(rows, _topic_of(rows, tables))
        except RecordingError:
            if len(tables) == 1:
                raise
    if options.time_column:
        found.recording["time_column"] = options.time_column
    # The busiest sheet shows its unit best.
    busiest = max(tables, key=lambda rows: len(rows.times))
    if not any(rows.unit_is_stated for rows in tables) and (busiest.unit != "s" or options.time_unit == "s"):
        found.recording["time_unit"] = busiest.unit
    return found


def _of_bag(path: Path, contents: Contents, named: Sequence[str], progress: Callable[[str], None]) -> Iterator[Trace]:
    wanted = [topic.strip() for text in named for topic in text.split(",") if topic.strip()]
    readers = {}
    for name, topic in contents.topics.items():
        asked = any(matches(name, text) for text in wanted)
        if topic.count >= MIN_SAMPLES and (asked or not (all(named) or vocabulary.is_no_motion(name, topic.type))):
            fields = [text for text in topic.fields if vocabulary.is_signal(text, topic.type)][:MAX_FIELDS]
            if fields:
                readers[name] = f"/{name.strip('/')}", FieldReader(fields, fields)
    if not readers:
        raise RecordingError(f"{path} has no topic with numbers that could be a robot's state or command.")
    for name, parts in read_parts(path, readers, "auto", progress)[0].items():
        yield from _traces(parts, lambda text, name=name: (name, contents.topics[name].type, text))  # type: ignore[misc]


def _traces(parts: Sequence[Part], place: Callable[[str], tuple[str, str, str]]) -> Iterator[Trace]:
    for part in parts:
        for name, values in zip(part.names, part.series.values.T, strict=True):
            usable = np.abs(values) < 1e100
            if usable.sum() >= MIN_SAMPLES:
                yield Trace(*place(name), part.series.times[usable], values[usable])


def _are_runs(tables: Sequence[Rows]) -> bool:
    """Files with the same columns are drives of one robot, unless some are named as commands and others are not."""
    same = len({rows.names for rows in tables}) == 1
    return same and len({vocabulary.command_rank(vocabulary.words(rows.sheet.name)) for rows in tables}) == 1


def _topic_of(rows: Rows, tables: Sequence[Rows]) -> str:
    """A valid topic that picks this sheet: its name, without the log's name that all the files start with."""
    if len(tables) == 1 or rows.sheet.format == "ulog":
        return rows.sheet.name * (rows.sheet.format == "ulog")
    names = [re.findall(r"[^\W_]+", other.sheet.name) for other in tables]
    own = re.findall(r"[^\W_]+", rows.sheet.name)
    shared = 0
    while all(len(name) > shared + 1 and name[shared] == own[shared] for name in names):
        shared += 1
    return re.sub(r"_0$", "", "_".join(own[shared:]))


def _of_sheet(rows: Rows, topic: str) -> Iterator[Trace]:
    rows = _with_angles(rows)
    run = max(rows.runs, key=len)
    times = rows.times[run]
    if clock := choose_clock(rows.clock(run, 0.0), "auto", []):
        # Other files of the log are on the receive time, so only the pace changes.
        times = times * clock.pace if not topic else times
    places = {name: vocabulary.split_column(name, topic) for name in rows.names}
    types = {
        place: vocabulary.guess_type([text for other, text in places.values() if other == place])
        for place in {place for place, _ in places.values()}
    }
    for trace in _traces(
        rows.parts(run, times, 0.1, []), lambda name: (places[name][0], types[places[name][0]], places[name][1])
    ):
        if vocabulary.is_signal(trace.field, trace.type):
            yield trace


def _with_angles(rows: Rows) -> Rows:
    """With roll, pitch and yaw in place of each four columns that make a quaternion of unit length."""
    columns = dict(zip(rows.names, rows.values.T, strict=True))
    for name in rows.names:
        stem = re.sub(r"[./_\[]?[w0]\]?$", "", split_unit(name)[0])
        indices = quaternion_columns(rows.sheet, stem) if stem and stem != split_unit(name)[0] else None
        parts = [rows.sheet.columns[index] for index in indices or ()]
        if not parts or any(part not in columns for part in parts):
            continue
        cells = np.column_stack([columns[part] for part in parts])
        lengths = np.linalg.norm(np.clip(cells[np.isfinite(cells).all(axis=1)], -9, 9), axis=1)
        if len(lengths) and np.quantile(np.abs(lengths - 1), 0.9) < 0.01:
            for part in parts:
                del columns[part]
            for angle in ANGLES:
                if rows.sheet.search(f"{folded(stem)}.{angle}") is None:
                    columns[f"{stem}.{angle}"] = Column(rows.sheet, indices or (), angle).values(cells)
    return rows.with_columns(columns)
