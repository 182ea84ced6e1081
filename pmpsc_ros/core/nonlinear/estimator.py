"""The extended Kalman filter, and the scale that widens every margin while its predictions miss too often.

After each reading the scale s is multiplied by exp(RATE (miss - (1 - p))), and kept at 1 or more. So in the long
run at most the share 1 - p of the readings miss, whatever the plant, for as long as s stays bounded.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from ..arrays import Vector
from .compiled import new_belief
from .native import kernel, pointer
from .problem import Problem

RATE = 0.25
MAX_SCALE = 100.0
OUTRUN = 2.0
"""A reading that is this many margins out shows that the covariance was too small, and widens it to fit."""


class Estimator:
    """`belief` is the kernel's. `use` is the last reading's distance from its prediction, as a share of the margin."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, problem.compiled
        self.belief = new_belief(self._model)
        self._risk = 1 - problem.settings.probability.state
        readings = max(int(np.isfinite(problem.model.sensor).sum()), 1)
        self._margin = float(-ndtri(problem.rules.risk[1] / 2 / readings))
        self.scale, self.use = 1.0, 0.0

    @property
    def mean(self) -> Vector:
        return self.belief.mean[: self._problem.n]

    def start(self, reading: Vector) -> None:
        """Begin again from one reading. The commands in flight stay."""
        problem, belief = self._problem, self.belief
        belief.mean[: problem.own_states] = problem.model.start_rows[: problem.own_states] @ np.r_[reading, 1.0]
        belief.covariance[:] = 0
        belief.covariance[:, : problem.n] = problem.model.start_spread
        kernel().belief_update(self._model.c, belief.c, pointer(reading))
        self.use = 0.0

    def predict(self, command: Vector) -> None:
        kernel().belief_predict(self._model.c, self.belief.c, pointer(command), self.scale)

    def update(self, reading: Vector) -> None:
        lib, model, belief, values = kernel(), self._model.c, self.belief.c, pointer(reading)
        self.use = use = lib.belief_surprise(model, belief, values, self.scale) / self._margin
        if use > 1 or self.scale > 1:
            self.scale = min(max(self.scale * math.exp(RATE * ((use > 1) - self._risk)), 1.0), MAX_SCALE)
        if use > OUTRUN:
            self.belief.covariance[:] *= (use / OUTRUN) ** 2
        lib.belief_update(model, belief, values)
