"""Paths to numbers inside messages, for rclpy's messages and for those decoded from bags.

twist.twist.linear.x          attributes
data[2]                       an entry of an array
position[elbow]               the entry that the message's `name`, `names` or `joint_names` calls elbow
pose.pose.orientation.yaw     roll, pitch or yaw of a quaternion
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Real
from operator import attrgetter, setitem
from typing import Any

import numpy as np

from ..errors import FieldError, MissingEntryError, suggestion

ANGLES = ("roll", "pitch", "yaw")
NAME_LISTS = ("name", "names", "joint_names")
MAX_INDEX = 100_000
_STEP = re.compile(r"\s*([A-Za-z_]\w*)\s*(?:\[([^\]]+)\])?\s*(?:\.(?!$)|$)")


def members(message: Any) -> list[str]:
    """A message's field names; none for anything else."""
    if hasattr(message, "get_fields_and_field_types"):
        return list(message.get_fields_and_field_types())
    return [name for name in getattr(message, "__dataclass_fields__", ()) if name[0].islower()]


def _is_quaternion(message: Any) -> bool:
    return sorted(members(message)) == ["w", "x", "y", "z"]


def _angle(q: Any, name: str) -> float:
    """Z-Y-X Euler angles. A quaternion need not be of unit length, but one of zeros is no orientation."""
    x, y, z, w = q.x, q.y, q.z, q.w
    size = x * x + y * y + z * z + w * w
    if not 0 < size < math.inf:
        return math.nan
    if name == "roll":
        return math.atan2(2 * (w * x + y * z), size - 2 * (x * x + y * y))
    if name == "pitch":
        return math.asin(min(max(2 * (w * y - z * x) / size, -1.0), 1.0))
    return math.atan2(2 * (w * z + x * y), size - 2 * (y * y + z * z))


def name_list(owners: Sequence[Any]) -> tuple[Any, str] | None:
    """The nearest enclosing message that names its arrays' entries, and that list's field."""
    for owner in reversed(owners):
        for field in NAME_LISTS:
            if isinstance(getattr(owner, field, None), list):
                return owner, field
    return None


class FieldPath:
    def __init__(self, text: str) -> None:
        self.text = text
        self.steps: list[tuple[str, int | str | None]] = []
        position = 0
        while position < len(text) or not self.steps:
            match = _STEP.match(text, position) if len(text) <= 500 else None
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
        plain = not self.is_angle and all(key is None for _, key in self.steps)
        self._plain = attrgetter(".".join(name for name, _ in self.steps)) if plain else None

    def read(self, message: Any) -> float:
        if self._plain:
            try:
                if type(value := self._plain(message)) is float:
                    return value
            except AttributeError:
                pass  # the walk below says what is missing
        owners, value = [], message
        for name, key in self.steps:
            if name in ANGLES and key is None and _is_quaternion(value):
                value = _angle(value, name)
                continue
            owners.append(value)
            value = self._member(value, name)
            if key is not None:
                index = self._index(owners, value, key, create=False)
                if index >= len(value):
                    raise MissingEntryError(f"`{self.text}`: `{name}` has only {len(value)} entries in this message.")
                value = value[index]
        return float(self._number(value))

    def setter(self, message: Any, new_entry: Callable[[Any, str], Any]) -> Callable[[float], None]:
        """What sets this field of `message`. Arrays on the way are lengthened with `new_entry(owner, field)`."""
        owners, value = [], message
        for name, key in self.steps:
            if name in ANGLES and _is_quaternion(value):
                raise FieldError(f"`{self.text}`: an angle of a quaternion can be read, but not be an output.")
            owners.append(owner := value)
            value, store = self._member(owner, name), partial(setattr, owner, name)
            if key is not None:
                index = self._index(owners, value, key, create=True)
                while index >= len(value):
                    if isinstance(value, np.ndarray):
                        raise FieldError(f"`{self.text}`: `{name}` has only {len(value)} entries.")
                    value.append(new_entry(owner, name))
                value, store = value[index], partial(setitem, value, index)
        if not isinstance(self._number(value), float | np.floating):
            raise FieldError(f"`{self.text}` holds whole numbers. Rounding would undo the check of a command.")
        return store

    def _member(self, owner: Any, name: str) -> Any:
        names = members(owner)
        if name not in names:
            hint = suggestion(name, [*names, *ANGLES * _is_quaternion(owner)]) if names else ""
            raise FieldError(f"`{self.text}`: {type(owner).__name__.split('__')[-1]} has no field `{name}`. {hint}")
        return getattr(owner, name)

    def _index(self, owners: Sequence[Any], array: Any, key: int | str, create: bool) -> int:
        if isinstance(array, str) or not hasattr(array, "__len__"):
            raise FieldError(f"`{self.text}`: the field before `[{key}]` is not an array.")
        if isinstance(key, int):
            return key
        if (found := name_list(owners)) is None:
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
        self._names = list(names)
        self.paths = [FieldPath(text) for text in fields]

    def read(self, message: Any) -> Sequence[float]:
        if self.paths:
            return [path.read(message) for path in self.paths]
        data = getattr(message, "data", None)
        if isinstance(data, Real) and len(self._names) == 1:
            return [float(data)]
        if data is None or isinstance(data, str) or not hasattr(data, "__len__"):
            options = ", ".join(list(numeric_fields(message))[:12])
            raise FieldError(f"this message type has no array `data`, so `fields` must be set. It has: {options}.")
        labels = getattr(message, "names", None)
        if len(data) != len(labels or self._names):
            raise MissingEntryError(
                f"`data` has {len(data)} entries, but there are {len(labels or self._names)} names."
            )
        if not labels or labels == self._names:
            return data
        if missing := [name for name in self._names if name not in labels]:
            raise MissingEntryError(f"the message has no entry named `{missing[0]}`. {suggestion(missing[0], labels)}")
        return [data[labels.index(name)] for name in self._names]


def numeric_fields(message: Any, prefix: str = "", longest: int = 32) -> Iterator[str]:
    """The path of each number in a message, leaving out headers, covariances and long arrays."""
    named = name_list([message])
    for name in members(message):
        value = getattr(message, name)
        if name in ("header", "layout") or "covariance" in name or isinstance(value, str | bytes):
            continue
        if isinstance(value, Real | np.bool_):
            yield prefix + name
        elif members(value):
            yield from numeric_fields(value, f"{prefix}{name}.", longest)
        elif hasattr(value, "__len__") and len(value) <= longest:
            labels = getattr(*named) if named and len(getattr(*named)) == len(value) else range(len(value))
            for label, entry in zip(labels, value, strict=True):
                if isinstance(entry, Real):
                    yield f"{prefix}{name}[{label}]"
                else:
                    yield from numeric_fields(entry, f"{prefix}{name}[{label}].", longest)
    if _is_quaternion(message):
        yield from (prefix + angle for angle in ANGLES)
