"""The nonlinear method among obstacles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Vector
from ..design import NonlinearDesign
from ..method import Answer, Doubt, Outcome
from ..nonlinear.estimator import OUTRUN, Estimator
from ..nonlinear.method import NonlinearMethod
from ..nonlinear.native import Structure, kernel
from ..nonlinear.problem import Problem
from ..rate import Slew
from .modesty import Modesty
from .world import World

WARY = 2
"""Steps after a correction in which a proposal needs a correction's room too. Otherwise a robot in front of a wall
would take each full push that a full reverse can still undo."""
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
        self._modesty = Modesty(design, estimator, self._world.pose_states, self._world.body.reach)
        estimator.problem.surround(self._world.kernel, self._name_row)
        super().__init__(design, estimator, deadline, shortcut)
        self._may_cut_short = shortcut
        self._near, self._slew = self.search.solver.near.copy(), Slew(design.settings)

    def reset(self) -> None:
        super().reset()
        self._world.reset()
        self._wary = 0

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
        self._wary = max(self._wary - 1, 0)
        wary = self._wary and self._followed is not None and self._followed.c.has_margins
        self._shortcut = self._may_cut_short and not wary
        if self._passes(wanted):
            return self._checked(self._problem.first_input(search.guide), Outcome.PASSED, "")
        answer = None if self._world.kernel.c.too_close else self._corrected(wanted, end)
        if answer is None:
            search.strictness, search.solver.near[:] = lib.LEADING_AWAY, EXACT * self._near
            answer = self._corrected(wanted, end)
            search.strictness, search.solver.near[:] = lib.WITH_MARGIN, self._near
        if answer is None or answer.outcome is Outcome.PASSED or self.falls:
            return answer
        near_something = self._world.is_named(answer.binding) or answer.doubt is Doubt.OBSTACLE
        if not near_something:
            return answer
        self._wary = 1 + WARY
        return self._modest(answer, wanted)

    def _modest(self, answer: Answer, wanted: Vector) -> Answer:
        """The answer without what would move the robot unasked, unless it needs that in order to stop."""
        modesty, idle, command, last = self._modesty, self._idle(), answer.command, self._estimator.last_sent
        modest = modesty.without_push(command, wanted, idle)
        pushes = np.abs(modest - wanted) > self._near
        pushes &= (modest - idle) * (wanted - idle) > 0
        modest = modesty.without_futile(modest, pushes, idle, self.search.guide.signals, self._world.kernel.c.creep > 0)
        modest = self._slew.toward(last, modest)
        if modest.tolist() == command.tolist():
            return answer
        outcome, stands = Outcome.PASSED if modest.tolist() == wanted.tolist() else answer.outcome, modesty.stands(idle)
        if self._has_plan(modest, wanted, stands or answer.doubt is Doubt.OBSTACLE):
            return self._checked(self._problem.first_input(self.search.guide), outcome, answer.binding)
        if not stands:
            return answer
        # The plan works against the noise in the estimate. Left alone, the robot will not go anywhere.
        modest = self._slew.toward(last, idle)
        if not self._world.allows(self._estimator.rollout(modest, idle, self.settings.horizon), idling=True):
            return answer
        outcome = Outcome.PASSED if modest.tolist() == wanted.tolist() else answer.outcome
        return replace(answer, command=modest, outcome=outcome, doubt=Doubt.OBSTACLE)

    def _has_plan(self, command: Vector, wanted: Vector, may_lack_margins: bool) -> bool:
        search, lib = self.search, kernel()
        search.solver.target[:], search.strictness = command, lib.STAYING if may_lack_margins else lib.WITH_MARGIN
        found = search.passes()
        search.solver.target[:], search.strictness = wanted, lib.WITH_MARGIN
        return found

    def _answer(self, plan: Structure, command: Vector, outcome: Outcome, binding: str, doubt: Doubt | None) -> Answer:
        if not plan.c.has_margins and doubt not in (Doubt.MODEL, Doubt.PLAN):
            doubt = Doubt.OBSTACLE
        return super()._answer(plan, command, outcome, binding, doubt)

    def _name_row(self, kind: int, source: int) -> str:
        lib = kernel()
        if kind == lib.STOP_ROW:
            return "terminal set"
        return "obstacles.speed" if kind == lib.REACH_ROW else self._world.name(source, kind == lib.SEEN_ROW)


def obstacle_parts(design: NonlinearDesign, deadline: float, shortcut: bool) -> tuple[ObstacleMethod, Estimator]:
    problem = Problem(design)
    estimator = PlacedEstimator(problem, World(problem))
    return ObstacleMethod(design, estimator, deadline, shortcut), estimator
