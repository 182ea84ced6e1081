"""Raw messages from one storage file: sqlite3, mcap or ROS 1, whatever its name says."""

from __future__ import annotations

import io
import sqlite3
import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import zstandard

from ..core.errors import RecordingError

MAX_RECORD_BYTES = 2**28
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@dataclass(frozen=True)
class Channel:
    """A topic in one file. `definition` is the message's text, which older bags do not keep."""

    topic: str
    type: str
    serialisation: str
    definition: str = ""


Message = tuple[Channel, int, bytes]
"""With its receive time in nanoseconds."""


class Storage:
    """Streams one file. `channels` fills as they are met; `notes` say what was damaged."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self.channels: dict[int, Channel] = {}
        self.notes: list[str] = []

    def messages(self, wanted: Callable[[Channel], bool]) -> Iterator[Message]:
        with self._path.open("rb") as stream:
            head = stream.read(16)
        readers = {b"SQLite format 3": self._sqlite, b"\x89MCAP": self._mcap, b"#ROSBAG": self._ros1}
        reader = next((reader for magic, reader in readers.items() if head.startswith(magic)), None)
        if reader is None:
            raise RecordingError(f"{self._name} is {'not an mcap, sqlite3 or ROS 1 bag file' if head else 'empty'}.")
        count = untimely = 0
        try:
            for message in reader(wanted):
                count += 1
                if isinstance(message[1], int) and 0 <= message[1] < 2**63:
                    yield message
                else:
                    untimely += 1
        except RecordingError:
            raise
        except Exception as cause:  # each library has its own errors for a damaged file
            why = "it ends early" if isinstance(cause, EOFError | struct.error) else str(cause) or "it ends early"
            if not count:
                raise RecordingError(
                    f"{self._name} is damaged or cut short, with no whole message to use ({why})."
                ) from None
            self.notes.append(
                f"{self._name} is damaged or cut short ({why}); the whole messages before that were kept."
            )
        if untimely:
            self.notes.append(f"{untimely} messages of {self._name} have an impossible time and were left out.")

    def _sqlite(self, wanted: Callable[[Channel], bool]) -> Iterator[Message]:
        # A recorder that was killed leaves its newest rows in a write-ahead log, which `immutable` ignores.
        log = self._path.with_name(self._path.name + "-wal")
        mode = "mode=ro" if log.exists() and log.stat().st_size else "immutable=1"
        with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?{mode}", uri=True)) as database:
            database.execute("PRAGMA writable_schema=ON")  # lets it read a file shorter than its header says
            if database.execute("SELECT 1 FROM sqlite_master WHERE type = 'view'").fetchone():
                raise RecordingError(f"{self._name} is not a bag: it has views, which may compute without end.")
            definitions = {}
            if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'message_definitions'").fetchone():
                definitions = dict(
                    database.execute("SELECT topic_type, encoded_message_definition FROM message_definitions")
                )
            for key, topic, kind, form in database.execute("SELECT id, name, type, serialization_format FROM topics"):
                self.channels[int(key)] = Channel(str(topic), str(kind), str(form), str(definitions.get(kind, "")))
            keys = ",".join(str(key) for key, channel in self.channels.items() if wanted(channel))
            for key, time, data in database.execute(
                f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({keys})"
            ):
                yield self.channels[key], time, data

    def _mcap(self, wanted: Callable[[Channel], bool]) -> Iterator[Message]:
        """Front to back, needing no index, which a recording cut short does not have."""
        from mcap import records

        schemas: dict[int, records.Schema] = {}
        chosen: set[int] = set()
        for record in self._whole_mcap_records():
            if isinstance(record, records.Message):
                if record.channel_id in chosen:
                    yield self.channels[record.channel_id], record.log_time, record.data
            elif isinstance(record, records.Schema):
                schemas[record.id] = record
            elif isinstance(record, records.Channel) and record.id not in self.channels:
                schema = schemas.get(record.schema_id)
                kind, text = (schema.name, schema.data.decode(errors="replace")) if schema else ("", "")
                self.channels[record.id] = Channel(record.topic, kind, record.message_encoding, text)
                if wanted(self.channels[record.id]):
                    chosen.add(record.id)

    def _whole_mcap_records(self) -> Iterator[object]:
        """A power loss can leave zeros that parse. So a record without a checksum counts once another follows it."""
        from mcap.records import Chunk
        from mcap.stream_reader import StreamReader

        unproven: Iterable[Any] = []
        with self._path.open("rb") as stream:
            for record in StreamReader(stream, emit_chunks=True, record_size_limit=MAX_RECORD_BYTES).records:
                yield from unproven
                unproven = [record]
                if isinstance(record, Chunk):
                    if record.uncompressed_size > MAX_RECORD_BYTES:
                        raise RecordingError(f"{self._name} has a chunk above the limit of {MAX_RECORD_BYTES} bytes.")
                    unproven = _chunk_records(_unpacked_chunk(record))
                    if record.uncompressed_crc or record.compression:
                        yield from unproven
                        unproven = []

    def _ros1(self, wanted: Callable[[Channel], bool]) -> Iterator[Message]:
        from rosbags.rosbag1 import Reader

        with Reader(self._path) as reader:
            for link in reader.connections:
                self.channels[link.id] = Channel(link.topic, link.msgtype, "ros1", link.msgdef.data)
            if chosen := [link for link in reader.connections if wanted(self.channels[link.id])]:
                for link, time, data in reader.messages(chosen):
                    yield self.channels[link.id], time, data


def _unpacked_chunk(chunk: Any) -> bytes:
    """No more is unpacked than the chunk says it holds, whatever its compressed data say."""
    data = chunk.data
    if chunk.compression == "zstd":
        data = (
            zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True).read(chunk.uncompressed_size + 1)
        )
    elif chunk.compression == "lz4":
        import lz4.frame

        data = lz4.frame.LZ4FrameDecompressor().decompress(data, max_length=chunk.uncompressed_size + 1)
    elif chunk.compression:
        raise ValueError(f"its compression, {chunk.compression[:20]!r}, is unknown")
    if len(data) != chunk.uncompressed_size:
        raise ValueError("a chunk is not of the size that it states")
    if chunk.uncompressed_crc and zlib.crc32(data) != chunk.uncompressed_crc:
        raise ValueError("a chunk fails its checksum")
    return data


def _chunk_records(data: bytes) -> Iterator[object]:
    """One at a time: the library's own way makes them all at once, and takes a run of zeros for records."""
    from mcap import records
    from mcap.data_stream import ReadDataStream
    from mcap.opcode import Opcode

    stream = ReadDataStream(io.BytesIO(data))
    while stream.count < len(data):
        opcode, length = stream.read1(), stream.read8()
        end = stream.count + length
        if not opcode or not length or end > len(data):
            raise ValueError("a chunk holds no valid records")
        if opcode == Opcode.MESSAGE:
            yield records.Message.read(stream, length)
        elif opcode == Opcode.CHANNEL:
            yield records.Channel.read(stream)
        elif opcode == Opcode.SCHEMA:
            yield records.Schema.read(stream)
        if end > stream.count:
            stream.read(end - stream.count)
