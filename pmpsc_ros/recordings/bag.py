"""A bag as a whole: its files and their compression.

The storage files are the truth. `metadata.yaml` is often missing or wrong, so it only says which files
belong, and can veto a serialisation format.
"""

from __future__ import annotations

import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import zstandard

from ..core.errors import PmpscError, RecordingError
from ..core.files import read_text
from ..core.settings.yaml_tree import read_tree
from .decoding import SERIALISATIONS, foreign_format
from .storage import ZSTD_MAGIC, Channel, Message, Storage

SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
MAX_METADATA_BYTES = 16 * 2**20
MAX_RATIO = 1000
"""A compressed file may unpack to this many times its size, or to SMALL bytes."""
SMALL = 2**26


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
            self.notes.append(f"metadata.yaml lists files that are missing: {', '.join(missing)[:500]}.")
        return [by_name[name] for name in listed if name in by_name] or present

    def _listed_names(self) -> list[str] | None:
        try:
            text = read_text(self.path / "metadata.yaml", MAX_METADATA_BYTES, RecordingError)
            metadata = read_tree(text, [])["rosbag2_bagfile_information"]
            names = [Path(name).name.removesuffix(".zstd") for name in metadata["relative_file_paths"]]
            topics = metadata.get("topics_with_message_count") or ()
            forms = {(topic["topic_metadata"]["serialization_format"] or "")[:100].strip() for topic in topics}
        except (PmpscError, KeyError, TypeError, AttributeError):
            return None
        self._require_readable(forms - {""})
        return list(dict.fromkeys(names))

    def _require_readable(self, forms: set[str]) -> None:
        if forms and not forms.intersection(SERIALISATIONS):
            raise RecordingError(foreign_format(str(self.path), ", ".join(sorted(forms))))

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
                    reader = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
                    try:
                        while piece := reader.read(2**16):
                            plain.write(piece)
                            if plain.tell() > max(MAX_RATIO * packed.tell(), SMALL):
                                raise RecordingError(f"{file.name} unpacks to over {MAX_RATIO} times its size.")
                    except zstandard.ZstdError as cause:
                        self.notes.append(f"{file.name} is damaged ({cause}); what came before that was kept.")
                yield Path(folder, file.stem)
