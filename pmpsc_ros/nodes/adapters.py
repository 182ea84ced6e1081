"""Between any message type and plain numbers."""

from __future__ import annotations

import array
import re
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from ..core.arrays import Vector
from ..core.errors import FieldError, MissingEntryError, SettingsError
from ..core.settings.fields import FieldPath, FieldReader, members, name_list


def message_class(name: str, setting: str) -> Any:
    match = re.fullmatch(r"([a-z][a-z0-9_]*)/(?:msg/)?([A-Z][A-Za-z0-9]*)", name)
    if match is None:
        raise SettingsError(f"`{setting}` is {name!r}, but must be a message type such as geometry_msgs/msg/Twist.")
    try:
        return getattr(import_module(f"{match[1]}.msg"), match[2])
    except (ImportError, AttributeError):
        raise SettingsError(
            f"`{setting}`: the type {name} is not installed, or its workspace is not sourced."
        ) from None


def type_name(kind: Any) -> str:
    return f"{kind.__module__.split('.')[0]}/msg/{kind.__name__}"


def checked_reader(kind: Any, names: Sequence[str], fields: Sequence[str], setting: str) -> FieldReader:
    """A reader whose paths suit `kind`, as far as an empty message can show."""
    try:
        reader = FieldReader(names, fields)
        for read in [path.read for path in reader.paths] or (reader.read,):
            with suppress(MissingEntryError):
                read(kind())
    except FieldError as cause:
        raise SettingsError(f"`{setting}` does not suit {type_name(kind)}: {cause}") from None
    return reader


class MessageWriter:
    """Fills one message of its own with each command. No field of a proposal is copied, so the rest stay zero."""

    def __init__(self, kind: Any, names: Sequence[str], fields: Sequence[str]) -> None:
        self.message = message = kind()
        self._header = getattr(message, "header", None)
        if not fields:
            is_scalar = len(names) == 1 and not hasattr(getattr(message, "data", ()), "__len__")
            fields = ["data"] if is_scalar else [f"data[{index}]" for index in range(len(names))]
            if "names" in members(message):
                message.names = list(names)
        attitudes: dict[int, dict[str, float]] = {}
        try:
            self._slots = [FieldPath(text).setter(message, _new_entry, attitudes) for text in fields]
        except FieldError as cause:
            raise SettingsError(f"`output.fields` does not suit {type_name(kind)}: {cause}") from None
        # Arrays that share a list of names must be as long as it is.
        if named := name_list([message]):
            for values in (getattr(message, name) for name in members(message)):
                if isinstance(values, array.array) and values:
                    values.extend([0] * (len(getattr(*named)) - len(values)))

    def fill(self, command: Vector, stamp: int, frame: str) -> Any:
        for store, value in zip(self._slots, command.tolist(), strict=True):
            store(value)
        if self._header is not None:
            self._header.stamp.sec, self._header.stamp.nanosec = divmod(stamp, 10**9)
            self._header.frame_id = frame
        return self.message


def _new_entry(owner: Any, field: str) -> Any:
    kind = re.sub(r"sequence<([^,>]+).*", r"\1", owner.get_fields_and_field_types()[field])
    if "/" in kind:
        return message_class(kind, "output.type")()
    return 0.0 if kind in ("double", "float") else "" if "string" in kind else 0
