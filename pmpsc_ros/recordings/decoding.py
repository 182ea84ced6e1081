"""From a bag's raw bytes to messages, and the type definitions for that."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import zstandard

from ..core.errors import RecordingError
from ..core.files import package_share
from .storage import MAX_RECORD_BYTES, ZSTD_MAGIC, Channel

SERIALISATIONS = ("cdr", "ros1")


def foreign_format(what: str, form: str) -> str:
    return f"{what} is in the serialisation format `{form}`. Only `cdr` and ROS 1 can be read."


def decoder(channel: Channel) -> Callable[[bytes], Any]:
    """From a channel's raw bytes to a message. The bag's own definition comes first, then the standard ones.

    Only the returned function raises, so a topic that cannot be decoded harms no other.
    """
    name = channel.type if channel.type.count("/") != 1 else channel.type.replace("/", "/msg/")
    try:
        if channel.serialisation not in SERIALISATIONS:
            raise RecordingError(foreign_format(channel.topic, channel.serialisation))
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
