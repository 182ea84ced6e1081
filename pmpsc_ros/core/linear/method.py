"""The paper's method, as the tick uses it."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from ..arrays import Matrix, Vector
from ..design import Design
from ..design.limits import Polytope
from ..design.modes import lasting_effect
from ..method import Answer, Doubt, Outcome
from .backup import Planner
from .recovery import Recovery
from .solvers import SolverFactory
from .stopping import Stopper

GAP_MEMORIES = 3
"""After this many of the error's memories, what a tick without feedback added to it has faded."""


class LinearMethod:
    """Keeps a nominal state z, which follows the model and is never corrected from the measured x.

    The command is v + K (x - z), where v starts a plan that stays inside the tightened limits for ever.
    With a delay, x and z are those of the moment at which the command acts. `estimate` is a `MeasuredState`.
    """

    adapts = False

    def __init__(
        self, design: Design, estimate: Any, deadline: float, shortcut: bool, solver: SolverFactory | None
    ) -> None:
        self._design, self._estimate, self.deadline = design, estimate, deadline
        self.settings, self.envelope = settings, _ = design.settings, design.envelope
        self.state_limits, self.input_limits = design.state_limits, design.input_limits
        self.inner_input, self.margins = design.terminal.input, design.state_margins
        self.noise_std = np.sqrt(np.diag(design.model.noise))
        self.probability, self.memory = settings.probability.state, design.memory
        self.falls, self.covers_rest = design.falls, design.covers_rest
        self._planner = Planner(design, deadline, shortcut, solver, estimate.doubts)
        frame = self._planner.certifier.frame
        self.lasting = lasting_effect(frame.A, frame.B, settings.dt)
        self._recovery = Recovery(frame, settings.horizon, design.terminal.kind)
        self._stopper = Stopper(frame, settings.horizon, settings.dt, self.falls)
        self._delay, self._rated = settings.model.input_delay, bool(settings.rated)
        self._gap_lasts = math.ceil(GAP_MEMORIES * design.memory) + self._delay
        self._next_limits = _limits_on_prediction(design)
        self.forget()

    def forget(self) -> None:
        self._planner.forget()
        self._fresh, self._gap = True, 0
        self._committed: deque[Vector] = deque()  # the nominal states of the commands in flight

    def reset(self) -> None:
        for solver in (self._planner.certifier.solver, self._recovery, self._stopper):
            solver.reset()
        self.forget()

    def take_over(self, old: Any) -> None:
        """Another design's z and plan mean nothing here."""

    def shortcut(self, measured: Vector, wanted: Vector) -> Answer | None:
        if self._delay or self._gap:
            return None
        if self._rated:
            self._planner.follow(self._estimate.last_sent)
        answer = self._planner.answer(measured, wanted, True)
        if answer:
            self._estimate.accept(measured, None)
        return answer

    def step(self, wanted: Vector) -> Answer | None:
        estimate = self._estimate
        if self._rated:
            self._planner.follow(estimate.last_sent)
        if not (self._fresh or self._delay or self._gap or estimate.coasting):
            return self._planner.answer(estimate.state, wanted)
        *on_the_way, ahead = estimate.path()
        if self._fresh:
            self._planner.z, self._committed = ahead.copy(), deque(state.copy() for state in on_the_way)
        answer = self._planner.answer(ahead, wanted)
        if answer is None:
            return None
        self._fresh = False
        if self._delay:
            self._committed.append(answer.nominal_state)
            answer.nominal_state = self._committed.popleft()
            answer.tube_use = float((self._design.tube_rows @ (estimate.state - answer.nominal_state)).max())
        # The tube counts on feedback at every step. After a gap, only the measured state can vouch for the next.
        self._gap = self._gap_lasts if estimate.coasting else max(self._gap - 1, 0)
        if self._gap and not self._next_limits.contains(self._design.model.advance(ahead, answer.command)):
            answer.doubt = Doubt.FEEDBACK
        return answer

    def nearest(self, wanted: Vector) -> tuple[Vector, str] | None:
        ahead = self._estimate.path()[-1]
        if self._rated:
            self._planner.follow(self._estimate.last_sent)
        if self._fresh:
            self._planner.z = ahead.copy()
        answer = self._planner.nearest(ahead, wanted)
        return None if answer is None or answer.outcome is Outcome.STORED else (answer.command, answer.binding)

    def stop(self, idle: Vector, first: Vector | None = None) -> tuple[Vector, Matrix]:
        ahead, seconds = self._estimate.path()[-1], self.deadline / 2
        if first is None:
            return self._stopper.stop(ahead, idle, self._estimate.last_sent, seconds)
        following = self._design.model.advance(ahead, first)
        return first, np.vstack([following, self._stopper.stop(following, idle, first, seconds)[1][:-1]])

    def way_back(self, idle: Vector) -> Vector:
        frame = self._planner.certifier.frame
        ahead = np.where(frame.sliding, frame.centre_state, self._estimate.path()[-1])
        return self._recovery.command(ahead, idle, self.deadline / 2, self._estimate.last_sent)

    def plan(self) -> tuple[Matrix, Matrix] | None:
        return self._planner.plan()

    def tube(self) -> None:
        return None

    def jacobian(self) -> Matrix:
        return self._planner.jacobian()


def _limits_on_prediction(design: Design) -> Polytope:
    """The state limits, less the share of the margins that the noise until a new command has acted can fill."""
    n, delay = len(design.A), design.settings.model.input_delay
    scale = design.envelope.half[:n]
    a, closed_loop = (matrix * scale / scale[:, None] for matrix in (design.A, design.A + design.B @ design.K))
    late, blind = design.model.noise / np.outer(scale, scale), np.zeros((n, n))
    for _ in range(delay):
        blind, late = blind + late, a @ late @ a.T
    rows = design.state_limits.rows * scale
    soon, ever = (
        ((rows @ (blind + part)) * rows).sum(axis=1) for part in (late, solve_discrete_lyapunov(closed_loop, late))
    )
    share = np.sqrt(np.clip(soon / np.maximum(ever, 1e-300), 0, 1))
    return design.state_limits.shrunk(design.state_margins - (1 - share) * design.margins.noise[: len(rows)])
