"""Paths to numbers inside messages, for rclpy's messages and for those decoded from bags.

twist.twist.linear.x          attributes
data[2]                       an entry of an array
position[elbow]               the entry that the message's `name`, `names` or `joint_names` calls elbow
transforms[base_link]         the entry whose `child_frame_id` is base_link
pose.pose.orientation.yaw     roll, pitch or yaw of a quaternion; `q.yaw` of PX4's array with w first
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from numbers import Real
from operator import attrgetter, setitem
from typing import Any

import numpy as np

from ..errors import FieldError, MissingEntryError, suggestion
from .quaternions import ANGLES, euler_angle, quaternion

NAME_LISTS = ("name", "names", "joint_names")
CHILD_FRAME = "child_frame_id"
PX4_QUATERNIONS = ("q", "q_d")
MAX_NAMED = 300
MAX_PATH = 500
MAX_INDEX = 100_000
Place = tuple[str | int, ...]
"""Where a field lies in one message: names of fields, and indices."""
_STEP = re.compile(r"\s*([A-Za-z_]\w*)\s*(?:\[([^\]]+)\])?\s*(?:\.(?!$)|$)")


def members(message: Any) -> list[str]:
    """A message's field names; none for anything else."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dataclass_fields__", ()) if name[0].islower()]


def is_quaternion(value: Any, field: str = "") -> bool:
    """`field` is the name under which its message has `value`."""
    if field in PX4_QUATERNIONS and isinstance(value, np.ndarray):
        return value.shape == (4,)
    return sorted(members(value)) == ["w", "x", "y", "z"]


def _parts(q: Any) -> Sequence[float]:
    return (q[1], q[2], q[3], q[0]) if isinstance(q, np.ndarray) else (q.x, q.y, q.z, q.w)


def _store_angle(q: Any, angles: dict[str, float], name: str, value: float) -> None:
    angles[name] = value
    x, y, z, w = quaternion(**angles)
    if isinstance(q, np.ndarray):
        q[:] = w, x, y, z
    else:
        q.x, q.y, q.z, q.w = x, y, z, w


def _turn(q: Any, name: str, value: float) -> None:
    angles = {angle: float(np.nan_to_num(euler_angle(_parts(q), angle))) for angle in ANGLES}
    _store_angle(q, angles, name, value)


def _frames(array: Any) -> list[str] | None:
    """The child frames, if `array` holds transforms. A leading slash is ROS 1's, and means nothing."""
    if isinstance(array, list) and all(hasattr(entry, CHILD_FRAME) for entry in array):
        return [getattr(entry, CHILD_FRAME).lstrip("/") for entry in array]
    return None


def names_entries(message: Any) -> bool:
    """Whether each message of this type says which entries it holds, so that two may hold different ones."""
    return name_list([message]) is not None or "transforms" in members(message)


def name_list(owners: Sequence[Any]) -> tuple[Any, str] | None:
    """The nearest enclosing message that names its arrays' entries, and that list's field."""
    for owner in reversed(owners):
        for field in NAME_LISTS:
            if isinstance(getattr(owner, field, None), list):
                return owner, field
    return None


def overlap(one: Place, other: Place) -> bool:
    """Whether setting one would change the other, as a quaternion's parts and its angles do."""
    if one[:-1] == other[:-1] and (one[-1] in ANGLES) != (other[-1] in ANGLES) and {one[-1], other[-1]} & set("xyzw"):
        return True
    return all(ours == theirs for ours, theirs in zip(one, other, strict=False))


class FieldPath:
    def __init__(self, text: str) -> None:
        self.text = text
        self.steps: list[tuple[str, int | str | None]] = []
        position = 0
        while position < len(text) or not self.steps:
            match = _STEP.match(text, position) if len(text) <= MAX_PATH else None
            if match is None or match[1].startswith("_"):
                raise FieldError(f"`{text[:100]}` is not a field path. Write it like `twist.linear.x` or `data[0]`.")
            key: int | str | None = match[2] and match[2].strip()
            if isinstance(key, str):
                key = int(key) if key.isdecimal() else key.strip("\"'")
            if isinstance(key, int) and key > MAX_INDEX:
                raise FieldError(f"the index in `{text}` is above the limit of {MAX_INDEX}.")
            self.steps.append((match[1], key))
            position = match.end()
        self.is_angle = self.steps[-1][0] in ANGLES
        self.is_named = any(isinstance(key, str) for _, key in self.steps)
        plain = not self.is_angle and all(key is None for _, key in self.steps)
        self._plain = attrgetter(".".join(name for name, _ in self.steps)) if plain else None

    def read(self, message: Any) -> float:
        if self._plain:
            try:
                if type(value := self._plain(message)) is float:
                    return value
            except AttributeError:
                pass  # the walk below says what is missing
        return float(self._number(self._walk(message)[-1]))

    def value(self, message: Any) -> Any:
        """The field as it is, whether or not it is a number."""
        return self._walk(message)[-1]

    def owner(self, message: Any) -> Any:
        """The innermost message on the way to the field."""
        return self._walk(message)[-2]

    def place(self, message: Any) -> Place:
        owners = self._walk(message)
        place: list[str | int] = []
        for depth, (name, key) in enumerate(self.steps):
            place.append(name)
            if key is not None:
                place.append(self._index(owners[: depth + 1], getattr(owners[depth], name), key, create=False))
        return tuple(place)

    def is_whole(self, message: Any) -> bool:
        """Whether the field is of an integer type, which cannot be an output."""
        return not isinstance(self._walk(message)[-1], float | np.floating)

    def stamp(self, message: Any) -> Any:
        """The stamp of the innermost header on the way to this field, or None."""
        stamps = (getattr(getattr(owner, "header", None), "stamp", None) for owner in reversed(self._walk(message)))
        return next((stamp for stamp in stamps if stamp is not None), None)

    def _walk(self, message: Any) -> list[Any]:
        """The messages on the way, then the value."""
        owners, value, field = [], message, ""
        for name, key in self.steps:
            if name in ANGLES and key is None and is_quaternion(value, field):
                value = euler_angle(_parts(value), name)
                continue
            owners.append(value)
            value, field = self._member(value, name), name
            if key is not None:
                index = self._index(owners, value, key, create=False)
                if index >= len(value):
                    raise MissingEntryError(f"`{self.text}`: `{name}` has only {len(value)} entries in this message.")
                value = value[index]
        return [*owners, value]

    def setter(
        self,
        message: Any,
        new_entry: Callable[[Any, str], Any],
        attitudes: dict[int, dict[str, float]] | None = None,
        checked: bool = True,
    ) -> Callable[[Any], None]:
        """What sets this field of `message`. Arrays on the way are lengthened with `new_entry(owner, field)`.

        The setters of one message share `attitudes`, in which each quaternion's angles are kept; those that nothing
        sets are 0. Without it, the other angles are read back from the quaternion. A field that is not `checked` may
        also hold whole numbers or text.
        """
        owners, value, field = [], message, ""
        for position, (name, key) in enumerate(self.steps, start=1):
            if name in ANGLES and key is None and position == len(self.steps) and is_quaternion(value, field):
                if attitudes is None:
                    return partial(_turn, value, name)
                return partial(_store_angle, value, attitudes.setdefault(id(value), dict.fromkeys(ANGLES, 0.0)), name)
            field = name
            owners.append(owner := value)
            value, store = self._member(owner, name), partial(setattr, owner, name)
            if key is not None:
                frames = _frames(value) if isinstance(key, str) and name_list(owners) is None else None
                if frames is not None and key not in frames and hasattr(entry := new_entry(owner, name), CHILD_FRAME):
                    setattr(entry, CHILD_FRAME, key)
                    value.append(entry)
                index = self._index(owners, value, key, create=True)
                while index >= len(value):
                    if isinstance(value, np.ndarray):
                        raise FieldError(f"`{self.text}`: `{name}` has only {len(value)} entries.")
                    value.append(new_entry(owner, name))
                value, store = value[index], partial(setitem, value, index)
        if not checked and isinstance(value, str):
            return store
        if not isinstance(self._number(value), float | np.floating) and checked:
            raise FieldError(f"`{self.text}` holds whole numbers. Rounding would undo the check of a command.")
        return store

    def _member(self, owner: Any, name: str) -> Any:
        names = members(owner)
        if name not in names:
            hint = suggestion(name, [*names, *ANGLES * is_quaternion(owner)]) if names else ""
            raise FieldError(f"`{self.text}`: {type(owner).__name__.split('__')[-1]} has no field `{name}`. {hint}")
        return getattr(owner, name)

    def _index(self, owners: Sequence[Any], array: Any, key: int | str, create: bool) -> int:
        if isinstance(array, str) or not hasattr(array, "__len__"):
            raise FieldError(f"`{self.text}`: the field before `[{key}]` is not an array.")
        if isinstance(key, int):
            return key
        found, frames = name_list(owners), _frames(array)
        if frames is not None and (frames or found is None):
            if key.lstrip("/") not in frames:
                hint = suggestion(key, frames) if frames else ""
                raise MissingEntryError(f"`{self.text}`: this message has no child frame `{key}`. {hint}")
            return frames.index(key.lstrip("/"))
        if found is None:
            raise FieldError(f"`{self.text}`: this message does not name its entries. Use a number from 0.")
        names = getattr(*found)
        if key not in names:
            if not create:
                raise MissingEntryError(
                    f"`{self.text}`: this message has no entry named `{key}`. {suggestion(key, names)}"
                )
            names.append(key)
        return names.index(key)

    def _number(self, value: Any) -> Any:
        if not isinstance(value, Real | np.bool_):
            inner = members(value)
            hint = (
                f"Add one of: {', '.join(inner)}."
                if inner
                else "Add an index, as in `[0]`." * (not isinstance(value, str))
            )
            raise FieldError(f"`{self.text}` is not a number. {hint}")
        return value


class FieldReader:
    """Reads the signals `names` from messages. Without `fields` they are the array `data`, whose
    entries are picked by name if the message names them.
    """

    def __init__(self, names: Sequence[str], fields: Sequence[str]) -> None:
        self.names = list(names)
        self.paths = [FieldPath(text) for text in fields]

    def read(self, message: Any) -> Sequence[float]:
        if self.paths:
            return [path.read(message) for path in self.paths]
        data = getattr(message, "data", None)
        if isinstance(data, Real) and len(self.names) == 1:
            return [float(data)]
        if data is None or isinstance(data, str) or not hasattr(data, "__len__"):
            options = ", ".join(list(numeric_fields(message))[:12])
            raise FieldError(f"this message type has no array `data`, so `fields` must be set. It has: {options}.")
        labels = getattr(message, "names", None)
        if len(data) != len(labels or self.names):
            raise MissingEntryError(f"`data` has {len(data)} entries, but there are {len(labels or self.names)} names.")
        if not labels or labels == self.names:
            return data
        if missing := [name for name in self.names if name not in labels]:
            raise MissingEntryError(f"the message has no entry named `{missing[0]}`. {suggestion(missing[0], labels)}")
        return [data[labels.index(name)] for name in self.names]

    def read_present(self, message: Any, lacking: dict[int, str] | None = None) -> Sequence[float | None]:
        """As `read`, with None for a named entry that this message lacks: another publisher may send it.

        `lacking` gathers the first reason for each such signal.
        """
        if not self.paths:
            return self.read(message)
        values: list[float | None] = []
        for index, path in enumerate(self.paths):
            try:
                values.append(path.read(message))
            except MissingEntryError as cause:
                if not path.is_named:
                    raise
                values.append(None)
                if lacking is not None and index not in lacking:
                    lacking[index] = str(cause)
        return values

    def stamp(self, message: Any) -> Any:
        """The stamp in the message's header, or else in that of the first signal's transform. None without one."""
        if (header := getattr(message, "header", None)) is not None:
            return getattr(header, "stamp", None)
        for path in self.paths:
            if path.is_named:
                with suppress(MissingEntryError):
                    return path.stamp(message)
        return None


def _key(label: Any, index: int) -> str:
    """How a path picks the entry with this label: in quotes where it looks like an index, by index where it cannot."""
    if not isinstance(label, str) or not re.fullmatch(r"[^\]\s\"']([^\]]{0,200}[^\]\s\"'])?", label):
        return str(index)
    return f"'{label}'" if label.isdecimal() else label


def numeric_fields(message: Any, prefix: str = "", longest: int = 32, outer: Sequence[Any] = ()) -> Iterator[str]:
    """The path of each number in a message, leaving out headers, covariances and long arrays.

    `outer` are the messages that hold this one.
    """
    owners = [*outer, message]
    named = name_list(owners)
    for name in members(message):
        value = getattr(message, name)
        if name in ("header", "layout") or "covariance" in name or isinstance(value, str | bytes):
            continue
        if isinstance(value, Real | np.bool_):
            yield prefix + name
        elif members(value):
            yield from numeric_fields(value, f"{prefix}{name}.", longest, owners)
        elif hasattr(value, "__len__") and (len(value) <= longest or (named and len(value) <= MAX_NAMED)):
            labels = getattr(*named) if named and len(getattr(*named)) == len(value) else range(len(value))
            labels = range(len(value)) if name == "points" else labels
            for index, (label, entry) in enumerate(zip(_frames(value) or labels, value, strict=True)):
                key = _key(label, index)
                if isinstance(entry, Real):
                    yield f"{prefix}{name}[{key}]"
                else:
                    yield from numeric_fields(entry, f"{prefix}{name}[{key}].", longest, owners)
            if is_quaternion(value, name):
                yield from (f"{prefix}{name}.{angle}" for angle in ANGLES)
    if is_quaternion(message):
        yield from (prefix + angle for angle in ANGLES)
