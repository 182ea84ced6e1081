"""Which column of which sheet holds each signal."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Matrix, Vector
from ..core.errors import RecordingError, suggestion
from ..core.settings import Settings
from ..core.settings.quaternions import ANGLES, euler_angle
from ..core.settings.sources import state_sources
from .sheet import Sheet, folded

_QUATERNION_ENDS = (("x", "y", "z", "w"), ("1", "2", "3", "0"))
"""In the order x, y, z, w. PX4 numbers a quaternion's parts with w first."""


@dataclass(frozen=True)
class Signal:
    """A state or an input, with the `fields` under which a log may have it. `key` is its topic's setting."""

    name: str
    topic: str
    fields: tuple[str, ...]
    key: str


@dataclass(frozen=True)
class Column:
    """A sheet's column, or an `angle` of the quaternion in four of them."""

    sheet: Sheet
    indices: tuple[int, ...]
    angle: str = ""

    def values(self, cells: Matrix) -> Vector:
        """From the cells of `indices`."""
        if not self.angle:
            return cells[:, 0]
        return np.array([euler_angle(parts, self.angle) for parts in cells.tolist()])


def signals_of(settings: Settings) -> list[Signal]:
    """The states, then the inputs."""
    states = {
        name: Signal(name, source.topic, source.fields[index : index + 1], f"{source.key}.topic")
        for source in state_sources(settings)
        for index, name in enumerate(source.names)
    }
    paths = [fields for fields in (settings.output_fields, settings.command.fields) if fields]
    inputs = [
        Signal(name, settings.output.topic, tuple(fields[index] for fields in paths), "output.topic")
        for index, name in enumerate(settings.command.names)
    ]
    return [*(states[name] for name in settings.state.names), *inputs]


def quaternion_columns(sheet: Sheet, stem: str) -> tuple[int, ...] | None:
    """The columns x, y, z, w of the quaternion whose names start with `stem`."""
    for ends in _QUATERNION_ENDS:
        found = [sheet.search(f"{stem}.{end}", f"{stem}{end}") for end in ends]
        if None not in found:
            return tuple(index for index in found if index is not None)
    return None


def _spellings(sheet: Sheet, signal: Signal) -> list[str]:
    """The names that `signal` may have in `sheet`, best first."""
    fields = list(signal.fields)
    # PlotJuggler puts a joint's name before the field, and the topic before both.
    fields += [f"{match[2]}/{match[1]}" for field in fields if (match := re.fullmatch(r"(\w+)\[(.+)\]", field))]
    topic = folded(signal.topic)
    spaces = {
        name[: place + len(topic) + 1]
        for column in sheet.columns
        if topic and "/" in column and (place := f".{(name := folded(column))}".find(f".{topic}.")) >= 0
    }
    qualified = [space + field for space in spaces for field in fields or [signal.name]]
    present = {index for name in qualified if (index := sheet.search(name)) is not None}
    if len(present) > 1 and not any(sheet.search(f"{topic}.{field}") is not None for field in fields):
        columns = ", ".join(sheet.columns[index] for index in sorted(present))
        raise RecordingError(
            f"{sheet} has several columns that `{signal.name}` could mean: {columns}. Give the full topic."
        )
    # A name may start with the end of its sheet's, which tells two topics' equal columns apart.
    words, name = folded(sheet.name).removesuffix(".0").split("."), folded(signal.name)
    ends = (".".join(words[first:]) + "." for first in range(len(words)))
    own = [name.removeprefix(end) for end in ends if name.startswith(end)]
    return [*(f"{topic}.{field}" for field in fields), *qualified, *fields, signal.name, *own]


def find_column(sheet: Sheet, signal: Signal) -> Column | None:
    for name in _spellings(sheet, signal):
        if (index := sheet.search(name)) is not None:
            return Column(sheet, (index,))
        stem, _, angle = folded(name).rpartition(".")
        if stem and angle in ANGLES and (indices := quaternion_columns(sheet, stem)):
            return Column(sheet, indices, angle)
    return None


def sheets_of_topic(sheets: Sequence[Sheet], topic: str) -> list[Sheet]:
    """Those named after `topic`, as `robot-odom.csv` and `log_odom_0.csv` are after `odom`. The closest win."""
    extra = {}
    for sheet in sheets:
        for name in (folded(sheet.name).removesuffix(".0"), folded(sheet.name)):
            if f".{name}".endswith(f".{folded(topic)}"):
                extra[sheet] = name.count(".")
    return [sheet for sheet, words in extra.items() if words == min(extra.values())]


def assign_columns(sheets: Sequence[Sheet], signals: Sequence[Signal]) -> list[list[Column]]:
    """For each drive in `sheets`, a column for each signal.

    A sheet with all the signals is a drive by itself. The others are joined, in the order of their paths.
    """
    named = {signal.topic: sheets_of_topic(sheets, signal.topic) for signal in signals}
    by_topic = len({tuple(found) for found in named.values() if found}) > 1 or sheets[0].format == "ulog"
    found = [
        {
            sheet: column
            for sheet in (by_topic and named[signal.topic]) or sheets
            if (column := find_column(sheet, signal))
        }
        for signal in signals
    ]
    for signal, columns in zip(signals, found, strict=True):
        if not columns:
            raise _missing((by_topic and named[signal.topic]) or sheets, signal)
    whole = [sheet for sheet in sheets if all(sheet in columns for columns in found)]
    drives = [[columns[sheet] for columns in found] for sheet in whole]
    rest = [
        sorted((column for sheet, column in columns.items() if sheet not in whole), key=lambda c: c.sheet.path)
        for columns in found
    ]
    if any(rest):
        counts = [len(columns) for columns in rest]
        most, fewest = signals[int(np.argmax(counts))], signals[int(np.argmin(counts))]
        holders = [column.sheet for column in rest[int(np.argmax(counts))]]
        if not min(counts):
            raise _missing(holders, fewest)
        if min(counts) < max(counts) or len({sheet.path for sheet in holders}) < len(holders):
            names = ", ".join(sheet.name for sheet in holders[:8])
            raise RecordingError(f"`{most.name}` could come from any of {names}. Choose one with `{most.key}`.")
        drives += map(list, zip(*rest, strict=True))
    for drive in drives:
        _require_distinct(drive, signals)
    return drives


def _missing(sheets: Sequence[Sheet], signal: Signal) -> RecordingError:
    either = "` or `".join(dict.fromkeys([*signal.fields, signal.name]))
    hint = suggestion([signal.name, *signal.fields][-1], (column for sheet in sheets for column in sheet.columns))
    if len(sheets) == 1:
        return RecordingError(f"{sheets[0]} has no column `{either}`. {hint}")
    return RecordingError(f"none of {', '.join(sheet.name for sheet in sheets[:20])} has a column `{either}`. {hint}")


def _require_distinct(drive: Sequence[Column], signals: Sequence[Signal]) -> None:
    taken = {Column(column.sheet, (column.sheet.time,)): "the time" for column in drive}
    for column, signal in zip(drive, signals, strict=True):
        if column in taken:
            raise RecordingError(
                f"{column.sheet}: {taken[column]} and `{signal.name}` would be read from the same column. Check the "
                f"names and the fields. With a file for each topic, give all the files, and set `{signal.key}`."
            )
        taken[column] = f"`{signal.name}`"
