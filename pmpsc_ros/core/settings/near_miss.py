"""Tells a mistake in one of our names from another node's parameter, where many nodes share a block.

Ignoring a misspelt limit is worse than refusing a stranger, so doubt counts as a mistake.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any

from .kinds import TEXTS
from .schema import ENTRIES, find_entry

_DEMO = ("sim", "planner")
_GROUPS = {name.split(".")[0] for name in ENTRIES if "." in name}
_SINGLES = {name for name in ENTRIES if "." not in name}
_LEAVES = {name.split(".")[-1] for name in ENTRIES if not name.startswith(_DEMO)}
# The last parts that give themselves away without their group. Any node may have a `timeout` or a `frame_id`.
_RARE_LEAVES = {leaf for leaf in _LEAVES if "_" in leaf} - {"frame_id", "max_points"} | {"clearance", "passthrough"}
_RARE_WORDS = ("constraints", "design", "horizon", "limits", "probability", "shadow")
_SQUEEZED = {re.sub(r"[._]", "", name).lower() for name in ENTRIES}
_BOUNDS = ("min", "max", "rate")


def foreign_names(values: Mapping[str, Any]) -> list[str]:
    """The dotted names in `values` that are not settings, and do not look like an attempt at one."""
    try:
        signals = {*TEXTS.parse(values.get("state.names", "")), *TEXTS.parse(values.get("command.names", ""))}
    except ValueError:
        signals = set()
    return [name for name in values if not find_entry(name) and not is_near_miss(name, signals)]


def is_near_miss(name: str, signals: Collection[str] = ()) -> bool:
    """`signals` are the robot's states and inputs; without them, any word may be one."""
    parts = re.split(r"[./]", name[:300].strip("/"))
    words = re.split(r"[._/-]+", name[:300].lower())
    return (
        "".join(words) in _SQUEEZED
        or words[0] in _RARE_WORDS
        or _misspelt(parts[0].lower(), dotted=len(parts) > 1)
        or _dot_mistyped(name[:300])
        or _misplaced(parts)
        or _stray_limit(name, parts, signals)
    )


def _misspelt(head: str, dotted: bool) -> bool:
    if head in (*_DEMO, "model"):  # words that other nodes use for a robot's kind or a switch
        return dotted and (head == "model")
    if head in _GROUPS or head in _SINGLES:
        return True
    # `mode` and `enabled` are a letter away from a group, but only a dotted name can be meant for a short one.
    known = [word for word in (*_SINGLES, *_GROUPS) if dotted or word in _SINGLES or len(word) > 7]
    close = [word for word in known if abs(len(word) - len(head)) <= 2]
    return any(_edits(head, word) <= (len(word) > 3) + (len(word) > 6) for word in close)


def _dot_mistyped(name: str) -> bool:
    return any(find_entry(f"{name[:at]}.{name[at + gap :]}") for at in range(len(name)) for gap in (0, 1))


def _misplaced(parts: list[str]) -> bool:
    """Indented too deeply, or not enough."""
    name = ".".join(parts)
    if len(parts) == 1:
        return name in _RARE_LEAVES
    return (
        parts[0] in ("safety_filter", "ros__parameters")
        or any(find_entry(".".join(parts[start:])) for start in range(1, len(parts) - 1))
        or any(find_entry(f"{group}.{name}") for group in _GROUPS - {"limits"})
    )


def _stray_limit(name: str, parts: list[str], signals: Collection[str]) -> bool:
    """As `v.max`, `bounds.v.max` or `v_max`."""
    if len(parts) > 1:
        return parts[-1] in _BOUNDS and (parts[-2] in signals or (not signals and parts[-1] != "rate"))
    return name.rpartition("_")[2] in _BOUNDS and name.rpartition("_")[0] in signals


def _edits(one: str, other: str) -> int:
    """How many letters must be added, dropped, changed or swapped with the next."""
    before, last = [0], list(range(len(other) + 1))
    for i, letter in enumerate(one, 1):
        row = [i]
        for j, wanted in enumerate(other, 1):
            row.append(min(last[j] + 1, row[-1] + 1, last[j - 1] + (letter != wanted)))
            if i > 1 and j > 1 and one[i - 2 : i] == other[j - 2 : j][::-1]:
                row[-1] = min(row[-1], before[j - 2] + 1)
        before, last = last, row
    return last[-1]
