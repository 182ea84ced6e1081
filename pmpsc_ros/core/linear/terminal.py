"""Terminal sets as linear rows over the plan's last state s and some extra variables q.

From any (s, q) that meets the rows, the inputs K s + law q, with q+ = advance q, stay inside the
tightened limits for ever. Everything is in a design's `Frame`.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..arrays import Matrix, Vector
from ..design.limits import Polytope, stack
from ..design.parts import TerminalSet
from ..errors import DesignFileError, SynthesisError
from .frame import Frame

BACKOFF = 2e-9
"""Each later stage keeps at least this much more distance, so that a shifted plan is strictly feasible.

A learned model's chance couplings can turn it into a correction that is millions of times as large.
"""
GROWTH_BACKOFF = 1e-3
"""The distance that a grown set keeps. It absorbs the check's tolerance on each of its weights."""
PROOF_TOLERANCE = 1e-7
SETTLING_SIZES = ((2.0, 0.01), (0.3, 0.05), (0.05, 0.1))
"""A settling set's reach from its steady state, and the room that this keeps from the limits. The first whose
rows are few enough to check within a tick is taken. Two states inside a signal's own limits are at most 2 apart."""
MAX_SETTLING_WORK = 7_000_000
UNLIMITED_REACH = 10.0
MAX_SETTLING_STEPS = 20_000
NAME = "terminal set"
ANY_STEADY_STATE = ("steady", "settling")
_TOO_SLOW = f"the model takes over {MAX_SETTLING_STEPS} steps to settle. Raise `dt`, or leave out its slowest state."


@dataclass(frozen=True, eq=False)
class TerminalRows:
    """`region` is over (s, q). Its rows with equal bounds are equations."""

    region: Polytope
    law: Matrix
    advance: Matrix


def terminal_rows(frame: Frame, terminal: TerminalSet, backoff: float) -> TerminalRows:
    """The design's terminal set. A grown set's proof of invariance is checked on the way."""
    if not len(terminal.points):
        return base_rows(frame, terminal.kind, backoff)
    base = base_rows(frame, terminal.kind, GROWTH_BACKOFF)
    points = frame.scaled_states(terminal.points)
    offsets = frame.scaled_inputs(terminal.point_inputs) - points @ frame.K.T
    region, extra = hull_region(base.region, points), len(base.advance)
    proved = (
        terminal.successors.shape[1] == len(points) + extra
        and not frame.changes.any()
        and frame.stage.shrunk(GROWTH_BACKOFF / 2).contains(np.hstack([points, offsets]))
        and region.contains(
            np.hstack([points @ frame.closed_loop.T + offsets @ frame.B.T, terminal.successors]), PROOF_TOLERANCE
        )
    )
    if not proved:
        raise DesignFileError("the design's grown terminal set is not invariant. Design again.")
    keep_base = np.vstack([np.zeros((len(points), extra)), base.advance])
    return TerminalRows(region, np.hstack([offsets.T, base.law]), np.hstack([terminal.successors.T, keep_base]))


def base_rows(frame: Frame, kind: str, backoff: float) -> TerminalRows:
    n, m = frame.B.shape
    moving = kind in ANY_STEADY_STATE
    law = np.eye(m) if moving else np.zeros((m, 0))
    extra = law.shape[1]
    # (s, q) -> the distance from the steady state that q selects, and that steady state's (s, c)
    distance = np.hstack([np.eye(n), -frame.steady_map @ law])
    rest = np.hstack([np.zeros((n + m, n)), np.vstack([frame.steady_map @ law, law])])
    # The check lets each equation be off by half a BACKOFF; this is the most that a limit then sees.
    overshoot = _overshoot(frame.closed_loop)
    spread = np.abs(frame.stage.rows[:, :n]).sum(axis=1) * overshoot
    stage = frame.stage.shrunk(backoff + spread * BACKOFF)
    at_rest = Polytope(stage.rows @ rest, stage.lower, stage.upper, stage.names)

    if kind in ("steady", "origin"):
        arrived = Polytope(distance, np.zeros(n), np.zeros(n), (NAME,) * n)
        return TerminalRows(stack(arrived, at_rest) if moving else arrived, law, np.eye(extra))

    centre_room = np.minimum(stage.upper, -stage.lower)
    for reach, wanted_room in SETTLING_SIZES if moving else SETTLING_SIZES[:1]:
        room = np.minimum(wanted_room, centre_room / 2) if moving else centre_room
        width = np.where(frame.limited, reach, reach * UNLIMITED_REACH / 2)
        transients = _transients(stage.rows[:, :n], frame.closed_loop, width, overshoot, room)
        if (n + 20 * m) * sum(len(rows) for _, rows in transients) <= MAX_SETTLING_WORK:
            break
    boxed, names = ~frame.limited | (reach < 2), stage.names
    parts = [at_rest.shrunk(room)] if moving else []
    parts.append(Polytope(distance[boxed], -width[boxed], width[boxed], (NAME,) * int(boxed.sum())))
    parts += [
        Polytope(at_rest.rows[kept] + rows @ distance, stage.lower[kept], stage.upper[kept], (*compress(names, kept),))
        for kept, rows in transients
    ]
    return TerminalRows(stack(*parts), law, np.eye(extra))


def _transients(
    rows: Matrix, closed_loop: Matrix, width: Vector, overshoot: float, room: Vector
) -> list[tuple[Vector, Matrix]]:
    """For each step, which limits a distance within `width` can still move by their `room`, and how."""
    found = [(np.ones(len(room), bool), rows)]
    for _ in range(MAX_SETTLING_STEPS):
        if (np.abs(rows).sum(axis=1) * overshoot * width.max() <= 0.9 * room).all():
            return found
        rows = rows @ closed_loop
        needed = np.abs(rows) @ width > 0.9 * room
        found.append((needed, rows[needed]))
    raise SynthesisError(_TOO_SLOW)


def _overshoot(closed_loop: Matrix) -> float:
    """The largest infinity norm among the powers. After the first below 1, none sets a record."""
    power, largest = closed_loop, 1.0
    for _ in range(MAX_SETTLING_STEPS):
        norm = float(np.abs(power).sum(axis=1).max())
        if norm < 1:
            return largest
        power, largest = power @ closed_loop, max(largest, norm)
    raise SynthesisError(_TOO_SLOW)


def hull_region(base: Polytope, points: Matrix) -> Polytope:
    """The convex hull of `base` and `points`, over (s, weights, the base's own q).

    s is the weighted sum of the points, plus a point of the base scaled by the weight that is left.
    """
    count, n = points.shape
    on_state, on_extra = base.rows[:, :n], base.rows[:, n:]

    def side(chosen: Vector, bound: Vector, lower: bool, upper: bool) -> Polytope:
        weights = bound[chosen, None] - on_state[chosen] @ points.T
        infinite = np.full(int(chosen.sum()), np.inf)
        return Polytope(
            np.hstack([on_state[chosen], weights, on_extra[chosen]]),
            bound[chosen] if lower else -infinite,
            bound[chosen] if upper else infinite,
            (NAME,) * len(infinite),
        )

    equal = base.lower == base.upper
    simplex = np.zeros((count + 1, count + base.rows.shape[1]))
    simplex[:, n : n + count] = np.vstack([np.eye(count), np.ones(count)])
    return stack(
        side(equal, base.upper, True, True),
        side(~equal & np.isfinite(base.upper), base.upper, False, True),
        side(~equal & np.isfinite(base.lower), base.lower, True, False),
        Polytope(simplex, np.r_[np.zeros(count), -np.inf], np.r_[np.full(count, np.inf), 1], (NAME,) * (count + 1)),
    )
