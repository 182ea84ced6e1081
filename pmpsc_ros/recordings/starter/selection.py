"""Which signals are the commands, and which the state.

Commands are what predicts the motion. States are what responds to them, with whatever else that response depends on.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...core.errors import RecordingError, suggestion
from ..series import matches, resolve_topic
from ..sheet import folded
from . import vocabulary
from .response import Probe, correlation, left_over, recommended_step
from .survey import Survey, Trace

MAX_CANDIDATES = 6
MAX_STATES = 16
STEPS_PER_SIGNAL = 20
COPY = 0.99999
ALIKE = 0.9


@dataclass(frozen=True, eq=False)
class Group:
    """Signals that could be the commands together. `rank` is how clearly their names say so."""

    traces: list[Trace]
    rank: int


@dataclass(eq=False)
class Selection:
    states: list[Trace]
    commands: list[Trace]
    notes: list[str] = field(default_factory=list)

    @cached_property
    def probe(self) -> Probe:
        return Probe(self.states, self.commands, recommended_step(self.states, self.commands))

    @cached_property
    def responses(self) -> np.ndarray:
        """For each state and command, the share of the state's change that the command explains beyond its history."""
        probe, headings = self.probe, [state for state in self.states if state.is_angle][:1]
        return np.array(
            [
                [
                    probe.gain(state, probe.history(state, headings), probe.pushes(command, headings))
                    for command in self.commands
                ]
                for state in self.states
            ]
        )

    @property
    def score(self) -> float:
        """How well each command accounts for some state, as information."""
        return float(-np.log(1 - 0.99 * self.responses.max(axis=0)).sum() / np.sqrt(len(self.commands)))


def select(found: Survey, state_topic: str, command_topic: str) -> Selection:
    moving = [trace for trace in found.traces if trace.varies and not _counts(trace)]
    allowed = _named(found, moving, state_topic, "--state-topic") if state_topic else moving
    given = _named(found, moving, command_topic, "--command-topic") if command_topic else []
    if any(trace not in given for trace in allowed) and given:
        groups = [Group(given, 1)]
    else:
        groups = _command_groups(given or [trace for trace in moving if trace not in allowed] or moving)
    pairs = []
    for group in groups:
        for states in _state_groups(allowed, group, bool(state_topic)):
            weight = 2.0**group.rank * vocabulary.state_weight(states[0].topic, states[0].type)
            if all(map(_is_place, states)) and not any(map(_is_place, group.traces)):
                weight /= 4  # speeds and forces act on speeds
            if pair := _without_copies(states, group.traces):
                pairs.append((weight * pair.score, weight, pair))
    if not pairs:
        raise RecordingError(
            f"{found.where}: cannot tell which signals are the state and which the commands. Name them with "
            "--state-topic and --command-topic. With a file for each topic, give all the files, or their folder."
        )
    score, _, best = max(pairs, key=lambda entry: entry[:2])
    if not score:
        best.notes.append(
            "no state responds clearly to a command here, so the signals were chosen by their names. Check them, "
            "and record while each command steps by itself."
        )
        return best
    rivals = [pair for _, _, pair in sorted(pairs, key=lambda entry: -entry[0]) if pair is not best]
    return _pruned(_completed(best, rivals), found.is_bag, keep_commands=best.commands == given)


def _is_place(trace: Trace) -> bool:
    return vocabulary.is_position(trace.words, trace.topic, trace.type)


def _counts(trace: Trace) -> bool:
    """A clock or a counter: it rises by the same amount in each sample."""
    steps = np.diff(trace.values)
    return len(steps) > 10 and bool(np.mean(np.abs(steps - np.median(steps)) < 1e-6 * abs(np.median(steps))) > 0.9)


def _named(found: Survey, moving: Sequence[Trace], text: str, flag: str) -> list[Trace]:
    """The signals of the topics in `text`, or the columns that start as it says."""
    topics, chosen = {trace.topic: None for trace in found.traces if trace.topic}, []
    for name in filter(None, (part.strip() for part in text.split(","))):
        picked = [trace for trace in found.traces if f"{folded(trace.field)}." == f"{folded(name)}."]
        picked = picked or [trace for trace in found.traces if f"{folded(trace.field)}.".startswith(f"{folded(name)}.")]
        if any(matches(topic, name) for topic in topics) or (found.is_bag and not picked):
            topic = resolve_topic(name, topics, found.where)
            picked = [trace for trace in found.traces if trace.topic == topic]
        elif files := [topic for topic in topics if f".{folded(name)}".endswith(f".{folded(topic)}")]:
            picked = [trace for trace in found.traces if trace.topic == max(files, key=len)]
        if not picked:
            hint = suggestion(name, [*topics, *(trace.field for trace in found.traces)])
            raise RecordingError(f"{found.where} has no topic or column `{name}`. {hint}")
        chosen += [trace for trace in picked if trace in moving and trace not in chosen]
    if not chosen:
        raise RecordingError(f"no number on {text} ever changed. Choose another with {flag}.")
    return chosen


def _by_topic(traces: Sequence[Trace]) -> list[list[Trace]]:
    topics = defaultdict(list)
    for trace in traces:
        topics[trace.topic].append(trace)
    return list(topics.values())


def _command_groups(traces: Sequence[Trace]) -> list[Group]:
    """Whole topics, and within a table or a message that holds both, the fields that are named as commands."""
    groups, topics = [], _by_topic(traces)
    for members in topics:
        rank = vocabulary.command_rank(vocabulary.words(members[0].topic), members[0].type)
        ranks = [vocabulary.command_rank(trace.words) for trace in members]
        if not rank and max(ranks) > min(ranks) and (len(topics) == 1 or max(ranks) > 1):
            groups.append(
                Group([trace for trace, own in zip(members, ranks, strict=True) if own == max(ranks)], max(ranks))
            )
        elif len(topics) > 1 or rank:
            groups.append(Group(members, rank))
        elif stepping := _drivers(members):
            groups.append(Group(stepping, 0))
    return sorted(groups, key=lambda group: -group.rank)[: MAX_CANDIDATES if any(g.rank for g in groups) else None]


def _drivers(traces: Sequence[Trace]) -> list[Trace]:
    """Where names say nothing: the signals that predict others better than any other predicts them."""
    traces = list(traces[: 2 * MAX_STATES])
    probe = Probe(traces, traces, recommended_step(traces))
    gains = np.array(
        [[probe.gain(a, probe.history(a), [probe.at(b)]) if a is not b else 0.0 for b in traces] for a in traces]
    )
    return [
        trace
        for trace, gives, gets in zip(traces, gains.max(axis=0), gains.max(axis=1), strict=True)
        if gives > 3 * gets
    ]


def _state_groups(traces: Sequence[Trace], commands: Group, named: bool) -> Iterator[list[Trace]]:
    rest = [trace for trace in traces if trace not in commands.traces]
    topics = sorted(_by_topic(rest), key=lambda members: -vocabulary.state_weight(members[0].topic, members[0].type))
    groups = [_likely_states(members, commands.traces) for members in topics[: 3 * MAX_CANDIDATES]]
    yield from filter(None, [[trace for group in groups for trace in group]] if named else groups)


def _likely_states(traces: Sequence[Trace], commands: Sequence[Trace]) -> list[Trace]:
    """Of one topic's signals, those that describe motion."""
    traces = [trace for trace in traces if len(np.unique(trace.values[:: 1 + len(trace.values) // 5000])) > 2]
    measured = [trace for trace in traces if vocabulary.command_rank(trace.words) < 2]
    traces = [trace for trace in measured if not vocabulary.is_secondary(trace.words)] or measured
    # A recorded drive's positions would make an arbitrary fence, unless positions are what is commanded.
    placed = any(map(_is_place, commands))
    if traces and vocabulary.short_type(traces[0].type) == "Odometry" and not placed:
        return [trace for trace in traces if vocabulary.is_rate(trace.words)] or traces
    # A wheel's position grows without end.
    wheels = [t for t in traces if t.field.startswith("position[") and np.ptp(t.values) > 4 * np.pi and not t.turn]
    return [trace for trace in traces if trace not in wheels] or list(traces)


def _without_copies(states: Sequence[Trace], commands: Sequence[Trace]) -> Selection | None:
    """No state is a command's echo, or another state over again, such as its filtered twin."""
    probe, kept = Probe(states, commands, recommended_step(states, commands)), list[Trace]()
    for state in states:
        echoes = (probe.at(command, -lag, held=True) for command in commands for lag in (0, 1))
        if len(probe) > 10 and any(np.mean(np.abs(np.diff(probe.at(state) - echo)) < 1e-12) > 0.95 for echo in echoes):
            continue
        if not any(abs(correlation(probe.at(state), probe.at(other))) > _likeness(state, other) for other in kept):
            kept.append(state)
    return Selection(kept, list(commands)) if kept else None


def _likeness(first: Trace, second: Trace) -> float:
    """The correlation above which two signals are one."""
    bare = [re.sub(r"\b(meas|measured|filt|filtered|raw|est)\.?", "", folded(trace.field)) for trace in (first, second)]
    return ALIKE if bare[0].strip(".") == bare[1].strip(".") else COPY


def _completed(best: Selection, rivals: Sequence[Selection]) -> Selection:
    """A command that moves nothing on the best topic may move something on another."""
    states = list(best.states)
    unanswered = best.responses.max(axis=0) < best.responses.max() / 10
    for rival in rivals:
        if (
            rival.commands == best.commands
            and vocabulary.state_weight(rival.states[0].topic, rival.states[0].type) >= 1
        ):
            for index in np.flatnonzero(unanswered & (rival.responses.max(axis=0) > 0.2)):
                unanswered[index] = False
                if (state := rival.states[int(rival.responses[:, index].argmax())]) not in states:
                    states.append(state)
    return best if len(states) == len(best.states) else Selection(states, best.commands)


def _pruned(pair: Selection, whole_messages: bool, keep_commands: bool) -> Selection:
    """Without the signals that take no part, and within what the recording is long enough to teach."""
    probe, responses, notes = pair.probe, pair.responses, []
    room = max(len(probe) // STEPS_PER_SIGNAL, 4)
    acting = [index for index in np.argsort(-responses.max(axis=0)) if keep_commands or _acts(pair, index)]
    if not (whole_messages or keep_commands) and len(acting) > room // 2:
        acting = _independent(pair, acting)[: room // 2]
        notes.append(
            f"the recording is too short for all its signals, so the {len(acting)} clearest commands were kept."
        )
    commands = [pair.commands[index] for index in sorted(acting)]
    pushes = [probe.at(command, held=True) for command in commands]
    room = max(min(room - len(commands), MAX_STATES), len(commands))
    first = [int(responses[:, index].argmax()) for index in acting if responses[:, index].any()]
    others = [index for index in np.argsort(-responses[:, acting].max(axis=1)) if responses[index, acting].any()]
    chosen = [pair.states[index] for index in dict.fromkeys([*first, *others])][:room]
    for candidate in pair.states:
        if candidate not in chosen and len(chosen) < room:
            known = [*pushes, *map(probe.at, chosen)]
            predicts = any(probe.gain(state, known, [probe.at(candidate)]) for state in chosen)
            follows = probe.gain(candidate, [probe.at(candidate)], known) > 0.3
            if predicts or follows:
                chosen.append(candidate)
    if idle := [command.field for command in pair.commands if command not in commands and not notes]:
        notes.append(f"nothing responds to {', '.join(idle)}, which was left out of the commands.")
    return Selection([state for state in pair.states if state in chosen], commands, notes)


def _acts(pair: Selection, index: int) -> bool:
    """A weak command may show only once all else that moves the states is accounted for."""
    probe, command = pair.probe, pair.commands[index]
    known = [
        *map(probe.at, pair.states),
        *(probe.at(other, held=True) for other in pair.commands if other is not command),
    ]
    return bool(pair.responses[:, index].any()) or any(
        probe.gain(state, known, [probe.at(command, held=True)]) for state in pair.states
    )


def _independent(pair: Selection, order: Sequence[int]) -> list[int]:
    """Those commands, in `order`, that the earlier ones do not all but determine."""
    kept: list[int] = []
    columns = [pair.probe.at(command, held=True) for command in pair.commands]
    for index in order:
        if left_over(columns[index], [columns[other] for other in kept]).std() > 0.3 * columns[index].std():
            kept.append(index)
    return kept
