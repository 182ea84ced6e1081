"""PX4's ULog files. Each topic is a sheet; a second instance of `sensor_gyro` is `sensor_gyro_1`."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from ..core.arrays import Matrix, Vector
from ..core.errors import RecordingError
from .sheet import Sheet

MAX_BYTES = 2**30
MAX_MESSAGE_BYTES = 2**16
"""The format's own limit."""


class UlogTopic(Sheet):
    format = "ulog"

    def __init__(self, path: Path, name: str, data: Mapping[str, Vector], wanted_time: str) -> None:
        self._data = {column: values for column, values in data.items() if "_padding" not in column}
        super().__init__(path, name, list(self._data), wanted_time if wanted_time in data else "timestamp")
        self.units[self.time] = "us"

    def __str__(self) -> str:
        return f"the topic {self.name} of {self.path}"

    def read(self, indices: Sequence[int], lenient: bool = False) -> Matrix:
        with np.errstate(invalid="ignore"):  # PX4 marks unused fields with NaN, of any bit pattern
            return np.column_stack([self._data[self.columns[index]].astype(float) for index in indices])


def read_ulog(path: Path, wanted_time: str = "") -> list[Sheet]:
    from pyulog import ULog

    try:
        if path.stat().st_size > MAX_BYTES:
            raise RecordingError(f"{path} is larger than the limit of {MAX_BYTES} bytes.")
        with redirect_stdout(io.StringIO()):  # the library prints what it skips
            with path.open("rb") as stream:
                _require_plain_formats(path, ULog(stream, parse_header_only=True).message_formats)
            with path.open("rb") as stream:
                log = ULog(stream)
    except RecordingError:
        raise
    except OSError as cause:
        raise RecordingError(f"cannot read {path}: {cause.strerror}.") from None
    except Exception as cause:  # the library fails in many ways on a damaged file
        raise RecordingError(f"{path} cannot be read as a ULog file: {str(cause)[:200]}") from None
    sheets: list[Sheet] = [
        UlogTopic(path, topic.name + f"_{topic.multi_id}" * bool(topic.multi_id), topic.data, wanted_time)
        for topic in log.data_list
        if "timestamp" in topic.data
    ]
    if not sheets:
        raise RecordingError(f"{path} holds no logged topic.")
    notes = ["it is damaged in places, and what could be read was kept."] * bool(log.file_corruption)
    if log.dropouts:
        lost = sum(dropout.duration for dropout in log.dropouts) / 1e3
        notes.append(f"the logger dropped data {len(log.dropouts)} times, for {lost:.3g} s in all.")
    for sheet in sheets:
        sheet.notes += notes
    return sheets


def _require_plain_formats(path: Path, formats: Mapping) -> None:
    """The library makes an object for each entry of each array, however many a damaged header claims."""
    counts: dict[str, int] = {}

    def count(name: str) -> int:
        if name in formats and name not in counts:
            counts[name] = MAX_MESSAGE_BYTES + 1  # what a format that holds itself comes to
            counts[name] = max(sum(max(size, 1) * count(kind) for kind, size, _ in formats[name].fields), 1)
        return counts.get(name, 1)

    for name in formats:
        if count(name) > MAX_MESSAGE_BYTES:
            raise RecordingError(f"{path} is damaged: `{name[:100]}` has more fields than a message can hold.")
