"""The nominal filter (NMPSC): for a known nonlinear model without noise."""

from __future__ import annotations

import math
from time import perf_counter

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Matrix, Vector
from ..design.limits import clip_into, limits_of
from ..design.parts import Envelope
from ..errors import SettingsError
from ..linear.programme import correction_weights
from ..nominal.programme import NominalProgramme, trace
from ..settings import Settings
from ..settings.plugin import Dynamics, load_dynamics
from .result import Result, Status, as_vector, usable

AT_REST = 1e-7
"""How far a plan's last state may still move in a step, in half ranges."""
AMBIGUOUS = 0.02


class NominalFilter:
    """Like `SafetyFilter`, but it plans from the measured state with f(x, u), and has no tube.

    `certified` means that the model, rolled out from this state, stays inside the limits and comes to
    rest. It promises no probability: any noise or model error can break it.
    """

    probability = math.nan

    def __init__(self, settings: Settings, dynamics: Dynamics | None = None, *, deadline: float | None = None) -> None:
        if settings.model.input_delay or settings.smoothing:
            raise SettingsError("`filter: nominal` takes neither `model.input_delay` nor `smoothing`.")
        self.settings, n = settings, len(settings.state.names)
        self._states, self._inputs = (
            limits_of(settings, names) for names in (settings.state.names, settings.command.names)
        )
        low, high = np.array([settings.limit(name) for name in settings.signal_names]).T
        low = np.where(np.isfinite(low), low, np.minimum(high, 1.0) - 2)
        self.envelope = Envelope(low, np.where(np.isfinite(high), high, np.maximum(low, -1.0) + 2))
        self._state_range, self._input_range = zip(
            np.split(self.envelope.middle, [n]), np.split(self.envelope.half, [n]), strict=True
        )
        self.noise_std = np.zeros(n)
        inside = [point for point in (self._input_range[0], np.array(settings.idle)) if self._inputs.contains(point)]
        if not inside:
            raise SettingsError("`filter: nominal` needs `command.idle` to meet the constraints on the inputs.")
        self._inside = inside[0]
        self.idle = clip_into(self._inputs, np.array(settings.idle), self._inside)
        self._deadline = settings.deadline * settings.dt if deadline is None else deadline
        self._function = trace(dynamics or load_dynamics(settings), self.envelope, n)
        self._roll = self._function.mapaccum(settings.horizon + 1)
        weights = correction_weights(settings, self._input_range[1])
        self.programme = NominalProgramme(
            self._function, self._states, self._inputs, self.envelope, weights, settings.horizon, self._deadline
        )
        self.reset()
        self._restart = "start"

    def reset(self) -> None:
        self._guess = np.tile(self.idle, (self.settings.horizon + 1, 1))
        self._state: Vector | None = None
        self._plan: tuple[Matrix, Matrix] | None = None
        self._command, self._blind = self.idle, 0
        self.restart("reset")

    def restart(self, reason: str, clear_alarm: bool = False) -> None:
        """Only reported: every step starts from the measured state anyway."""
        self._restart = reason

    def predicted_state(self) -> Vector | None:
        return None if self._state is None else self.carried_forward(self._state, 1.0)

    def carried_forward(self, state: Vector, ticks: float) -> Vector:
        return state + ticks * (self._function(state, self._command).full().ravel() - state)

    def plan(self) -> tuple[Matrix, Matrix] | None:
        return self._plan

    def take_over(self, old: NominalFilter, state: Vector, proposed: Vector) -> Result | str:
        self._restart = "new_design"
        if old._guess.shape == self._guess.shape:
            self._guess = old._guess
        result = self.step(state, proposed)
        return result if result.certified else "no plan from the robot's state stays inside the new limits"

    def step(self, state: ArrayLike, proposed: ArrayLike) -> Result:
        began = perf_counter()
        x = as_vector(state, self.settings.state.names, "state")
        proposal = as_vector(proposed, self.settings.command.names, "proposal")
        self._blind = 0 if usable(x, *self._state_range) else self._blind + 1
        start = self.predicted_state() if self._blind else x
        if start is None or self._blind > self.settings.horizon or not usable(start, *self._state_range):
            start, self._plan = None, None
            result = Result(self.idle.copy(), False, True, Status.STATE_LOST, self._state_range[0].copy(), proposal)
        elif self._blind or not usable(proposal, *self._input_range):
            result = self._filter(start, np.array(self.settings.idle), began)
            result.proposed, result.modified = proposal, True
            if self._blind:
                result.certified, result.status = False, Status.STATE_UNUSABLE
            elif result.certified:
                result.status = Status.PROPOSAL_UNUSABLE
        else:
            result = self._filter(x, proposal, began)
        result.restart, self._restart = self._restart, ""
        self._state, self._command = start, result.command.copy()
        result.solve_time = perf_counter() - began
        return result

    def _filter(self, x: Vector, proposal: Vector, began: float) -> Result:
        stored = self._guess
        path = self._rollout(x, stored)
        guess = path[:-1] if usable(path, *self._state_range) else np.tile(x, (len(stored), 1))
        found = self._solve(guess, stored, proposal, False)
        candidates = []
        if found is not None:
            if np.abs((found[0] - proposal) / self._input_range[1]).max() < AMBIGUOUS and self._inputs.contains(
                proposal
            ):
                passing = np.vstack([proposal, found[1:]])
                if (
                    not self._is_safe(self._rollout(x, passing), passing)
                    and perf_counter() - began < self._deadline / 2
                ):
                    exact = self._solve(self._rollout(x, found)[:-1], found, proposal, True)
                    passing = passing if exact is None else np.vstack([proposal, exact[1:]])
                candidates.append((passing, Status.PASSED))
            candidates.append((found, Status.CORRECTED))
        candidates.insert(0 if perf_counter() - began > self._deadline else len(candidates), (stored, Status.BACKUP))

        self._plan = None
        inputs, status = stored if found is None else found, Status.RECOVERING
        for candidate, outcome in candidates:
            if self._is_safe(path := self._rollout(x, candidate), candidate):
                inputs, status, self._plan = candidate, outcome, (path[:-1], candidate[:-1])
                break
        self._guess = np.vstack([inputs[1:], inputs[-1]])
        command = clip_into(self._inputs, inputs[0], self._inside)
        binding = "" if status is Status.PASSED else self._nearest_limit(path, inputs[0])
        return Result(
            command, self._plan is not None, status is not Status.PASSED, status, x.copy(), proposal, binding=binding
        )

    def _solve(self, path: Matrix, inputs: Matrix, proposal: Vector, pinned: bool) -> Matrix | None:
        try:
            return self.programme.solve(path, inputs, proposal, pinned)
        except Exception:  # whatever the solver does, the stored plan can still be checked
            return None

    def _rollout(self, x: Vector, inputs: Matrix) -> Matrix:
        return np.vstack([x, self._roll(x, inputs.T).full().T])

    def _is_safe(self, path: Matrix, inputs: Matrix) -> bool:
        """The check, on the model's own rollout and against the true limits."""
        return (
            bool(np.isfinite(path).all())
            and self._states.contains(path)
            and self._inputs.contains(inputs)
            and bool((np.abs(path[-1] - path[-2]) <= AT_REST * self._state_range[1]).all())
        )

    def _nearest_limit(self, path: Matrix, command: Vector) -> str:
        nearness = [
            limits.excess(np.nan_to_num(points)).max(axis=0) / limits.half_widths(half)
            for limits, points, half in (
                (self._states, path[1:], self._state_range[1]),
                (self._inputs, command[None], self._input_range[1]),
            )
        ]
        return (self._states.names + self._inputs.names)[np.concatenate(nearness).argmax()]
