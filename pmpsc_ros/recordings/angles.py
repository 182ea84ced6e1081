"""Angles that wrap."""

from __future__ import annotations

import numpy as np

from ..core.arrays import Matrix, Vector
from ..core.errors import RecordingError
from ..core.settings import Settings
from .columns import signals_of

TURN, DEGREES = 2 * np.pi, 360.0


def wrap_period(column: Vector) -> float:
    """A turn, in radians or degrees, if `column` stays within one and leaps only from end to end. Otherwise 0."""
    column = column[np.isfinite(column)]
    if len(column) < 5:
        return 0.0
    steps = np.abs(np.diff(column))
    for turn in (TURN, DEGREES):
        low = -turn / 2 if column.min() < -0.001 * turn else 0.0
        inside = np.mean(np.abs(column - low - turn / 2) <= 0.501 * turn) > 0.99
        leaps = (steps > turn / 2) & (steps < 1.002 * turn)
        if inside and 0 < leaps.mean() < 0.5:
            # Across a wrap, the angle goes on as it did in the step before.
            swerves = np.abs(np.diff(unwrapped(column, turn), 2))
            usual = max(2 * np.quantile(swerves, 0.9), 0.01 * turn)
            if np.median(np.r_[swerves[leaps[1:]], swerves[leaps[:-1]]]) <= min(usual, turn / 10):
                return turn
    return 0.0


def unwrapped(column: Vector, turn: float = TURN) -> Vector:
    """Continuous, and on the turn that most of its samples were recorded on. NaN stays."""
    finite, result = np.isfinite(column), column.copy()
    turns = np.r_[0, np.cumsum(np.round(np.diff(column[finite]) / turn))]
    result[finite] -= turn * (turns - np.round(np.median(turns)))
    return result


def unwrap_angles(values: Matrix, settings: Settings, source: str, notes: list[str]) -> tuple[Matrix, Vector]:
    """The states without wraps, and the intervals in which to cut them in place of that.

    A quaternion's angle that `state.angles` does not list is cut, so that it stays as the node will read it.
    """
    values, cuts = values.copy(), np.zeros(len(values) - 1, bool)
    for column, signal in zip(values.T, signals_of(settings), strict=False):
        turn = wrap_period(column)
        if signal.name in settings.state.angles:
            if turn == DEGREES:
                raise RecordingError(f"{source}: `{signal.name}` wraps at 360, but `state.angles` are in radians.")
            column[:] = unwrapped(column)
        elif any(field.endswith((".roll", ".yaw")) for field in signal.fields):
            wraps = np.abs(np.diff(column)) > np.pi
            cuts |= wraps
            if wraps.any():
                notes.append(f"`{signal.name}` wraps, and no step was fitted across that. List it in `state.angles`.")
        elif turn:
            column[:] = unwrapped(column, turn)
            advice = (
                "List it in `state.angles`" if turn == TURN else "Give it in radians, and list it in `state.angles`"
            )
            notes.append(
                f"`{signal.name}` wraps like an angle, and was unwrapped. {advice}, so that the filter does too."
            )
    return values, cuts
