"""CSV files, as people, spreadsheets and ROS tools save them."""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from ..core.arrays import Matrix
from ..core.errors import RecordingError
from ..core.files import detect_encoding
from .sheet import Sheet, folded, plain, split_unit
from .times import clock_seconds, time_column, time_unit

SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
DELIMITERS = (",", ";", "\t", "|", " ")
HEADER_WITHIN = 200
MAX_LINE = 2**20
MAX_COLUMNS = 20_000
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none")


class Table(Sheet):
    """A file whose header is the first row that names a time and has numbers below. Anything above it is a title."""

    format = "csv"

    def __init__(self, path: Path, wanted_time: str = "") -> None:
        self.path, self._header_line, self._delimiter = path, 0, ","
        try:
            with path.open("rb") as stream:
                self._encoding = detect_encoding(stream.read(4))
        except OSError as cause:
            raise RecordingError(f"cannot read {path}: {cause.strerror}.") from None
        head = self._head()
        cells = self._find_header(head, wanted_time)
        super().__init__(path, path.stem, [plain(cell) for cell in cells], wanted_time)
        if cells[self.time].strip() == "%time" and any(cell.startswith("field") for cell in cells):
            self.units[self.time] = "ns"  # rostopic echo -p
        for number, line in enumerate(head[self._header_line :], start=self._header_line + 1):
            row = next(self._rows([line]), [])
            if self._are_units(row, self.time):
                self._header_line = number
                for index, cell in enumerate(row[: len(self.units)]):
                    self.units[index] = plain(cell).strip("-[]()") or self.units[index]
            if "".join(row).strip():
                break

    def _head(self) -> list[str]:
        """The lines in which the header is looked for."""
        head, size = [], 0
        for line in islice(self._lines(), HEADER_WITHIN):
            head.append(line)
            if (size := size + len(line)) > 4 * MAX_LINE:
                break
        return head

    def _find_header(self, head: Sequence[str], wanted_time: str) -> list[str]:
        """Sets the delimiter and the header's line. A header with nothing usable below it is the last resort."""
        fallback = None
        for number, line in enumerate(head, start=1):
            for self._delimiter in DELIMITERS:
                crowded = self._delimiter == " " and any(mark in line for mark in DELIMITERS[:-1])
                if crowded or self._delimiter not in line:
                    continue
                cells = self._header_cells(line)
                time = _time_cell(cells, wanted_time) if 1 < len(cells) <= MAX_COLUMNS else None
                if time is None:
                    continue
                self._header_line = number
                if self._heads_numbers(cells, time, head[number:]):
                    return cells
                if fallback is None and self._delimiter != " ":
                    fallback = number, self._delimiter, cells
        if fallback:
            self._header_line, self._delimiter, cells = fallback
            return cells
        first = next((line.strip() for line in head if line.strip()), "")
        wanted = f"`{wanted_time}`" if wanted_time else "of times, such as `time`, `t` or `stamp`"
        found = f"Its first line is {first[:80]!r}. Name it with `recording.time_column`." if first else "It is empty."
        raise RecordingError(f"{self.path} has no header row with a column {wanted}. {found}")

    def _header_cells(self, line: str) -> list[str]:
        if self._delimiter != " ":
            return next(self._rows([line]), [])
        # Between spaces, a comment's mark is no column, and nor is a unit in brackets.
        return next(self._rows([re.sub(r"(?<=\S) (?=[(\[])", "", re.sub(r"^[#%]+ +", "", line))]), [])

    def _heads_numbers(self, cells: Sequence[str], time: int, below: Iterable[str]) -> bool:
        """A title may hold the word time. A header has times right below it, with the same delimiter."""
        rows = (row for row in self._rows(below) if "".join(row).strip() and not row[0].startswith("#"))
        for row in islice(rows, 3):
            if len(row) > max(time, 1) and _is_time(row[time]):
                return self._delimiter != " " or len(row) == len(cells)
            if len(row) <= time or (row[time].strip() and not self._are_units(row, time)):
                break
        return False

    @staticmethod
    def _are_units(row: Sequence[str], time: int) -> bool:
        words = [plain(cell) for cell in row]
        unit = words[time].strip("-[]()") if time < len(words) else "?"
        return (
            any(words)
            and (not unit or bool(time_unit(unit)))
            and not any(_is_time(word) for word in words if word != "1")
        )

    def _lines(self) -> Iterator[str]:
        # Bytes of another code page can only be in text that is not used, or they fail as numbers.
        try:
            with self.path.open(encoding=self._encoding, errors="replace") as stream:
                while line := stream.readline(MAX_LINE + 1):
                    if len(line) > MAX_LINE or "\0" in line.rstrip("\0"):
                        raise RecordingError(
                            f"{self.path} is not a CSV file: it is binary, or has a line above {MAX_LINE} characters."
                        )
                    yield line.rstrip("\0").strip(" \n") + "\n" * line.endswith("\n")
        except UnicodeError as cause:
            raise RecordingError(f"{self.path} is not a CSV file: {cause}.") from None

    def _rows(self, lines: Iterable[str]) -> Iterator[list[str]]:
        try:
            yield from csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        except csv.Error as cause:
            raise RecordingError(f"{self.path} is not a CSV file: {cause}.") from None

    def read(self, indices: Sequence[int], lenient: bool = False) -> Matrix:
        numbers = array("d")
        marks: dict[str, int] = {}
        for line, cells in self._records(max(indices) + 1):
            for index in indices:
                try:
                    numbers.append(_number(cells[index], marks, line))
                except ValueError:
                    numbers.append(self._other(cells[index], index, line, lenient))
            self.require_size(len(numbers))
        if len(marks) > 1:
            raise RecordingError(
                f"{self.path} has a point in a number on line {marks['.']} and a comma on line {marks[',']}, so one "
                "of them may group thousands. Save it with one decimal mark and no grouping."
            )
        if self._delimiter == "," and "," in marks:
            self.notes.append("commas inside quoted numbers were read as decimal marks.")
        if not numbers:
            raise RecordingError(f"{self.path} has no rows below its header.")
        return np.asarray(numbers).reshape(-1, len(indices))

    def _records(self, needed: int) -> Iterator[tuple[int, list[str]]]:
        """The rows of data, with their line numbers. Only the last may have fewer than `needed` cells."""
        width = max(index for index, column in enumerate(self.columns) if column) + 1
        short: int | None = None
        rows = self._rows(islice(self._lines(), self._header_line, None))
        for line, cells in enumerate(rows, start=self._header_line + 1):
            if not "".join(cells).strip() or (cells[0].startswith("#") and cells[0].lower() not in _MISSING):
                continue
            if len(cells) > self.time and plain(cells[self.time]) == self.columns[self.time]:
                if [plain(cell) for cell in cells[:width]] == self.columns[:width]:
                    continue  # files that were joined repeat their header
                raise RecordingError(f"{self.path}, line {line}, starts a table with other columns. Give each a file.")
            if short is not None or "".join(cells[len(self.columns) :]).strip():
                hint = " Decimal commas need `;` between the columns." * (short is None and self._delimiter == ",")
                raise RecordingError(
                    f"{self.path}, line {short or line}, does not have the header's {width} columns.{hint}"
                )
            if len(cells) < needed:
                short = line
            else:
                yield line, cells
        if short is not None:
            self.notes.append(f"its last row, line {short}, is cut short and was left out.")

    def _other(self, cell: str, index: int, line: int, lenient: bool) -> float:
        """The value of a cell that is not a plain number."""
        if index == self.time:
            try:
                seconds = clock_seconds(cell)
            except ValueError:
                wanted = "a number, or a time such as 2024-05-31 10:00:00.25"
            else:
                self.units[index] = "s"
                return seconds
        elif lenient:
            return math.nan
        else:
            wanted = "a plain number"
        raise RecordingError(f"{self.path}, line {line}: `{self.columns[index]}` is {cell[:40]!r}, not {wanted}.")


def _time_cell(cells: Sequence[str], wanted: str) -> int | None:
    names = [plain(cell) for cell in cells]
    if not wanted:
        return time_column(names)
    key = folded(wanted)
    return next((i for i, name in enumerate(names) if key in (folded(name), folded(split_unit(name)[0]))), None)


def _is_time(cell: str) -> bool:
    try:
        return not math.isnan(_number(cell, {}, 0))
    except ValueError:
        return bool(re.search(r"\d:\d\d", cell))


def _number(cell: str, marks: dict[str, int], line: int) -> float:
    """`marks` gathers the first line on which each decimal mark is met."""
    text = cell.strip().replace("\u2212", "-")
    if text.lower() in _MISSING:
        return math.nan
    value = float(text.replace(",", "."))
    if "." in text or "," in text:
        marks.setdefault("." if "." in text else ",", line)
    return value
