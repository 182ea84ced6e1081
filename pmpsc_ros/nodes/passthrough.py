"""The fields of a proposal that the filter does not check: those that are copied, and those that are dropped."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

from ..core.errors import FieldError, MissingEntryError, SettingsError
from ..core.settings import Settings
from ..core.settings.fields import FieldPath, FieldReader, Place, is_quaternion, members, numeric_fields, overlap
from .adapters import type_name

MAX_WATCHED = 400
"""Fields of one proposal that are looked at for a dropped value."""
NO_ANGLE = 1e-6
_PLACES = re.compile(r"(^|\.)(positions?|orientation|translation|rotation|yaw)($|[.\[])")
_path = lru_cache(4 * MAX_WATCHED)(FieldPath)


@dataclass(frozen=True)
class Copy:
    """One value, from the proposal to the output. Without a planner it is `held`, or else zero."""

    source: FieldPath
    target: str
    held: bool


def copies_of(settings: Settings, proposal: Any, output: Any) -> list[Copy]:
    """What `output.passthrough` means for these two types. A path may be written for either of them."""
    found: list[Copy] = []
    inner, outer = _prefixes(settings.command.fields, settings.output_fields)
    for text in settings.output.passthrough:
        readings = [(text, outer + text.removeprefix(inner)), (inner + text.removeprefix(outer), text), (text, text)]
        suiting = [pair for pair in readings if not (_objection(proposal, pair[0]) or _objection(output, pair[1]))]
        if not suiting:
            why = _objection(proposal, text) or _objection(output, readings[0][1])
            raise SettingsError(f"`output.passthrough` does not suit {why}")
        source, target = suiting[0]
        for leaf, is_text in _leaves(_blank_value(proposal, source)):
            held = is_text or text in settings.output.hold or bool(_PLACES.search(source + leaf))
            found.append(Copy(FieldPath(source + leaf), target + leaf, held))
    return found


def _prefixes(inner: Sequence[str], outer: Sequence[str]) -> tuple[str, str]:
    """How the two types' paths to the first input begin, before the part that they share: `` and `twist.`."""
    ours, theirs = (fields[0].split(".") if fields else [] for fields in (inner, outer))
    while ours and theirs and ours[-1] == theirs[-1]:
        ours, theirs = ours[:-1], theirs[:-1]
    return "".join(f"{step}." for step in ours), "".join(f"{step}." for step in theirs)


def _objection(kind: Any, text: str) -> str:
    try:
        _blank_value(kind, text)
    except FieldError as cause:
        return f"{type_name(kind)}: {cause}"
    return ""


def _blank_value(kind: Any, text: str) -> Any:
    """An array's entry counts as a number, since an empty message has none to look at."""
    with suppress(MissingEntryError):
        return FieldPath(text).value(kind())
    return 0.0


def _leaves(value: Any, prefix: str = "") -> Iterator[tuple[str, bool]]:
    """The rest of the path to each single value, and whether that is text."""
    if not members(value):
        yield prefix, isinstance(value, str)
    for name in members(value):
        yield from _leaves(getattr(value, name), f"{prefix}.{name}")


class Passthrough:
    """Keeps the copied fields of the output. `stores` set them, in the order of `copies`."""

    def __init__(self, copies: Sequence[Copy], stores: Sequence[Callable[[Any], None]]) -> None:
        self._copies, self._stores = copies, stores
        self._proposed: list[Any] | None = None
        self._sent: list[Any] | None = None

    def hear(self, proposal: Any) -> None:
        """Raises FieldError if the proposal lacks one of the values, or if one is not finite."""
        values = [copy.source.value(proposal) for copy in self._copies]
        for copy, value in zip(self._copies, values, strict=True):
            if not isinstance(value, str) and not math.isfinite(copy.source.read(proposal)):
                raise FieldError(f"`{copy.source.text}` is {value}.")
        self._proposed = values

    def fill(self, follows_planner: bool) -> bool:
        """False if there is no value to hold. Nothing may be sent then, since a zero would be a place to go to."""
        if follows_planner and self._proposed is not None:
            self._sent = self._proposed
        elif self._sent is not None:
            pairs = zip(self._copies, self._sent, strict=True)
            self._sent = [value if copy.held else type(value)() for copy, value in pairs]
        else:
            return not any(copy.held for copy in self._copies)
        for store, value in zip(self._stores, self._sent, strict=True):
            store(value)
        return True

    def stops(self, follows_planner: bool) -> bool:
        """Whether the next `fill` would end a motion that only the copied fields ask for."""
        return self._moves(self._sent) and not (follows_planner and self._moves(self._proposed))

    def _moves(self, values: list[Any] | None) -> bool:
        pairs = zip(self._copies, values or (), strict=False)
        return any(isinstance(value, float) and value and not copy.held for copy, value in pairs)

    def let_go(self) -> None:
        """Others may move the robot now, so the held values no longer say where it is."""
        self.fill(follows_planner=False)
        self._sent = None


def dropped_fields(proposal: Any, reader: FieldReader, copies: Sequence[Copy]) -> list[str]:
    """The proposal's nonzero fields that are neither an input nor copied."""
    texts = [path.text for path in reader.paths]
    if not texts:
        texts = [f"data[{name}]" for name in reader.names] if getattr(proposal, "names", None) else ["data"]
    texts += [copy.source.text for copy in copies]
    dropped = []
    used: list[Place] | None = None
    for text in islice(numeric_fields(proposal), MAX_WATCHED):
        if text in texts or "time_from_start" in text or not _is_set(path := _path(text), proposal):
            continue
        used = used or [_path(text).place(proposal) for text in texts]
        place = path.place(proposal)
        if not any(overlap(place, other) for other in used):
            dropped.append(text)
    return dropped


def _is_set(path: FieldPath, message: Any) -> bool:
    """An orientation counts by its angles. NaN is how some types say that a field is unset."""
    if not abs(path.read(message)) > NO_ANGLE * path.is_angle:
        return False
    return path.is_angle or not is_quaternion(path.owner(message))
