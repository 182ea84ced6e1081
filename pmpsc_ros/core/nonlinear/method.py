"""The nonlinear method, as the tick uses it."""

from __future__ import annotations

from time import perf_counter
from typing import Any

import numpy as np

from ..arrays import Matrix, Vector
from ..design import NonlinearDesign
from ..linear.programme import correction_weights
from ..method import Answer, Doubt, Outcome
from .estimator import Estimator
from .left_alone import AtRest
from .native import Structure, kernel
from .problem import Problem
from .search import Search
from .stopping import Stopping

OVERSHOOT = 0.1
"""Half ranges beyond a limit from which the robot counts as having been moved there."""
POOR_STOP = 100.0


class NonlinearMethod:
    """Plans from the estimate. A plan that cannot be replaced is followed, with its feedback, until it runs out."""

    memory = 1.0

    def __init__(self, design: NonlinearDesign, estimator: Estimator, deadline: float, shortcut: bool) -> None:
        self._estimator, self._problem, self._deadline, self._shortcut = (
            estimator,
            estimator.problem,
            deadline,
            shortcut,
        )
        problem, self.settings, self.envelope = self._problem, design.settings, design.envelope
        self.state_limits, self.input_limits = design.state_limits, design.input_limits
        self.inner_input, self.margins = design.rest[problem.own_states :], design.state_margins
        self.probability = design.settings.probability.state
        rest = AtRest(design, problem)
        self.noise_std, self.falls, self.covers_rest = rest.noise_std, rest.falls, rest.is_covered
        self.search = Search(estimator, correction_weights(design.settings, problem.half[problem.n :]))
        self._stopping, self._variant = Stopping(estimator), Stopping(estimator)
        self._first_risk = float(problem.rules.risk[1])
        self.reset()

    def reset(self) -> None:
        self._estimator.adaptation.reset()
        self._stop_made: tuple[int, bytes] | None = None
        self._planned_at, self._age_then = -2, 0
        self._owed = np.zeros(len(self._problem.kinds), bool)
        self.forget()

    def forget(self) -> None:
        self._followed: Structure | None = None
        self._outcome = Outcome.UNCHECKED

    def take_over(self, old: Any) -> None:
        """The estimator has kept all that is worth keeping."""

    def step(self, wanted: Vector) -> Answer | None:
        search, estimator, end = self.search, self._estimator, perf_counter() + self._deadline
        fresh, search.solver.target[:] = self._followed is None, wanted
        if fresh:
            self._begin()
        else:
            search.age += 1
        outcome = Outcome.CORRECTED
        inside = self._shortcut and kernel().input_is_inside(self._problem.rules.c, search.solver.c.target)
        if inside and search.passes():
            outcome = Outcome.PASSED
        # The first correction after a pass starts from a plan that was made for something else.
        elif not search.corrects(end, 1 if self._outcome is Outcome.CORRECTED else 2):
            return self._without_new_plan(fresh)
        command = self._problem.first_input(search.guide)
        if outcome is Outcome.CORRECTED and command.tolist() == wanted.tolist():
            outcome = Outcome.PASSED
        self._follow(search.guide, outcome)
        binding = "" if outcome is Outcome.PASSED else search.binding or self._problem.input_beyond(wanted)
        return Answer(
            command, outcome, estimator.named_mean(), estimator.use, binding, False, self._doubt(self._first_risk)
        )

    def _follow(self, plan: Structure, outcome: Outcome) -> None:
        if self._followed is None:
            self._owed[:] = True
        self._followed, self._outcome = plan, outcome
        self._planned_at, self._age_then = self._estimator.version, self.search.age

    def _begin(self) -> None:
        search = self.search
        self._find_stop(self._problem.idle_after(self._estimator.last_sent))
        search.shift(search.trial, self._stopping.guide, 0)
        search.assess(search.trial)
        search.adopt_trial()

    def _without_new_plan(self, fresh: bool) -> Answer | None:
        search, problem, risk = self.search, self._problem, self._first_risk
        plan = search.shifted
        if search.shifted_holds:
            search.adopt_shifted()
        elif fresh or search.age >= self.settings.horizon or not self._is_on_course(plan):
            self.forget()
            return None
        else:
            risk = 1 - self.probability
        self._follow(plan, Outcome.STORED)
        command, estimator = problem.first_input(plan), self._estimator
        binding = problem.name_of(plan, plan.c.worst)
        return Answer(command, Outcome.STORED, estimator.named_mean(), estimator.use, binding, True, self._doubt(risk))

    def _is_on_course(self, plan: Structure) -> bool:
        """Whether the stored plan's feedback still leads along inside the limits, and is safe for the next step."""
        rows = plan.rows[: plan.c.row_count]
        rows = rows[~np.isin(rows["kind"], (kernel().SUPPORT_ROW, kernel().REST_ROW))]
        inside = ((rows["lower"] <= rows["value"]) & (rows["value"] <= rows["upper"])).all()
        return bool(inside and (plan.c.first_risk <= 1 - self.probability or self._problem.rules.touching.any()))

    def _doubt(self, risk: float) -> Doubt | None:
        assert self._followed is not None
        if self._estimator.adaptation.contradicted:
            return Doubt.MODEL
        return None if self._followed.c.first_risk <= risk else Doubt.MARGIN

    def stop(self, idle: Vector, first: Vector | None = None) -> tuple[Vector, Matrix]:
        self._find_stop(idle)
        plan = self._stopping.guide
        if first is not None:
            self._variant.from_plan(plan, 0, idle, first, self._may_stay())
            plan = self._variant.guide
        problem = self._problem
        return problem.first_input(plan), plan.signals[problem.delay + 1 :, : problem.named].copy()

    def way_back(self, idle: Vector) -> Vector:
        self._find_stop(idle)
        self._variant.from_plan(self._stopping.guide, 0, idle, stay=False)
        return self._problem.first_input(self._variant.guide)

    def _find_stop(self, idle: Vector) -> None:
        """Once for each belief and idle, and from the last tick's stop where there is one."""
        stopping, version, made = self._stopping, self._estimator.version, self._stop_made
        if made == (version, idle.tobytes()):
            return
        stay = self._may_stay()
        if made and version - made[0] <= 1 and stopping.is_finite():
            stopping.from_plan(stopping.guide, version - made[0], idle, stay=stay)
        elif version - self._planned_at <= 1:
            stopping.from_plan(self.search.guide, self._age_then + version - self._planned_at, idle, stay=stay)
        else:
            stopping.shortfall = np.inf
        if stopping.shortfall > POOR_STOP:  # a plan that has gone astray is a bad place to start from
            self._variant.from_nothing(idle, stay)
            if self._variant.shortfall < stopping.shortfall or not np.isfinite(stopping.shortfall):
                self._stopping, self._variant = self._variant, stopping
        self._stop_made = version, idle.tobytes()

    def _may_stay(self) -> Vector:
        """For each limit, whether a stop may leave the robot as deep as it is. A lost plan's overshoot is made good."""
        problem = self._problem
        values = problem.limits.rows[:, : problem.n] @ self._estimator.mean
        self._owed &= np.maximum(values - problem.limits.upper, problem.limits.lower - values) < OVERSHOOT
        return ~self._owed

    def plan(self) -> tuple[Matrix, Matrix] | None:
        if self._followed is None:
            return None
        problem, signals = self._problem, self._followed.signals
        inputs = signals[: self.settings.horizon, problem.n : problem.n + problem.m]
        return signals[problem.delay :, : problem.named].copy(), inputs.copy()

    def tube(self) -> Matrix | None:
        """For each of the plan's states, the margin that it would keep from a limit on each named state."""
        if self._followed is None:
            return None
        problem, plan = self._problem, self._followed
        variances = np.diagonal(plan.wander + plan.error, axis1=1, axis2=2)[:, : problem.named]
        return (problem.rules.quantile[:, None] * np.sqrt(np.maximum(variances, 0)))[problem.delay :]

    def jacobian(self) -> Matrix:
        m = self._problem.m
        if self._outcome is Outcome.CORRECTED:
            return self.search.sensitivity()
        return np.eye(m) if self._outcome is Outcome.PASSED else np.zeros((m, m))


def nonlinear_parts(design: NonlinearDesign, deadline: float, shortcut: bool) -> tuple[NonlinearMethod, Estimator]:
    estimator = Estimator(Problem(design))
    return NonlinearMethod(design, estimator, deadline, shortcut), estimator
