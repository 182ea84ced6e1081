"""Finds a checked plan whose first input is as near to the proposal as it can."""

from __future__ import annotations

from time import perf_counter

import numpy as np

from ..arrays import Matrix, Vector
from .estimator import Estimator
from .native import Structure, kernel, pointer
from .problem import IDLE_WEIGHT, MOTION_WEIGHT, Problem

ROUNDS = 3
SHARES = (0.5, 0.25, 0.1)
"""How much of a correction to try when the whole of it leads to no plan."""


class Search:
    """`guide` is the plan from which the next one is found, and `age` the steps since it began.

    Each search starts at the estimator's belief, and makes the plan that it finds the guide.
    """

    def __init__(self, problem: Problem, estimator: Estimator, weights: Vector) -> None:
        self.problem, self.estimator, self.solver = problem, estimator, problem.new_solver()
        self.guide, self.shifted, self.trial, self.spare = (problem.new_plan() for _ in range(4))
        self.age = 0
        self.held = max(min(problem.settings.smoothing, problem.settings.horizon // 2), 1)
        self.cost = problem.cost(np.tile(weights**2, (self.held, 1)), np.full(problem.m, IDLE_WEIGHT), MOTION_WEIGHT)
        self.binding = ""
        """The limit that caused the last correction."""
        self.shifted_holds = False

    def follow(
        self, plan: Structure, guide: Structure, share: float = 0.0, first: object = None, held: int = 0
    ) -> None:
        """Roll `plan` out under `guide`'s feedback, moved by `share` of the solver's step."""
        step, age = self.solver.c.step, self.age if guide is self.guide else 0
        kernel().plan_follow(
            self.problem.rules.c,
            plan.c,
            self.estimator.belief.c.mean,
            guide.c,
            age,
            step if share else pointer(None),
            share,
            first or step,
            held,
        )

    def assess(self, plan: Structure) -> bool:
        """Give `plan` its gains, tube and rows, and check it."""
        estimator = self.estimator
        return bool(kernel().plan_assess(self.problem.rules.c, plan.c, estimator.belief.c.covariance, estimator.scale))

    def holds(self, plan: Structure) -> bool:
        """Like `assess`, but a plan that fails may be left unfinished."""
        return kernel().plan_is_inside(self.problem.rules.c, plan.c) and self.assess(plan)

    def solve(self, plan: Structure, cost: Structure) -> int:
        return kernel().correction_solve(self.problem.rules.c, self.solver.c, plan.c, cost.c)

    def adopt(self, name: str) -> None:
        """Make the plan of this attribute the guide."""
        plans = vars(self)
        plans["guide"], plans[name], self.age = plans[name], plans["guide"], 0

    def passes(self) -> bool:
        """Whether the target, followed by the guide's feedback, is a checked plan."""
        self.follow(self.trial, self.guide, first=self.solver.c.target, held=self.held)
        if not self.holds(self.trial):
            return False
        self.adopt("trial")
        return True

    def corrects(self, end: float, least_rounds: int = 1) -> bool:
        """Whether a checked plan was found. After the time `end` on `perf_counter`, no further round begins."""
        self.follow(self.shifted, self.guide)
        self.shifted_holds = self.assess(self.shifted)
        base, found, solver = self.shifted, False, self.solver.c
        for done in range(1, ROUNDS + 1):
            if perf_counter() > end:
                break
            strongest = self.solve(base, self.cost)
            binding = self.name_of(base, strongest)
            if solver.moved:
                self.follow(self.trial, base, 1.0, solver.first, 1)
            if not (holds := solver.moved and self.holds(self.trial)):
                self.follow(self.trial, base, 1.0)
                holds = self.assess(self.trial)
            if holds:
                self.adopt("trial")
                base, found, self.binding = self.guide, True, binding
                if done >= least_rounds or not solver.changed:
                    break
            elif found:
                break
            else:
                self.trial, self.spare = self.spare, self.trial
                base = self.spare
        return found or (self.shifted_holds and self._corrects_partly(end))

    def _corrects_partly(self, end: float) -> bool:
        if perf_counter() > end:
            return False
        self.binding = self.name_of(self.shifted, self.solve(self.shifted, self.cost))
        for share in SHARES:
            self.follow(self.trial, self.shifted, share)
            if self.holds(self.trial):
                self.adopt("trial")
                return True
        return False

    def name_of(self, plan: Structure, index: int) -> str:
        if index < 0:
            return ""
        row = plan.c.rows[index]
        return "terminal set" if row.kind == kernel().REST_ROW else self.problem.limits.names[row.source]

    def first_input(self, plan: Structure) -> Vector:
        return plan.signals[0, self.problem.n : self.problem.n + self.problem.m].copy()

    def sensitivity(self) -> Matrix:
        result = np.zeros((self.problem.m, self.problem.m))
        kernel().correction_sensitivity(self.problem.rules.c, self.solver.c, self.cost.c, pointer(result))
        return result
