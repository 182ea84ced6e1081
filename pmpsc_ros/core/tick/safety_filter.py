"""The probabilistic safety filter."""

from __future__ import annotations

from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.blas import dasum

from ..arrays import Matrix, Vector
from ..design import Design
from ..design.limits import clip_into
from ..errors import PmpscError
from ..linear.backup import Backup
from ..linear.programme import smoothing_decay
from ..linear.recovery import Recovery
from ..linear.solvers import SolverFactory
from .delay import DelayLine
from .mismatch import MismatchAlarm
from .result import ABSURD, Result, Status, as_vector, usable

MAX_BLIND = 2
"""After more steps than this without a state, the error's statistics are unknown and z starts again."""


class SafetyFilter:
    """Passes a proposal that has a checked backup plan, and otherwise the nearest command that has one.

    It keeps a nominal state z, which follows the model and is never corrected from the measured x. The
    command is v + K (x - z), where v starts a plan that stays inside the tightened limits for ever.
    Call `step` once for each `dt`, and apply what it returns.

    `deadline` is the solver's time in seconds, by default the settings' share of `dt`; `math.inf` makes
    a simulation independent of the machine's load. Without `shortcut`, every step calls the solver.
    """

    def __init__(
        self,
        design: Design,
        *,
        deadline: float | None = None,
        shortcut: bool = True,
        solver: SolverFactory | None = None,
    ) -> None:
        self.design, self.settings, self.envelope = design, design.settings, design.envelope
        settings, (n, m) = design.settings, design.B.shape
        self.probability = settings.probability.state
        self.noise_std = np.sqrt(np.diag(design.model.noise))
        self.idle = self._clip(np.array(settings.idle))
        self._deadline = settings.deadline * settings.dt if deadline is None else deadline
        self._backup = Backup(design, self._deadline, shortcut, solver)
        self._recovery = Recovery(self._backup.certifier.frame, settings.horizon, design.terminal.kind)
        self._alarm = MismatchAlarm(1 - self.probability, design.memory)
        self._decay = smoothing_decay(min(settings.smoothing, settings.horizon // 2))
        middle, half = design.envelope.middle, design.envelope.half
        self._state_range, self._input_range = (middle[:n], half[:n]), (middle[n:], half[n:])
        self._shapes = (n,), (m,)
        # While the signals' sizes sum to less than this, a step needs nothing but the method itself.
        plain = not (settings.model.input_delay or self._decay)
        self._plain = float((ABSURD * half - np.abs(middle)).min()) if plain else 0.0
        self.reset()
        self._restart = "start"

    def reset(self) -> None:
        """Forget everything, as for a new episode. The next step sets z = x."""
        steps = self.settings.model.input_delay
        self._delay = DelayLine(self.design.model, [self.idle] * steps) if steps else None
        self._backup.certifier.solver.reset()
        self._recovery.reset()
        self._blind = 0
        self._state: Vector | None = None
        self._command = self.idle
        self._correction = np.zeros(len(self.idle))
        # How much of a change in each proposed input reached the method at the last step.
        self._reach: Vector | float = 1.0
        self.restart("reset", clear_alarm=True)

    def restart(self, reason: str, clear_alarm: bool = False) -> None:
        """Set z = x at the next step. Commands on their way to the actuator are remembered."""
        if clear_alarm:
            self._alarm.reset()
        self._restart = reason
        self._backup.forget()

    def step(self, state: ArrayLike, proposed: ArrayLike) -> Result:
        """Filter one proposal. Values that are not finite are handled; a wrong length raises ShapeError."""
        began = perf_counter()
        try:
            x, proposal = np.array(state, float), np.array(proposed, float)
            fits = (x.shape, proposal.shape) == self._shapes
        except (TypeError, ValueError, OverflowError):
            fits = False
        if not fits:
            x = as_vector(state, self.settings.state.names, "state")
            proposal = as_vector(proposed, self.settings.command.names, "proposal")
        if self._blind or not dasum(x) + dasum(proposal) < self._plain:
            return self._guarded_step(x, proposal, began)
        self._reach = 1.0
        result = self._start_or_recover(x, proposal) if self._restart else self._backup.step(x, proposal)
        return self._finish(result, x, began)  # type: ignore[arg-type]

    def take_over(self, old: SafetyFilter, state: Vector, proposed: Vector) -> Result | str:
        """A first step in place of `old`'s next one, or the reason why no plan exists."""
        began = perf_counter()
        self.reset()
        self.restart("new_design")
        if old._delay:
            self._delay = DelayLine(self.design.model, old._delay.commands)
        self._alarm.inherit(old._alarm)
        if not usable(proposed, *self._input_range):
            return "the planner's command is unusable"
        # Until this step the old limits were in force, and the old plan covers the commands on their way.
        covered = old._backup.exists and old.design.state_limits.contains(state)
        result = self._start(state, proposed) if covered or self._may_start(state) else None
        return self._finish(result, state, began) if result else self._why_no_plan(state)

    def predicted_state(self) -> Vector | None:
        """What the model expects the next step's state to be."""
        return None if self._state is None else self.carried_forward(self._state, 1.0)

    def carried_forward(self, state: Vector, ticks: float) -> Vector:
        """A sample that is this share of a tick old, brought up to now."""
        acting = self._delay.acting if self._delay else self._command
        return state + ticks * (self.design.model.advance(state, acting) - state)

    def plan(self) -> tuple[Matrix, Matrix] | None:
        """The last step's backup plan: N + 1 nominal states and N nominal inputs, one in each row."""
        return self._backup.plan()

    def jacobian(self) -> Matrix:
        """d command / d proposed at the last step, exact until the set of active limits changes."""
        if self._state is None and not self._blind:
            raise PmpscError("there is no Jacobian before the first step.")
        return self._backup.jacobian() * self._reach

    def _guarded_step(self, x: Vector, proposal: Vector, began: float) -> Result:
        """A step with anything unusual about it: garbage, a delay or smoothing."""
        if not usable(x, *self._state_range):
            return self._blind_step(proposal, began)
        if self._blind > MAX_BLIND:
            self.restart(self._restart or "recovery")
        self._blind, self._reach, wanted = 0, 1.0, proposal
        if not usable(proposal, *self._input_range):
            wanted, self._reach = np.array(self.settings.idle), 0.0
        target = self._smoothed(wanted) if self._decay else wanted
        result = self._start_or_recover(x, target) if self._restart else self._delayed_step(x, target)
        assert result is not None
        if target is not proposal:
            result.proposed, result.modified = proposal, True
            if result.certified and wanted is not proposal:
                result.status = Status.PROPOSAL_UNUSABLE
            elif result.status is Status.PASSED:
                result.status = Status.CORRECTED
        result = self._finish(result, x, began)
        self._correction = result.command - wanted
        return result

    def _blind_step(self, proposal: Vector, began: float) -> Result:
        """Without a state: the filtered idle command on the prediction, and after a horizon the idle itself."""
        self._blind, self._reach = self._blind + 1, 0.0
        x = self.predicted_state()
        if x is None or self._blind > self.settings.horizon or not usable(x, *self._state_range):
            self.restart(self._restart or "recovery")
            self._state, self._command = None, self.idle
            if self._delay:
                self._delay.send(self.idle)
            return Result(self.idle.copy(), False, True, Status.STATE_LOST, self._backup.z.copy(), proposal)
        idle = np.array(self.settings.idle)
        if reason := self._restart:
            result = self._start_or_recover(x, idle)
            self.restart(reason)  # a certificate cannot start from a guess
        else:
            result = self._delayed_step(x, idle)  # type: ignore[assignment]
        result.certified, result.modified, result.status = False, True, Status.STATE_UNUSABLE
        result.proposed = proposal
        return self._finish(result, x, began)

    def _smoothed(self, proposal: Vector) -> Vector:
        """The proposal, with a share of the last correction as far as that brings it nearer the last command."""
        gap, last = self._command - proposal, self._correction
        carried = self._decay * np.clip(gap, np.minimum(last, 0), np.maximum(last, 0))
        carried[np.abs(carried) < 1e-3 * self._input_range[1]] = 0
        if not carried.any():
            return proposal
        self._reach = self._reach * np.where((carried != 0) & (np.abs(gap) < np.abs(last)), 1 - self._decay, 1)
        return proposal + carried

    def _delayed_step(self, x: Vector, proposal: Vector) -> Result | None:
        if self._delay is None:
            return self._backup.step(x, proposal)
        result = self._backup.step(self._delay.path(x)[-1], proposal)
        if result:
            self._delay.nominal.append(result.nominal_state)
            result.nominal_state = self._delay.nominal.popleft()
            result.tube_use = float((self.design.tube_rows @ (x - result.nominal_state)).max())
        return result

    def _start(self, x: Vector, proposal: Vector) -> Result | None:
        self._backup.z = (self._delay.restart(x) if self._delay else x).copy()
        result = self._delayed_step(x, proposal)
        if result:
            result.restart, self._restart = self._restart, ""
        return result

    def _may_start(self, x: Vector) -> bool:
        """At a start there is no error yet, so x itself need only be inside the true limits."""
        limits = self.design.state_limits
        if not limits.contains(x):
            return False
        return not self._delay or all(map(limits.shrunk(self.design.state_margins).contains, self._delay.path(x)[1:]))

    def _start_or_recover(self, x: Vector, proposal: Vector) -> Result:
        began = perf_counter()
        result = self._start(x, proposal)
        if result and self._may_start(x):
            return result
        if result is None:
            ahead = self._delay.path(x)[-1] if self._delay else x
            command = self._recovery.command(ahead, self.idle, self._deadline - (perf_counter() - began))
            result = Result(self._clip(command), False, True, Status.RECOVERING, x.copy(), proposal)
        self.restart("recovery")
        result.certified, result.status, result.restart = False, Status.RECOVERING, "recovery"
        result.binding = self._worst_limit(x) or result.binding
        return result

    def _worst_limit(self, x: Vector) -> str:
        """The tightened limit that x is furthest beyond, if any."""
        frame = self._backup.certifier.frame
        excess = frame.states.excess(frame.scaled_states(x))
        return frame.states.names[excess.argmax()] if excess.max(initial=0) > 0 else ""

    def _why_no_plan(self, x: Vector) -> str:
        if name := self._worst_limit(x):
            low, high = self.design.tightened[name]
            return f"the robot is outside what the tube leaves of `{name}` ({low:.4g} to {high:.4g})"
        return f"the robot cannot come to rest inside the limits within the horizon of {self.settings.horizon} steps"

    def _finish(self, result: Result, x: Vector, began: float) -> Result:
        if result.clipped:
            command = self._clip(result.command)
            result.clipped, result.command = bool((command != result.command).any()), command
            if result.clipped:
                self._reach = 0.0
        if (result.tube_use > 1 or self._alarm.score) and not self._blind:
            self._alarm.update(result.tube_use)
            if self._alarm.active and result.certified:
                result.certified, result.status = False, Status.MODEL_MISMATCH
        self._state, self._command = x, result.command.copy()
        if self._delay:
            self._delay.send(self._command)
        result.solve_time = perf_counter() - began
        return result

    def _clip(self, command: Vector) -> Vector:
        return clip_into(self.design.input_limits, command, self.design.terminal.input)
