"""Small files that would take gigabytes, or end in a traceback."""

import sqlite3
import struct
import tracemalloc
from contextlib import contextmanager

import lz4.frame
import pytest
import zstandard
from bags import drive_messages, write_bag
from mcap.writer import Writer as McapWriter
from plants import BASE

from pmpsc_ros import Settings
from pmpsc_ros.core.errors import RecordingError, SettingsError
from pmpsc_ros.recordings.inspection import inspect_recording

WIDE = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(18))
DEEP = "a0: &a0 {k: x}\n" + "".join(f"a{i + 1}: &a{i + 1} {'{k: ' * 15}*a{i}{'}' * 15}\n" for i in range(100))
LONG = f"a: &a {'x' * 10**6}\nb: &b [{'*a, ' * 400}]\ndt: [{'*b, ' * 400}]\n"
KEYS = [f"k{i}" for i in range(400)]
LONG_KEYS = f"a: &a {{{': x, '.join(KEYS)}: x}}\n? {'k' * 10**5}\n: {{{': *a, '.join(KEYS)}: *a}}\n"
MERGES = "a0: &a0 {k: x}\n" + "".join(f"a{i + 1}: &a{i + 1} {{<<: [*a{i}, *a{i}, *a{i}]}}\n" for i in range(30))
BOMBS = {"wide": WIDE, "deep": DEEP, "long": LONG, "long keys": LONG_KEYS, "merges": MERGES, "nested": "[" * 10**5}


@contextmanager
def at_most(megabytes):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < megabytes * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", BOMBS)
def test_settings_that_would_blow_up_are_refused(tmp_path, name):
    (tmp_path / "robot.yaml").write_text(BOMBS[name])
    with at_most(40), pytest.raises(SettingsError, match=r"too deeply|at most 300"):
        Settings.load(tmp_path / "robot.yaml")


@pytest.mark.parametrize("name", [*BOMBS, "date"])
def test_a_bag_with_such_metadata_is_read_without_it(tmp_path, name):
    bag = write_bag(tmp_path / "bag", drive_messages(BASE.record(5)))
    text = (bag / "metadata.yaml").read_text()
    (bag / "metadata.yaml").write_text(text + BOMBS.get(name, "recorded: 2024-13-45\n"))
    with at_most(60):
        contents = inspect_recording(bag)
    assert contents.messages == 11 and ("no usable metadata" in " ".join(contents.notes)) == (name != "date")


def mcap_with_chunk(path, compression, data, size):
    body = (
        struct.pack("<QQQII", 0, 0, size, 0, len(compression))
        + compression.encode()
        + struct.pack("<Q", len(data))
        + data
    )
    path.write_bytes(b"\x89MCAP0\r\n" + struct.pack("<BQ", 6, len(body)) + body)
    return path


@pytest.mark.parametrize(("compression", "pack"), [("zstd", zstandard.compress), ("lz4", lz4.frame.compress)])
@pytest.mark.parametrize(("size", "message"), [(100, "not of the size"), (2**40, "above the limit")])
def test_an_mcap_chunk_is_unpacked_no_further_than_it_says(tmp_path, compression, pack, size, message):
    file = mcap_with_chunk(tmp_path / "bomb.mcap", compression, pack(bytes(2**26)), size)
    with at_most(10), pytest.raises(RecordingError, match=message):
        inspect_recording(file)


def test_a_chunk_of_zeros_is_not_taken_for_millions_of_records(tmp_path):
    with pytest.raises(RecordingError, match="no valid records"):
        inspect_recording(mcap_with_chunk(tmp_path / "zeros.mcap", "zstd", zstandard.compress(bytes(2**24)), 2**24))


def test_a_compressed_file_cannot_fill_the_disk(tmp_path):
    (tmp_path / "bomb.mcap.zstd").write_bytes(zstandard.compress(bytes(2**24)) * 1000)
    with pytest.raises(RecordingError, match="unpacks to over"):
        inspect_recording(tmp_path / "bomb.mcap.zstd")


def test_messages_with_an_impossible_time_are_counted_and_left_out(tmp_path):
    with (tmp_path / "late.mcap").open("wb") as stream:
        writer = McapWriter(stream)
        writer.start("ros2")
        channel = writer.register_channel(
            "/x", "cdr", writer.register_schema("std_msgs/msg/Bool", "ros2msg", b"bool data")
        )
        for time in (1, 2, 2**63, 2**64 - 1):
            writer.add_message(channel, time, b"\0\1\0\0\1", 0)
        writer.finish()
    contents = inspect_recording(tmp_path / "late.mcap")
    assert contents.messages == 2 and "2 messages of" in contents.notes[0]

    bag = write_bag(tmp_path / "bag", drive_messages(BASE.record(5)), "SQLITE3")
    with sqlite3.connect(bag / "bag.db3") as database:
        database.execute(
            "UPDATE messages SET timestamp = CASE id WHEN 1 THEN 'noon' WHEN 2 THEN 1e19 ELSE timestamp END"
        )
    assert inspect_recording(bag).messages == 9


def test_a_ulog_header_cannot_claim_billions_of_fields(tmp_path):
    pytest.importorskip("pyulog")
    forms = (b"row:float[60000] x;", b"topic:uint64_t timestamp;row[60000] rows;")
    header = b"".join(struct.pack("<HB", len(form), ord("F")) + form for form in forms)
    (tmp_path / "a.ulg").write_bytes(b"ULog\x01\x12\x35\x01" + bytes(8) + header)
    with pytest.raises(RecordingError, match="more fields than a message can hold"):
        inspect_recording(tmp_path / "a.ulg")
