"""What every simulated robot has in common: its limits, its noisy sensors, and a controller of its own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pmpsc_ros import Settings
from pmpsc_ros.core.arrays import Vector

Limits = dict[str, tuple[float, float]]
FREE = (-np.inf, np.inf)


@dataclass(frozen=True)
class Sheet:
    """A robot's figures. Its controller steers the `goals` to targets, which change every `goal_seconds`.

    A recording adds random steps to each command: `dither` of the half range, held for up to `dither_steps`.
    """

    dt: float
    states: Limits
    inputs: Limits
    noise: tuple[float, ...]
    goals: tuple[str, ...]
    goal_seconds: float
    attack_steps: int
    dither: float = 0.3
    dither_steps: int = 8
    settings: dict[str, Any] = field(default_factory=dict)


class Plant(ABC):
    """With `rates` "differenced" or "missing", the states' second half, the rates, have no sensor of their own."""

    def __init__(self, sheet: Sheet, rates: str = "measured") -> None:
        self.sheet, self._rates = sheet, rates
        self.low, self.high = np.array(list(sheet.inputs.values()), float).T
        self.seen = len(sheet.states) // (2 if rates == "missing" else 1)
        self.state_low, self.state_high = np.array(list(sheet.states.values()), float)[: self.seen].T
        self.state: Vector = np.zeros(len(sheet.states))
        self.rng = np.random.default_rng(0)

    @abstractmethod
    def place(self) -> Vector:
        """Puts the robot at a random start, and returns its true state."""

    @abstractmethod
    def move(self, command: Vector) -> Vector:
        """The true state one tick later."""

    @abstractmethod
    def seek(self, targets: Vector) -> Vector:
        """The command of the robot's own controller, which sees the true state."""

    def is_lost(self) -> bool:
        """Whether a recording has to start again."""
        return False

    @cached_property
    def settings(self) -> Settings:
        sheet, names = self.sheet, list(self.sheet.states)[: self.seen]
        limits = {name: sheet.states[name] for name in names} | sheet.inputs
        return Settings.from_dict(
            {
                "filter": "nonlinear",
                "dt": sheet.dt,
                "state.names": names,
                "command.names": list(sheet.inputs),
                "limits": {name: {"min": float(low), "max": float(high)} for name, (low, high) in limits.items()},
                **sheet.settings,
            }
        )

    def reset(self, seed: int) -> Vector:
        """The first reading."""
        self.rng = np.random.default_rng([seed, 1])
        self.state = np.array(self.place(), float)
        return self._read(first=True)

    def step(self, command: Vector) -> Vector:
        """The next reading."""
        self.state = np.array(self.move(command), float)
        return self._read(first=False)

    def is_outside(self) -> bool:
        """Whether the true state breaks a limit that the filter knows of."""
        state = self.state[: self.seen]
        return not ((self.state_low <= state) & (state <= self.state_high)).all()

    def _read(self, first: bool) -> Vector:
        reading = self.state + np.array(self.sheet.noise) * self.rng.normal(size=len(self.state))
        if self._rates == "differenced":
            positions = reading[: len(reading) // 2]
            reading[len(positions) :] = 0.0 if first else (positions - self._positions) / self.sheet.dt
            self._positions: Vector = positions.copy()
        return reading[: self.seen]


def either_way(**halves: float) -> Limits:
    return {name: (-half, half) for name, half in halves.items()}
