"""A starter that avoids obstacles, where the recording is good enough to design one.

Learning how the pose moves asks more of a recording than learning the speeds does, so each draft is tried.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ...core.errors import PmpscError
from ...core.settings import Settings
from ..loading import load_recordings
from .parts import PARTS, Draft
from .pose import find_pose
from .selection import Selection
from .sensing import Sensing, sensor_topics
from .surroundings import Surroundings
from .survey import Trace

USABLE, FAILS, REFUSED = range(3)


def among_obstacles(plain: Draft, progress: Callable[[str], None]) -> Draft:
    """The first that designs best of: all states, those with a step of delay, the pose alone with it, and `plain`."""
    topics, pose = ", ".join(list(sensor_topics(plain.contents))[:5]), find_pose(plain.found, plain.chosen)
    if isinstance(pose, str):
        return _noted(plain, f"the bag has {topics}, but obstacles were left out: {pose}.")
    found = Surroundings(pose, Sensing(plain.paths[0], plain.contents, pose, progress))
    if not found.sources:
        return _noted(plain, *found.notes)
    chosen, others = plain.chosen, [state for state in plain.chosen.states if state not in pose.traces]

    def with_states(more: list[Trace], delay: int) -> Draft:
        selection = Selection([*pose.traces, *more], chosen.commands, chosen.notes)
        return _noted(replace(plain, chosen=selection, surroundings=found, input_delay=delay), *found.notes)

    fields = ", ".join(state.field for state in others)
    alone = _noted(with_states([], 1), f"{fields} spoiled a trial design, so the state is the pose alone.")
    without = _noted(
        plain,
        f"the bag has {topics}, but obstacles were left out: a trial design with the pose failed. Record for a minute "
        "or more, with random steps in each command and some stops.",
    )
    outcomes = []
    for draft in (with_states(others, 0), with_states(others, 1), *[alone] * bool(others), without):
        progress(f"trying a design with {len(draft.chosen.states)} states")
        outcomes.append((_outcome(draft), draft))
        if outcomes[-1][0] == USABLE:
            break
    return min(outcomes, key=lambda entry: entry[0])[1]


def _noted(draft: Draft, *notes: str) -> Draft:
    return replace(draft, notes=[*draft.notes, *notes])


def _outcome(draft: Draft) -> int:
    from ...synthesis import make_design

    scratch = _noted(draft)  # the parts add notes as they run
    try:
        settings = Settings.from_dict({name: value for part in PARTS for name, value, _ in part(scratch)})
        design = make_design(settings, load_recordings(draft.paths, settings))
    except PmpscError:
        return REFUSED
    return FAILS if design.verdict.level == "fail" else USABLE
