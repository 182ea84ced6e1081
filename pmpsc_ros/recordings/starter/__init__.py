"""A first settings file, from any recording.

`survey` reads what varies, `selection` chooses the states and the commands, `mobile` adds a pose and obstacles,
`advice` recommends the rest, and each of `parts.PARTS` writes some of the settings.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from ...core.settings.recordings import Recordings
from ..inspection import Contents
from .mobile import among_obstacles
from .parts import Draft, settings_text
from .selection import select
from .sensing import sensor_topics
from .survey import survey

__all__ = ["starter_settings"]


def starter_settings(
    path: Path | Sequence[Path],
    contents: Contents,
    state_topic: str = "",
    command_topic: str = "",
    *,
    options: Recordings | None = None,
    notes: list[str] | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> str:
    """A parameter file whose limits are the recorded ranges, widened. `notes` gathers what the user should check.

    `state_topic` and `command_topic` name topics, or the starts of a table's columns, with commas between them.
    """
    paths = [path] if isinstance(path, Path) else list(path)
    found = survey(paths, contents, options or Recordings(), (state_topic, command_topic), progress)
    draft = Draft(paths, contents, found, select(found, state_topic, command_topic))
    if found.is_bag and sensor_topics(contents):
        draft = among_obstacles(draft, progress)
    text = settings_text(draft)
    if notes is not None:
        notes += draft.notes
    return text
