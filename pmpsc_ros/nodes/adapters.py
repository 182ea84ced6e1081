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
from ..core.settings.fields import FieldPath, FieldReader, Place, members, name_list, overlap


def full_type_name(name: str, setting: str) -> str:
    match = re.fullmatch(r"([a-z][a-z0-9_]*)/(?:msg/)?([A-Z][A-Za-z0-9]*)", name)
    if match is None:
        raise SettingsError(f"`{setting}` is {name!r}, but must be a message type such as geometry_msgs/msg/Twist.")
    return f"{match[1]}/msg/{match[2]}"


def message_class(name: str, setting: str) -> Any:
    package, _, short = full_type_name(name, setting).split("/")
    try:
        return getattr(import_module(f"{package}.msg"), short)
    except (ImportError, AttributeError):
        raise SettingsError(
            f"`{setting}`: the type {name} is not installed, or its workspace is not sourced."
        ) from None


def type_name(kind: Any) -> str:
    return getattr(kind, "full_name", "") or f"{kind.__module__.split('.')[0]}/msg/{kind.__name__}"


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
    """Fills one message of its own with each command. `copiers` set the fields `copied`, and the rest stay zero.

    A trajectory has no stamp, which means "start now", and its points are `dt` apart.
    """

    def __init__(
        self, kind: Any, names: Sequence[str], fields: Sequence[str], copied: Sequence[str] = (), dt: float = 0.0
    ) -> None:
        self.message = message = kind()
        self._header = getattr(message, "header", None)
        if not fields:
            is_scalar = len(names) == 1 and not hasattr(getattr(message, "data", ()), "__len__")
            fields = ["data"] if is_scalar else [f"data[{index}]" for index in range(len(names))]
            if "names" in members(message):
                message.names = list(names)
        attitudes: dict[int, dict[str, float]] = {}
        new_entry, setting = getattr(kind, "new_entry", _new_entry), "output.fields"
        try:
            self._slots = [FieldPath(text).setter(message, new_entry, attitudes) for text in fields]
            setting = "output.passthrough"
            self.copiers = [FieldPath(text).setter(message, new_entry, attitudes, checked=False) for text in copied]
        except FieldError as cause:
            raise SettingsError(f"`{setting}` does not suit {type_name(kind)}: {cause}") from None
        places = [FieldPath(text).place(message) for text in (*fields, *copied)]
        for text, place in zip(copied, places[len(fields) :], strict=True):
            if any(overlap(place, other) for other in places[: len(fields)]):
                raise SettingsError(f"`output.passthrough`: `{text}` would overwrite an input of the filter.")
        self._stamped = not {"joint_names", "points"} <= set(members(message))
        if not self._stamped:
            _finish_trajectory(message, places, dt)
        # Arrays that share a list of names must be as long as it is.
        elif named := name_list([message]):
            for values in (getattr(message, name) for name in members(message)):
                if isinstance(values, array.array) and values:
                    values.extend([0] * (len(getattr(*named)) - len(values)))

    def fill(self, command: Vector, stamp: int, frame: str) -> Any:
        for store, value in zip(self._slots, command.tolist(), strict=True):
            store(value)
        if self._header is not None:
            self._header.stamp.sec, self._header.stamp.nanosec = divmod(stamp * self._stamped, 10**9)
            self._header.frame_id = frame
        return self.message


def _finish_trajectory(message: Any, places: Sequence[Place], dt: float) -> None:
    """joint_trajectory_controller wants named joints, and a value for each of them in any array that is used."""
    if not message.joint_names:
        raise SettingsError("`output.fields` must name a trajectory's joints, as in `points[0].positions[elbow]`.")
    given = {place[1:4] for place in places if place[0] == "points"}
    for index, point in enumerate(message.points):
        point.time_from_start.sec, point.time_from_start.nanosec = divmod(round((index + 1) * dt * 1e9), 10**9)
        arrays = [name for name in members(point) if name != "time_from_start"]
        for name in [name for name in arrays if len(getattr(point, name))] or arrays[:1]:
            for entry, joint in enumerate(message.joint_names):
                if (index, name, entry) not in given:
                    raise SettingsError(
                        f"the output's trajectory lacks `points[{index}].{name}[{joint}]`. Make it an input, "
                        "or list it in `output.passthrough`."
                    )


def _new_entry(owner: Any, field: str) -> Any:
    kind = re.sub(r"sequence<([^,>]+).*", r"\1", owner.get_fields_and_field_types()[field])
    if "/" in kind:
        return message_class(kind, "output.type")()
    return 0.0 if kind in ("double", "float") else "" if "string" in kind else 0
