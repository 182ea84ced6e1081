"""One recording, as the settings describe it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..core.errors import RecordingError
from ..core.recording import Recording
from ..core.settings import Settings
from ..core.settings.fields import FieldReader
from . import table
from .alignment import align
from .series import Series, read_series


def is_table(path: Path) -> bool:
    return path.suffix.lower() in table.SUFFIXES and not path.is_dir()


def load_recording(path: str | Path, settings: Settings, progress: Callable[[str], None] | None = None) -> Recording:
    """Read a rosbag2 folder or file, a ROS 1 bag or a CSV file, and align it to `settings.dt`."""
    path = Path(path)
    report = progress or (lambda _: None)
    report(f"reading {path.name}")
    if is_table(path):
        states, commands, notes = _from_table(path, settings)
    else:
        readers = {
            "state.topic": (settings.state.topic, FieldReader(settings.state.names, settings.state.fields)),
            "output.topic": (settings.output.topic, FieldReader(settings.command.names, settings.output_fields)),
        }
        series, notes = read_series(path, readers, settings.recording.clock == "header", report)
        states, commands = series.values()
    return align(path.absolute().name, states, commands, settings, notes)


def _from_table(path: Path, settings: Settings) -> tuple[Series, Series, list[str]]:
    file = table.Table(path)
    columns = [file.find("time")]
    for names, *fields in (
        (settings.state.names, settings.state.fields),
        (settings.command.names, settings.output_fields, settings.command.fields),
    ):
        columns += [file.find(*options) for options in zip(*filter(None, fields), names, strict=True)]
    if len(set(columns)) < len(columns):
        raise RecordingError(f"{path}: two signals would be read from the same column. Check the names and the fields.")
    rows = file.read(columns)
    if empty := [
        file.columns[column] for column, values in zip(columns, rows.T, strict=True) if np.isnan(values).all()
    ]:
        raise RecordingError(f"{path} has no numbers in the column `{empty[0]}`.")
    timed = np.isfinite(rows[:, 0])
    if not timed.all():
        file.notes.append(f"{(~timed).sum()} rows have no time and were left out.")
    rows = rows[timed]
    if len(rows) < 2:
        raise RecordingError(f"{path} has fewer than two rows with a time.")
    if (np.diff(rows[:, 0]) <= 0).all():
        rows = rows[::-1]
    if len(back := np.flatnonzero(np.diff(rows[:, 0]) < 0)):
        # Several runs in one file: lay them end to end, with gaps between them.
        file.notes.append(f"its time goes back {len(back)} times, so it was read as {len(back) + 1} separate runs.")
        runs, end = [], 0.0
        for run in np.split(rows, back + 1):
            run[:, 0] += end - run[0, 0]
            runs.append(run)
            end = run[-1, 0] + 100 * max(settings.dt, settings.recording.max_gap)
        rows = np.vstack(runs)
    times = rows[:, 0] - rows[0, 0]
    series: list[Series] = []
    for values in np.hsplit(rows[:, 1:], [len(settings.state.names)]):
        # Logs of several topics leave a row's other cells empty.
        given = ~np.isnan(values).all(axis=1)
        if not given.any():
            raise RecordingError(f"{path} has no row with both a time and a {'command' if series else 'state'}.")
        series.append(Series.in_order(times[given], values[given]))
    return series[0], series[1], file.notes
