"""Named columns of numbers with a time: what CSV, Parquet and ULog files have in common."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path

from ..core.arrays import Matrix
from ..core.errors import RecordingError, suggestion
from .times import time_column

MAX_NUMBERS = 100_000_000
_UNIT = re.compile(r"(?:\(([^()]*)\)|\[([^\[\]]*)\])$")


def plain(name: str) -> str:
    return name.strip().strip("\"'#%").strip()


def folded(name: str) -> str:
    """The words and numbers of a name, so that `field.position0`, `/position/0` and `position[0]` are one."""
    return ".".join(re.findall(r"[^\W\d_]+|\d+", name.casefold())).removeprefix("field.")


def split_unit(name: str) -> tuple[str, str]:
    """`v (m/s)` as its name and its unit. A number in brackets is an index."""
    match = _UNIT.search(name[-60:])
    if match is None or match[0][1:-1].isdecimal() or len(match[0]) == len(name):
        return name, ""
    return name[: -len(match[0])].strip(), match[0][1:-1].strip()


def _spaced(name: str) -> str:
    return re.sub(r"[\s_]+", "_", plain(name).casefold())


def _without_unit(name: str) -> str:
    return folded(split_unit(name)[0])


class Sheet(ABC):
    """One table. `name` is its topic or file, `units` are as far as it gives them, and `time` is a column."""

    format: str

    def __init__(self, path: Path, name: str, columns: Sequence[str], wanted_time: str = "") -> None:
        self.path, self.name, self.columns = path, name, list(columns)
        self.units = [split_unit(column)[1] for column in self.columns]
        self.notes: list[str] = []
        time = self.find(wanted_time) if wanted_time else time_column(self.columns)
        if time is None:
            raise RecordingError(
                f"{self} has no column with a usual name for time. Set `recording.time_column`. "
                f"{suggestion('time', self.columns)}"
            )
        if (count := self.columns.count(self.columns[time])) > 1:
            raise RecordingError(f"{self} has {count} columns called `{self.columns[time]}`. Give each table a file.")
        self.time = time

    def __str__(self) -> str:
        return str(self.path)

    @abstractmethod
    def read(self, indices: Sequence[int], lenient: bool = False) -> Matrix:
        """These columns as numbers, with NaN for empty cells and, if `lenient`, for text."""

    @cached_property
    def _spellings(self) -> list[tuple[Callable[[str], str], dict[str, list[int]]]]:
        """For ever looser ways of reading a name, the columns under each reading."""
        spellings: list[tuple[Callable[[str], str], dict[str, list[int]]]] = []
        for of_name, of_column in ((plain, plain), (_spaced, _spaced), (folded, folded), (folded, _without_unit)):
            columns = defaultdict(list)
            for index, column in enumerate(self.columns):
                columns[of_column(column)].append(index)
            spellings.append((of_name, {key: found for key, found in columns.items() if key}))
        return spellings

    def search(self, *names: str) -> int | None:
        """The column of the first of `names` that there is. Case, separators and units count only to tell two apart."""
        for fold, columns in self._spellings:
            for name in names:
                hits = columns.get(fold(name), [])
                if len(hits) > 1:
                    raise RecordingError(f"{self} has {len(hits)} columns called `{name}`. Rename all but one.")
                if hits:
                    return hits[0]
        return None

    def find(self, *names: str) -> int:
        found = self.search(*names)
        if found is None:
            either = "` or `".join(dict.fromkeys(names))
            raise RecordingError(f"{self} has no column `{either}`. {suggestion(names[-1], self.columns)}")
        return found

    def require_size(self, numbers: int) -> None:
        if numbers > MAX_NUMBERS:
            raise RecordingError(f"{self} holds more than the limit of {MAX_NUMBERS} numbers. Export a part of it.")
