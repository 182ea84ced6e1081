"""What the filter does when its model turns out to be wrong.

Every noise and doubt is multiplied by a scale s. After each reading, s is multiplied by exp(RATE (miss - (1 - p)))
and kept at 1 or more, where miss says that the reading was further from its prediction than the margin. So in the
long run at most the share 1 - p of the readings miss, whatever the plant, for as long as s stays bounded.
A wide miss counts for more, which only makes misses rarer.

Wider margins are no answer to a sensor that is stuck or reversed. That shows as readings which keep taking back
most of the change that the model expects.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import ndtri

from .native import Structure
from .problem import Problem

RATE, MAX_GROWTH = 0.25, 1.0
MAX_SCALE = 100.0
WATCHED_SCALE = 1.5
"""Below this scale the readings fit too well to contradict anything."""
WATCHED_STEPS = 15
TAKEN_BACK, ONE_SIDED = 0.7, 0.8
"""A contradiction takes back this share of the expected change, and this share of it lies in one direction."""


class Adaptation:
    """`margin` is the distance from its prediction, in deviations, beyond which a reading misses."""

    def __init__(self, problem: Problem) -> None:
        self._risk = 1 - problem.settings.probability.state
        readings = max(int(np.isfinite(problem.model.sensor).sum()), 1)
        self.margin = float(-ndtri(problem.rules.risk[1] / 2 / readings))
        own = np.diag(problem.model.noise)[: problem.named]
        self._noise_floor = self.margin**2 * (own + problem.compiled.sensor_variance)
        self._sums = np.zeros((3, problem.named))
        self.reset()

    def reset(self) -> None:
        self.scale, self.is_busy, self.contradicted = 1.0, False, False
        self._steps, self._sums[:] = 0, 0

    def inherit(self, old: Adaptation) -> None:
        """A new design does not by itself show that the robot fits again."""
        self.scale, self.is_busy = old.scale, old.is_busy

    def update(self, use: float, belief: Structure) -> None:
        """May be skipped for a reading inside its margin, unless `is_busy`."""
        growth = max(RATE, math.log(use) / 2) if use > 1 else 0.0
        self.scale = min(max(self.scale * math.exp(min(growth, MAX_GROWTH) - RATE * self._risk), 1.0), MAX_SCALE)
        self.is_busy = self.scale > 1
        if self.scale > WATCHED_SCALE:
            self._watch(belief.change, belief.innovation)
        elif self._steps:
            self._steps, self._sums[:], self.contradicted = 0, 0, False
        self.contradicted |= self.scale == MAX_SCALE and use > 1

    def surprise(self, use: float) -> float:
        return math.inf if self.contradicted else use * self.margin

    def _watch(self, change: np.ndarray, innovation: np.ndarray) -> None:
        self._sums += (change * change, change * innovation, innovation * innovation)
        self._steps, self.contradicted = self._steps + 1, False
        if self._steps == WATCHED_STEPS:
            expected, shared, missed = self._sums
            opposed = (-shared > TAKEN_BACK * expected) & (shared**2 > ONE_SIDED * expected * missed)
            self.contradicted = bool((opposed & (missed > WATCHED_STEPS * self._noise_floor)).any())
            self._steps, self._sums[:] = 0, 0
