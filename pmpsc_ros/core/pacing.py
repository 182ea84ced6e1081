"""When to tick. Times are in seconds, on any one clock."""

from __future__ import annotations

EARLY, LATE = 0.6, 0.4
"""The window around a tick's due time in which an arriving state sets it off, as shares of `dt`."""


class Pacer:
    """Ticks once each `dt`: on the arrival of the state that is due, or at a deadline when none comes."""

    def __init__(self, dt: float) -> None:
        self._dt = dt
        self._period = dt  # of the state, as observed
        self._intervals = 0
        self.reset()

    def reset(self) -> None:
        self.due: float | None = None
        self._arrival: float | None = None

    def arrive(self, now: float) -> bool:
        """Note a state's arrival; return whether it is the one that is due."""
        if self._arrival is not None and now > self._arrival:
            self._intervals += 1
            interval = min(now - self._arrival, 3 * max(self._period, self._dt))
            self._period += (interval - self._period) * max(1 / self._intervals, 0.05)
        self._arrival = now
        return self.due is None or now >= self.due - EARLY * min(self._period, self._dt)

    def deadline(self) -> float | None:
        """When to tick without a state. It waits past the due time only while a state is expected."""
        if self.due is None or self._arrival is None:
            return self.due
        grace = min(LATE * self._dt, 2 * self._period)
        expected = self._arrival + self._period - self.due
        return self.due + grace if -EARLY * self._dt <= expected <= (LATE + 0.1) * self._dt else self.due

    def ticked(self, now: float, on_arrival: bool) -> None:
        if self.due is None:
            self.due = now
        elif on_arrival and self._period > 0.75 * self._dt:
            # Follow the phase of a state that comes once a tick, but too slowly to change the rate.
            self.due += min(max(0.3 * (now - self.due), -0.02 * self._dt), 0.02 * self._dt)
        self.due += self._dt
