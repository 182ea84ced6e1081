"""The limits on how fast a command may change."""

from __future__ import annotations

import numpy as np

from .arrays import Matrix, Vector
from .settings import Settings

INSIDE = 1 - 1e-9
"""Keeps a step within its rate after rounding."""


class Slew:
    """`step` is the most that each input may change in a tick, and infinite where it has no rate."""

    def __init__(self, settings: Settings) -> None:
        self.step = np.array([settings.rate(name) for name in settings.command.names]) * settings.dt * INSIDE
        self.active = bool(np.isfinite(self.step).any())
        self._straight = settings.command.keep_direction or any(
            len(row.weights) > 1 and next(iter(row.weights)) in settings.command.names for row in settings.inequalities
        )

    def toward(self, last: Vector, wanted: Vector, ticks: float = 1.0) -> Vector:
        """As far from `last` to `wanted` as the rates allow; `wanted` itself if that is within reach.

        Inputs that are tied, by their direction or by a constraint, move along the straight line.
        """
        if not self.active:
            return wanted
        reach = self.step * ticks
        steps = np.abs(wanted - last) / reach
        if (steps <= 1).all():
            return wanted
        return last + (wanted - last) / steps.max() if self._straight else np.clip(wanted, last - reach, last + reach)

    def ramp(self, last: Vector, first: Vector, then: Vector, steps: int) -> Matrix:
        """What is sent if one step asks for `first`, and the later ones for `then`."""
        commands = np.empty((steps, len(last)))
        commands[:1], commands[1:] = first, then
        for index in range(steps if self.active else 0):
            asked = commands[index]
            last = self.toward(last, asked)
            if last is asked and index:
                break
            commands[index] = last
        return commands
