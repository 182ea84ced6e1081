"""A bag as a whole: its files, their compression, and the decoding of their messages.

The storage files are the truth. `metadata.yaml` is often missing or wrong, so it only says which files
belong, and can veto a serialisation format.
"""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import yaml
import zstandard

from ..core.errors import RecordingError
from ..core.files import package_share, read_text
from .storage import MAX_RECORD_BYTES, ZSTD_MAGIC, Channel, Message, Storage

SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
MAX_METADATA_BYTES = 16 * 2**20
SERIALISATIONS = ("cdr", "ros1")


class Bag:
    """`channels` holds every topic met so far, and `notes` what the user should know about the files."""

    def __init__(self, path: Path) -> None:
        self.path = path.parent if path.name == "metadata.yaml" else path
        self.channels: dict[str, Channel] = {}
        self.notes: list[str] = []
        if not self.path.exists():
            raise RecordingError(f"{path} does not exist.")
        self._files = self._list_files() if self.path.is_dir() else [self.path]

    def _list_files(self) -> list[Path]:
        present = sorted(
            (file for file in self.path.iterdir() if file.name.endswith(SUFFIXES)),
            key=lambda file: [part.zfill(20) for part in re.split(r"(\d+)", file.name)],
        )
        present = [file for file in present if file.suffix != ".zstd" or file.with_suffix("") not in present]
        if not present:
            raise RecordingError(f"{self.path} holds no .mcap or .db3 file. Name one bag's folder, or a file.")
        listed = self._listed_names()
        if listed is None:
            self.notes.append("there is no usable metadata.yaml, so every storage file in the folder was read.")
            return present
        by_name = {file.name.removesuffix(".zstd"): file for file in present}
        if missing := [name for name in listed if name not in by_name]:
            self.notes.append(f"metadata.yaml lists files that are missing: {', '.join(missing)}.")
        return [by_name[name] for name in listed if name in by_name] or present

    def _listed_names(self) -> list[str] | None:
        try:
            text = read_text(self.path / "metadata.yaml", MAX_METADATA_BYTES, RecordingError)
            metadata = yaml.safe_load(text)["rosbag2_bagfile_information"]
            names = [Path(name).name.removesuffix(".zstd") for name in metadata["relative_file_paths"]]
            topics = metadata.get("topics_with_message_count") or ()
            forms = {str(topic["topic_metadata"]["serialization_format"]) for topic in topics}
        except (RecordingError, yaml.YAMLError, KeyError, TypeError, RecursionError):
            return None
        self._require_readable(forms - {""})
        return list(dict.fromkeys(names))

    def _require_readable(self, forms: set[str]) -> None:
        if forms and not forms.intersection(SERIALISATIONS):
            raise RecordingError(_foreign(str(self.path), ", ".join(sorted(forms))))

    def messages(self, wanted: Callable[[Channel], bool]) -> Iterator[Message]:
        """The wanted topics' raw messages, file by file. Times may be out of order."""
        failures = []
        for file in self._files:
            try:
                with self._unpacked(file) as plain:
                    storage = Storage(plain, str(file) if file == self.path else file.name)
                    yield from storage.messages(wanted)
            except RecordingError as cause:
                failures.append(str(cause))
                continue
            except OSError as cause:
                raise RecordingError(f"cannot read {file}: {cause.strerror}.") from None
            self.channels.update({channel.topic: channel for channel in storage.channels.values()})
            self.notes += storage.notes
        if len(failures) == len(self._files):
            raise RecordingError(failures[0] if self._files == [self.path] else f"{self.path}: {failures[0]}")
        self.notes += failures
        self._require_readable({channel.serialisation for channel in self.channels.values()})

    @contextmanager
    def _unpacked(self, file: Path) -> Iterator[Path]:
        with file.open("rb") as packed:
            if packed.read(4) != ZSTD_MAGIC:
                yield file
                return
            packed.seek(0)
            with tempfile.TemporaryDirectory(prefix="pmpsc_") as folder:
                with Path(folder, file.stem).open("wb") as plain:
                    try:
                        shutil.copyfileobj(
                            zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True), plain
                        )
                    except zstandard.ZstdError as cause:
                        self.notes.append(f"{file.name} is damaged ({cause}); what came before that was kept.")
                yield Path(folder, file.stem)


def _foreign(what: str, form: str) -> str:
    return f"{what} is in the serialisation format `{form}`. Only `cdr` and ROS 1 can be read."


def decoder(channel: Channel) -> Callable[[bytes], Any]:
    """From a channel's raw bytes to a message. The bag's own definition comes first, then the standard ones.

    Only the returned function raises, so a topic that cannot be decoded harms no other.
    """
    name = channel.type if channel.type.count("/") != 1 else channel.type.replace("/", "/msg/")
    try:
        if channel.serialisation not in SERIALISATIONS:
            raise RecordingError(_foreign(channel.topic, channel.serialisation))
        store = _own_types(name, channel.definition) or installed_types(name)
    except RecordingError as cause:
        reason = str(cause)

        def refuse(_: bytes) -> Any:
            raise RecordingError(reason)

        return refuse
    deserialise = partial(_from_cdr, store) if channel.serialisation == "cdr" else store.deserialize_ros1

    def decode(data: bytes) -> Any:
        try:
            if data[:4] == ZSTD_MAGIC:
                data = zstandard.ZstdDecompressor().stream_reader(data).read(min(MAX_RECORD_BYTES, 1000 * len(data)))
            return deserialise(data, name)
        except Exception as cause:  # the generated decoders fail in many ways
            raise RecordingError(f"a message of {channel.topic} cannot be decoded as {name} ({cause}).") from None

    return decode


def _from_cdr(store: Any, data: bytes, name: str) -> Any:
    """Bytes left over mean a wrong definition, but Fast DDS serialises with up to 8 spare ones for each empty array."""
    try:
        return store.deserialize_cdr(data, name)
    except Exception:
        if data[:2] != b"\0\1":  # little-endian CDR
            raise
        definition = store.get_msgdef(name)
        message, used = definition.deserialize_cdr_le(data[4:], 0, definition.cls, store)
        if len(data) - 4 - used > 3 + 8 * _empty_arrays(message):
            raise
        return message


def _empty_arrays(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return int(value.size == 0 and value.itemsize == 8)
    parts = vars(value).values() if is_dataclass(value) else value if isinstance(value, list) else ()
    return sum(map(_empty_arrays, parts))


def _own_types(name: str, definition: str) -> Any:
    from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    if not definition.strip():
        return None
    store = get_typestore(Stores.EMPTY)
    try:
        if parts := re.split(r"(?m)^=+\nIDL: .*\n", definition)[1:]:
            store.register({key: value for part in parts for key, value in get_types_from_idl(part).items()})
        else:
            store.register(get_types_from_msg(definition, name))
        store.get_msgdef(name)
    except Exception:  # an unreadable or incomplete definition; a standard one may serve
        return None
    return store


@cache
def standard_types() -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_JAZZY)


def installed_types(name: str) -> Any:
    """The standard types, with `name` and what it needs from the .msg files of installed packages."""
    from rosbags.typesys import get_types_from_msg

    store = standard_types()
    if name in store.fielddefs:
        return store
    try:
        package, _, short = name.split("/")
        types = get_types_from_msg((package_share(package) / "msg" / f"{short}.msg").read_text(), name)
        for needed in set(re.findall(r"\w+/msg/\w+", repr(types))) - {name, *store.fielddefs}:
            installed_types(needed)
        store.register(types)
    except Exception:  # not installed, or not readable
        raise RecordingError(
            f"the bag has no definition of {name}. Source the workspace that has it, or record with mcap storage."
        ) from None
    return store
