"""The recorded range of a state or of a held input, stretched to where the robot is.

Plans keep inside the recorded motion. Without this, they would draw a robot that stands outside it back in, unasked.
"""

from __future__ import annotations

import numpy as np

from ..arrays import Vector
from ..design.limits import Polytope

SLACK = 0.02
"""Half widths by which a stretched bound trails a robot that moves back, so that noise does not push it."""


class Reach:
    """Changes the bounds of `limits` in place, for those `recorded` rows that have one signal, which `stays`."""

    def __init__(self, limits: Polytope, recorded: Vector, stays: Vector) -> None:
        used = limits.rows != 0
        self._limits, self._which = limits, np.flatnonzero(recorded & (used.sum(axis=1) == 1) & (used @ stays))
        self._rows = limits.rows[self._which]
        self._lower, self._upper = limits.lower[self._which], limits.upper[self._which]
        self.needed = bool(len(self._which))

    def reset(self) -> None:
        self._limits.lower[self._which], self._limits.upper[self._which] = self._lower, self._upper

    def include(self, state: Vector, command: Vector) -> None:
        here, lower, upper = self._rows @ np.concatenate((state, command)), self._limits.lower, self._limits.upper
        lower[self._which] = np.minimum(self._lower, np.minimum(here, np.maximum(lower[self._which], here - SLACK)))
        upper[self._which] = np.maximum(self._upper, np.maximum(here, np.minimum(upper[self._which], here + SLACK)))
