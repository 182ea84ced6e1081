"""Parquet files, such as LeRobot's episodes. A list's entries are columns called `name[i]`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..core.arrays import Matrix, Vector
from ..core.errors import RecordingError
from .sheet import Sheet

LONGEST_LIST = 300
MAX_COLUMN_BYTES = 2**30
_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


class ParquetSheet(Sheet):
    format = "parquet"

    def __init__(self, path: Path, wanted_time: str = "") -> None:
        import pyarrow.parquet

        self.path = path
        self._places: list[tuple[str, int | None]] = []
        with self._errors():
            self._file = pyarrow.parquet.ParquetFile(path)
            self._require_small()
            schema = self._file.schema_arrow
            for field in schema:
                if _is_number(field.type):
                    self._places.append((field.name, None))
                elif _is_list(field.type) and _is_number(field.type.value_type):
                    self._places += [(field.name, entry) for entry in range(self._length(field))]
        columns = [name if entry is None else f"{name}[{entry}]" for name, entry in self._places]
        super().__init__(path, path.stem, columns, wanted_time)
        if hasattr(schema.field(self._places[self.time][0]).type, "unit"):
            self.units[self.time] = "s"

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except RecordingError:
            raise
        except Exception as cause:  # Arrow has many errors for a damaged file
            raise RecordingError(f"{self.path} cannot be read as Parquet: {str(cause)[:200].strip()}") from None

    def _require_small(self) -> None:
        """A few bytes can stand for billions of equal numbers, so the counts are checked before any is read."""
        metadata = self._file.metadata
        self.require_size(metadata.num_rows)
        for column in range(metadata.num_columns):
            chunks = [metadata.row_group(group).column(column) for group in range(metadata.num_row_groups)]
            if chunks and chunks[0].physical_type != "BYTE_ARRAY":  # pictures and text are never read
                self.require_size(sum(chunk.num_values for chunk in chunks))
                if sum(chunk.total_uncompressed_size for chunk in chunks) > MAX_COLUMN_BYTES:
                    raise RecordingError(f"{self.path} has a column above the limit of {MAX_COLUMN_BYTES} bytes.")

    def _length(self, field: Any) -> int:
        """How many entries a list has at the start of the file; none for lists too long to be signals."""
        first = next(self._file.iter_batches(100, columns=[field.name]), None)
        length = max((len(row) for row in first.column(0).to_pylist() if row), default=0) if first else 0
        return length if length <= LONGEST_LIST else 0

    def read(self, indices: Sequence[int], lenient: bool = False) -> Matrix:
        self.require_size(self._file.metadata.num_rows * len(indices))
        if not self._file.metadata.num_rows:
            raise RecordingError(f"{self.path} has no rows.")
        places = [self._places[index] for index in indices]
        with self._errors():
            table = self._file.read(list(dict.fromkeys(name for name, _ in places)), use_threads=False)
            return np.column_stack([_entries(table.column(name).combine_chunks(), entry) for name, entry in places])


def _is_number(kind: Any) -> bool:
    from pyarrow import types

    tests = (types.is_integer, types.is_floating, types.is_boolean, types.is_timestamp, types.is_duration)
    return any(test(kind) for test in tests)


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _entries(column: Any, entry: int | None) -> Vector:
    """A column's numbers, or one entry of each of its lists. What is missing is NaN."""
    if entry is None:
        if unit := getattr(column.type, "unit", None):
            return _entries(column.cast("int64"), None) / _TICKS_PER_SECOND[unit]
        return np.asarray(column.cast("float64", safe=False).to_numpy(zero_copy_only=False))
    import pyarrow.compute

    lengths = pyarrow.compute.list_value_length(column).fill_null(0).to_numpy()
    starts, values = np.cumsum(lengths) - lengths, np.full(len(column), np.nan)
    values[lengths > entry] = _entries(column.flatten(), None)[starts[lengths > entry] + entry]
    return values
