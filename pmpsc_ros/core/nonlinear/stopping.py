"""What to do without a checked plan: the best way to rest, and proposals that lead no deeper than that."""

from __future__ import annotations

import numpy as np

from ..arrays import Matrix, Vector
from .native import Structure, kernel
from .problem import STOP_IDLE_WEIGHT, STOP_MOTION_WEIGHT
from .search import Search

FIRST_ROUNDS, LATER_ROUNDS = 8, 2
SHARES = (1.0, 0.4, 0.1)


class Stopping:
    def __init__(self, search: Search) -> None:
        self._search, self._problem = search, search.problem
        problem = search.problem
        self._cost = problem.cost(np.zeros((0, problem.m)), np.full(problem.m, STOP_IDLE_WEIGHT), STOP_MOTION_WEIGHT)
        self._of_states = problem.kinds == kernel().STATE_ROW

    def begin(self, idle: Vector) -> None:
        """A first guide, from nothing: feedback that holds the present state, improved until it stops."""
        search, problem = self._search, self._problem
        guide, lib = search.guide, kernel()
        guide.signals[:, : problem.n + problem.m], guide.input_room[:] = np.r_[search.estimator.mean, idle], 0
        lib.model_advance(problem.compiled.c, guide.c.signals, guide.c.drift, guide.c.features, guide.c.jacobians)
        guide.jacobians[:] = guide.jacobians[0]
        lib.plan_find_gains(problem.rules.c, guide.c)
        search.age = 0
        self.stop(idle, FIRST_ROUNDS)

    def stop(self, idle: Vector, rounds: int = LATER_ROUNDS, stay: bool = True) -> bool:
        """Make the guide the least-violating way to rest, and return whether it passes the check."""
        search = self._search
        self._cost.idle[:] = idle
        search.follow(search.trial, search.guide)
        holds = search.assess(search.trial)
        search.adopt("trial")
        before = self._shortfall(search.guide, stay)
        for _ in range(rounds):
            search.solve(search.guide, self._cost)
            for share in SHARES:
                search.follow(search.trial, search.guide, share)
                trial_holds = search.assess(search.trial)
                if (after := self._shortfall(search.trial, stay)) <= max(before, 1.0):
                    break
            else:
                break
            search.adopt("trial")
            holds, settled, before = trial_holds, after <= 1 and before <= 1, after
            if settled:
                break
        return holds

    def _staged(self, plan: Structure) -> Matrix:
        problem = self._problem
        return plan.rows[: problem.stages * len(problem.kinds)].reshape(problem.stages, -1)

    def _shortfall(self, plan: Structure, stay: bool) -> float:
        if stay:
            rows = self._staged(plan)
            present = np.where(self._of_states, rows["value"][0], np.nan)
            rows["aim_upper"], rows["aim_lower"] = (
                np.fmax(rows["aim_upper"], present),
                np.fmin(rows["aim_lower"], present),
            )
        rows = plan.rows[: plan.c.row_count]
        beyond = np.maximum(rows["value"] - rows["aim_upper"], 0) + np.maximum(rows["aim_lower"] - rows["value"], 0)
        return float(np.nan_to_num(np.linalg.norm(beyond / rows["give"]), nan=np.inf))
