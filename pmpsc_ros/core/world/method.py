"""The nonlinear method among obstacles."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..arrays import Vector
from ..design import NonlinearDesign
from ..method import Answer, Doubt, Outcome
from ..nonlinear.estimator import OUTRUN, Estimator
from ..nonlinear.method import NonlinearMethod
from ..nonlinear.native import Structure, kernel
from ..nonlinear.problem import Problem
from .world import World

STANDING = 0.06
"""Below this speed in m/s, the robot is not braking but standing."""
DEADBAND = 0.1
"""Of an input's half range. A smaller push on a standing robot would only chase the noise."""
DRIVES = 0.2
EXACT = 0.005
"""Too close to something, only this share of the usual small corrections is left out: they would add up."""


class PlacedEstimator(Estimator):
    """Takes the world along at each tick."""

    def __init__(self, problem: Problem, world: World) -> None:
        self.world, self._started = world, False
        super().__init__(problem)

    def update(self, measured: Vector) -> bool:
        self._started = False
        if not super().update(measured):
            return False
        self._place(self._started or self.use > OUTRUN)
        return True

    def coast(self) -> None:
        super().coast()
        self._place(False) if self.known else self.world.lose_track()

    def _start(self, reading: Vector) -> None:
        super()._start(reading)
        self._started = True

    def _place(self, surprising: bool) -> None:
        mean, (x, y, yaw) = self.belief.c.mean, self.world.pose_states
        self.world.advance(mean[x], mean[y], mean[yaw], surprising)


class ObstacleMethod(NonlinearMethod):
    """Seeks a plan with all of its margins. If there is none, it takes one that comes no closer, and doubts it."""

    def __init__(self, design: NonlinearDesign, estimator: PlacedEstimator, deadline: float, shortcut: bool) -> None:
        self.surroundings = self._world = estimator.world
        self._drives = _driving_inputs(design, self._world.pose_states)
        estimator.problem.surround(self._world.kernel, self._name_row)
        super().__init__(design, estimator, deadline, shortcut)
        self._near = self.search.solver.near.copy()

    def reset(self) -> None:
        super().reset()
        self._world.reset()

    def take_over(self, old: Any) -> None:
        if isinstance(old, ObstacleMethod):
            self._world.take_over(old._world)

    def step(self, wanted: Vector) -> Answer | None:
        if self._world.fault:
            self.forget()
            return None
        return super().step(wanted)

    def _new_plan(self, wanted: Vector, end: float) -> Answer | None:
        search, lib = self.search, kernel()
        answer = super()._new_plan(wanted, end)
        if answer is None:
            search.strictness, search.solver.near[:] = lib.LEADING_AWAY, EXACT * self._near
            answer = self._corrected(wanted, end)
            search.strictness, search.solver.near[:] = lib.WITH_MARGIN, self._near
        if answer is None or answer.outcome is Outcome.PASSED:
            return answer
        return self._without_push(answer, wanted)

    def _without_push(self, answer: Answer, wanted: Vector) -> Answer:
        """A standing robot is driven no further than it was asked to, and never the other way."""
        search, problem, (x, y, _) = self.search, self._problem, self._world.pose_states
        path, idle, command = search.guide.signals, self._idle(), answer.command
        step = path[1] - path[0]
        if math.hypot(step[x], step[y]) > STANDING * self.settings.dt or not self._world.is_named(answer.binding):
            return answer
        modest = np.clip(command, np.minimum(idle, wanted), np.maximum(idle, wanted))
        slight = (np.abs(modest - idle) < DEADBAND * problem.half[problem.n :]) & (np.abs(modest - wanted) > self._near)
        modest = np.where(self._drives, np.where(slight, idle, modest), command)
        if modest.tolist() == command.tolist():
            return answer
        search.solver.target[:] = modest
        for search.strictness in (kernel().WITH_MARGIN, kernel().STAYING):
            if found := search.passes():
                break
        search.strictness, search.solver.target[:] = kernel().WITH_MARGIN, wanted
        if not found:
            return answer
        outcome = Outcome.PASSED if modest.tolist() == wanted.tolist() else answer.outcome
        return self._checked(problem.first_input(search.guide), outcome, answer.binding)

    def _answer(self, plan: Structure, command: Vector, outcome: Outcome, binding: str, doubt: Doubt | None) -> Answer:
        if not plan.c.has_margins and doubt is not Doubt.MODEL:
            doubt = Doubt.OBSTACLE
        return super()._answer(plan, command, outcome, binding, doubt)

    def _name_row(self, kind: int, source: int) -> str:
        lib = kernel()
        if kind == lib.STOP_ROW:
            return "terminal set"
        return "obstacles.speed" if kind == lib.REACH_ROW else self._world.name(source, kind == lib.SEEN_ROW)


def _driving_inputs(design: NonlinearDesign, pose_states: list[int]) -> Vector:
    """Which inputs move the robot from its place, and do not only turn it or its wheels."""
    state, command = np.split(design.rest, [design.model.sizes[0]])
    slope, effect = design.model.jacobians(state, command)
    reached = sum(np.linalg.matrix_power(slope, steps) @ effect for steps in range(5))
    shifts = np.hypot(*np.asarray(reached)[pose_states[:2]]) * design.envelope.half[len(design.state_names) :]
    return shifts > DRIVES * shifts.max()


def obstacle_parts(design: NonlinearDesign, deadline: float, shortcut: bool) -> tuple[ObstacleMethod, Estimator]:
    problem = Problem(design)
    estimator = PlacedEstimator(problem, World(problem))
    return ObstacleMethod(design, estimator, deadline, shortcut), estimator
