"""The cart-pole of Gymnasium, on MuJoCo."""

from __future__ import annotations

import gymnasium
import numpy as np

from pmpsc_ros.core.arrays import Vector

from .plant import Plant, Sheet, either_way

SHEET = Sheet(
    dt=0.04,
    states=either_way(x=0.8, angle=0.2, v=2, rate=2),
    inputs=either_way(force=3),
    noise=(0.001, 0.002, 0.01, 0.02),
    goals=("x",),
    goal_seconds=3.0,
    attack_steps=200,
    dither=0.15,
    dither_steps=4,
)
GAINS = np.array([0.5, 5.0, 0.7, 0.9])
MAX_GAP = 0.6  # m that the controller heeds


class CartPole(Plant):
    def __init__(self, rates: str = "measured") -> None:
        super().__init__(SHEET, rates)
        self._world = gymnasium.make("InvertedPendulum-v5").unwrapped

    def place(self) -> Vector:
        observation, _ = self._world.reset(seed=int(self.rng.integers(2**31)))
        return observation

    def move(self, command: Vector) -> Vector:
        observation, *_ = self._world.step(command)
        return observation

    def seek(self, targets: Vector) -> Vector:
        gap = np.clip(self.state[:1] - targets, -MAX_GAP, MAX_GAP)
        return GAINS[0] * gap + GAINS[1:] @ self.state[1:]

    def is_lost(self) -> bool:
        return bool((np.abs(self.state[:2]) > (0.95, 0.5)).any())
