"""CSV files, as people and spreadsheets save them."""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ..core.arrays import Matrix
from ..core.errors import RecordingError, suggestion
from ..core.files import detect_encoding

SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
DELIMITERS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 50
MAX_LINE = 2**20
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")


def _plain(name: str) -> str:
    return name.strip().strip("\"'#%").strip()


def _folded(name: str) -> str:
    return re.sub(r"[\s_]+", "_", _plain(name).casefold())


class Table:
    """A file whose header is the first row with a column `time`. Anything above that is a title."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        try:
            with path.open("rb") as stream:
                self._encoding = detect_encoding(stream.read(4))
        except OSError as cause:
            raise RecordingError(f"cannot read {path}: {cause.strerror}.") from None
        first = ""
        for number, line in enumerate(islice(self._lines(), HEADER_WITHIN), start=1):
            self._header_line, first = number, first or line.strip()
            for self._delimiter in DELIMITERS:
                cells = next(self._rows([line]), [])
                crowded = self._delimiter == " " and any(mark in line for mark in DELIMITERS[:-1])
                if len(cells) > 1 and "time" in map(_folded, cells) and not crowded and not self._is_title(cells):
                    self.columns = [_plain(cell) for cell in cells]
                    return
        found = f"Its first line is {first[:80]!r}." if first else "It is empty."
        raise RecordingError(f"{path} has no header row with a column `time`, in seconds. {found}")

    def _is_title(self, cells: Sequence[str]) -> bool:
        """A sentence may hold the word time. A header has the same delimiter as the rows below it."""
        below = [line for line in islice(self._lines(), self._header_line, HEADER_WITHIN + 5) if re.search(r"\d", line)]
        widths = [len(row) for row in self._rows(below[-3:])]
        return bool(widths) and (max(widths) < 2 or (self._delimiter == " " and len(cells) not in widths))

    def _lines(self) -> Iterator[str]:
        # Bytes of another code page can only be in text that is not used, or they fail as numbers.
        with self.path.open(encoding=self._encoding, errors="replace") as stream:
            while line := stream.readline(MAX_LINE + 1):
                if len(line) > MAX_LINE or "\0" in line.rstrip("\0"):
                    raise RecordingError(
                        f"{self.path} is not a CSV file: it is binary, or has a line above {MAX_LINE} characters."
                    )
                yield line.rstrip("\0").strip(" \n") + "\n" * line.endswith("\n")

    def _rows(self, lines: Iterator[str] | Sequence[str]) -> Iterator[list[str]]:
        try:
            yield from csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        except csv.Error as cause:
            raise RecordingError(f"{self.path} is not a CSV file: {cause}.") from None

    def find(self, *names: str) -> int:
        """The column of the first of `names` that there is. Letter case and spaces count only to tell two apart."""
        for fold in (_plain, _folded):
            for name in names:
                hits = [index for index, column in enumerate(self.columns) if fold(column) == fold(name)]
                if len(hits) > 1:
                    raise RecordingError(f"{self.path} has {len(hits)} columns called `{name}`. Rename all but one.")
                if hits:
                    return hits[0]
        either = "` or `".join(dict.fromkeys(names))
        raise RecordingError(f"{self.path} has no column `{either}`. {suggestion(names[-1], self.columns)}")

    def read(self, indices: Sequence[int], lenient: bool = False) -> Matrix:
        """These columns as numbers, with NaN for empty cells and, if `lenient`, for text."""
        numbers = array("d")
        marks: dict[str, int] = {}
        width = max(index for index, column in enumerate(self.columns) if column) + 1
        short: int | None = None
        rows = self._rows(islice(self._lines(), self._header_line, None))
        for line, cells in enumerate(rows, start=self._header_line + 1):
            if not "".join(cells).strip() or cells[0].startswith("#"):
                continue
            if short is not None or "".join(cells[len(self.columns) :]).strip():
                hint = " Decimal commas need `;` between the columns." * (short is None and self._delimiter == ",")
                raise RecordingError(
                    f"{self.path}, line {short or line}, does not have the header's {width} columns.{hint}"
                )
            if len(cells) <= max(indices):
                short = line
                continue
            for index in indices:
                try:
                    numbers.append(_number(cells[index], marks, line))
                except ValueError:
                    if not lenient:
                        raise RecordingError(
                            f"{self.path}, line {line}: `{self.columns[index]}` is "
                            f"{cells[index][:40]!r}, not a plain number."
                        ) from None
                    numbers.append(math.nan)
        if len(marks) > 1:
            raise RecordingError(
                f"{self.path} has a point in a number on line {marks['.']} and a comma on line {marks[',']}, so one "
                "of them may group thousands. Save it with one decimal mark and no grouping."
            )
        if self._delimiter == "," and "," in marks:
            self.notes.append("commas inside quoted numbers were read as decimal marks.")
        if short is not None:
            self.notes.append(f"its last row, line {short}, is cut short and was left out.")
        if not numbers:
            raise RecordingError(f"{self.path} has no rows below its header.")
        return np.asarray(numbers).reshape(-1, len(indices))


def _number(cell: str, marks: dict[str, int], line: int) -> float:
    """`marks` gathers the first line on which each decimal mark is met."""
    text = cell.strip().replace("\u2212", "-")
    if text.lower() in _MISSING:
        return math.nan
    value = float(text.replace(",", "."))
    if "." in text or "," in text:
        marks.setdefault("." if "." in text else ",", line)
    return value
