"""When to tick, and on which messages. It takes the time as an argument, so it needs neither ROS nor a clock."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Vector
from .gate import StateGate
from .health import Health
from .pacing import PATIENCE, Pacer
from .result import Result, Status
from .tick import Tick

SILENT_TICKS = 5
STALL_SECONDS = 1.0
"""Real time for which the clock may stand still while the state keeps changing."""
STOP_HORIZONS, MIN_STOP_TICKS = 2, 30
"""The longest that a robot is braked before the end."""
_ROUNDING = 1e-6


class Supervisor:
    """Turns states, commands and the passing of time into one command each `dt`.

    Call `on_state` and `on_command` as messages arrive, and `on_timer` at `deadline()`. Publish every
    result that is returned, and then call `settle`. A message that cannot be read is passed as None.
    """

    def __init__(self, guard: Tick | None = None) -> None:
        self.guard: Tick | None = None
        self.pending: Tick | None = None
        """A new design that has not taken over yet, for the reason in `waiting_for`."""
        self.waiting_for = ""
        self.health = Health()
        self._pacer = Pacer(1.0)  # until there is a filter, with its own `dt`
        self._now = -math.inf
        self._stall: tuple[float, float, Vector | None] = (math.nan, 0.0, None)
        self._stalled = False
        self._ticks_left: int | None = None
        self._braked = False
        self._forget_messages()
        if guard:
            self.offer(guard)

    def _forget_messages(self) -> None:
        self._command: Vector | None = None
        self._command_time = self._state_time = -math.inf
        self._state: Vector | None = None  # the newest believable sample
        self._fresh = False  # no tick has used it yet
        self._spoiled = False  # an unusable sample came after it
        self.used_state: Vector | None = None
        """The measurement that the last tick acted on, if it had one."""
        self._unsettled: Result | None = None

    def offer(self, guard: Tick) -> None:
        """Change to another filter, once the robot is inside its limits and it has a plan. Until then, brake."""
        if self.guard is None or (not self.health.ticks and self._unsettled is None):
            self._pacer = Pacer(guard.settings.dt)
            self._adopt(guard)
        else:
            self.pending, self.waiting_for = guard, ""

    def _adopt(self, guard: Tick) -> None:
        self.guard, self.pending, self.waiting_for = guard, None, ""
        settings = guard.settings
        self._dt, self._gate = settings.dt, StateGate(guard)
        self._state_timeout = settings.state.timeout or 3 * settings.dt
        self._command_timeout = settings.command.timeout or SILENT_TICKS * settings.dt
        self._no_state = np.full(len(settings.state.names), np.nan)

    def reset(self) -> None:
        """Restart the certificate at the next tick, and clear an alarm."""
        if self.guard:
            self.guard.restart("reset", clear_alarm=True)

    def wind_down(self) -> None:
        """From now on, brake whatever the planner asks. Go on ticking until `may_stop`, and then call `stop`."""
        if self.guard and self._ticks_left is None:
            self._ticks_left = max(STOP_HORIZONS * self.guard.settings.horizon, MIN_STOP_TICKS)

    def may_stop(self) -> bool:
        """Whether the idle command would leave the robot at rest, or braking has had its time."""
        self.settle()
        if self.guard is None or not self.health.ticks or self._ticks_left == 0:
            return True
        # The estimate is that of the last tick, so that tick's command must have been a braking one.
        return self._braked and self.guard.may_let_go()

    def stop(self) -> Result | None:
        """The last command before the node exits: idle. None if it never commanded anything."""
        if self.guard is None or not self.health.ticks:
            return None
        return Result(self.guard.idle.copy(), False, True, Status.STOPPED, self._no_state, self.guard.idle.copy())

    def deadline(self) -> float | None:
        return self._pacer.deadline() if self.guard else None

    def on_command(self, now: float, values: ArrayLike | None) -> None:
        self._command_time = self._advance_clock(now)
        self._command = _vector(values)

    def on_state(
        self, now: float, values: ArrayLike | None, lag: float | None = None, stamp: float | None = None
    ) -> Result | None:
        """`lag` is the receiver's time less the message's `stamp`, if it has one. Unset, that is `now - lag`."""
        if self.guard is None:
            return None
        arrived, now, state = now, self._advance_clock(now), _vector(values)
        self.settle()
        if lag is not None and self._gate.is_repeat(arrived - lag if stamp is None else stamp, lag, state):
            return None
        stale = lag is not None and self._gate.is_stale(lag, self._state_timeout)
        self._spoiled = stale or not self._gate.believes(now, state)
        if not self._spoiled:
            self._state, self._state_time, self._fresh = state, now, True
        elif self._pacer.due is None:
            return None
        # After a bad sample, wait for a better one only if one can come in time.
        return self._tick(now) if self._pacer.arrive(now) and (not self._spoiled or self._pacer.in_step()) else None

    def on_timer(self, now: float) -> Result | None:
        now, deadline = self._advance_clock(now), self.deadline()
        if deadline is None or now < deadline - _ROUNDING:
            return None
        self.settle()
        return self._tick(now)

    def on_wall_clock(self, wall: float, now: float) -> Result | None:
        """Call now and then. A paused simulation is left alone, but a robot that moves while the
        clock stands still would keep its last command for ever, so it is told to idle.
        """
        stood_at, since, state = self._stall
        if now != stood_at or self._state is None:
            self._stall, self._stalled = (now, wall, None), False
        elif state is None:  # a sample may trail the clock's last message
            self._stall = (now, wall, self._state)
        elif wall - since >= STALL_SECONDS and not self._stalled and not np.array_equal(state, self._state):
            assert self.guard is not None
            self._stalled = True
            self.guard.restart("clock_jump")
            return self.stop()
        return None

    def _advance_clock(self, now: float) -> float:
        """Small steps back are messages overtaking the clock. Anything larger is a new timeline."""
        if self.guard and now < self._now - 1.5 * self._dt:
            self.settle()
            self._forget_messages()
            # Whoever obeys the last command must hear from us again, even if no state ever comes.
            self._pacer.reset(now + PATIENCE * self._dt if self.health.ticks else None)
            self._gate = StateGate(self.guard)
            self.guard.reset()
            self.guard.restart("clock_jump")
            self._now = now
        self._now = max(self._now, now) if self.guard else now
        return self._now

    def _tick(self, now: float) -> Result:
        assert self.guard is not None
        if self._pacer.due is not None and now - self._pacer.due >= self._dt - _ROUNDING:
            # The last command acted for longer than the model assumes.
            self.health.missed_ticks += int((now - self._pacer.due) / self._dt + _ROUNDING)
            self._pacer.due = None
            self.guard.restart("clock_jump")
        self._pacer.ticked(now)
        state, proposal = self._state_for_tick(now), self._proposal_for_tick(now)
        measured = None if isinstance(state, Status) else state
        result, successor = None, None
        if self.pending and measured is not None and self._ticks_left is None:
            outcome = self.pending.take_over(self.guard, measured, proposal, strict=True)
            if isinstance(outcome, str):
                self.waiting_for, successor = outcome, self.pending
            else:
                result = outcome
                self._adopt(self.pending)
        result = result or self.guard.tick(state, proposal, successor)
        if self._ticks_left is not None:
            self._ticks_left, self._braked = max(self._ticks_left - 1, 0), True
        self._fresh, self.used_state, self._unsettled = False, measured, result
        return result

    def _state_for_tick(self, now: float) -> Vector | Status:
        """The measurement, or why there is none."""
        assert self.guard is not None
        age = now - self._state_time
        if self._state is None or age > self._state_timeout + _ROUNDING:
            return Status.STATE_UNUSABLE if self._spoiled else Status.STATE_LATE
        if self._fresh and age < self._dt / 10:
            return self._state
        if self._fresh and age <= self._dt:
            return self.guard.carried_forward(self._state, age / self._dt)
        return Status.STATE_UNUSABLE if self._spoiled else Status.STATE_PREDICTED

    def _proposal_for_tick(self, now: float) -> Vector | Status:
        """The planner's command, or why it does not count."""
        assert self.guard is not None
        if self._ticks_left is not None:
            return Status.STOPPING
        if self._command is None or not 0 <= now - self._command_time <= self._command_timeout:
            return Status.PLANNER_SILENT
        shape = self.guard.idle.shape
        return self._command.copy() if self._command.shape == shape else np.full(shape, np.nan)

    def settle(self) -> None:
        """The last tick's bookkeeping, which can wait until its command is out."""
        result, self._unsettled = self._unsettled, None
        if result is None or self.guard is None:
            return
        self.health.add(result, measured=self.used_state is not None)
        predicted = self.guard.predicted_state()
        if predicted is None or result.status is Status.STATE_LATE or self._state is None:
            self._gate.forget()
        else:
            self._gate.expect(self._state, predicted)


def _vector(values: ArrayLike | None) -> Vector:
    """Anything that is not a list of numbers becomes an empty one, which fits nothing."""
    try:
        return np.array(() if values is None else values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        return np.zeros(0)
