"""A simulation's own clock, where it was recorded on wall time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Vector
from .times import typical_interval

PIECES = 9
TOLERANCE = 0.02
"""Clocks whose paces differ by less than this share are the same."""
MIN_DRIFT = 0.1
"""Seconds. Less than this may be the network."""
PACES = (0.005, 200.0)
"""Stamps that run slower or faster than this are stuck, or in the wrong unit."""
RESTART_GAP = 1000.0


@dataclass(frozen=True, eq=False)
class Clock:
    """Pairs of a receive time and the sender's own time, in seconds. Both increase."""

    received: Vector
    own: Vector

    @classmethod
    def from_stamps(cls, received: Vector, stamps: Vector) -> Clock | None:
        """`stamps` are NaN where a message has none. A clock that starts again goes on after a gap."""
        stamped = np.isfinite(stamps)
        received, first = np.unique(received[stamped], return_index=True)
        stamps = stamps[stamped][first]
        if len(stamps) < 2:
            return None
        steps = np.diff(stamps)
        restarts = steps < -max(1.0, 10 * typical_interval(stamps))
        own = stamps + np.r_[0, np.cumsum(np.where(restarts, RESTART_GAP - steps, 0))]
        rising = np.r_[True, own[1:] > np.maximum.accumulate(own)[:-1]]
        return cls(received[rising], own[rising]) if rising.sum() > 1 else None

    @property
    def pace(self) -> float:
        """Own seconds in a second of wall time, over the median piece of the recording."""
        return float(np.median(self._paces()))

    def _paces(self) -> Vector:
        pieces = np.array_split(np.arange(len(self.own)), min(PIECES, len(self.own)))
        middles = np.array([np.median(self.received[piece]) for piece in pieces])
        offsets = np.array([np.median(self.own[piece] - self.received[piece]) for piece in pieces])
        return 1 + np.diff(offsets) / np.diff(middles)

    @property
    def runs_apart(self) -> bool:
        """A robot's clock may be set once or twice, but a simulation's keeps drifting."""
        if len(self.own) < 2 * PIECES or not PACES[0] < self.pace < PACES[1]:
            return False
        seconds = len(self.received) * typical_interval(self.received)
        drifting = np.abs(self._paces() - 1) > max(TOLERANCE, MIN_DRIFT / seconds)
        return bool(drifting.mean() >= 0.5)

    def __call__(self, received: Vector) -> Vector:
        """The own times of what was received at these. Beyond its ends, the clock keeps its pace."""
        beyond = received - np.clip(received, self.received[0], self.received[-1])
        return np.interp(received, self.received, self.own) + self.pace * beyond


def choose_clock(clock: Clock | None, setting: str, notes: list[str]) -> Clock | None:
    """`clock` if `recording.clock` wants its times in place of the receive times."""
    if clock is None or setting == "header" or not clock.runs_apart:
        return clock if setting == "header" else None
    found = f"its own clock runs at {clock.pace:.3g} times the pace of the receive times, as a simulation's does"
    if setting == "receive":
        notes.append(f"{found}. `recording.clock: receive` ignores that, so the model may be wrong.")
        return None
    notes.append(f"{found}, and was used. Run the filter there with `use_sim_time`.")
    return clock
